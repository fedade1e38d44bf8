//! Converting other audio codecs to AAC, which every output can carry.

use std::sync::Arc;

use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame};
use crate::media::gstreamer::{Chain, aac_encoder, aac_frame, decoder_for};
use crate::media::timing::standard_audio_format;
use crate::media::work::blocking;

const BITRATE_KBPS: u32 = 128;

pub struct AudioConverter {
    input: Arc<Format>,
    chain: Chain,
}

impl AudioConverter {
    pub async fn start(input: Arc<Format>) -> Result<Self, Fault> {
        blocking(move || {
            Ok(Self {
                chain: Chain::new(
                    [decoder_for(&input)?, aac_encoder(BITRATE_KBPS, &standard_audio_format())?].concat(),
                )?,
                input,
            })
        })
        .await
    }

    pub fn takes(&self, format: &Format) -> bool {
        self.input.name() == format.name()
    }

    /// A block takes well under a millisecond, so this may run on an async worker.
    pub fn convert(&mut self, frame: &Frame) -> Result<Vec<Frame>, Fault> {
        let pieces = self
            .chain
            .push_frame(frame)
            .map_err(|fault| fault.of(format!("cannot convert {} audio", self.input.name())))?;
        Ok(pieces.into_iter().map(|piece| aac_frame(piece, &standard_audio_format())).collect())
    }
}
