//! When an input's frames are due in the mix. Its pictures and its sound share one offset, so they stay in sync.

/// How long a frame waits, which is room for jitter and for the decoder.
pub const DELAY_MS: i64 = 300;
/// More than this to spare, throughout a whole window, is skipped.
const SLACK_MS: i64 = 150;
/// Windows start short, to pass over an origin's cached pictures, and grow, so that a source that comes in bursts settles.
const FIRST_WINDOW_MS: i64 = 200;
const LONGEST_WINDOW_MS: i64 = 8000;

pub struct Schedule {
    /// From the input's time to the mix's.
    pub offset_ms: i64,
    window_ms: i64,
    window_end_ms: i64,
    /// The shortest wait of any frame in this window.
    least_wait_ms: i64,
}

impl Schedule {
    pub fn new(dts_ms: i64, now_ms: i64) -> Self {
        let (offset_ms, window_ms) = (now_ms + DELAY_MS - dts_ms, FIRST_WINDOW_MS);
        Self { offset_ms, window_ms, window_end_ms: now_ms + window_ms, least_wait_ms: DELAY_MS }
    }

    pub fn note_arrival(&mut self, dts_ms: i64, now_ms: i64) {
        if now_ms >= self.window_end_ms {
            if self.least_wait_ms > DELAY_MS + SLACK_MS {
                self.offset_ms -= self.least_wait_ms - DELAY_MS;
            }
            self.window_ms = LONGEST_WINDOW_MS.min(2 * self.window_ms);
            (self.window_end_ms, self.least_wait_ms) = (now_ms + self.window_ms, i64::MAX);
        }
        if dts_ms + self.offset_ms < now_ms {
            self.offset_ms = now_ms + DELAY_MS - dts_ms;
        }
        self.least_wait_ms = self.least_wait_ms.min(dts_ms + self.offset_ms - now_ms).min(i64::from(i32::MAX));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The wait of each of an hour's frames, and how often the offset moved.
    fn waits(arrival_ms: impl Fn(i64) -> i64) -> (Vec<i64>, usize) {
        let (mut schedule, mut offsets) = (Schedule::new(0, arrival_ms(0)), Vec::new());
        let wait = |dts_ms| {
            schedule.note_arrival(dts_ms, arrival_ms(dts_ms));
            offsets.push(schedule.offset_ms);
            dts_ms + schedule.offset_ms - arrival_ms(dts_ms)
        };
        let waits = (0..3_600_000).step_by(40).map(wait).collect();
        offsets.dedup();
        (waits, offsets.len() - 1)
    }

    #[test]
    fn an_origins_cached_pictures_add_no_delay() {
        let (waits, moves) = waits(|dts_ms| (dts_ms - 4000).max(0));
        assert!(waits[125..].iter().all(|wait| *wait == DELAY_MS) && moves == 1);
    }

    #[test]
    fn a_clock_that_runs_fast_or_slow_neither_starves_nor_piles_up() {
        for parts_per_million in [-300, 300] {
            let (waits, moves) = waits(|dts_ms| dts_ms + dts_ms * parts_per_million / 1_000_000);
            assert!(waits.iter().all(|wait| (0..DELAY_MS + SLACK_MS + 10).contains(wait)) && moves < 8, "{moves}");
        }
    }

    #[test]
    fn bursts_settle_and_a_stall_is_made_up_for() {
        let (_, moves) = waits(|dts_ms| (dts_ms + 1999) / 2000 * 2000);
        assert!(moves < 8, "{moves}");
        let (waits, _) = waits(|dts_ms| if (60_000..65_000).contains(&dts_ms) { 65_000 } else { dts_ms });
        assert!(waits[90_000 / 40..].iter().all(|wait| *wait == DELAY_MS));
    }
}
