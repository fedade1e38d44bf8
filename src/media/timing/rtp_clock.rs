//! Putting tracks, whose RTP stamps each start anywhere, on one timeline.
//!
//! A track starts as long after the server's `RTP-Info` as its first packet is, or else when that arrives. Sender
//! reports replace that once every track has had one.

/// Tracks further apart than this show that the server made the figure up.
const MAX_LEAD_MS: i64 = 5000;
/// Reports jitter, so less than this is left alone.
const TOLERANCE_MS: i64 = 20;
/// After the first correction, only drift is left to mend, and each correction leaves a hole.
const DRIFT_TOLERANCE_MS: i64 = 80;

pub struct RtpClock {
    tracks: Vec<TrackClock>,
    is_aligned: bool,
}

struct TrackClock {
    rate: i64,
    /// What `RTP-Info` names as the start.
    start: Option<u32>,
    /// The latest stamp, and how many ticks it is after the first.
    latest: Option<(u32, i64)>,
    offset_ms: i64,
    /// The latest sender report.
    report: Option<(u32, i64)>,
}

impl TrackClock {
    fn ms(&self, ticks: i64) -> i64 {
        (ticks * 1000 + self.rate / 2).div_euclid(self.rate)
    }

    /// What the sender's clock shows when our timeline is at zero.
    fn zero_ms(&self) -> Option<i64> {
        let ((latest, ticks), (stamp, clock_ms)) = self.latest.zip(self.report)?;
        Some(clock_ms - self.ms(ticks + ticks_between(latest, stamp)) - self.offset_ms)
    }
}

fn ticks_between(earlier: u32, later: u32) -> i64 {
    later.wrapping_sub(earlier).cast_signed().into()
}

impl RtpClock {
    /// Each track has its clock rate and its stamp in `RTP-Info`.
    pub fn new(tracks: impl Iterator<Item = (u32, Option<u32>)>) -> Self {
        let track = |(rate, start): (u32, _)| TrackClock {
            rate: rate.max(1).into(),
            start,
            latest: None,
            offset_ms: 0,
            report: None,
        };
        Self { tracks: tracks.map(track).collect(), is_aligned: false }
    }

    /// The time of a packet that has arrived `arrival_ms` after the session's first.
    pub fn time_ms(&mut self, at: usize, stamp: u32, arrival_ms: i64) -> i64 {
        let track = &mut self.tracks[at];
        let ticks = track.latest.map(|(latest, ticks)| ticks + ticks_between(latest, stamp));
        track.latest = Some((stamp, ticks.unwrap_or(0)));
        if ticks.is_none() {
            let lead_ms = track.start.map(|start| track.ms(ticks_between(start, stamp)));
            track.offset_ms = lead_ms.filter(|ms| (ms - arrival_ms).abs() <= MAX_LEAD_MS).unwrap_or(arrival_ms);
            self.align();
        }
        self.tracks[at].ms(ticks.unwrap_or(0)) + self.tracks[at].offset_ms
    }

    pub fn take_report(&mut self, at: usize, stamp: u32, clock_ms: i64) {
        self.tracks[at].report = Some((stamp, clock_ms));
        self.align();
    }

    /// Only delays tracks, so that no time goes back.
    fn align(&mut self) {
        let Some(zeros) = self.tracks.iter().map(TrackClock::zero_ms).collect::<Option<Vec<_>>>() else { return };
        let earliest_ms = zeros.iter().copied().min().unwrap_or_default();
        let tolerance_ms =
            if std::mem::replace(&mut self.is_aligned, true) { DRIFT_TOLERANCE_MS } else { TOLERANCE_MS };
        for (track, zero_ms) in self.tracks.iter_mut().zip(zeros) {
            if (tolerance_ms..=MAX_LEAD_MS).contains(&(zero_ms - earliest_ms)) {
                track.offset_ms += zero_ms - earliest_ms;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_track_starts_where_the_server_says_unless_that_is_made_up() {
        let mut clock = RtpClock::new([(90_000, Some(u32::MAX - 8999)), (8000, Some(0)), (8000, None)].into_iter());
        assert_eq!(
            [clock.time_ms(0, 0, 0), clock.time_ms(0, 90_000, 0), clock.time_ms(0, 86_400, 0)],
            [100, 1100, 1060]
        );
        assert_eq!([clock.time_ms(1, 7_000_000, 30), clock.time_ms(2, 5, 40)], [30, 40]);
    }

    #[test]
    fn sender_reports_delay_the_track_that_is_early_unless_they_are_absurd() {
        for (audio_clock_ms, audio_ms, video_ms) in
            [(300, 1300, 1000), (-300, 1000, 1300), (10, 1000, 1000), (60_000, 1000, 1000)]
        {
            let mut clock = RtpClock::new([(90_000, None), (8000, None)].into_iter());
            clock.take_report(0, 500, 0);
            clock.take_report(1, 70, audio_clock_ms);
            assert_eq!(clock.time_ms(0, 500, 0), 0);
            clock.time_ms(1, 70, 0);
            assert_eq!([clock.time_ms(1, 8070, 0), clock.time_ms(0, 90_500, 0)], [audio_ms, video_ms]);
        }
    }
}
