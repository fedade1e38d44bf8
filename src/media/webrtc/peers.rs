//! The sessions of one process, by name.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::Knock;

/// A peer knocks again if one is dropped.
const WAITING_KNOCKS: usize = 16;

#[derive(Clone, Default)]
pub struct Peers(Arc<Mutex<HashMap<String, Session>>>);

/// The other ends of an [`Inbox`].
type Session = (mpsc::Sender<Knock>, CancellationToken);

/// What reaches a session by way of the controller. Dropping it takes the session off the list.
pub(super) struct Inbox {
    pub knocks: mpsc::Receiver<Knock>,
    pub goodbye: CancellationToken,
    peers: Peers,
    session: String,
}

impl Peers {
    pub fn knock(&self, knock: Knock) {
        if let Some((knocks, _)) = self.0.lock().get(&knock.session) {
            let _ = knocks.try_send(knock);
        }
    }

    /// For a peer that has said goodbye over HTTP.
    pub fn end(&self, session: &str) {
        self.0.lock().get(session).into_iter().for_each(|(_, goodbye)| goodbye.cancel());
    }

    pub(super) fn add(&self, session: &str) -> Inbox {
        let ((sender, knocks), goodbye) = (mpsc::channel(WAITING_KNOCKS), CancellationToken::new());
        self.0.lock().insert(session.to_owned(), (sender, goodbye.clone()));
        Inbox { knocks, goodbye, peers: self.clone(), session: session.to_owned() }
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.peers.0.lock().remove(&self.session);
    }
}
