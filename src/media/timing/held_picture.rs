//! Keeping a picture up while sound goes on alone, since outputs that began with video wait for more.

use std::sync::Arc;

use super::lag::Lag;
use crate::media::frames::{Format, Frame, Hold, Track};

/// Between repeats. They also trail the sound by this much, so that none is later than the next run's first picture.
const INTERVAL_MS: i64 = 1000;
/// Within a run a repeat costs the pictures up to the next keyframe, so it waits for as long as a muxer can.
const LONGEST_PAUSE_MS: i64 = 10_000;

/// Outputs that copy get the last keyframe again. Encoders are told of a [`Hold`], and repeat their last picture.
#[derive(Default)]
pub struct HeldPicture {
    keyframe: Option<Frame>,
    latest_pts_ms: i64,
    /// The time of the last picture, or else of the run's start.
    video_ms: i64,
    audio_ms: Option<i64>,
    lag: Lag,
    /// The time of the next repeat, while the keyframe is repeated.
    due_ms: Option<i64>,
    hold: Option<Hold>,
}

impl HeldPicture {
    /// Returns the format of the picture, if it is held through this run.
    pub fn begin(&mut self, start_ms: i64, has_video: bool) -> Option<Arc<Format>> {
        if !has_video {
            self.start_hold(0);
        }
        (self.video_ms, self.audio_ms, self.lag) = (self.video_ms.max(start_ms), None, Lag::default());
        let held = if has_video { None } else { self.keyframe.as_ref() };
        self.due_ms = held.map(|_| self.due_ms.unwrap_or(start_ms.max(self.latest_pts_ms + INTERVAL_MS / 10)));
        held.map(|keyframe| keyframe.format.clone())
    }

    pub fn is_repeating(&self) -> bool {
        self.due_ms.is_some()
    }

    /// The latest stretch without pictures, which may be over.
    pub fn hold(&self) -> Option<Hold> {
        self.hold
    }

    /// False for a picture that cannot be decoded after a repeat.
    pub fn admits(&self, frame: &Frame) -> bool {
        frame.track() != Track::VIDEO || frame.keyframe || !self.is_repeating()
    }

    /// Takes note of a frame, and returns the repeat that is due with it.
    pub fn follow(&mut self, frame: &Frame) -> Option<Frame> {
        if frame.track() == Track::VIDEO {
            if let Some(hold) = &mut self.hold {
                hold.until_ms.get_or_insert(frame.dts_ms);
            }
            self.lag.note(self.audio_ms.map_or(0, |audio_ms| audio_ms - frame.dts_ms));
            (self.due_ms, self.video_ms) = (None, frame.dts_ms);
            self.latest_pts_ms = self.latest_pts_ms.max(frame.pts_ms());
            if frame.keyframe {
                self.keyframe = Some(frame.clone());
            }
            return None;
        }
        self.audio_ms = Some(frame.dts_ms);
        let pause_ms = frame.dts_ms - self.video_ms;
        if pause_ms > self.lag.patience_ms() {
            self.start_hold(self.lag.usual_ms());
        }
        if pause_ms > LONGEST_PAUSE_MS && self.keyframe.is_some() {
            self.due_ms.get_or_insert(frame.dts_ms - INTERVAL_MS);
        }
        let dts_ms = self.due_ms.filter(|due_ms| due_ms + INTERVAL_MS <= frame.dts_ms)?;
        self.due_ms = Some(dts_ms + INTERVAL_MS);
        Some(Frame { dts_ms, cts_ms: 0, messages: Default::default(), ..self.keyframe.clone()? })
    }

    fn start_hold(&mut self, trails_ms: i64) {
        if self.hold.is_none_or(|hold| hold.until_ms.is_some()) {
            let from_ms = if self.keyframe.is_some() { self.video_ms + 1 } else { i64::MIN };
            self.hold = Some(Hold { from_ms, until_ms: None, trails_ms });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn video_that_stops_is_held_at_once_for_encoders_and_repeated_later_for_copies() {
        let mut held = HeldPicture::default();
        held.begin(0, true);
        held.follow(&Frame::blank(Track::VIDEO, 0, true));
        let mut repeats = Vec::new();
        for ms in (0..=12_500).step_by(500) {
            repeats.extend(held.follow(&Frame::blank(Track::AUDIO, ms, false)).map(|repeat| repeat.dts_ms));
            assert_eq!(held.hold().is_some_and(|hold| hold.covers(ms)), ms > 1000, "at {ms} ms");
        }
        assert_eq!(repeats, [9500, 10_500, 11_500]);
        let [picture, keyframe] = [false, true].map(|keyframe| Frame::blank(Track::VIDEO, 12_500, keyframe));
        assert!(!held.admits(&picture) && held.admits(&keyframe));
        held.follow(&keyframe);
        assert!(held.admits(&picture) && !held.hold().unwrap().covers(12_500));
    }
}
