//! The bounded queue of one output, and the frames with which a newcomer starts.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::media::frames::{Frame, Renumberer, Track, Tracks};

const MAX_MS: i64 = 15_000;
const MAX_BYTES: usize = 32 << 20;
const MAX_FRAMES: usize = 8192;
const BATCH_BYTES: usize = 256 << 10;

/// Frames in order, with their size.
#[derive(Default)]
struct Backlog {
    frames: VecDeque<Frame>,
    bytes: usize,
}

impl Backlog {
    fn has_room_for(&self, frame: &Frame) -> bool {
        let span_ms = self.frames.front().map_or(0, |oldest| frame.dts_ms - oldest.dts_ms);
        span_ms <= MAX_MS && self.bytes <= MAX_BYTES && self.frames.len() < MAX_FRAMES
    }

    fn push(&mut self, frame: &Frame) {
        self.bytes += frame.data.len();
        self.frames.push_back(frame.clone());
    }

    fn clear(&mut self) {
        self.frames.clear();
        self.bytes = 0;
    }
}

/// The frames since the last keyframe, with which a newcomer can start at once.
#[derive(Default)]
pub struct LastGop(Backlog);

impl LastGop {
    pub fn push(&mut self, frame: &Frame) {
        if frame.starts_group() || !self.0.has_room_for(frame) {
            self.0.clear();
        }
        if frame.starts_group() || !self.0.frames.is_empty() {
            self.0.push(frame);
        }
    }

    pub fn frames(&self) -> &VecDeque<Frame> {
        &self.0.frames
    }
}

pub struct Queue {
    tracks: Vec<Track>,
    state: Mutex<QueueState>,
    filled: Notify,
}

/// Closes its queue when it is dropped, so that the hub forgets it.
pub struct Closing(pub Arc<Queue>);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.close();
    }
}

#[derive(Default)]
struct QueueState {
    backlog: Backlog,
    last_dts: Tracks<i64>,
    /// False until the first keyframe, and again after an overflow.
    flowing: bool,
    overflowed: bool,
    dropped: u64,
    closed: bool,
    closes_at_keyframe: bool,
    /// Makes an extra track the output's only sound.
    as_main: Option<Renumberer>,
}

impl Queue {
    pub(super) fn of(tracks: &[Track]) -> Self {
        Self { tracks: tracks.to_vec(), state: Mutex::default(), filled: Notify::new() }
    }

    pub(super) fn take_as_main(&self, renumberer: Renumberer) {
        self.state.lock().as_main = Some(renumberer);
    }

    pub(super) fn wait_for_keyframe(&self) {
        self.state.lock().flowing = false;
    }

    /// Returns false once the queue is closed.
    pub(super) fn push(&self, frame: &Frame, has_video: bool) -> bool {
        let mut state = self.state.lock();
        if state.closed || !self.tracks.contains(&frame.track()) {
            return !state.closed;
        }
        if state.closes_at_keyframe && (frame.starts_group() || !has_video) {
            drop(state);
            self.close();
            return false;
        }
        let moved = state.as_main.as_mut().filter(|_| frame.track().is_extra()).map(|main| main.frame(frame));
        let frame = moved.as_ref().unwrap_or(frame);
        if !state.backlog.has_room_for(frame) {
            state.dropped += state.backlog.frames.len() as u64;
            state.backlog.clear();
            (state.flowing, state.overflowed) = (false, true);
        }
        // After a move between hubs, the new one may be a little behind the old.
        let is_new = state.last_dts.get(frame.track()).is_none_or(|last| frame.dts_ms >= *last);
        state.flowing |= is_new && (frame.starts_group() || !has_video || !self.tracks.contains(&Track::VIDEO));
        if state.flowing && is_new {
            state.overflowed = false;
            state.last_dts.set(frame.track(), frame.dts_ms);
            state.backlog.push(frame);
            drop(state);
            self.filled.notify_one();
        } else {
            state.dropped += u64::from(state.overflowed);
        }
        true
    }

    /// Waits for frames and appends some to `batch`. Returns false once the queue is closed and empty.
    pub async fn take(&self, batch: &mut Vec<Frame>) -> bool {
        loop {
            {
                let mut state = self.state.lock();
                let before = (batch.len(), state.backlog.bytes);
                while before.1 - state.backlog.bytes < BATCH_BYTES
                    && let Some(frame) = state.backlog.frames.pop_front()
                {
                    state.backlog.bytes -= frame.data.len();
                    batch.push(frame);
                }
                if batch.len() > before.0 || state.closed {
                    return batch.len() > before.0;
                }
            }
            self.filled.notified().await;
        }
    }

    /// What is queued can still be taken.
    pub fn close(&self) {
        self.state.lock().closed = true;
        self.filled.notify_one();
    }

    /// It takes the rest of the present group of pictures, so that a newcomer starts where it ends.
    pub fn close_at_keyframe(&self) {
        self.state.lock().closes_at_keyframe = true;
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// Frames dropped since the last call.
    pub fn take_dropped(&self) -> u64 {
        std::mem::take(&mut self.state.lock().dropped)
    }
}
