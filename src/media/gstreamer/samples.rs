//! Decoding sound into samples that can be measured.

use std::sync::Arc;

use super::{Chain, caps_filter, decoder_for, downmix, element};
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame};

pub const SAMPLE_RATE: u32 = 48_000;

/// Left and right in turn, from -1 to 1.
pub struct Samples {
    pub at_ms: i64,
    pub values: Vec<f32>,
}

pub fn samples_format() -> Arc<Format> {
    let caps = gst::Caps::builder("audio/x-raw").field("format", "F32LE").field("layout", "interleaved");
    Format::new(
        caps.field("rate", SAMPLE_RATE as i32).field("channels", 2).field("channel-mask", gst::Bitmask(3)).build(),
    )
}

pub struct SoundDecoder {
    input: Arc<Format>,
    chain: Chain,
}

impl SoundDecoder {
    /// It may load plugins, so this is not for an async worker.
    pub fn new(input: Arc<Format>) -> Result<Self, Fault> {
        let shaping =
            vec![downmix::audio_converter(2)?, element("audioresample")?, caps_filter(samples_format().caps.clone())?];
        Ok(Self { chain: Chain::new([decoder_for(&input)?, shaping].concat())?, input })
    }

    pub fn takes(&self, format: &Format) -> bool {
        self.input.same_as(format)
    }

    pub fn decode(&mut self, frame: &Frame) -> Result<Vec<Samples>, Fault> {
        let blocks = self.chain.push_frame(frame)?.into_iter().map(|piece| piece.into_frame());
        let samples = |block: Frame| Samples {
            at_ms: block.pts_ms(),
            values: block.data.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect(),
        };
        Ok(blocks.map(samples).collect())
    }
}
