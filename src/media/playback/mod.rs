//! Viewers. Each variant is one output of the relay, and viewers draw on that, on a thread of their own.
//!
//! ```text
//! hub ─▶ queue ─▶ variant ─┬─▶ cutter ─▶ window ─▶ HLS viewers
//!                          ├─▶ fan-out ─▶ queue ─▶ each FLV viewer
//!                          └─▶ samples ─▶ each WHEP viewer
//! ```

mod admission;
mod answers;
mod flv;
mod hls;
mod http;
mod show;
mod variant;
mod whep;

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::{CancellationToken, DropGuard};

pub use admission::{CDN_HEADER, check_token};
pub use show::{Delivered, Show};

use super::work::guarded;
use crate::limits::Descriptors;
use crate::secret::Secret;

/// Viewers are behind the source, so what a relay leaves stays for this long.
pub const AFTERLIFE: Duration = Duration::from_secs(60);
/// Viewers may have one in this many of the descriptors that sources and targets need too.
const DESCRIPTOR_SHARE: u64 = 2;
/// Anyone may make an offer for a public stream, and each takes memory until it connects or its time is up.
const MAX_CONNECTING: usize = 1024;
/// So that offers for one stream do not keep the viewers of others out.
const MAX_CONNECTING_TO_ONE: usize = 64;
const NO_ROOM: &str = "the node has no room for more viewers";

/// A connection whose next request is for a task's playback.
pub struct Visit {
    pub socket: OwnedFd,
    pub ticket: Ticket,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Ticket {
    /// What has been read of the connection, from the start of that request.
    pub read: Vec<u8>,
    pub task: String,
    /// What the task's tokens are signed with.
    pub key: Secret,
    /// The task has ended for good.
    pub is_over: bool,
}

/// The shows of one process.
pub struct Shows {
    by_task: Mutex<HashMap<String, Arc<Show>>>,
    connections: Arc<Semaphore>,
    /// WHEP viewers that have not reached the port yet.
    connecting: Arc<Semaphore>,
    /// Started by the first viewer.
    thread: Mutex<Option<(Handle, DropGuard)>>,
}

impl Shows {
    pub fn new() -> Arc<Self> {
        let most = (Descriptors::of_process().tasks / DESCRIPTOR_SHARE).min(1 << 20) as usize;
        let [connections, connecting] = [most, MAX_CONNECTING].map(|most| Arc::new(Semaphore::new(most)));
        Arc::new(Self { by_task: Mutex::default(), connections, connecting, thread: Mutex::default() })
    }

    pub fn open(&self, task: &str, show: Arc<Show>) {
        self.by_task.lock().insert(task.to_owned(), show);
    }

    /// Viewers can still fetch what it holds, for as long as `afterlife`. Must be called on a runtime.
    pub fn close(self: &Arc<Self>, task: String, show: Arc<Show>, afterlife: Duration) {
        show.close();
        let shows = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(afterlife).await;
            shows.by_task.lock().retain(|known, kept| *known != task || !Arc::ptr_eq(kept, &show));
        });
    }

    /// `give_back` gets the connection, and what has been read of it, once it asks for something else.
    pub fn take(self: &Arc<Self>, visit: Visit, give_back: impl FnOnce(OwnedFd, Vec<u8>) + Send + 'static) {
        let (shows, room) = (self.clone(), self.connections.clone().try_acquire_owned());
        let serve = async move {
            match guarded(answers::converse(&shows, visit, room.is_ok())).await {
                Ok(Some((socket, read))) => give_back(socket, read),
                Ok(None) => {}
                Err(cause) => tracing::debug!(%cause, "a viewer's connection ended"),
            }
            drop(room);
        };
        match self.runtime() {
            Ok(runtime) => drop(runtime.spawn(serve)),
            Err(cause) => tracing::error!(%cause, "cannot start the thread for viewers"),
        }
    }

    fn find(&self, task: &str) -> Option<Arc<Show>> {
        self.by_task.lock().get(task).cloned()
    }

    fn runtime(&self) -> std::io::Result<Handle> {
        let mut thread = self.thread.lock();
        if let Some((runtime, _)) = &*thread {
            return Ok(runtime.clone());
        }
        let (runtime, stop) =
            (tokio::runtime::Builder::new_current_thread().enable_all().build()?, CancellationToken::new());
        let (handle, stopped) = (runtime.handle().clone(), stop.clone().cancelled_owned());
        std::thread::Builder::new().name("viewers".to_owned()).spawn(move || runtime.block_on(stopped))?;
        Ok(thread.insert((handle, stop.drop_guard())).0.clone())
    }
}
