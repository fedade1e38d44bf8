//! Which warnings have had their event.

use std::collections::VecDeque;

use crate::time::Timestamp;

const REMEMBERED_MS: i64 = 24 * 3_600_000;
/// Within that time. The task still shows any others.
const MAX_EVENTS: usize = 100;

#[derive(Default)]
pub struct Warned(VecDeque<(Timestamp, String)>);

impl Warned {
    /// Those that a stored task shows have had theirs.
    pub fn of(shown: &[String], since: Timestamp) -> Self {
        Self(shown.iter().map(|warning| (since, warning.clone())).collect())
    }

    /// Whether a warning that has just appeared gets an event. One that comes and goes gets one a day.
    pub fn admits(&mut self, warning: &str, now: Timestamp) -> bool {
        self.0.retain(|(told_at, _)| *told_at + REMEMBERED_MS > now);
        let is_admitted = self.0.len() < MAX_EVENTS && self.0.iter().all(|(_, told)| told != warning);
        if is_admitted {
            self.0.push_back((now, warning.to_owned()));
        }
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_warning_has_one_event_and_a_day_has_few() {
        let (mut warned, now) = (Warned::default(), "2027-01-06T10:00:00Z".parse::<Timestamp>().unwrap());
        assert_eq!(["a", "a", "b"].map(|warning| warned.admits(warning, now)), [true, false, true]);
        assert_eq!((0..1000).filter(|number| warned.admits(&number.to_string(), now)).count(), MAX_EVENTS - 2);
        assert!(warned.admits("a", now + REMEMBERED_MS));
    }
}
