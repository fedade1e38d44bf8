//! Whether pictures are black or frozen and sound is silent, and for how long. Times are the stream's own.

use bytes::Bytes;

use crate::stream::{AlarmKind, Alarms};

/// A tenth of the way from video's black to its white.
const DARK: u8 = 38;
/// In thousandths of the picture. The rest is room for a logo.
const BLACK_SHARE: usize = 980;
/// An encoder's noise moves a point of a still picture by less.
const CHANGE: u8 = 12;
/// In thousandths: less than a mouth that speaks, and more than a clock that ticks.
const MOVING_SHARE: usize = 2;

pub struct Judge {
    alarms: Alarms,
    /// The picture that the present one has not moved from, and its time.
    unchanged: Option<(Bytes, i64)>,
    black_since_ms: Option<i64>,
    seen_ms: i64,
    quiet_since_ms: Option<i64>,
    heard_ms: i64,
}

impl Judge {
    pub fn new(alarms: Alarms) -> Self {
        Self { alarms, unchanged: None, black_since_ms: None, seen_ms: 0, quiet_since_ms: None, heard_ms: i64::MIN }
    }

    pub fn see(&mut self, at_ms: i64, points: Bytes) {
        let share = |count: usize| count * 1000 / points.len().max(1);
        let is_black = share(points.iter().filter(|point| **point <= DARK).count()) >= BLACK_SHARE;
        self.black_since_ms = is_black.then(|| self.black_since_ms.unwrap_or(at_ms));
        let moved = |old: &Bytes| old.iter().zip(&points).filter(|(old, new)| old.abs_diff(**new) > CHANGE).count();
        if self.unchanged.as_ref().is_none_or(|(old, _)| share(moved(old)) >= MOVING_SHARE) {
            self.unchanged = Some((points, at_ms));
        }
        self.seen_ms = at_ms;
    }

    pub fn forget_pictures(&mut self) {
        (self.unchanged, self.black_since_ms) = (None, None);
    }

    /// There is sound up to this time.
    pub fn hear_sound(&mut self, until_ms: i64) {
        self.quiet_since_ms = Some(until_ms);
    }

    pub fn hear_nothing(&mut self, at_ms: i64) {
        self.quiet_since_ms.get_or_insert(at_ms);
        self.heard_ms = self.heard_ms.max(at_ms);
    }

    /// A black picture does not count as frozen too, if it has an alarm of its own.
    pub fn raised(&self) -> Vec<AlarmKind> {
        let is_told_as_black = self.black_since_ms.is_some() && self.alarms.black_seconds.is_some();
        let lasted_ms = |kind| match kind {
            AlarmKind::Black => Some(self.seen_ms - self.black_since_ms?),
            AlarmKind::Frozen => Some(self.seen_ms - self.unchanged.as_ref().filter(|_| !is_told_as_black)?.1),
            AlarmKind::Silence => Some(self.heard_ms.saturating_sub(self.quiet_since_ms?)),
        };
        let is_raised = |kind: &AlarmKind| {
            lasted_ms(*kind)
                .zip(self.alarms.seconds(*kind))
                .is_some_and(|(ms, seconds)| ms >= i64::from(seconds) * 1000)
        };
        AlarmKind::ALL.iter().copied().filter(is_raised).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge() -> Judge {
        Judge::new(Alarms {
            black_seconds: Some(4),
            frozen_seconds: Some(4),
            silence_seconds: Some(4),
            use_backup: false,
        })
    }

    /// The alarms after each of five keyframes, two seconds apart.
    fn after(picture: impl Fn(usize, usize) -> u8) -> Vec<Vec<AlarmKind>> {
        let mut judge = judge();
        let see = |number: usize| {
            judge.see(number as i64 * 2000, (0..1000).map(|point| picture(number, point)).collect());
            judge.raised()
        };
        (0..5).map(see).collect()
    }

    #[test]
    fn black_has_room_for_a_logo_and_frozen_for_noise_and_both_clear_at_once() {
        let story = |kind| [vec![], vec![], vec![kind], vec![kind], vec![]];
        assert_eq!(after(|number, point| if number == 4 || point < 15 { 200 } else { 17 }), story(AlarmKind::Black));
        assert_eq!(
            after(|number, point| if number == 4 { 200 } else { 100 + ((number + point) % 5) as u8 }),
            story(AlarmKind::Frozen)
        );
    }

    #[test]
    fn a_small_movement_or_a_slow_fade_is_not_frozen() {
        assert!(after(|number, point| if point / 3 == number { 200 } else { 100 }).iter().all(Vec::is_empty));
        assert!(after(|number, _| 100 + 7 * number as u8).iter().all(Vec::is_empty));
    }

    #[test]
    fn silence_counts_from_the_last_sound() {
        let mut judge = judge();
        judge.hear_sound(1000);
        judge.hear_nothing(4999);
        assert!(judge.raised().is_empty());
        judge.hear_nothing(5000);
        assert_eq!(judge.raised(), [AlarmKind::Silence]);
        judge.hear_sound(5500);
        assert!(judge.raised().is_empty());
    }
}
