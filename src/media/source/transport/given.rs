//! The frames that one reader has lately given, which the reader that takes over must not give again.

use std::collections::VecDeque;

use crate::media::frames::{Frame, Track};

const MAX_GROUP_FRAMES: usize = 4096;
const MAX_LEAD_FRAMES: usize = 64;
/// The two readers round their times differently.
const SAME_MS: i64 = 2;

#[derive(Default)]
pub struct Given {
    /// Each with the time at which it is shown.
    frames: VecDeque<(Track, i64)>,
    /// How many are from before the latest group. Its packets may begin with the last of their sound.
    earlier: usize,
    /// How many frames of the next reader have been new.
    fresh: usize,
}

impl Given {
    pub fn note(&mut self, frame: &Frame) {
        self.frames.push_back((frame.track(), frame.pts_ms()));
    }

    /// Whether the group is so long that the next reader must take over now.
    pub fn is_full(&self) -> bool {
        self.frames.len() - self.earlier > MAX_GROUP_FRAMES
    }

    pub fn begin_group(&mut self) {
        self.frames.drain(..self.earlier);
        self.earlier = self.frames.len();
    }

    pub fn is_repeat(&mut self, frame: &Frame) -> bool {
        let is_same = |(track, ms): &(Track, i64)| *track == frame.track() && (ms - frame.pts_ms()).abs() <= SAME_MS;
        if let Some(at) = self.frames.iter().position(is_same) {
            return self.frames.remove(at).is_some();
        }
        // One track may be ahead of the other for a while. Later on, a stream that loops may have the same times again.
        self.fresh += 1;
        if self.fresh > MAX_LEAD_FRAMES {
            self.frames = VecDeque::new();
        }
        false
    }
}
