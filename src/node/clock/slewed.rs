//! An anchor plus monotonic time, slewed toward a reference and never running back.

use std::time::Duration;

use crate::time::{Span, Timestamp};

/// The clock runs at most this many parts in a thousand fast or slow, so billed time is off by no more.
const SLEW_PER_MILLE: i64 = 1;
/// A reference this far ahead is stepped to. Readings this far apart mean that the process was not running.
pub(super) const GAP_MS: i64 = 5000;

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
        let before = self.now();
        let elapsed_us = (monotonic.as_micros() as i64 - self.monotonic_us).max(0);
        self.monotonic_us += elapsed_us;
        let error_us = reference.ms() * 1000 - (self.now_us + elapsed_us);
        let max_us = elapsed_us * SLEW_PER_MILLE / 1000;
        self.now_us += elapsed_us + if error_us > GAP_MS * 1000 { error_us } else { error_us.clamp(-max_us, max_us) };
        let now = self.now();
        if now - before > GAP_MS {
            self.gaps.push(Span::new(before, now));
        }
        now
    }

    /// The latest reading.
    pub(super) fn now(&self) -> Timestamp {
        Timestamp::from_ms(self.now_us / 1000)
    }

    pub fn take_gaps(&mut self) -> Vec<Span> {
        std::mem::take(&mut self.gaps)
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
