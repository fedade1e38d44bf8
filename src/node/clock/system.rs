//! The service clock on a real machine.

use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use super::slewed::GAP_MS;
use super::{Clock, ClockStatus, Readings, Timekeeper};
use crate::error::Result;
use crate::store::Store;
use crate::time::{Span, Timestamp};

/// Something must read it every second or so, or it takes the silence for a stall.
pub struct SystemClock {
    state: Mutex<State>,
    started: Instant,
}

struct State {
    keeper: Timekeeper,
    /// The time at which this machine started, going by the database's clock, if that is the reference.
    database_booted_at: Option<Timestamp>,
}

impl SystemClock {
    pub fn new(database_time: Option<Timestamp>, not_before: Timestamp) -> Self {
        Self::resume(database_time, not_before, None)
    }

    /// Starts no earlier than the store's latest time, and takes up any doubt that the store has a note of.
    pub async fn for_store(store: &Store) -> Result<Self> {
        let mut db = store.connect().await?;
        let (not_before, doubted_jump_ms) = (db.latest_heartbeat().await?, db.doubted_jump_ms().await?);
        drop(db);
        let clock = Self::resume(store.server_time().await?, not_before, doubted_jump_ms);
        if let Some(warning) = clock.status().warning() {
            tracing::warn!("{warning}");
        }
        Ok(clock)
    }

    /// Goes on from an earlier controller's clock, which the workers are following. `origin` is from [`origin_of`].
    pub(crate) async fn going_on_from(origin: Timestamp, store: &Store) -> Result<Self> {
        let not_before = store.connect().await?.latest_heartbeat().await?;
        let database_booted_at = store.server_time().await?.map(booted_at);
        let started = Instant::now();
        let keeper =
            Timekeeper::going_on_from(time_from(origin).max(not_before), readings(started, database_booted_at));
        Ok(Self { state: Mutex::new(State { keeper, database_booted_at }), started })
    }

    fn resume(database_time: Option<Timestamp>, not_before: Timestamp, doubted_jump_ms: Option<i64>) -> Self {
        let (started, database_booted_at) = (Instant::now(), database_time.map(booted_at));
        let keeper = Timekeeper::new(readings(started, database_booted_at), not_before, doubted_jump_ms);
        Self { state: Mutex::new(State { keeper, database_booted_at }), started }
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        self.status().now
    }

    fn sleep_until(&self, due: Timestamp) -> BoxFuture<'_, ()> {
        sleep_towards(due - self.now())
    }

    fn take_gaps(&self) -> Vec<Span> {
        self.state.lock().keeper.take_gaps()
    }

    fn follow(&self, database_time: Timestamp) {
        self.state.lock().database_booted_at = Some(booted_at(database_time));
    }

    fn status(&self) -> ClockStatus {
        let mut state = self.state.lock();
        let (before, readings) = (state.keeper.status(), readings(self.started, state.database_booted_at));
        state.keeper.read(readings);
        let status = state.keeper.status();
        drop(state);
        if status.doubt.is_some() != before.doubt.is_some() {
            let (service_time, clock_time) = (status.now, status.reference);
            match status.warning() {
                Some(warning) => tracing::warn!(%service_time, %clock_time, "{warning}"),
                None => tracing::info!(%service_time, "the service follows the clock again"),
            }
        }
        status
    }

    fn confirm(&self) {
        self.state.lock().keeper.confirm();
    }
}

/// In short stretches, so that slewing or a step cannot make a timer very late.
pub(super) fn sleep_towards(left_ms: i64) -> BoxFuture<'static, ()> {
    Box::pin(tokio::time::sleep(Duration::from_millis(left_ms.clamp(0, GAP_MS) as u64)))
}

/// The time at which the machine started, by this clock. It tells another process the time, however late it is read.
pub(crate) fn origin_of(clock: &dyn Clock) -> Timestamp {
    booted_at(clock.now())
}

pub(super) fn time_from(origin: Timestamp) -> Timestamp {
    origin + since_boot().as_millis() as i64
}

fn readings(started: Instant, database_booted_at: Option<Timestamp>) -> Readings {
    let since_boot = since_boot();
    let reference = match database_booted_at {
        Some(booted_at) => booted_at + since_boot.as_millis() as i64,
        None => chrono::Utc::now().into(),
    };
    Readings { monotonic: started.elapsed(), since_boot, reference }
}

fn booted_at(now: Timestamp) -> Timestamp {
    now - since_boot().as_millis() as i64
}

fn since_boot() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}
