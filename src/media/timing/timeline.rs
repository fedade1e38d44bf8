//! Splices runs of frames end to end and absorbs jumps, with one offset for all tracks so that they stay in sync.

use crate::media::frames::{Frame, Tracks};

/// A step back of up to this much is jitter, and is flattened rather than treated as a jump.
const JITTER_MS: i64 = 500;
/// Tracks that start further apart than this are on unrelated clocks.
pub const UNRELATED_MS: i64 = 10_000;
const LONGEST_FRAME_MS: i64 = 1000;
/// Some files state their clock's rate as that of their pictures.
const SHORTEST_STATED_MS: i64 = 16;
pub const USUAL_FRAME_MS: i64 = 20;

/// The first frame of each track of a run.
pub type Firsts = Tracks<Frame>;

pub fn firsts<'a>(frames: impl IntoIterator<Item = &'a Frame>) -> Firsts {
    let mut firsts = Firsts::default();
    for frame in frames {
        firsts.get_or_insert_with(frame.track(), || frame.clone());
    }
    firsts
}

#[derive(Clone, Default)]
pub struct Timeline {
    tracks: Tracks<TrackClock>,
    /// That of the last cut, with which a new track starts.
    offset: i64,
}

#[derive(Clone, Copy, Default)]
struct TrackClock {
    offset: i64,
    last_dts: Option<i64>,
    latest_pts: i64,
    frame_ms: Option<i64>,
    /// Whether the track has had a frame since the last cut.
    running: bool,
}

impl TrackClock {
    fn step(self) -> i64 {
        self.frame_ms.unwrap_or(USUAL_FRAME_MS)
    }

    /// The time of its last frame in this run.
    fn running_dts(self) -> Option<i64> {
        if self.running { self.last_dts } else { None }
    }

    fn next_dts(self) -> Option<i64> {
        Some(self.last_dts? + self.step())
    }
}

impl Timeline {
    /// Starts a new run as soon after the last one as all tracks allow. Returns the time at which it starts.
    pub fn cut(&mut self, firsts: &Firsts) -> i64 {
        let Some(lead) = firsts.values().next() else { return self.end() };
        let related = || firsts.values().filter(|first| (first.dts_ms - lead.dts_ms).abs() <= UNRELATED_MS);
        let earliest = related().map(|first| first.dts_ms).min().unwrap_or(lead.dts_ms);
        let needed = related().filter_map(|first| {
            let clock = self.tracks.get(first.track())?;
            Some((clock.next_dts()? - first.dts_ms).max(clock.latest_pts + clock.step() - first.pts_ms()))
        });
        // A track that was absent from the last run must not pull the new one back in time.
        let offset = needed.max().filter(|offset| lead.dts_ms + offset >= self.end() - JITTER_MS);
        self.offset = offset.unwrap_or(self.end() - earliest);
        for clock in self.tracks.values_mut() {
            (clock.offset, clock.running) = (self.offset, false);
        }
        earliest + self.offset
    }

    /// Moves a frame onto the timeline. A step forward of more than `jump_ms` is absorbed.
    pub fn place(&mut self, frame: &mut Frame, jump_ms: i64) {
        let (track, end) = (frame.track(), self.end());
        let mut clock =
            self.tracks.get(track).copied().unwrap_or(TrackClock { offset: self.offset, ..TrackClock::default() });
        let plausible = |offset: &i64| match clock.running_dts() {
            Some(last) => (last - JITTER_MS..=end.saturating_add(jump_ms)).contains(&(frame.dts_ms + offset)),
            None => (frame.dts_ms + offset - end).abs() <= UNRELATED_MS + JITTER_MS,
        };
        if !plausible(&clock.offset) {
            let own = clock.running_dts().map_or(end, |last| last + clock.step()) - frame.dts_ms;
            clock.offset = self.tracks.values().map(|other| other.offset).find(plausible).unwrap_or(own);
        }
        let wanted = frame.dts_ms + clock.offset;
        let dts = wanted.max(clock.last_dts.unwrap_or(i64::MIN));
        if let Some(step @ 1..=LONGEST_FRAME_MS) = clock.running_dts().map(|last| dts - last) {
            clock.frame_ms = Some(step);
        }
        // A run may have only this picture.
        if !clock.running
            && let Some(rate) = frame.format.frame_rate().filter(|_| frame.is_video())
        {
            let step = 1000 * i64::from(rate.denom()) / i64::from(rate.numer());
            clock.frame_ms = Some(step.clamp(SHORTEST_STATED_MS, LONGEST_FRAME_MS));
        }
        frame.dts_ms = dts;
        clock.latest_pts = clock.latest_pts.max(frame.pts_ms());
        self.tracks.set(track, TrackClock { last_dts: Some(dts), running: true, ..clock });
    }

    /// Just after the latest frame so far.
    pub fn end(&self) -> i64 {
        self.tracks.values().filter_map(|clock| clock.next_dts()).max().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::frames::{Kind, Track};

    /// Interleaved frames at 29.97 a second and 44.1 kHz.
    fn clip(video_ms: i64, audio_ms: i64) -> Vec<Frame> {
        let (video, audio) = (Frame::blank(Track::VIDEO, 0, true), Frame::blank(Track::AUDIO, 0, false));
        let pictures = (0..).map(|n| n * 1001 / 30).take_while(|dts| *dts < video_ms);
        let blocks = (0..).map(|n| n * 1_024_000 / 44_100).take_while(|dts| *dts < audio_ms);
        let mut frames: Vec<_> = pictures.map(|dts_ms| Frame { dts_ms, ..video.clone() }).collect();
        frames.extend(blocks.map(|dts_ms| Frame { dts_ms, ..audio.clone() }));
        frames.sort_by_key(|frame| frame.dts_ms);
        frames
    }

    /// Plays `meant` with its times bent, and checks for gaps, steps back and lost sync.
    fn check(timeline: &mut Timeline, meant: &[Frame], bend: impl Fn(&Frame) -> i64) {
        let mut sent: Vec<_> = meant.iter().map(|frame| Frame { dts_ms: bend(frame), ..frame.clone() }).collect();
        timeline.cut(&firsts(&sent));
        let mut shifts = Tracks::default();
        for (frame, meant) in sent.iter_mut().zip(meant) {
            let before = timeline.tracks.get(frame.track()).and_then(|clock| clock.last_dts);
            timeline.place(frame, 3000);
            assert!(
                before.is_none_or(|before| (0..120).contains(&(frame.dts_ms - before))),
                "{before:?} to {}",
                frame.dts_ms
            );
            let shift = frame.dts_ms - meant.dts_ms;
            shifts.set(frame.track(), shift);
            assert!(shifts.values().all(|other| (other - shift).abs() <= 50), "{shifts:?}");
        }
    }

    #[test]
    fn jumps_and_wraps_leave_no_gap_and_keep_sync() {
        let bends: [fn(&Frame) -> i64; 5] = [
            |frame| frame.dts_ms + if frame.dts_ms >= 2000 { 3_600_000 } else { 0 },
            |frame| frame.dts_ms % 2000,
            |frame| (frame.dts_ms + (1 << 32) - 3000) % (1 << 32),
            |frame| frame.dts_ms + if frame.track() == Track::AUDIO && frame.dts_ms >= 2000 { 90_000 } else { 0 },
            |frame| frame.dts_ms + if frame.track() == Track::AUDIO { 5_000_000 } else { 0 },
        ];
        for bend in bends {
            check(&mut Timeline::default(), &clip(6000, 6000), bend);
        }
    }

    #[test]
    fn a_second_audio_track_stays_in_sync_through_a_jump() {
        let commentary = Frame::blank(Track { kind: Kind::Audio, number: 1 }, 0, false);
        let mut frames = clip(6000, 6000);
        frames.extend((0..300).map(|block| Frame { dts_ms: block * 20, ..commentary.clone() }));
        frames.sort_by_key(|frame| frame.dts_ms);
        check(&mut Timeline::default(), &frames, |frame| frame.dts_ms % 2000);
    }

    #[test]
    fn a_thousand_loops_of_uneven_tracks_stay_in_sync() {
        for audio_ms in [970, 1030] {
            let (mut timeline, clip) = (Timeline::default(), clip(1000, audio_ms));
            (0..1000).for_each(|_| check(&mut timeline, &clip, |frame| frame.dts_ms));
        }
    }

    #[test]
    fn uneven_interleaving_changes_no_time() {
        let mut frames = clip(12_000, 12_000);
        frames.sort_by_key(|frame| (frame.dts_ms / 4000, frame.track() == Track::VIDEO));
        let mut timeline = Timeline::default();
        timeline.cut(&firsts(&frames));
        for frame in &mut frames {
            let meant = frame.dts_ms;
            timeline.place(frame, 3000);
            assert_eq!(frame.dts_ms, meant);
        }
    }
}
