//! Holding the start of a run until it is clear which tracks it has and there is a keyframe to begin with.

use crate::media::frames::{Frame, Kind, Track, Tracks};

/// How much of one track to see before deciding that the other is absent.
const PATIENCE_MS: i64 = 1500;
/// The same, when the container has announced the other track.
const ANNOUNCED_VIDEO_PATIENCE_MS: i64 = 12_000;
const ANNOUNCED_AUDIO_PATIENCE_MS: i64 = 3000;
/// Audio from just before the first keyframe is kept, so that nothing of a file's start is lost.
const AUDIO_LEAD_MS: i64 = 1000;
/// More than is ever held, so the tracks have clocks of their own.
const UNRELATED_LEAD_MS: i64 = 2 * ANNOUNCED_VIDEO_PATIENCE_MS;
const MAX_FRAMES: usize = 2000;
const MAX_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct Preroll {
    announced: Tracks<()>,
    held: Vec<Frame>,
    held_bytes: usize,
    first_dts: Tracks<i64>,
    has_dropped_pictures: bool,
}

impl Preroll {
    pub fn announce(&mut self, track: Track) {
        self.announced.set(track, ());
    }

    /// Returns true once the run can begin.
    pub fn hold(&mut self, frame: Frame) -> bool {
        let track = frame.track();
        self.announce(track);
        if frame.is_video() && !frame.keyframe && !self.first_dts.has(track) {
            self.has_dropped_pictures = true;
            return false;
        }
        let seen_ms = frame.dts_ms - *self.first_dts.get_or_insert_with(track, || frame.dts_ms);
        self.held_bytes += frame.data.len();
        self.held.push(frame);
        let is_full = self.held.len() >= MAX_FRAMES || self.held_bytes >= MAX_BYTES;
        let is_settled = |main: &Track| self.first_dts.has(*main) || seen_ms.abs() >= self.patience_for(*main);
        is_full || Track::MAIN.iter().all(is_settled)
    }

    fn patience_for(&self, track: Track) -> i64 {
        match (self.announced.has(track), track.kind) {
            (false, _) => PATIENCE_MS,
            (true, Kind::Video) => ANNOUNCED_VIDEO_PATIENCE_MS,
            (true, Kind::Audio) => ANNOUNCED_AUDIO_PATIENCE_MS,
        }
    }

    /// For the start of a file. Returns whether pictures are missing there, and then drops the sound that went with
    /// them, which would play with none. Sound may lead by `longest_lead_ms`.
    pub fn trim_lost_start(&mut self, longest_lead_ms: i64) -> bool {
        let Some(keyframe) = self.held.iter().find(|frame| frame.starts_group()) else { return false };
        let lead_ms = self.first_dts.get(Track::AUDIO).map_or(0, |first_ms| keyframe.dts_ms - first_ms);
        if !self.has_dropped_pictures && !(longest_lead_ms..UNRELATED_LEAD_MS).contains(&lead_ms) {
            return false;
        }
        // One block stays in any case, to show that the run has sound.
        let newest_sound = self.held.iter().rfind(|frame| !frame.is_video());
        let from_ms = newest_sound.map_or(i64::MAX, |frame| frame.dts_ms).min(keyframe.dts_ms);
        self.held.retain(|frame| frame.is_video() || frame.dts_ms >= from_ms);
        true
    }

    /// The held frames, with the keyframe first.
    pub fn release(mut self) -> Vec<Frame> {
        let Some(keyframe_at) = self.held.iter().position(Frame::starts_group) else { return self.held };
        let after = self.held.split_off(keyframe_at + 1);
        let mut frames: Vec<Frame> = self.held.pop().into_iter().collect();
        let newest_audio = self.held.last().map_or(0, |frame| frame.dts_ms);
        let wanted_from = newest_audio.min(frames[0].dts_ms) - AUDIO_LEAD_MS;
        frames.extend(self.held.into_iter().filter(|frame| frame.dts_ms >= wanted_from).chain(after));
        frames
    }
}
