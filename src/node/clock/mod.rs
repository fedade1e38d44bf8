//! The service clock. It never runs back, and doubts a large jump of its reference before it follows.

mod following;
pub(crate) mod repair;
mod slewed;
mod system;
mod timekeeper;
mod watch;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

pub(crate) use following::FollowingClock;
pub use slewed::Slewed;
pub use system::SystemClock;
pub(crate) use system::origin_of;
pub use timekeeper::{ClockStatus, Doubt};
pub(crate) use timekeeper::{MAX_JUMP_MS, Readings, Timekeeper, in_words};
pub use watch::ClockWatch;

use crate::time::{Span, Timestamp};

pub trait Clock: Send + Sync {
    fn now(&self) -> Timestamp;

    /// May return early, so callers check the time again.
    fn sleep_until(&self, due: Timestamp) -> BoxFuture<'_, ()>;

    /// The periods that readings have skipped since the last call.
    fn take_gaps(&self) -> Vec<Span>;

    /// Says what time the database has. In a cluster that is the reference, in place of this machine's.
    fn follow(&self, _database_time: Timestamp) {}

    /// How the clock stands to its reference.
    fn status(&self) -> ClockStatus {
        let now = self.now();
        ClockStatus { now, reference: now, doubt: None }
    }

    /// Believes the jump that is in doubt, if there is one.
    fn confirm(&self) {}
}

/// A clock that moves only when told to, for simulations.
pub struct ManualClock {
    now: tokio::sync::watch::Sender<Timestamp>,
    gaps: Mutex<Vec<Span>>,
}

impl ManualClock {
    pub fn new(now: Timestamp) -> Self {
        Self { now: tokio::sync::watch::Sender::new(now), gaps: Mutex::default() }
    }

    pub fn advance_to(&self, later: Timestamp) {
        self.now.send_modify(|now| *now = later.max(*now));
    }

    /// Moves on as after a stall or a step of the wall clock.
    pub fn skip_to(&self, later: Timestamp) {
        self.gaps.lock().push(Span::new(self.now(), later));
        self.advance_to(later);
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Timestamp {
        *self.now.borrow()
    }

    fn sleep_until(&self, due: Timestamp) -> BoxFuture<'_, ()> {
        Box::pin(async move { _ = self.now.subscribe().wait_for(|now| *now >= due).await })
    }

    fn take_gaps(&self) -> Vec<Span> {
        std::mem::take(&mut self.gaps.lock())
    }
}
