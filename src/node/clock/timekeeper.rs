//! Deciding which time to believe. It reads no clock itself.

use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::Slewed;
use crate::time::{DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, Span, Timestamp};

/// A larger jump of the reference is doubted.
pub(crate) const MAX_JUMP_MS: i64 = 10 * MINUTE_MS;
/// A doubted jump that lasts this long is believed.
const DOUBT_MS: i64 = 10 * MINUTE_MS;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Readings {
    /// Since the timekeeper was made. It stands still while the machine is suspended.
    pub monotonic: Duration,
    /// Since the machine started. It goes on through a suspend, and nobody can set it.
    pub since_boot: Duration,
    /// The wall clock, or the database's clock in a cluster.
    pub reference: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct ClockStatus {
    /// The service's time, which stamps schedules and usage.
    pub now: Timestamp,
    /// The machine's time, or the database's in a cluster.
    pub reference: Timestamp,
    /// Null unless the service is keeping its own time.
    pub doubt: Option<Doubt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Doubt {
    /// How far the reference jumped; negative if it went back.
    pub jump_ms: i64,
    /// The time left until the jump is believed without a confirmation.
    pub believed_in_ms: i64,
}

#[derive(Debug)]
pub(crate) struct Timekeeper {
    slewed: Slewed,
    /// The time at which the machine started, going by the reference when that was last believed.
    booted_at: Timestamp,
    jump: Option<Jump>,
    last: Readings,
}

#[derive(Clone, Copy, Debug)]
struct Jump {
    ms: i64,
    /// On the monotonic clock.
    seen_at: Duration,
}

impl Timekeeper {
    /// `doubted_jump_ms` is a forward jump that was in doubt before this start, or is on another node.
    pub fn new(first: Readings, not_before: Timestamp, doubted_jump_ms: Option<i64>) -> Self {
        // If the reference has been put right meanwhile, it is nearer to the store's time than to the doubted one.
        let jump_ms = doubted_jump_ms.filter(|ms| first.reference - not_before > ms / 2);
        let believed = first.reference - jump_ms.unwrap_or(0);
        Self {
            slewed: Slewed::new(believed.max(not_before)),
            booted_at: believed - millis(first.since_boot),
            jump: jump_ms.map(|ms| Jump { ms, seen_at: first.monotonic }),
            last: first,
        }
    }

    /// Takes `now` as true, so that the next reading judges the reference as an unbroken run would.
    pub fn going_on_from(now: Timestamp, first: Readings) -> Self {
        Self { slewed: Slewed::new(now), booted_at: now - millis(first.since_boot), jump: None, last: first }
    }

    pub fn read(&mut self, readings: Readings) -> Timestamp {
        let Readings { monotonic, since_boot, reference } = readings;
        self.last = readings;
        let expected = self.booted_at + millis(since_boot);
        let ms = reference - expected;
        // A reference that comes back to the service's own time can do no harm.
        let is_jump = ms.abs() > MAX_JUMP_MS && (reference - self.slewed.now()).abs() > MAX_JUMP_MS;
        let seen_at = match self.jump {
            Some(earlier) if (ms - earlier.ms).abs() <= MAX_JUMP_MS => earlier.seen_at,
            _ => monotonic,
        };
        if is_jump && millis(monotonic.saturating_sub(seen_at)) < DOUBT_MS {
            self.jump = Some(Jump { ms, seen_at });
            return self.slewed.read(monotonic, expected);
        }
        (self.booted_at, self.jump) = (reference - millis(since_boot), None);
        self.slewed.read(monotonic, reference)
    }

    /// Believes the jump that is in doubt. The next reading follows it.
    pub fn confirm(&mut self) {
        if let Some(jump) = self.jump.take() {
            self.booted_at = self.booted_at + jump.ms;
        }
    }

    /// As of the latest reading.
    pub fn status(&self) -> ClockStatus {
        let doubt = self.jump.map(|jump| Doubt {
            jump_ms: jump.ms,
            believed_in_ms: DOUBT_MS - millis(self.last.monotonic.saturating_sub(jump.seen_at)),
        });
        ClockStatus { now: self.slewed.now(), reference: self.last.reference, doubt }
    }

    pub fn take_gaps(&mut self) -> Vec<Span> {
        self.slewed.take_gaps()
    }
}

impl ClockStatus {
    /// What an operator should know, if anything.
    pub fn warning(&self) -> Option<String> {
        let ahead_ms = self.now - self.reference;
        match self.doubt {
            Some(Doubt { jump_ms, believed_in_ms }) => Some(format!(
                "the clock jumped {} {}; the service keeps its own time for {} more, or until the jump is confirmed",
                in_words(jump_ms.abs()),
                if jump_ms > 0 { "forward" } else { "back" },
                in_words(believed_in_ms),
            )),
            None if ahead_ms > MAX_JUMP_MS => Some(format!(
                "the service's time is {} ahead of the clock; if the clock is right, see `relaymeter clock repair`",
                in_words(ahead_ms)
            )),
            None => None,
        }
    }
}

/// A length of time, to the nearest of the largest unit that it has two of.
pub(crate) fn in_words(ms: i64) -> String {
    let units = [(DAY_MS, "days"), (HOUR_MS, "hours"), (MINUTE_MS, "minutes")];
    let (size, unit) = units.into_iter().find(|(size, _)| ms >= 2 * size).unwrap_or((SECOND_MS, "s"));
    format!("{} {unit}", (ms + size / 2) / size)
}

fn millis(duration: Duration) -> i64 {
    duration.as_millis() as i64
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Timestamp = Timestamp::from_ms(20_000 * DAY_MS);
    const YEAR_MS: i64 = 365 * DAY_MS;

    struct Machine {
        keeper: Timekeeper,
        awake_s: u64,
        asleep_s: u64,
    }

    impl Machine {
        fn start(error_ms: i64, doubted_jump_ms: Option<i64>) -> Self {
            let first = Readings { monotonic: Duration::ZERO, since_boot: Duration::ZERO, reference: START + error_ms };
            Self { keeper: Timekeeper::new(first, START, doubted_jump_ms), awake_s: 0, asleep_s: 0 }
        }

        /// Runs with the reference wrong by `error_ms`. Returns the service's error in seconds, and whether it doubts.
        fn run(&mut self, seconds: u64, error_ms: i64) -> (i64, bool) {
            let mut true_time = START;
            for _ in 0..seconds {
                self.awake_s += 1;
                let [monotonic, since_boot] = [self.awake_s, self.awake_s + self.asleep_s].map(Duration::from_secs);
                true_time = START + millis(since_boot);
                self.keeper.read(Readings { monotonic, since_boot, reference: true_time + error_ms });
            }
            let status = self.keeper.status();
            ((status.now - true_time) / SECOND_MS, status.doubt.is_some())
        }
    }

    #[test]
    fn a_brief_error_leaves_no_trace() {
        for error_ms in [YEAR_MS, HOUR_MS, MAX_JUMP_MS + 2000, -HOUR_MS, -YEAR_MS] {
            let mut machine = Machine::start(0, None);
            assert_eq!([machine.run(599, error_ms), machine.run(1, 0)], [(0, true), (0, false)], "{error_ms}");
            assert_eq!(machine.keeper.take_gaps(), []);
        }
    }

    #[test]
    fn a_jump_is_believed_once_it_has_lasted_or_is_confirmed_and_leaves_a_gap() {
        let mut machine = Machine::start(0, None);
        assert_eq!(machine.run(500, YEAR_MS), (0, true));
        assert_eq!(machine.run(600, HOUR_MS), (0, true), "another jump has its own ten minutes");
        assert_eq!(machine.run(1, HOUR_MS), (3600, false));
        assert_eq!(machine.run(1, 2 * HOUR_MS), (3600, true));
        machine.keeper.confirm();
        assert_eq!(machine.run(1, 2 * HOUR_MS), (7200, false));
        assert_eq!(machine.keeper.take_gaps().iter().map(|gap| gap.length_ms()).collect::<Vec<_>>(), [3_601_000; 2]);
    }

    #[test]
    fn a_small_step_and_a_suspend_are_believed_at_once() {
        let mut machine = Machine::start(0, None);
        machine.asleep_s = 86_400;
        assert_eq!([machine.run(1, 0), machine.run(1, MAX_JUMP_MS)], [(0, false), (600, false)]);
    }

    #[test]
    fn a_lasting_step_back_is_warned_of_and_its_end_is_not_doubted() {
        let mut machine = Machine::start(0, None);
        assert_eq!(machine.run(601, -YEAR_MS), (0, false));
        assert!(machine.keeper.status().warning().unwrap().starts_with("the service's time is 365 days ahead"));
        assert_eq!((machine.run(1, 0), machine.keeper.status().warning()), ((0, false), None));
    }

    #[test]
    fn a_doubt_goes_on_after_a_restart_unless_the_clock_has_been_put_right() {
        assert_eq!(Machine::start(YEAR_MS, Some(YEAR_MS)).run(599, YEAR_MS), (0, true));
        assert_eq!(Machine::start(0, Some(YEAR_MS)).run(1, 0), (0, false));
    }
}
