//! Putting tracks, whose RTP stamps each start anywhere, on one timeline.
//!
//! A track starts as long after the server's `RTP-Info` as its first packet is, or else when that arrives. Sender
//! reports replace that once every track has had one.
//!
//! A sender's clock may be set between two tracks' reports, which would look like a lead of one track. So reports are
//! compared only if they are of one moment, or lie between two of one track that agree.

/// Tracks further apart than this show that the server made the figure up.
const MAX_LEAD_MS: i64 = 5000;
/// Reports jitter, so less than this is left alone.
const TOLERANCE_MS: i64 = 20;
/// After the first correction, only drift is left to mend, and each correction leaves a hole.
const DRIFT_TOLERANCE_MS: i64 = 80;

pub struct RtpClock {
    tracks: Vec<TrackClock>,
    is_aligned: bool,
    believes_first_reports: bool,
    /// Whether the tracks' latest reports can be compared.
    do_reports_fit: bool,
    report_count: u64,
}

#[derive(Clone, Copy)]
struct Report {
    stamp: u32,
    clock_ms: i64,
    /// Its place among those of all tracks.
    number: u64,
}

struct TrackClock {
    rate: i64,
    /// What `RTP-Info` names as the start.
    start: Option<u32>,
    /// The latest stamp, and how many ticks it is after the first.
    latest: Option<(u32, i64)>,
    offset_ms: i64,
    report: Option<Report>,
}

impl TrackClock {
    fn ms(&self, ticks: i64) -> i64 {
        (ticks * 1000 + self.rate / 2).div_euclid(self.rate)
    }

    /// What the sender's clock shows when our timeline is at zero.
    fn zero_ms(&self) -> Option<i64> {
        let ((latest, ticks), report) = self.latest.zip(self.report)?;
        Some(report.clock_ms - self.ms(ticks + ticks_between(latest, report.stamp)) - self.offset_ms)
    }

    /// Whether its stamps and the sender's clock went on alike.
    fn kept_time(&self, earlier: Report, later: Report) -> bool {
        let stamped_ms = self.ms(ticks_between(earlier.stamp, later.stamp));
        (later.clock_ms - earlier.clock_ms - stamped_ms).abs() < DRIFT_TOLERANCE_MS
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
        let tracks = tracks.map(track).collect();
        Self { tracks, is_aligned: false, believes_first_reports: true, do_reports_fit: false, report_count: 0 }
    }

    /// For tracks that arrive about in step, and so can wait for reports that are known to fit together.
    pub fn doubting_first_reports(self) -> Self {
        Self { believes_first_reports: false, ..self }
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

    /// The same report may be given again.
    pub fn take_report(&mut self, at: usize, stamp: u32, clock_ms: i64) {
        let track = &mut self.tracks[at];
        if track.report.is_some_and(|known| (known.stamp, known.clock_ms) == (stamp, clock_ms)) {
            return;
        }
        self.report_count += 1;
        let report = Report { stamp, clock_ms, number: self.report_count };
        let agreeing = track.report.replace(report).filter(|earlier| track.kept_time(*earlier, report));
        let fits = |other: Report| {
            (other.clock_ms - clock_ms).abs() < TOLERANCE_MS
                || agreeing.is_some_and(|earlier| other.number > earlier.number)
        };
        self.do_reports_fit = (self.believes_first_reports && !self.is_aligned)
            || self.tracks.iter().all(|track| track.report.is_some_and(fits));
        self.align();
    }

    /// Only delays tracks, so that no time goes back.
    fn align(&mut self) {
        if !self.do_reports_fit {
            return;
        }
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

    /// How far each of two tracks is delayed after 30 s. Each reports at its first time and then at its interval, and
    /// `clock_ms` is what it then says of the sender's clock.
    fn delays_ms(
        clock: impl Fn(RtpClock) -> RtpClock,
        reports_ms: [(i64, i64); 2],
        clock_ms: impl Fn(usize, i64) -> i64,
    ) -> [i64; 2] {
        let mut clock = clock(RtpClock::new([(1000, None); 2].into_iter()));
        let (mut reports, mut delays_ms) = ([None; 2], [0; 2]);
        for now_ms in (0..30_000).step_by(20) {
            for (at, (first_ms, interval_ms)) in reports_ms.into_iter().enumerate() {
                if now_ms >= first_ms && (now_ms - first_ms) % interval_ms == 0 {
                    reports[at] = Some((now_ms as u32, clock_ms(at, now_ms)));
                }
                // As WebRTC's library does, with every packet.
                reports[at].inspect(|(stamp, clock_ms)| clock.take_report(at, *stamp, *clock_ms));
                delays_ms[at] = clock.time_ms(at, now_ms as u32, now_ms) - now_ms;
            }
        }
        delays_ms
    }

    const TOGETHER: [(i64, i64); 2] = [(500, 3000), (500, 3000)];
    const IN_TURN: [(i64, i64); 2] = [(500, 5000), (2000, 5000)];
    const UNEVEN: [(i64, i64); 2] = [(500, 1000), (2000, 5000)];

    #[test]
    fn setting_the_senders_clock_delays_no_track() {
        for reports_ms in [TOGETHER, IN_TURN, UNEVEN] {
            for (set_at_ms, by_ms) in (3000..13_000).step_by(700).flat_map(|at| [(at, 300), (at, -2000), (at, 4000)]) {
                let clock_ms = |_, now_ms| now_ms + if now_ms >= set_at_ms { by_ms } else { 0 };
                let delays_ms = delays_ms(|clock| clock, reports_ms, clock_ms);
                assert_eq!(delays_ms, [0, 0], "{by_ms} at {set_at_ms}, {reports_ms:?}");
            }
        }
    }

    #[test]
    fn a_lead_and_drift_are_mended_though_the_clock_is_set() {
        for reports_ms in [TOGETHER, IN_TURN, UNEVEN] {
            let clock_ms = |at, now_ms| now_ms + [0, 200 + now_ms / 100][at] + if now_ms >= 9000 { 1500 } else { 0 };
            let [video_ms, audio_ms] = delays_ms(RtpClock::doubting_first_reports, reports_ms, clock_ms);
            assert!(video_ms == 0 && (380..=500).contains(&audio_ms), "{video_ms}, {audio_ms}, {reports_ms:?}");
        }
    }

    #[test]
    fn reports_whose_stamps_run_twice_as_fast_as_their_clock_delay_no_track() {
        for reports_ms in [TOGETHER, IN_TURN, UNEVEN, [(500, 1500), (2000, 1500)]] {
            assert_eq!(delays_ms(RtpClock::doubting_first_reports, reports_ms, |_, now_ms| now_ms / 2), [0, 0]);
        }
    }
}
