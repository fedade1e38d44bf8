//! Handing each frame to every output through its own bounded queue, so that no output can hold up another.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::frame::{Formats, Frame, PerTrack, Track};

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
        if frame.keyframe || !self.0.has_room_for(frame) {
            self.0.clear();
        }
        if frame.keyframe || !self.0.frames.is_empty() {
            self.0.push(frame);
        }
    }

    pub fn frames(&self) -> &VecDeque<Frame> {
        &self.0.frames
    }
}

#[derive(Default)]
pub struct Queue {
    state: Mutex<QueueState>,
    filled: Notify,
}

#[derive(Default)]
struct QueueState {
    backlog: Backlog,
    last_dts: PerTrack<Option<i64>>,
    /// False until the first keyframe, and again after an overflow.
    flowing: bool,
    overflowed: bool,
    dropped: u64,
    closed: bool,
}

impl Queue {
    /// Returns false once the queue is closed.
    pub fn push(&self, frame: &Frame, has_video: bool) -> bool {
        let mut state = self.state.lock();
        if state.closed {
            return false;
        }
        if !state.backlog.has_room_for(frame) {
            state.dropped += state.backlog.frames.len() as u64;
            state.backlog.clear();
            (state.flowing, state.overflowed) = (false, true);
        }
        // After a move between fan-outs, the new one may be a little behind the old.
        let is_new = state.last_dts[frame.track()].is_none_or(|last| frame.dts_ms >= last);
        state.flowing |= is_new && (frame.keyframe || !has_video);
        if state.flowing && is_new {
            state.overflowed = false;
            state.last_dts[frame.track()] = Some(frame.dts_ms);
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

    /// Frames dropped since the last call.
    pub fn take_dropped(&self) -> u64 {
        std::mem::take(&mut self.state.lock().dropped)
    }
}

#[derive(Default)]
pub struct Fanout {
    formats: Formats,
    gop: LastGop,
    /// No frame that a newcomer gets is earlier than this.
    origin_ms: i64,
    last_audio_ms: Option<i64>,
    queues: Vec<Arc<Queue>>,
}

impl Fanout {
    pub fn begin(&mut self, formats: Formats, start_ms: i64) {
        *self = Self { formats, origin_ms: start_ms, queues: std::mem::take(&mut self.queues), ..Self::default() };
    }

    pub fn has_begun(&self) -> bool {
        self.formats.video.is_some() || self.formats.audio.is_some()
    }

    pub fn formats(&self) -> &Formats {
        &self.formats
    }

    pub fn origin_ms(&self) -> i64 {
        self.origin_ms
    }

    pub fn gop(&self) -> &VecDeque<Frame> {
        self.gop.frames()
    }

    /// The queue starts with the last keyframe and what followed it.
    pub fn attach(&mut self, queue: Arc<Queue>) {
        queue.state.lock().flowing = false;
        self.gop.frames().iter().for_each(|frame| _ = queue.push(frame, true));
        self.queues.push(queue);
    }

    pub fn detach(&mut self, queue: &Arc<Queue>) {
        self.queues.retain(|kept| !Arc::ptr_eq(kept, queue));
    }

    pub fn close(&mut self) {
        self.queues.drain(..).for_each(|queue| queue.close());
    }

    pub fn push(&mut self, frame: &Frame) {
        let format = &mut self.formats[frame.track()];
        if format.as_ref().is_none_or(|known| !Arc::ptr_eq(known, &frame.format)) {
            *format = Some(frame.format.clone());
        }
        let has_video = self.formats.video.is_some();
        if frame.track() == Track::Audio {
            self.last_audio_ms = Some(frame.dts_ms);
        }
        if (frame.keyframe || !has_video)
            && let Some(audio_ms) = self.last_audio_ms
        {
            self.origin_ms = frame.dts_ms.min(audio_ms);
        }
        self.gop.push(frame);
        self.queues.retain(|queue| queue.push(frame, has_video));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn send(fanout: &mut Fanout, seconds: std::ops::Range<i64>) {
        seconds.for_each(|second| fanout.push(&Frame::blank(Track::Video, second * 1000, second % 10 == 0)));
    }

    async fn seconds_in(queue: &Queue) -> Vec<i64> {
        let mut batch = Vec::new();
        queue.take(&mut batch).await;
        batch.iter().map(|frame| frame.dts_ms / 1000).collect()
    }

    #[tokio::test]
    async fn a_newcomer_starts_at_the_last_keyframe_and_a_laggard_skips_to_the_next() {
        let (mut fanout, queue) = (Fanout::default(), Arc::new(Queue::default()));
        send(&mut fanout, 0..12);
        fanout.attach(queue.clone());
        assert_eq!(seconds_in(&queue).await, [10, 11]);
        send(&mut fanout, 12..32);
        assert_eq!(seconds_in(&queue).await, [30, 31]);
        assert_eq!(queue.take_dropped(), 18);
    }
}
