//! Converting audio to stereo AAC at 48 kHz, which every output can carry and every platform takes.

use std::sync::Arc;

use crate::media::fault::Fault;
use crate::media::frames::{Format, Formats, Frame, Track};
use crate::media::gstreamer::{Chain, aac_encoder, aac_frame, decoder_for};
use crate::media::timing::standard_audio_format;
use crate::media::work::blocking;

const BITRATE_KBPS: u32 = 128;
/// From half the usual rates, which is what HE-AAC may state.
const PLATFORM_RATES: std::ops::RangeInclusive<u32> = 22_050..=48_000;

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

/// Converts the AAC that platforms refuse, for one output.
#[derive(Default)]
pub struct PlatformAudio {
    converter: Option<AudioConverter>,
    last_dts_ms: Option<i64>,
}

impl PlatformAudio {
    pub fn formats_from(mut formats: Formats) -> Formats {
        if formats.audio().is_some_and(|format| is_refused(format)) {
            formats.set(Track::AUDIO, standard_audio_format());
        }
        formats
    }

    pub async fn convert(&mut self, batch: &mut Vec<Frame>) -> Result<(), Fault> {
        if self.converter.is_none() && !batch.iter().any(|frame| !frame.is_video() && is_refused(&frame.format)) {
            self.last_dts_ms =
                batch.iter().rfind(|frame| !frame.is_video()).map(|frame| frame.dts_ms).or(self.last_dts_ms);
            return Ok(());
        }
        for frame in std::mem::take(batch) {
            if frame.is_video() {
                batch.push(frame);
                continue;
            }
            self.converter.take_if(|converter| !converter.input.same_as(&frame.format));
            if self.converter.is_none() && is_refused(&frame.format) {
                self.converter = Some(AudioConverter::start(frame.format.clone()).await?);
            }
            let blocks = match &mut self.converter {
                Some(converter) => converter.convert(&frame)?,
                None => vec![frame],
            };
            for block in blocks {
                // An encoder's first block is stamped before the sound that it was given.
                let dts_ms = *self.last_dts_ms.insert(block.dts_ms.max(self.last_dts_ms.unwrap_or(i64::MIN)));
                batch.push(Frame { dts_ms, ..block });
            }
        }
        Ok(())
    }
}

fn is_refused(format: &Format) -> bool {
    format.number("channels") > Some(2) || format.number("rate").is_some_and(|rate| !PLATFORM_RATES.contains(&rate))
}
