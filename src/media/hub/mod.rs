//! Where a stream's producer and its outputs meet. Neither knows the other, and no output can hold up another.

mod queue;

use std::sync::Arc;

use parking_lot::Mutex;

pub use queue::{Closing, LastGop, Queue};

use super::frames::{Formats, Frame, Hold, Kind, Renumberer, Track};

/// Tracks that flow are never this far apart.
const STALLED_MS: i64 = 15_000;
/// About two seconds. An encoder that starts late makes its first frames all at once.
const OPENING_FRAMES: usize = 100;

/// One stream: its tracks' formats, its last keyframe and what followed it, and a queue for each output.
#[derive(Clone, Default)]
pub struct Hub(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    formats: Formats,
    gop: LastGop,
    /// No frame that a newcomer gets is earlier than this.
    origin_ms: i64,
    last_audio_ms: Option<i64>,
    last_video_ms: Option<i64>,
    /// The first sound of a stream without pictures, while no output has come for it.
    opening: Vec<Frame>,
    hold: Option<Hold>,
    queues: Vec<Arc<Queue>>,
}

/// An output's share of a stream.
pub struct Subscription {
    pub queue: Arc<Queue>,
    /// As they were at the start. Frames say when they change.
    pub formats: Formats,
    /// The output's own times count from here.
    pub origin_ms: i64,
}

impl Hub {
    /// The tracks may be different from here on. Outputs stay.
    pub fn begin(&self, formats: Formats, start_ms: i64) {
        let mut state = self.0.lock();
        let (hold, queues) = (state.hold, std::mem::take(&mut state.queues));
        *state = State { formats, origin_ms: start_ms, hold, queues, ..State::default() };
    }

    pub fn push(&self, frame: &Frame) {
        let mut state = self.0.lock();
        if state.formats.get(frame.track()).is_none_or(|known| !Arc::ptr_eq(known, &frame.format)) {
            state.formats.set(frame.track(), frame.format.clone());
        }
        let has_video = state.formats.has(Track::VIDEO);
        let is_opening = state.last_audio_ms.is_none() || !state.opening.is_empty();
        if is_opening && !has_video && state.queues.is_empty() && state.opening.len() < OPENING_FRAMES {
            state.opening.push(frame.clone());
        } else if is_opening {
            state.opening = Vec::new();
        }
        if frame.is_video() {
            state.last_video_ms = Some(frame.dts_ms);
        } else {
            state.last_audio_ms = Some(frame.dts_ms);
        }
        if (frame.starts_group() || !has_video)
            && let Some(audio_ms) = state.last_audio_ms
        {
            state.origin_ms = state.opening.first().unwrap_or(frame).dts_ms.min(audio_ms);
        }
        state.gop.push(frame);
        state.queues.retain(|queue| queue.push(frame, has_video));
    }

    /// Outputs end once they have taken what is queued.
    pub fn close(&self) {
        self.0.lock().queues.drain(..).for_each(|queue| queue.close());
    }

    pub fn formats(&self) -> Formats {
        self.0.lock().formats.clone()
    }

    /// The latest stretch without new pictures. Any picture within it is a repeat.
    pub fn hold(&self) -> Option<Hold> {
        self.0.lock().hold
    }

    pub fn set_hold(&self, hold: Option<Hold>) {
        self.0.lock().hold = hold;
    }

    /// The kind of track that has stopped while the other goes on.
    pub fn stalled(&self) -> Option<Kind> {
        let state = self.0.lock();
        let lead_ms = state.last_video_ms.unwrap_or(state.origin_ms) - state.last_audio_ms.unwrap_or(state.origin_ms);
        let behind = if lead_ms > 0 { Kind::Audio } else { Kind::Video };
        (lead_ms.abs() > STALLED_MS && state.formats.has(Track::main(behind))).then_some(behind)
    }

    pub fn last_keyframe(&self) -> Option<Frame> {
        self.0.lock().gop.frames().front().cloned()
    }

    /// The subscription starts with the last keyframe and what followed it. Closing its queue ends it.
    pub fn subscribe(&self, tracks: &[Track]) -> Subscription {
        let (mut state, queue) = (self.0.lock(), Arc::new(Queue::of(tracks)));
        state.attach(queue.clone());
        let mut formats = state.formats.clone();
        formats.retain(|track| tracks.contains(&track));
        Subscription { queue, formats, origin_ms: state.origin_ms }
    }

    /// The video and one audio track, which the output gets as the main one.
    pub fn subscribe_to_audio(&self, number: u8) -> Subscription {
        if number == 0 {
            return self.subscribe(Track::MAIN);
        }
        let (mut state, mut as_main) = (self.0.lock(), Renumberer::to(0));
        let mut formats = state.formats.clone();
        if let Some(chosen) = state.formats.get(Track::audio(number)) {
            formats.set(Track::AUDIO, as_main.format(chosen));
        }
        formats.retain(|track| !track.is_extra());
        let queue = Arc::new(Queue::of(&[Track::VIDEO, Track::audio(number)]));
        queue.take_as_main(as_main);
        state.attach(queue.clone());
        Subscription { queue, formats, origin_ms: state.origin_ms }
    }

    /// Feeds an output from another stream on the same timeline, from that one's next keyframe.
    pub fn hand_over(&self, queue: &Arc<Queue>, to: &Self) {
        self.0.lock().queues.retain(|kept| !Arc::ptr_eq(kept, queue));
        to.0.lock().attach(queue.clone());
    }
}

impl State {
    fn attach(&mut self, queue: Arc<Queue>) {
        queue.wait_for_keyframe();
        for frame in self.gop.frames().iter().chain(&self.opening) {
            queue.push(frame, self.opening.is_empty());
        }
        // A stream that has stopped forgets none by itself.
        self.queues.retain(|queue| !queue.is_closed());
        self.queues.push(queue);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn send(hub: &Hub, seconds: std::ops::Range<i64>) {
        seconds.for_each(|second| hub.push(&Frame::blank(Track::VIDEO, second * 1000, second % 10 == 0)));
    }

    async fn frames_in(queue: &Queue) -> Vec<Frame> {
        let mut batch = Vec::new();
        queue.take(&mut batch).await;
        batch
    }

    async fn seconds_in(queue: &Queue) -> Vec<i64> {
        frames_in(queue).await.iter().map(|frame| frame.dts_ms / 1000).collect()
    }

    #[tokio::test]
    async fn a_newcomer_starts_at_the_last_keyframe_and_a_laggard_skips_to_the_next() {
        let hub = Hub::default();
        send(&hub, 0..12);
        let queue = hub.subscribe(Track::MAIN).queue;
        assert_eq!(seconds_in(&queue).await, [10, 11]);
        send(&hub, 12..32);
        assert_eq!(seconds_in(&queue).await, [30, 31]);
        assert_eq!(queue.take_dropped(), 18);
    }

    #[tokio::test]
    async fn an_output_that_is_handed_over_goes_on_at_a_keyframe_and_never_back() {
        let (first, second) = (Hub::default(), Hub::default());
        let queue = first.subscribe(Track::MAIN).queue;
        send(&first, 0..5);
        send(&second, 0..3);
        first.hand_over(&queue, &second);
        send(&first, 5..12);
        send(&second, 3..12);
        assert_eq!(seconds_in(&queue).await, [0, 1, 2, 3, 4, 10, 11]);
    }

    #[tokio::test]
    async fn a_newcomer_starts_just_where_an_output_that_closed_at_a_keyframe_ended() {
        let hub = Hub::default();
        let first = hub.subscribe(Track::MAIN).queue;
        send(&hub, 0..7);
        first.close_at_keyframe();
        send(&hub, 7..12);
        assert_eq!((seconds_in(&first).await, first.is_closed()), (Vec::from_iter(0..10), true));
        assert_eq!(seconds_in(&hub.subscribe(Track::MAIN).queue).await, [10, 11]);
    }

    #[tokio::test]
    async fn the_first_output_of_sound_alone_gets_its_opening_and_later_ones_start_where_it_is() {
        let hub = Hub::default();
        let sing = |second: i64| hub.push(&Frame::blank(Track::AUDIO, second * 1000, false));
        (0..3).for_each(sing);
        let first = hub.subscribe(Track::MAIN);
        sing(3);
        let second = hub.subscribe(Track::MAIN);
        sing(4);
        assert_eq!((first.origin_ms, seconds_in(&first.queue).await), (0, vec![0, 1, 2, 3, 4]));
        assert_eq!((second.origin_ms, seconds_in(&second.queue).await), (3000, vec![4]));
    }

    #[test]
    fn a_track_that_falls_far_behind_has_stalled() {
        let hub = Hub::default();
        send(&hub, 0..20);
        assert_eq!(hub.stalled(), None);
        hub.push(&Frame::blank(Track::AUDIO, 19_000, false));
        assert_eq!(hub.stalled(), None);
        send(&hub, 20..40);
        assert_eq!(hub.stalled(), Some(Kind::Audio));
    }

    #[tokio::test]
    async fn each_output_gets_the_tracks_that_it_chose() {
        let (hub, commentary) = (Hub::default(), Track { kind: Kind::Audio, number: 1 });
        for track in [Track::VIDEO, Track::AUDIO, commentary] {
            hub.push(&Frame::blank(track, 0, track == Track::VIDEO));
        }
        for chosen in [Track::MAIN, &[Track::VIDEO, commentary], &[commentary]] {
            let subscription = hub.subscribe(chosen);
            assert_eq!(subscription.formats.iter().map(|(track, _)| track).collect::<Vec<_>>(), chosen);
            assert_eq!(frames_in(&subscription.queue).await.iter().map(Frame::track).collect::<Vec<_>>(), chosen);
        }
    }
}
