//! Noticing that a live source's video has stopped while its sound goes on.

use std::time::Duration;

use tokio::time::Instant;

use crate::media::frames::{Frame, Track};

/// A longer step between two blocks of sound is a jump.
const LONGEST_BLOCK_MS: i64 = 1000;

pub struct VideoWatch {
    /// `None` for a source that has had no video and is not expected to.
    last_picture: Option<Instant>,
    /// How much sound has come since. Without it, a stall of our own would look the same.
    sound_ms: i64,
    last_sound_ms: Option<i64>,
}

impl VideoWatch {
    pub fn new(expects_video: bool) -> Self {
        Self { last_picture: expects_video.then(Instant::now), sound_ms: 0, last_sound_ms: None }
    }

    /// Returns for how long the video has stopped, once that is `patience` or more.
    pub fn observe(&mut self, frame: &Frame, patience: Duration) -> Option<Duration> {
        if frame.track() == Track::VIDEO {
            (self.last_picture, self.sound_ms) = (Some(Instant::now()), 0);
        } else if frame.track() == Track::AUDIO {
            let step_ms = frame.dts_ms - self.last_sound_ms.replace(frame.dts_ms).unwrap_or(frame.dts_ms);
            self.sound_ms += step_ms.clamp(0, LONGEST_BLOCK_MS);
        }
        let since = self.last_picture.filter(|_| self.sound_ms >= patience.as_millis() as i64)?;
        Some(since.elapsed()).filter(|stopped| *stopped >= patience)
    }
}
