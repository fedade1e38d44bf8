//! How long backups may still air.

use crate::media::fault::Fault;
use crate::stream::{MAX_BACKUPS, Source};

/// Each level's limit is on all the backups below it, and starts over when that level or a higher one airs.
#[derive(Default)]
pub struct Allowance {
    limits_ms: [Option<i64>; MAX_BACKUPS],
    pub aired_ms: [i64; MAX_BACKUPS],
    counted_at_ms: Option<i64>,
}

impl Allowance {
    pub fn set_limits(&mut self, source: &Source) {
        self.limits_ms = std::array::from_fn(|level| source.levels().nth(level)?.backup_limit_ms());
    }

    /// `airing` is the level that has been on air since the last call.
    pub fn count(&mut self, airing: Option<usize>, now_ms: i64) {
        let passed_ms = now_ms - self.counted_at_ms.replace(now_ms).unwrap_or(now_ms);
        let Some(airing) = airing else { return };
        for (level, aired_ms) in self.aired_ms.iter_mut().enumerate() {
            *aired_ms = if level < airing && self.limits_ms[level].is_some() { *aired_ms + passed_ms } else { 0 };
        }
    }

    pub fn is_spent(&self, level: usize) -> bool {
        self.left_ms(level).is_some_and(|left_ms| left_ms <= 0)
    }

    pub fn ends_at_ms(&self, airing: usize) -> Option<i64> {
        Some(self.counted_at_ms? + self.left_ms(airing)?)
    }

    fn left_ms(&self, level: usize) -> Option<i64> {
        (0..level).filter_map(|above| Some(self.limits_ms[above]? - self.aired_ms[above])).min()
    }

    pub fn refusal() -> Fault {
        Fault::new("it has aired for as long as backup_limit_minutes allows")
    }
}
