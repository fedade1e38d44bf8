//! Silent AAC for every hole in the sound: where a source has none, where it stops, and between runs.

use std::sync::Arc;

use bytes::Bytes;

use super::aac::{Aac, standard_audio_format};
use super::lag::Lag;
use crate::media::frames::{Format, Frame, Track};

/// Within a run, a shorter hole may be only coarse stamping.
const SHORTEST_HOLE_MS: f64 = 70.0;
/// Before the very first sound. Streams seldom start both tracks together.
const SHORTEST_OPENING_MS: f64 = 500.0;
/// Blocks that are stamped alike are taken to play one after another, up to this far.
const MAX_BUNCHED_MS: f64 = 150.0;
/// At once. It is more than any step that the timeline lets through.
const MAX_FILLED_MS: f64 = 12_000.0;

/// Makes a track whose first frame this is start at `start_ms`, which is no later, without moving what it plays.
pub fn started_at(start_ms: i64, first: Frame) -> Vec<Frame> {
    let lead_ms = (first.dts_ms - start_ms).max(0);
    let blocks = Silence::like(&first.format).map(|silence| silence.between(start_ms as f64, first.dts_ms));
    match blocks.filter(|blocks| !blocks.is_empty()) {
        Some(blocks) => blocks.into_iter().chain([first]).collect(),
        None => {
            let cts_ms = if first.is_video() { first.cts_ms + lead_ms as i32 } else { 0 };
            vec![Frame { dts_ms: first.dts_ms - lead_ms, cts_ms, ..first }]
        }
    }
}

struct Silence {
    format: Arc<Format>,
    data: Bytes,
    block_ms: f64,
}

impl Silence {
    fn like(format: &Arc<Format>) -> Option<Self> {
        Aac::of(format).map(|aac| Self { format: format.clone(), data: aac.silence(), block_ms: aac.block_ms() })
    }

    fn standard() -> Self {
        Self::like(&standard_audio_format()).expect("the standard format is a usual one")
    }

    fn at(&self, dts_ms: f64) -> Frame {
        let (data, format) = (self.data.clone(), self.format.clone());
        Frame { dts_ms: dts_ms.round() as i64, cts_ms: 0, keyframe: false, data, format, messages: Default::default() }
    }

    /// As many blocks as fit best, evenly spaced.
    fn between(&self, from_ms: f64, to_ms: i64) -> Vec<Frame> {
        let length_ms = to_ms as f64 - from_ms;
        let count = (length_ms / self.block_ms).round() as i64;
        (0..count).map(|block| self.at(from_ms + length_ms * block as f64 / count as f64)).collect()
    }
}

#[derive(Default)]
pub struct SilenceFiller {
    /// In the format of the latest sound, so that filling changes no output's format. `None` if that is a rare one.
    silence: Option<Silence>,
    /// The time of the newest sound, real or silent.
    last_ms: Option<i64>,
    /// Where that ends, or else where the run starts.
    next_ms: f64,
    video_ms: Option<i64>,
    lag: Lag,
    is_at_join: bool,
    is_filling: bool,
}

impl SilenceFiller {
    /// Returns the format of the silence, if the run has no sound of its own.
    pub fn begin(&mut self, start_ms: i64, has_audio: bool) -> Option<Arc<Format>> {
        if self.last_ms.is_none() {
            self.next_ms = start_ms as f64;
        }
        (self.video_ms, self.lag, self.is_at_join, self.is_filling) = (None, Lag::default(), true, !has_audio);
        (!has_audio).then(|| self.silence.get_or_insert_with(Silence::standard).format.clone())
    }

    pub fn is_filling(&self) -> bool {
        self.is_filling
    }

    /// Gives `send` the frame and the silence that is due with it. Audio that silence has already covered is dropped.
    pub fn pass(&mut self, frame: Frame, mut send: impl FnMut(Frame)) {
        let dts_ms = frame.dts_ms;
        match frame.track() {
            Track::AUDIO => self.pass_sound(frame, send),
            Track::VIDEO => {
                send(frame);
                self.video_ms = Some(dts_ms);
                self.is_filling |= dts_ms as f64 - self.next_ms > self.lag.patience_ms() as f64;
                if self.is_filling {
                    // As far behind as the real sound was, so that none of that is lost when it comes back.
                    self.fill_to(dts_ms - self.lag.usual_ms(), send);
                }
            }
            _ => send(frame),
        }
    }

    /// At the end of the stream, the sound goes on to the last picture.
    pub fn finish(&mut self, send: impl FnMut(Frame)) {
        if let Some(video_ms) = self.video_ms.filter(|video_ms| *video_ms as f64 - self.next_ms >= SHORTEST_HOLE_MS) {
            self.fill_to(video_ms, send);
        }
    }

    fn pass_sound(&mut self, frame: Frame, mut send: impl FnMut(Frame)) {
        self.lag.note(self.video_ms.map_or(0, |video_ms| video_ms - frame.dts_ms));
        self.is_filling = false;
        if self.last_ms.is_some_and(|last_ms| frame.dts_ms < last_ms) {
            return;
        }
        if self.silence.as_ref().is_none_or(|silence| !Arc::ptr_eq(&silence.format, &frame.format)) {
            self.silence = Silence::like(&frame.format);
        }
        let shortest_ms = match (self.last_ms, std::mem::take(&mut self.is_at_join)) {
            (None, _) => SHORTEST_OPENING_MS,
            (Some(_), true) => 0.0,
            (Some(_), false) => SHORTEST_HOLE_MS,
        };
        let (at_ms, mut block_ms) = (frame.dts_ms as f64, 0.0);
        if let Some(silence) = &self.silence {
            block_ms = silence.block_ms;
            if at_ms - self.next_ms >= shortest_ms {
                silence.between(self.next_ms.max(at_ms - MAX_FILLED_MS), frame.dts_ms).into_iter().for_each(&mut send);
            }
        }
        self.next_ms = self.next_ms.clamp(at_ms, at_ms + MAX_BUNCHED_MS) + block_ms;
        self.last_ms = Some(frame.dts_ms);
        send(frame);
    }

    fn fill_to(&mut self, to_ms: i64, mut send: impl FnMut(Frame)) {
        let silence = self.silence.get_or_insert_with(Silence::standard);
        self.next_ms = self.next_ms.max(to_ms as f64 - MAX_FILLED_MS);
        while self.next_ms < to_ms as f64 {
            let block = silence.at(self.next_ms);
            (self.last_ms, self.next_ms) = (Some(block.dts_ms), self.next_ms + silence.block_ms);
            send(block);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::timing::aac_format;

    /// Ten seconds of pictures, and sound at 32 kHz wherever `has_sound`, sent `late_ms` after its time.
    /// Returns each block that leaves: its time, whether it is real, and how far behind the pictures it left.
    fn filled(has_sound: impl Fn(i64) -> bool, late_ms: i64) -> Vec<(i64, bool, i64)> {
        let picture = Frame::blank(Track::VIDEO, 0, true);
        let sound = Frame { format: aac_format(32_000, 1), ..Frame::blank(Track::AUDIO, 0, false) };
        let mut frames: Vec<_> = (0..10_000).step_by(40).map(|dts_ms| Frame { dts_ms, ..picture.clone() }).collect();
        frames.extend(
            (0..10_000).step_by(32).filter(|ms| has_sound(*ms)).map(|dts_ms| Frame { dts_ms, ..sound.clone() }),
        );
        frames.sort_by_key(|frame| frame.dts_ms + if frame.is_video() { 0 } else { late_ms });
        let (mut filler, mut blocks, mut video_ms) = (SilenceFiller::default(), Vec::new(), 0);
        let mut take = |frame: Frame| {
            if frame.is_video() {
                return video_ms = frame.dts_ms;
            }
            assert!(Arc::ptr_eq(&frame.format, &sound.format));
            blocks.push((frame.dts_ms, frame.data == sound.data, video_ms - frame.dts_ms));
        };
        filler.begin(0, true);
        frames.into_iter().for_each(|frame| filler.pass(frame, &mut take));
        filler.finish(take);
        blocks
    }

    #[test]
    fn every_hole_is_filled_promptly_in_the_sounds_own_format_and_no_sound_is_lost() {
        for hole in [2000..2100, 2000..2900, 2000..8000, 3000..10_000, 9500..10_000, 0..900] {
            for late_ms in [0, 300] {
                let blocks = filled(|ms| !hole.contains(&ms), late_ms);
                assert!(blocks.windows(2).all(|pair| pair[1].0 - pair[0].0 == 32), "{hole:?}");
                assert!(blocks[0].0 == 0 && blocks.last().unwrap().0 > 9900, "{hole:?}");
                assert!(blocks.iter().all(|(ms, is_real, _)| *is_real != hole.contains(ms)), "{hole:?}");
                assert!(blocks.iter().all(|(.., behind_ms)| *behind_ms <= 1100 + 2 * late_ms), "{hole:?}");
            }
        }
    }

    #[test]
    fn sound_that_is_only_late_is_not_covered() {
        assert!(filled(|_| true, 4000).iter().all(|(_, is_real, _)| *is_real));
    }
}
