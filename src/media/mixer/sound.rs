//! The inputs' samples, and the one sound that is made of them.

use std::collections::VecDeque;
use std::sync::Arc;

use gst::prelude::*;

use super::messages::Scene;
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame};
use crate::media::gstreamer::{Blender, SAMPLE_RATE, Samples, bytes_of, element_with, samples_format};
use crate::media::output::SteadyAudio;
use crate::media::timing::standard_audio_format;

pub const BLOCK_MS: i64 = 20;
/// Left and right.
const VALUES_PER_MS: i64 = 2 * SAMPLE_RATE as i64 / 1000;
const BLOCK_VALUES: usize = (BLOCK_MS * VALUES_PER_MS) as usize;
/// Samples follow each other unless their times are this far off, since a seam can be heard.
const SEAM_MS: i64 = 25;
const MAX_HELD_MS: i64 = 30_000;
const USUAL_KBPS: u32 = 128;

/// An input's samples that are not yet due, with silence in their gaps.
#[derive(Default)]
pub struct SoundTrack {
    values: VecDeque<f32>,
    /// The place of the first of them, counted from the input's time 0.
    start: i64,
}

impl SoundTrack {
    pub fn push(&mut self, Samples { at_ms, values }: Samples) {
        let (place, end) = (at_ms * VALUES_PER_MS, self.start + self.values.len() as i64);
        if (place - self.start).abs() > MAX_HELD_MS * VALUES_PER_MS {
            (self.values, self.start) = (VecDeque::new(), place);
        } else if place - end > SEAM_MS * VALUES_PER_MS {
            self.values.resize((place - self.start) as usize, 0.0);
        } else if end - place > SEAM_MS * VALUES_PER_MS && self.values.is_empty() {
            self.start = place;
        } else if end - place > SEAM_MS * VALUES_PER_MS {
            return;
        }
        self.values.extend(values);
    }

    /// The block that starts at this time of the input's. What is earlier is dropped.
    pub fn take(&mut self, at_ms: i64) -> Vec<f32> {
        let place = at_ms * VALUES_PER_MS;
        self.drain(place - self.start).for_each(drop);
        let mut block = vec![0.0; (self.start - place).clamp(0, BLOCK_VALUES as i64) as usize];
        block.extend(self.drain((BLOCK_VALUES - block.len()) as i64));
        block.resize(BLOCK_VALUES, 0.0);
        block
    }

    fn drain(&mut self, most: i64) -> impl Iterator<Item = f32> {
        let count = most.clamp(0, self.values.len() as i64);
        self.start += count;
        self.values.drain(..count as usize)
    }
}

pub struct SoundMixer {
    blender: Option<Blender>,
    samples: Arc<Format>,
    encoder: SteadyAudio,
}

impl SoundMixer {
    pub fn new(bitrate_kbps: Option<u32>) -> Self {
        let encoder = SteadyAudio::new(standard_audio_format(), bitrate_kbps.or(Some(USUAL_KBPS)));
        Self { blender: None, samples: samples_format(), encoder }
    }

    /// `blocks` has one for each tile, unless that has no stream.
    pub fn mix(
        &mut self,
        scene: &Scene,
        blocks: Vec<Option<Vec<f32>>>,
        at_ms: i64,
        out: &mut VecDeque<Frame>,
    ) -> Result<(), Fault> {
        let mut layers =
            Vec::from_iter(scene.tiles.iter().zip(blocks).filter_map(|(tile, block)| Some((tile.volume, block?))));
        if layers.is_empty() {
            layers.push((0.0, vec![0.0; BLOCK_VALUES]));
        }
        let blender = match self.blender.take().filter(|blender| blender.settings().len() == layers.len()) {
            Some(blender) => blender,
            None => {
                let mixer = element_with("audiomixer", &[("output-buffer-duration", &(BLOCK_MS * 1_000_000))])?;
                Blender::new(
                    mixer,
                    layers.iter().map(|_| &self.samples.caps),
                    self.samples.caps.clone(),
                    1000 / BLOCK_MS as u32,
                )?
            }
        };
        let blender = self.blender.insert(blender);
        blender.settings().zip(&layers).for_each(|(pad, (volume, _))| pad.set_property("volume", volume));
        let buffer = |values: &[f32]| {
            gst::Buffer::from_slice(Vec::from_iter(values.iter().flat_map(|value| value.to_le_bytes())))
        };
        let data = bytes_of(blender.step(layers.iter().map(|(_, values)| buffer(values)))?);
        let (format, messages) = (self.samples.clone(), Default::default());
        self.encoder.pass(Frame { dts_ms: at_ms, cts_ms: 0, keyframe: false, data, format, messages }, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push(track: &mut SoundTrack, at_ms: i64, value: f32) {
        track.push(Samples { at_ms, values: vec![value; 40 * VALUES_PER_MS as usize] });
    }

    #[test]
    fn samples_keep_their_times_across_gaps_and_join_across_rounding() {
        let mut track = SoundTrack::default();
        for (at_ms, value) in [(100, 1.0), (141, 2.0), (140, 9.0), (260, 3.0)] {
            push(&mut track, at_ms, value);
        }
        let ends = |block: Vec<f32>| [block[0], block[BLOCK_VALUES - 1]];
        let blocks = [90, 130, 170, 250, 290].map(|at_ms| ends(track.take(at_ms)));
        assert_eq!(blocks, [[0.0, 1.0], [1.0, 2.0], [2.0, 0.0], [0.0, 3.0], [3.0, 0.0]]);
    }
}
