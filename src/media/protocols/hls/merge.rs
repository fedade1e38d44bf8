//! Merging a stream's video and audio renditions by time, so that a break in one never starves the other.

use super::rendition::Rendition;
use crate::media::fault::Fault;
use crate::media::frames::{Raw, Renumberer, Track};
use crate::media::timing::USUAL_FRAME_MS;

/// A cut that the other rendition has played past by this much is not shared by it.
const LONE_CUT_MS: i64 = 2000;

pub struct Input {
    pub rendition: Rendition,
    /// A track that comes from the other input instead.
    ignores: Option<Track>,
    /// For sound that a target has chosen.
    pub extra: Option<Renumberer>,
    head: Option<Option<Raw>>,
    /// Added to the rendition's times, once its clock has parted from the other's.
    skew_ms: i64,
    /// The time of the last frame given out.
    reached_ms: Option<i64>,
}

impl Input {
    pub fn new(rendition: Rendition, ignores: Option<Track>) -> Self {
        Self { rendition, ignores, extra: None, head: None, skew_ms: 0, reached_ms: None }
    }

    async fn fill(&mut self) -> Result<(), Fault> {
        while self.head.is_none() {
            let raw = self.rendition.next().await?;
            if !matches!(&raw, Some(Raw::Frame(frame)) if Some(frame.track()) == self.ignores) {
                self.head = Some(raw);
            }
        }
        Ok(())
    }

    fn head_ms(&self) -> Option<i64> {
        if let Some(Some(Raw::Frame(frame))) = &self.head { Some(frame.dts_ms + self.skew_ms) } else { None }
    }

    fn turn(&self) -> (u8, Option<i64>) {
        match self.head.as_ref().and_then(Option::as_ref) {
            Some(Raw::Announce(_) | Raw::Warning(_) | Raw::Loss(_)) => (0, None),
            Some(Raw::Frame(_)) => (1, self.head_ms()),
            Some(Raw::Cut) => (2, None),
            None => (3, None),
        }
    }

    fn take(&mut self) -> Option<Raw> {
        self.reached_ms = self.head_ms().or(self.reached_ms);
        let mut raw = self.head.take().flatten();
        if let Some(Raw::Frame(frame)) = &mut raw {
            frame.dts_ms += self.skew_ms;
            if let Some(extra) = &mut self.extra {
                frame.format = extra.format(&frame.format);
            }
        }
        raw
    }
}

/// The earliest frame of any input. A cut is given once every input has reached it. Safe to cancel.
pub async fn merge(inputs: &mut [Input], unrelated_ms: i64) -> Result<Option<Raw>, Fault> {
    while inputs.iter().any(|input| input.head.is_none()) {
        for input in &mut *inputs {
            input.fill().await?;
        }
        pass_lone_cut(inputs);
    }
    if let [main, sounds @ ..] = inputs {
        sounds.iter_mut().for_each(|audio| align(main, audio, unrelated_ms));
    }
    let raw = inputs.iter_mut().min_by_key(|input| input.turn()).and_then(Input::take);
    if matches!(raw, Some(Raw::Cut)) {
        inputs.iter_mut().for_each(|input| (input.head, input.skew_ms, input.reached_ms) = (None, 0, None));
    }
    Ok(raw)
}

fn pass_lone_cut(inputs: &mut [Input]) {
    let Some(newest_ms) = inputs.iter().find_map(Input::head_ms) else { return };
    for input in inputs.iter_mut().filter(|input| input.reached_ms.is_none_or(|ms| newest_ms - ms > LONE_CUT_MS)) {
        input.head.take_if(|head| matches!(head, Some(Raw::Cut)));
    }
}

/// Brings the input that has jumped back beside the other: on the other's clock if they share one, or else
/// straight after its own last frame.
fn align(main: &mut Input, audio: &mut Input, unrelated_ms: i64) {
    let Some((main_ms, audio_ms)) = main.head_ms().zip(audio.head_ms()) else { return };
    if (main_ms - audio_ms).abs() <= unrelated_ms {
        return;
    }
    let step = |input: &Input, head_ms: i64| input.reached_ms.map(|reached_ms| (head_ms - reached_ms).abs());
    let (jumped, head_ms, other_ms, other_skew_ms) = if step(main, main_ms) > step(audio, audio_ms) {
        (main, main_ms, audio_ms, audio.skew_ms)
    } else {
        (audio, audio_ms, main_ms, main.skew_ms)
    };
    let stamped_ms = head_ms - jumped.skew_ms;
    let places = [Some(stamped_ms + other_skew_ms), jumped.reached_ms.map(|ms| ms + USUAL_FRAME_MS)];
    let place = places.into_iter().flatten().find(|ms| (ms - other_ms).abs() <= unrelated_ms);
    jumped.skew_ms = place.unwrap_or(other_ms) - stamped_ms;
}
