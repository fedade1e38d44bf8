//! When a failed delivery is tried again.

use std::time::SystemTime;

use reqwest::header::{DATE, HeaderMap, RETRY_AFTER};

use crate::time::{DAY_MS, SECOND_MS};

/// The waits after each failed attempt, which add up to 27 hours.
const RETRY_SECONDS: [i64; 9] = [5, 60, 300, 1800, 3600, 7200, 18_000, 28_800, 36_000];
/// Each wait is longer by up to this part of itself, so that what failed together does not come back together.
const JITTER_SHARE: i64 = 5;

/// The wait after this many failed attempts. `None` after the last.
pub fn wait_ms(attempts: u32) -> Option<i64> {
    let ms = RETRY_SECONDS.get(attempts.checked_sub(1)? as usize)? * SECOND_MS;
    Some(ms + i64::from(u32::from_le_bytes(crate::random::bytes())) % (ms / JITTER_SHARE))
}

/// The pause that a receiver asks for, up to a day. A date is read by the receiver's own clock, where it gives that.
pub fn asked_pause_ms(headers: &HeaderMap, now: SystemTime) -> Option<i64> {
    let text = |name| headers.get(name)?.to_str().ok();
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let until_date = || Some(date(RETRY_AFTER)?.duration_since(date(DATE).unwrap_or(now)).ok()?.as_secs());
    let seconds = text(RETRY_AFTER)?.trim().parse().ok().or_else(until_date)?;
    Some(seconds.min((DAY_MS / SECOND_MS) as u64) as i64 * SECOND_MS)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn waits_differ_and_are_never_short() {
        let waits: HashSet<_> = (0..50).map(|_| wait_ms(2).unwrap()).collect();
        assert!(waits.len() > 1 && waits.iter().all(|ms| (60_000..72_000).contains(ms)), "{waits:?}");
        assert_eq!(wait_ms(10), None);
    }

    #[test]
    fn a_pause_is_seconds_or_a_date() {
        for (asked, expected) in [
            ("120", Some(120_000)),
            ("99999999999999", Some(DAY_MS)),
            ("Wed, 06 Jan 2027 10:01:00 GMT", Some(60_000)),
            ("Wed, 06 Jan 2027 09:00:00 GMT", None),
            ("-5", None),
        ] {
            let headers = [(RETRY_AFTER, asked), (DATE, "Wed, 06 Jan 2027 10:00:00 GMT")];
            let headers = headers.into_iter().map(|(name, value)| (name, value.parse().unwrap())).collect();
            assert_eq!(asked_pause_ms(&headers, SystemTime::UNIX_EPOCH), expected, "{asked}");
        }
    }
}
