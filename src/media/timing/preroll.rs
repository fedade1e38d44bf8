//! Holding the start of a run until it is clear which tracks it has and there is a keyframe to begin with.

use crate::media::frame::{Frame, PerTrack, Track};

/// How much of one track to see before deciding that the other is absent.
const PATIENCE_MS: i64 = 1500;
/// The same, when the container has announced the other track.
const ANNOUNCED_PATIENCE: PerTrack<i64> = PerTrack { video: 12_000, audio: 3000 };
/// Audio from just before the first keyframe is kept, so that nothing of a file's start is lost.
const AUDIO_LEAD_MS: i64 = 1000;
const MAX_FRAMES: usize = 2000;
const MAX_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct Preroll {
    announced: PerTrack<bool>,
    held: Vec<Frame>,
    held_bytes: usize,
    first_dts: PerTrack<Option<i64>>,
}

impl Preroll {
    pub fn announce(&mut self, track: Track) {
        self.announced[track] = true;
    }

    /// Returns true once the run can begin.
    pub fn hold(&mut self, frame: Frame) -> bool {
        let (track, other) = (frame.track(), frame.track().other());
        self.announce(track);
        if track == Track::Video && !frame.keyframe && self.first_dts.video.is_none() {
            return false;
        }
        let seen_ms = frame.dts_ms - *self.first_dts[track].get_or_insert(frame.dts_ms);
        self.held_bytes += frame.data.len();
        self.held.push(frame);
        let patience = if self.announced[other] { ANNOUNCED_PATIENCE[other] } else { PATIENCE_MS };
        let is_full = self.held.len() >= MAX_FRAMES || self.held_bytes >= MAX_BYTES;
        self.first_dts[other].is_some() || seen_ms.abs() >= patience || is_full
    }

    /// The held frames, with the keyframe first.
    pub fn release(mut self) -> Vec<Frame> {
        let Some(keyframe_at) = self.held.iter().position(|frame| frame.keyframe) else { return self.held };
        let after = self.held.split_off(keyframe_at + 1);
        let mut frames: Vec<Frame> = self.held.pop().into_iter().collect();
        let newest_audio = self.held.last().map_or(0, |frame| frame.dts_ms);
        let wanted_from = newest_audio.min(frames[0].dts_ms) - AUDIO_LEAD_MS;
        frames.extend(self.held.into_iter().filter(|frame| frame.dts_ms >= wanted_from).chain(after));
        frames
    }
}
