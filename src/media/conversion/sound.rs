//! A converted file's sound: measured by EBU R 128, brought to a loudness, and encoded without a gap.

use std::sync::Arc;

use ebur128::{EbuR128, Mode};

use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame};
use crate::media::gstreamer::{Chain, SAMPLE_RATE, Samples, SoundDecoder, aac_encoder, aac_frame, samples_format};
use crate::media::timing::aac_format;

/// R 128 allows no true peak above this, in decibels.
const HIGHEST_PEAK: f64 = -1.0;
/// Sound that is further than this from its time is moved there.
const DRIFT_MS: i64 = 30;
const SAMPLES_IN_MS: i64 = SAMPLE_RATE as i64 / 1000;

/// A block that cannot be decoded is a hole, which is filled with silence.
pub fn decode(kept: &mut Option<SoundDecoder>, frame: &Frame) -> Result<Vec<Samples>, Fault> {
    let mut decoder = match kept.take().filter(|decoder| decoder.takes(&frame.format)) {
        Some(decoder) => decoder,
        None => SoundDecoder::new(frame.format.clone())?,
    };
    Ok(decoder.decode(frame).inspect(|_| *kept = Some(decoder)).unwrap_or_default())
}

pub struct Meter(EbuR128);

impl Meter {
    pub fn new() -> Result<Self, Fault> {
        EbuR128::new(2, SAMPLE_RATE, Mode::I | Mode::TRUE_PEAK | Mode::HISTOGRAM).map(Self).map_err(Fault::crash)
    }

    pub fn add(&mut self, samples: &Samples) -> Result<(), Fault> {
        self.0.add_frames_f32(&samples.values).map_err(Fault::crash)
    }

    /// The gain in decibels that comes nearest to `lufs` without too high a peak, and the loudness that it gives.
    /// `None` for silence.
    pub fn gain_for(&self, lufs: f64) -> Option<(f64, f64)> {
        let loudness = self.0.loudness_global().ok().filter(|loudness| loudness.is_finite())?;
        let peak = 20.0 * self.0.true_peak(0).ok()?.max(self.0.true_peak(1).ok()?).log10();
        let gain = (lufs - loudness).min(HIGHEST_PEAK - peak);
        Some((gain, loudness + gain))
    }
}

pub struct Encoder {
    pub format: Arc<Format>,
    input: Arc<Format>,
    chain: Chain,
    factor: f32,
    /// For each channel, since time zero.
    written: i64,
}

impl Encoder {
    pub fn new(bitrate_kbps: u32, gain_db: f64) -> Result<Self, Fault> {
        let format = aac_format(SAMPLE_RATE, 2);
        let (chain, factor) = (Chain::new(aac_encoder(bitrate_kbps, &format)?)?, 10_f64.powf(gain_db / 20.0) as f32);
        Ok(Self { format, input: samples_format(), chain, factor, written: 0 })
    }

    pub fn end_ms(&self) -> i64 {
        self.written / SAMPLES_IN_MS
    }

    pub fn push(&mut self, samples: &Samples) -> Result<Vec<Frame>, Fault> {
        let late_ms = samples.at_ms - self.end_ms();
        let mut coded = if late_ms > DRIFT_MS { self.fill_to(samples.at_ms)? } else { Vec::new() };
        let overlap = if late_ms < -DRIFT_MS { -late_ms * SAMPLES_IN_MS * 2 } else { 0 };
        coded.extend(self.encode(samples.values.get(overlap as usize..).unwrap_or_default())?);
        Ok(coded)
    }

    /// With silence.
    pub fn fill_to(&mut self, ms: i64) -> Result<Vec<Frame>, Fault> {
        let mut coded = Vec::new();
        while let missing_ms @ 1.. = (ms - self.end_ms()).min(1000) {
            coded.extend(self.encode(&vec![0.0; (missing_ms * SAMPLES_IN_MS * 2) as usize])?);
        }
        Ok(coded)
    }

    pub fn finish(self) -> Vec<Frame> {
        self.chain.finish().into_iter().map(|piece| aac_frame(piece, &self.format)).collect()
    }

    fn encode(&mut self, values: &[f32]) -> Result<Vec<Frame>, Fault> {
        if values.is_empty() {
            return Ok(Vec::new());
        }
        let data = Vec::from_iter(values.iter().flat_map(|value| (value * self.factor).to_le_bytes())).into();
        let (dts_ms, format) = (self.end_ms(), self.input.clone());
        self.written += values.len() as i64 / 2;
        let block = Frame { dts_ms, cts_ms: 0, keyframe: false, data, format, messages: Default::default() };
        Ok(self.chain.push_frame(&block)?.into_iter().map(|piece| aac_frame(piece, &self.format)).collect())
    }
}
