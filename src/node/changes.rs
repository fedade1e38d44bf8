//! Waking whatever waits for the store to change.

use tokio::sync::{Notify, watch};

pub struct Changes {
    /// Keeps a wake-up that comes during a round of placement for the next.
    placement: Notify,
    readers: watch::Sender<()>,
}

impl Changes {
    pub(super) fn new(readers: watch::Sender<()>) -> Self {
        Self { placement: Notify::new(), readers }
    }

    /// Says that the store has something new.
    pub fn notify(&self) {
        self.placement.notify_one();
        self.readers.send_replace(());
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<()> {
        self.readers.subscribe()
    }

    pub(super) async fn placement_wanted(&self) {
        self.placement.notified().await;
    }
}
