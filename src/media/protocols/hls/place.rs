//! Places and times in media playlists: where to start, when to reload, and where another variant goes on.

use std::time::Duration;

use crate::media::formats::m3u::{Listing, Segment};

/// How far from the live edge playing starts.
pub const LIVE_EDGE_SEGMENTS: usize = 3;
const SHORTEST_MS: i64 = 500;
const LONGEST_MS: i64 = 60_000;

/// The number of the segment to start with, and the length of those before it that count as skipped.
pub fn start(listing: &Listing, offset_ms: i64) -> (u64, i64) {
    let (index, skipped_ms) = if listing.has_ended {
        let not_after = (0..).zip(starts_ms(listing)).take_while(|(_, start_ms)| *start_ms <= offset_ms);
        not_after.last().filter(|_| offset_ms > 0).unwrap_or((0, 0))
    } else {
        (listing.segments.len().saturating_sub(LIVE_EDGE_SEGMENTS), 0)
    };
    (listing.first_number.saturating_add(index as u64), skipped_ms)
}

/// Some playlists have segments that are longer than their target duration.
pub fn longest_segment(listing: &Listing) -> Duration {
    duration(newest(listing).map(|segment| segment.length_ms).fold(listing.target_ms, i64::max))
}

/// The wait after a playlist has changed: its target duration, unless the segments in hand would not last for two such
/// waits, as in a stream that has just begun or that overstates its target.
pub fn reload_interval(listing: &Listing) -> Duration {
    let in_hand_ms: i64 = newest(listing).map(|segment| segment.length_ms).sum();
    duration(listing.target_ms.min(in_hand_ms / 2))
}

/// Whether two playlists give one number to different files, which a cache's old copy never does.
pub fn contradicts(old: &Listing, new: &Listing) -> bool {
    // Tokens in the path or the query may differ with each request.
    fn name(segment: &Segment) -> Option<&str> {
        segment.media.uri.split('?').next()?.rsplit('/').next()
    }
    let mut numbered = (new.first_number..new.end_number()).zip(&new.segments);
    numbered.any(|(number, segment)| old.segment(number).is_some_and(|known| name(known) != name(segment)))
}

/// The number that `other` gives to the segment that is `number` in `own`, which was last seen to change `age` ago.
pub fn matching_number(own: &Listing, number: u64, age: Duration, other: &Listing) -> Option<u64> {
    let index = usize::try_from(number.checked_sub(own.first_number)?).ok()?;
    let at = |starts: Vec<Option<i64>>, wanted_ms: i64| {
        let near = |start_ms: &Option<i64>| start_ms.is_some_and(|ms| (ms - wanted_ms).abs() <= own.target_ms / 2);
        let distance = |(_, start_ms): &(u64, Option<i64>)| start_ms.map(|ms| (ms - wanted_ms).abs());
        let numbered = (other.first_number..other.end_number()).zip(starts);
        numbered.filter(|(_, start_ms)| near(start_ms)).min_by_key(distance).map(|(number, _)| number)
    };
    if own.has_ended && other.has_ended && own.first_number <= 1 {
        return at(starts_ms(other).map(Some).collect(), starts_ms(own).nth(index)?);
    }
    let after_last = || own.segments.last().and_then(|last| Some(last.date_ms? + last.length_ms));
    let date_ms = own.segments.get(index).map_or_else(after_last, |segment| segment.date_ms);
    let dates: Vec<_> = other.segments.iter().map(|segment| segment.date_ms).collect();
    if let Some(date_ms) = date_ms.filter(|_| dates.iter().any(Option::is_some)) {
        return at(dates, date_ms);
    }
    // The specification does not promise that variants share their numbers, but nearly all do.
    let slack = LIVE_EDGE_SEGMENTS as u64;
    if (other.first_number.saturating_sub(slack)..=other.end_number().saturating_add(slack)).contains(&number) {
        return Some(number.max(other.first_number));
    }
    let missed = (age.as_millis() / longest_segment(own).as_millis()) as u64;
    let from_edge = own.end_number().saturating_sub(number).saturating_add(missed);
    Some(other.end_number().saturating_sub(from_edge).max(other.first_number))
}

fn starts_ms(listing: &Listing) -> impl Iterator<Item = i64> {
    listing.segments.iter().scan(0, |end_ms, segment| Some(std::mem::replace(end_ms, *end_ms + segment.length_ms)))
}

fn newest(listing: &Listing) -> impl Iterator<Item = &Segment> {
    listing.segments.iter().rev().take(LIVE_EDGE_SEGMENTS)
}

fn duration(ms: i64) -> Duration {
    Duration::from_millis(ms.clamp(SHORTEST_MS, LONGEST_MS) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Segments of two seconds, the first of them dated if `date_ms` is given.
    fn listing(numbers: std::ops::Range<u64>, date_ms: Option<i64>) -> Listing {
        let dated =
            |at: i64| Segment { length_ms: 2000, date_ms: date_ms.map(|ms| ms + at * 2000), ..Segment::default() };
        let segments = (0..).take(numbers.clone().count()).map(dated).collect();
        Listing { target_ms: 2000, first_number: numbers.start, has_ended: false, segments }
    }

    #[test]
    fn another_variant_is_entered_by_time_then_by_number_then_by_distance_from_the_edge() {
        let entered = |own: Listing, other: Listing| matching_number(&own, 15, Duration::from_secs(3), &other);
        assert_eq!(entered(listing(10..15, Some(0)), listing(12..20, Some(100))), Some(17));
        assert_eq!(entered(listing(10..15, Some(0)), listing(12..16, Some(0))), None);
        assert_eq!(entered(listing(10..15, None), listing(12..20, Some(0))), Some(15));
        assert_eq!(entered(listing(10..16, None), listing(500..506, None)), Some(504));
        let whole = |numbers| Listing { has_ended: true, ..listing(numbers, None) };
        assert_eq!(entered(whole(0..20), whole(1..21)), Some(16));
    }

    #[test]
    fn a_playlist_is_reloaded_before_its_segments_run_out() {
        let seconds = |listing: Listing| reload_interval(&listing).as_secs();
        assert_eq!(seconds(listing(0..5, None)), 2);
        assert_eq!(seconds(listing(0..1, None)), 1);
        assert_eq!(seconds(Listing { target_ms: 10_000, ..listing(0..9, None) }), 3);
    }
}
