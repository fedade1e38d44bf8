//! What a new codec process is given first, so that it goes on where the last one stopped.

use std::collections::VecDeque;

use crate::media::frames::Frame;
use crate::media::hub::LastGop;

/// About 20 s, which is more than a process that hangs can swallow.
const MAX_SOUND_FRAMES: usize = 1024;
const MAX_SOUND_BYTES: usize = 4 << 20;

/// Sound is kept from before the last keyframe too, since the encoders are some way behind the source.
#[derive(Default)]
pub struct Replay {
    pictures: LastGop,
    sound: VecDeque<Frame>,
    sound_bytes: usize,
}

impl Replay {
    pub fn push(&mut self, frame: &Frame) {
        if frame.is_video() {
            return self.pictures.push(frame);
        }
        self.sound_bytes += frame.data.len();
        self.sound.push_back(frame.clone());
        while self.sound.len() > MAX_SOUND_FRAMES || self.sound_bytes > MAX_SOUND_BYTES {
            self.sound_bytes -= self.sound.pop_front().map_or(0, |oldest| oldest.data.len());
        }
    }

    pub fn forget_pictures(&mut self) {
        self.pictures = LastGop::default();
    }

    /// With no time given, the sound starts where the pictures do.
    pub fn frames(&self, sound_from_ms: Option<i64>) -> impl Iterator<Item = &Frame> {
        let from_ms = sound_from_ms.or(self.pictures.frames().front().map(|keyframe| keyframe.dts_ms));
        self.sound.iter().filter(move |frame| Some(frame.dts_ms) >= from_ms).chain(self.pictures.frames())
    }
}
