//! What outputs are built from. Every output is one function that drains a [`Link`] until it is closed or fails.

mod audio;
mod mux;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub use audio::{AudioConverter, SteadyAudio, TargetAudio};
pub use mux::{Frames, Muxer, byte_sink, ts_muxer};

use super::fault::Fault;
use super::hub::Subscription;
use crate::stream::codec::Container;

/// An output that takes nothing for this long has failed.
pub const STALL_DEADLINE: Duration = Duration::from_secs(10);

/// One connection's side of the relay.
pub struct Link {
    pub stream: Subscription,
    pub progress: Arc<Progress>,
    /// Asks a target to hang up without sending what is queued. A recording always writes it all.
    pub stop: CancellationToken,
}

impl Link {
    /// Runs `send`, unless the container cannot carry the stream, until it ends or the link is stopped.
    pub async fn send_in(
        &self,
        container: Container,
        send: impl Future<Output = Result<(), Fault>>,
    ) -> Result<(), Fault> {
        self.check_codecs(container)?;
        self.stop.run_until_cancelled(send).await.unwrap_or(Ok(()))
    }

    pub fn check_codecs(&self, container: Container) -> Result<(), Fault> {
        self.stream.formats.values().try_for_each(|format| format.codec_in(container, &[]).map(drop))
    }
}

#[derive(Default)]
pub struct Progress {
    unreported_bytes: AtomicU64,
    /// The first media, counted apart until the relay knows that it has gone out. The report that puts the task on air
    /// then has only the greeting, and the media falls in the time on air.
    opening_bytes: Mutex<Option<u64>>,
    last_delivery: Mutex<Option<Instant>>,
    on_first_delivery: Option<Box<dyn Fn() + Send + Sync>>,
}

impl Progress {
    pub fn new(on_first_delivery: impl Fn() + Send + Sync + 'static) -> Self {
        Self { on_first_delivery: Some(Box::new(on_first_delivery)), ..Self::default() }
    }

    pub fn add_bytes(&self, count: usize) {
        match &mut *self.opening_bytes.lock() {
            Some(opening) => *opening += count as u64,
            None => _ = self.unreported_bytes.fetch_add(count as u64, Ordering::Relaxed),
        }
    }

    /// For a protocol with a greeting: all that follows is media.
    pub fn begin_opening(&self) {
        if self.last_delivery().is_none() {
            self.opening_bytes.lock().get_or_insert(0);
        }
    }

    pub fn end_opening(&self) {
        self.unreported_bytes.fetch_add(self.opening_bytes.lock().take().unwrap_or(0), Ordering::Relaxed);
    }

    pub fn unreported_bytes(&self) -> u64 {
        self.unreported_bytes.load(Ordering::Relaxed)
    }

    pub fn take_bytes(&self) -> u64 {
        self.unreported_bytes.swap(0, Ordering::Relaxed)
    }

    /// Media, and not just a greeting, has gone out.
    pub fn delivered(&self) {
        let is_first = self.last_delivery.lock().replace(Instant::now()).is_none();
        if is_first && let Some(tell) = &self.on_first_delivery {
            tell();
        }
    }

    pub fn last_delivery(&self) -> Option<Instant> {
        *self.last_delivery.lock()
    }
}
