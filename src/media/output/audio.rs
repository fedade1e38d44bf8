//! Converting audio to AAC, and keeping it in one format for an output.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::media::fault::Fault;
use crate::media::frames::{Format, Formats, Frame, Track, WaitingMessages};
use crate::media::gstreamer::{Chain, aac_encoder, aac_frame, decoder_for};
use crate::media::timing::{Aac, sounds_alike, standard_audio_format};
use crate::media::work::blocking;

const AUDIO_KBPS: u32 = 128;
/// From half the usual rates, which is what HE-AAC may state.
const PLATFORM_RATES: std::ops::RangeInclusive<u32> = 22_050..=48_000;

pub struct AudioConverter {
    input: Arc<Format>,
    output: Arc<Format>,
    chain: Chain,
    messages: WaitingMessages,
}

impl AudioConverter {
    /// It may load plugins, so this is not for an async worker.
    fn new(input: Arc<Format>, output: Arc<Format>, bitrate_kbps: u32) -> Result<Self, Fault> {
        let chain = Chain::new([decoder_for(&input)?, aac_encoder(bitrate_kbps, &output)?].concat())?;
        Ok(Self { input, output, chain, messages: WaitingMessages::default() })
    }

    /// To the standard format, on the same track.
    pub async fn start(input: Arc<Format>) -> Result<Self, Fault> {
        let output = Self::output_for(&input);
        blocking(move || Self::new(input, output, AUDIO_KBPS)).await
    }

    pub fn output_for(input: &Format) -> Arc<Format> {
        let standard = standard_audio_format();
        if input.track.is_extra() { Format::numbered(input.track.number, standard.caps.clone()) } else { standard }
    }

    pub fn takes(&self, format: &Format) -> bool {
        self.input.name() == format.name()
    }

    /// Whether it can go on across a break in the stream.
    pub fn was_made_for(&self, format: &Format) -> bool {
        self.input.same_as(format)
    }

    /// A block takes well under a millisecond, so this may run on an async worker.
    pub fn convert(&mut self, frame: &Frame) -> Result<Vec<Frame>, Fault> {
        let pieces = self
            .chain
            .push_frame(frame)
            .map_err(|fault| fault.of(format!("cannot convert {} audio", self.input.name())))?;
        let mut blocks: Vec<_> = pieces.into_iter().map(|piece| aac_frame(piece, &self.output)).collect();
        self.messages.keep_from(frame);
        blocks.iter_mut().for_each(|block| self.messages.put_on(block));
        Ok(blocks)
    }

    fn finish(self) -> Vec<Frame> {
        self.chain.finish().into_iter().map(|piece| aac_frame(piece, &self.output)).collect()
    }
}

/// Keeps a stream's AAC in one format, since some servers and players keep the first header. What is in that format
/// already passes untouched.
pub struct SteadyAudio {
    format: Arc<Format>,
    /// With one, every block is encoded anew.
    bitrate_kbps: Option<u32>,
    converter: Option<AudioConverter>,
    last_dts_ms: Option<i64>,
    /// Whether the next block is from another encoder than the last.
    is_at_seam: bool,
}

impl SteadyAudio {
    pub fn new(format: Arc<Format>, bitrate_kbps: Option<u32>) -> Self {
        Self { format, bitrate_kbps, converter: None, last_dts_ms: None, is_at_seam: false }
    }

    fn copies(&self, format: &Format) -> bool {
        self.bitrate_kbps.is_none() && sounds_alike(format, &self.format)
    }

    /// Makes the converter that this format needs, unless it needs none or has one.
    fn converter_for(&self, input: &Arc<Format>) -> Option<impl FnOnce() -> Result<AudioConverter, Fault> + use<>> {
        if self.copies(input) || self.converter.as_ref().is_some_and(|converter| converter.was_made_for(input)) {
            return None;
        }
        // We cannot encode HE-AAC, so an output that began with it has to change once.
        let can_encode = Aac::of(&self.format).is_some_and(|aac| aac.is_plain);
        let output = if can_encode { self.format.clone() } else { standard_audio_format() };
        let (input, bitrate_kbps) = (input.clone(), self.bitrate_kbps.unwrap_or(AUDIO_KBPS));
        Some(move || AudioConverter::new(input, output, bitrate_kbps))
    }

    /// For a thread that may block.
    pub fn pass(&mut self, frame: Frame, out: &mut impl Extend<Frame>) -> Result<(), Fault> {
        let fresh = self.converter_for(&frame.format).map(|make| make()).transpose()?;
        self.pass_with(fresh, frame, out)
    }

    fn pass_with(
        &mut self,
        fresh: Option<AudioConverter>,
        frame: Frame,
        out: &mut impl Extend<Frame>,
    ) -> Result<(), Fault> {
        if fresh.is_some() || (self.converter.is_some() && self.copies(&frame.format)) {
            self.flush(frame.dts_ms, out);
            self.format = fresh.as_ref().map_or(&self.format, |converter| &converter.output).clone();
            (self.converter, self.is_at_seam) = (fresh, true);
        }
        match &mut self.converter {
            Some(converter) => converter.convert(&frame)?.into_iter().for_each(|block| self.send(block, out)),
            None => self.send(Frame { format: self.format.clone(), ..frame }, out),
        }
        Ok(())
    }

    /// Gives up what the converter holds from before `until_ms`.
    pub fn flush(&mut self, until_ms: i64, out: &mut impl Extend<Frame>) {
        let held = self.converter.take().map(AudioConverter::finish).unwrap_or_default();
        let until_ms = until_ms - self.half_block_ms();
        held.into_iter().filter(|block| block.dts_ms < until_ms).for_each(|block| self.send(block, out));
    }

    fn send(&mut self, block: Frame, out: &mut impl Extend<Frame>) {
        let last_ms = self.last_dts_ms.unwrap_or(i64::MIN);
        // An encoder's first block is stamped before the sound that it was given.
        if self.is_at_seam && block.dts_ms < last_ms + self.half_block_ms() {
            return;
        }
        let dts_ms = block.dts_ms.max(last_ms);
        (self.last_dts_ms, self.is_at_seam) = (Some(dts_ms), false);
        out.extend([Frame { dts_ms, ..block }]);
    }

    fn half_block_ms(&self) -> i64 {
        self.format.aac_block_ms().map_or(0, |block_ms| block_ms as i64 / 2)
    }
}

/// Gives one target's audio the format that it began with.
pub struct TargetAudio {
    /// Whether AAC that platforms refuse is converted from the start.
    is_for_platform: bool,
    steady: Option<SteadyAudio>,
    /// Not yet looked at.
    waiting: VecDeque<Frame>,
    has_given_up: bool,
}

impl TargetAudio {
    /// Changes `formats` to those that the target will get.
    pub fn new(formats: &mut Formats, is_for_platform: bool) -> Self {
        let steady = formats.get(Track::AUDIO).map(|first| steady_from(first, is_for_platform));
        if let Some(steady) = &steady {
            formats.set(Track::AUDIO, steady.format.clone());
        }
        Self { is_for_platform, steady, waiting: VecDeque::new(), has_given_up: false }
    }

    /// Empties the batch.
    pub fn take(&mut self, batch: &mut Vec<Frame>) {
        self.waiting.extend(batch.drain(..));
    }

    /// Gives out the frames that it has taken. Safe to cancel: the next call goes on with the rest.
    pub async fn convert(&mut self, out: &mut impl Extend<Frame>) -> Result<(), Fault> {
        while let Some(next) = self.waiting.front() {
            if next.track() != Track::AUDIO || self.has_given_up {
                out.extend(self.waiting.pop_front());
                continue;
            }
            let steady = self.steady.get_or_insert_with(|| steady_from(&next.format, self.is_for_platform));
            let fresh = match steady.converter_for(&next.format) {
                Some(make) => Some(blocking(make).await?),
                None => None,
            };
            if let Some(frame) = self.waiting.pop_front() {
                steady.pass_with(fresh, frame, out)?;
            }
        }
        Ok(())
    }

    /// Audio passes as it is from here on.
    pub fn give_up(&mut self) {
        self.has_given_up = true;
    }
}

fn steady_from(first: &Arc<Format>, is_for_platform: bool) -> SteadyAudio {
    let is_refused =
        first.number("channels") > Some(2) || first.number("rate").is_some_and(|rate| !PLATFORM_RATES.contains(&rate));
    SteadyAudio::new(if is_for_platform && is_refused { standard_audio_format() } else { first.clone() }, None)
}
