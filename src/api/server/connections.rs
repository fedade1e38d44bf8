//! A cap on open connections. When it is reached, the one that has been idle for longest gives way to the next.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, Bytes};
use hyper::body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

/// Time for a new connection's request to be read, so that a burst of real clients waits instead of being cut off.
const IDLE_GRACE: Duration = Duration::from_millis(100);
/// A reply that has not moved for this long is a quiet event stream, or has a client that does not read.
const STALLED_GRACE: Duration = Duration::from_secs(5);

pub struct Connections {
    room: Arc<Semaphore>,
    open: Vec<Weak<Connection>>,
}

pub struct Connection {
    activity: Mutex<Activity>,
    pub evicted: CancellationToken,
    _room: OwnedSemaphorePermit,
}

/// Ordered by which gives way first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Activity {
    IdleSince(Instant),
    LastSentAt(Instant),
    Working,
}

impl Connections {
    pub fn new(max: usize) -> Self {
        Self { room: Arc::new(Semaphore::new(max)), open: Vec::new() }
    }

    /// Waits while every connection is in use.
    pub async fn admit(&mut self) -> Arc<Connection> {
        loop {
            self.open.retain(|connection| connection.strong_count() > 0);
            if self.room.available_permits() == 0 {
                self.evict_one();
            }
            if let Ok(Ok(room)) = timeout(IDLE_GRACE / 4, self.room.clone().acquire_owned()).await {
                let activity = Mutex::new(Activity::IdleSince(Instant::now()));
                let connection = Arc::new(Connection { activity, evicted: CancellationToken::new(), _room: room });
                self.open.push(Arc::downgrade(&connection));
                return connection;
            }
        }
    }

    fn evict_one(&self) {
        let open = self.open.iter().filter_map(Weak::upgrade);
        let Some(first) = open.min_by_key(|connection| *connection.activity.lock()) else { return };
        let is_due = match *first.activity.lock() {
            Activity::IdleSince(since) => since.elapsed() >= IDLE_GRACE,
            Activity::LastSentAt(at) => at.elapsed() >= STALLED_GRACE,
            Activity::Working => false,
        };
        if is_due {
            first.evicted.cancel();
        }
    }
}

impl Connection {
    pub fn is_idle(&self) -> bool {
        matches!(*self.activity.lock(), Activity::IdleSince(_))
    }

    pub fn begin_request(&self) {
        *self.activity.lock() = Activity::Working;
    }

    /// The connection is idle again once the body has been sent.
    pub fn reply_with(self: Arc<Self>, body: Body) -> WatchedBody {
        *self.activity.lock() = Activity::LastSentAt(Instant::now());
        WatchedBody { body, connection: self }
    }
}

pub struct WatchedBody {
    body: Body,
    connection: Arc<Connection>,
}

impl hyper::body::Body for WatchedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = std::task::ready!(Pin::new(&mut self.body).poll_frame(context));
        *self.connection.activity.lock() = Activity::LastSentAt(Instant::now());
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for WatchedBody {
    fn drop(&mut self) {
        *self.connection.activity.lock() = Activity::IdleSince(Instant::now());
    }
}
