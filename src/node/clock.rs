//! The service clock: an anchor plus monotonic time, slewed toward the reference and never running back.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::time::{Span, Timestamp};

/// The clock runs at most this many parts in a thousand fast or slow, so billed time is off by no more.
const SLEW_PER_MILLE: i64 = 1;
/// A reference this far ahead is stepped to. Readings this far apart mean that the process was not running.
const GAP_MS: i64 = 5000;

pub trait Clock: Send + Sync {
    fn now(&self) -> Timestamp;

    /// May return early, so callers check the time again.
    fn sleep_until(&self, due: Timestamp) -> BoxFuture<'_, ()>;

    /// The periods that readings have skipped since the last call.
    fn take_gaps(&self) -> Vec<Span>;

    /// Says what time the database has. In a cluster that is the reference, in place of this machine's.
    fn follow(&self, _database_time: Timestamp) {}
}

/// The arithmetic of the clock, apart from any real one.
#[derive(Debug)]
pub struct Slewed {
    now_us: i64,
    monotonic_us: i64,
    gaps: Vec<Span>,
}

impl Slewed {
    pub fn new(anchor: Timestamp) -> Self {
        Self { now_us: anchor.ms() * 1000, monotonic_us: 0, gaps: Vec::new() }
    }

    pub fn read(&mut self, monotonic: Duration, reference: Timestamp) -> Timestamp {
        let before = Timestamp::from_ms(self.now_us / 1000);
        let elapsed_us = (monotonic.as_micros() as i64 - self.monotonic_us).max(0);
        self.monotonic_us += elapsed_us;
        let error_us = reference.ms() * 1000 - (self.now_us + elapsed_us);
        let max_us = elapsed_us * SLEW_PER_MILLE / 1000;
        self.now_us += elapsed_us + if error_us > GAP_MS * 1000 { error_us } else { error_us.clamp(-max_us, max_us) };
        let now = Timestamp::from_ms(self.now_us / 1000);
        if now - before > GAP_MS {
            self.gaps.push(Span::new(before, now));
        }
        now
    }

    pub fn take_gaps(&mut self) -> Vec<Span> {
        std::mem::take(&mut self.gaps)
    }
}

/// Something must read it every second or so, or it takes the silence for a stall.
pub struct SystemClock {
    state: Mutex<Slewed>,
    started: Instant,
    /// The database's time less monotonic time, or `i64::MIN` with no database clock.
    database_offset_ms: AtomicI64,
}

impl SystemClock {
    pub fn new(database_time: Option<Timestamp>, not_before: Timestamp) -> Self {
        let anchor = database_time.unwrap_or_else(|| chrono::Utc::now().into()).max(not_before);
        let database_offset_ms = database_time.map_or(i64::MIN, Timestamp::ms).into();
        Self { state: Mutex::new(Slewed::new(anchor)), started: Instant::now(), database_offset_ms }
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        let mut state = self.state.lock();
        let monotonic = self.started.elapsed();
        let reference = match self.database_offset_ms.load(Ordering::Relaxed) {
            i64::MIN => chrono::Utc::now().into(),
            offset_ms => Timestamp::from_ms(offset_ms + monotonic.as_millis() as i64),
        };
        state.read(monotonic, reference)
    }

    fn sleep_until(&self, due: Timestamp) -> BoxFuture<'_, ()> {
        // In short stretches, so that slewing or a step cannot make a timer very late.
        Box::pin(tokio::time::sleep(Duration::from_millis((due - self.now()).clamp(0, GAP_MS) as u64)))
    }

    fn take_gaps(&self) -> Vec<Span> {
        self.state.lock().take_gaps()
    }

    fn follow(&self, database_time: Timestamp) {
        self.database_offset_ms
            .store(database_time.ms() - self.started.elapsed().as_millis() as i64, Ordering::Relaxed);
    }
}

/// A clock that moves only when told to, for simulations.
pub struct ManualClock {
    now: watch::Sender<Timestamp>,
    gaps: Mutex<Vec<Span>>,
}

impl ManualClock {
    pub fn new(now: Timestamp) -> Self {
        Self { now: watch::Sender::new(now), gaps: Mutex::default() }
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The clock after 1,000 readings a second apart, with the reference off by `error_ms` from the tenth on.
    fn after(error_ms: i64) -> (i64, Vec<Span>) {
        let mut clock = Slewed::new(Timestamp::EPOCH);
        let reference =
            |second: u64| Timestamp::from_ms(second as i64 * 1000 + if second >= 10 { error_ms } else { 0 });
        let readings: Vec<_> =
            (1..=1000).map(|second| clock.read(Duration::from_secs(second), reference(second))).collect();
        assert!(readings.is_sorted());
        (readings[999].ms(), clock.take_gaps())
    }

    #[test]
    fn a_small_error_is_slewed_away_and_a_step_back_is_never_taken() {
        assert_eq!(after(500), (1_000_500, vec![]));
        assert_eq!(after(-3_600_000), (999_009, vec![]));
    }

    #[test]
    fn a_step_forward_or_a_stall_leaves_a_gap() {
        assert_eq!(after(60_000), (1_060_000, vec![Span::new(Timestamp::from_ms(9000), Timestamp::from_ms(70_000))]));
        let mut clock = Slewed::new(Timestamp::EPOCH);
        let woke = clock.read(Duration::from_secs(30), Timestamp::from_ms(30_000));
        assert_eq!(clock.take_gaps(), [Span::new(Timestamp::EPOCH, woke)]);
    }
}
