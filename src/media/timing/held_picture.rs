//! Keeping the last picture up through a run of sound alone, since outputs that began with video wait for more.

use std::sync::Arc;

use crate::media::frames::{Format, Frame, Track};

/// Between repeats. They also trail the sound by this much, so that none is later than the next run's first picture.
const INTERVAL_MS: i64 = 1000;

#[derive(Default)]
pub struct HeldPicture {
    keyframe: Option<Frame>,
    latest_pts_ms: i64,
    /// The time of the next repeat, while the picture is held.
    due_ms: Option<i64>,
}

impl HeldPicture {
    /// Returns the format of the picture, if it is held through this run.
    pub fn begin(&mut self, start_ms: i64, has_video: bool) -> Option<Arc<Format>> {
        let held = if has_video { None } else { self.keyframe.as_ref() };
        self.due_ms = held.map(|_| self.due_ms.unwrap_or(start_ms.max(self.latest_pts_ms + INTERVAL_MS / 10)));
        held.map(|keyframe| keyframe.format.clone())
    }

    pub fn is_held(&self) -> bool {
        self.due_ms.is_some()
    }

    /// Takes note of a frame, and returns the repeat that is due with it.
    pub fn follow(&mut self, frame: &Frame) -> Option<Frame> {
        if frame.track() == Track::VIDEO {
            (self.due_ms, self.latest_pts_ms) = (None, self.latest_pts_ms.max(frame.pts_ms()));
            if frame.keyframe {
                self.keyframe = Some(frame.clone());
            }
            return None;
        }
        let dts_ms = self.due_ms.filter(|due_ms| due_ms + INTERVAL_MS <= frame.dts_ms)?;
        self.due_ms = Some(dts_ms + INTERVAL_MS);
        Some(Frame { dts_ms, cts_ms: 0, ..self.keyframe.clone()? })
    }
}
