//! The service clock in a worker's process, which goes on by itself while the controller is away.

use std::time::Instant;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::system::{sleep_towards, time_from};
use super::{Clock, Slewed};
use crate::time::{Span, Timestamp};

/// It stands at the epoch until it has been told the service's time. Something must then read it every second or so.
#[derive(Default)]
pub(crate) struct FollowingClock(Mutex<Option<State>>);

struct State {
    slewed: Slewed,
    started: Instant,
    origin: Timestamp,
}

impl FollowingClock {
    /// `origin` is what [`super::origin_of`] gives for the controller's clock.
    pub fn set_origin(&self, origin: Timestamp) {
        let first = || State { slewed: Slewed::new(time_from(origin)), started: Instant::now(), origin };
        self.0.lock().get_or_insert_with(first).origin = origin;
    }
}

impl Clock for FollowingClock {
    fn now(&self) -> Timestamp {
        let read = |state: &mut State| state.slewed.read(state.started.elapsed(), time_from(state.origin));
        self.0.lock().as_mut().map(read).unwrap_or_default()
    }

    fn sleep_until(&self, due: Timestamp) -> BoxFuture<'_, ()> {
        sleep_towards(due - self.now())
    }

    fn take_gaps(&self) -> Vec<Span> {
        self.0.lock().as_mut().map(|state| state.slewed.take_gaps()).unwrap_or_default()
    }
}
