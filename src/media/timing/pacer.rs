//! Deciding when a frame may leave.

use std::time::Duration;

use tokio::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// On arrival, unless the source runs far ahead of real time.
    Live,
    RealTime,
    /// A little faster than real time, to work off a backlog.
    CatchUp,
}

/// Room for an origin's cached group of pictures, or for the burst after a network stall.
const LIVE_LEAD_MS: f64 = 10_000.0;
/// After a longer stall, frames go on at their usual pace rather than in a burst.
const MAX_LATE_MS: f64 = 400.0;

/// A token bucket that holds milliseconds of media.
#[derive(Default)]
pub struct Pacer {
    last: Option<(Instant, i64)>,
    credit_ms: f64,
}

impl Pacer {
    /// How long to hold a frame back.
    pub fn wait(&mut self, pace: Pace, dts_ms: i64, now: Instant) -> Option<Duration> {
        // A live source's clock may run a little faster than ours for ever.
        let (speed, max_credit) = match pace {
            Pace::Live => (1.01, LIVE_LEAD_MS),
            Pace::RealTime => (1.0, MAX_LATE_MS),
            Pace::CatchUp => (1.05, MAX_LATE_MS),
        };
        let (then, reached_ms) = self.last.unwrap_or_else(|| {
            self.credit_ms = if pace == Pace::Live { LIVE_LEAD_MS } else { 0.0 };
            (now, dts_ms)
        });
        self.credit_ms = (self.credit_ms + (now - then).as_secs_f64() * 1000.0 * speed).min(max_credit);
        self.credit_ms -= (dts_ms - reached_ms).max(0) as f64;
        self.last = Some((now, reached_ms.max(dts_ms)));
        (self.credit_ms < -1.0).then(|| Duration::from_secs_f64(-self.credit_ms / speed / 1000.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds_to_send(pace: Pace, media_seconds: i64) -> f64 {
        let (mut pacer, start) = (Pacer::default(), Instant::now());
        // Timers always fire a little late.
        let send =
            |now: Instant, dts| pacer.wait(pace, dts, now).map_or(now, |wait| now + wait + Duration::from_millis(3));
        ((0..=media_seconds * 25).map(|n| n * 40).fold(start, send) - start).as_secs_f64()
    }

    #[test]
    fn late_timers_do_not_add_up() {
        assert!((seconds_to_send(Pace::RealTime, 3600) - 3600.0).abs() < 0.01);
    }

    #[test]
    fn a_live_source_may_burst_but_not_race() {
        assert_eq!(seconds_to_send(Pace::Live, 9), 0.0);
        assert!(seconds_to_send(Pace::Live, 100) > 85.0);
    }
}
