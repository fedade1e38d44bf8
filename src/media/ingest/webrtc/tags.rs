//! Samples as FLV tags, so that from here on they are read as any encoder's stream is.

use crate::media::formats::flv::Tag;
use crate::media::formats::flv::nal::{self, Syntax};
use crate::media::formats::opus;
use crate::media::timing::DecodeOrder;
use crate::media::webrtc::{Codec, Sample};
use crate::stream::codec;

/// Tags' times have no sign.
const FIRST_MS: i64 = 10_000;
/// A longer hole in the sound is a pause, and stays one.
const LONGEST_FILLED_MS: i64 = 1000;
const MAX_PARAMETER_BYTES: usize = 4096;

#[derive(Default)]
pub struct Tagger {
    sound_ends_ms: Option<i64>,
    latest_picture_ms: Option<i64>,
    order: DecodeOrder,
    has_reordered: bool,
    /// The latest of H.264, each after its length. A task that joins later needs them at every keyframe.
    parameters: Vec<u8>,
}

impl Tagger {
    pub fn write(&mut self, sample: &Sample, mut forward: impl FnMut(Tag)) {
        let codec = codec::Codec::named(sample.codec.name()).expect("the table has WebRTC's codecs");
        let mut give = |dts_ms: i64, pts_ms: i64, data: &[u8]| {
            let times = ((dts_ms + FIRST_MS) as u32, (pts_ms - dts_ms) as i32);
            forward(Tag::of_frame(codec, times, sample.is_keyframe, data));
        };
        match sample.codec {
            Codec::Vp8 => give(sample.time_ms, sample.time_ms, &sample.data),
            Codec::H264 => {
                if let Some(units) = self.with_lengths(sample) {
                    give(self.decoding_time(sample.time_ms), sample.time_ms, &units);
                }
            }
            Codec::Opus => {
                let ends_ms = opus::length_ms(&sample.data).map(|length_ms| sample.time_ms + length_ms);
                let hole_ms = std::mem::replace(&mut self.sound_ends_ms, ends_ms).unwrap_or(sample.time_ms);
                let lost = Some(sample.time_ms - hole_ms).filter(|ms| *ms <= LONGEST_FILLED_MS).unwrap_or(0);
                for at_ms in (0..lost / opus::LOST_PACKET_MS).map(|block| hole_ms + block * opus::LOST_PACKET_MS) {
                    give(at_ms, at_ms, &opus::LOST_PACKET);
                }
                give(sample.time_ms, sample.time_ms, &sample.data);
            }
        }
    }

    fn with_lengths(&mut self, sample: &Sample) -> Option<Vec<u8>> {
        let units = nal::by_start_codes(&sample.data)?;
        let is_parameters = |unit: &&[u8]| Syntax::H264.contents([*unit]).has_parameters;
        let (parameters, mut written) = (Vec::from_iter(units.iter().copied().filter(is_parameters)), Vec::new());
        if !parameters.is_empty() && parameters.iter().map(|unit| unit.len()).sum::<usize>() <= MAX_PARAMETER_BYTES {
            self.parameters.clear();
            nal::write(&mut self.parameters, &parameters, Some(4));
        } else if sample.is_keyframe {
            written.clone_from(&self.parameters);
        }
        nal::write(&mut written, &units, Some(4));
        Some(written)
    }

    /// WebRTC is not meant to carry B-frames, but some encoders send them.
    fn decoding_time(&mut self, pts_ms: i64) -> i64 {
        self.has_reordered |= Some(pts_ms) < self.latest_picture_ms;
        self.latest_picture_ms = self.latest_picture_ms.max(Some(pts_ms));
        let derived_ms = self.order.dts_for(pts_ms);
        if self.has_reordered { derived_ms } else { pts_ms }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tags(codec: Codec, samples: &[(i64, bool, &[u8])]) -> Vec<Tag> {
        let (mut tagger, mut tags) = (Tagger::default(), Vec::new());
        for (time_ms, is_keyframe, data) in samples.iter().copied() {
            tagger.write(&Sample { codec, time_ms, is_keyframe, data: data.into() }, |tag| tags.push(tag));
        }
        tags
    }

    #[test]
    fn lost_sound_is_filled_and_a_pause_is_not() {
        let (of_20_ms, of_60_ms) = (&[0xfc, 7][..], &[0xff, 3, 7][..]);
        let sent =
            [(0, of_20_ms), (60, of_60_ms), (120, of_20_ms), (5000, of_20_ms)].map(|(ms, data)| (ms, false, data));
        let got = Vec::from_iter(tags(Codec::Opus, &sent).iter().map(|tag| (tag.time_ms - 10_000, tag.body.len() - 5)));
        assert_eq!(got, [(0, 2), (20, 1), (40, 1), (60, 3), (120, 2), (5000, 2)]);
    }

    #[test]
    fn every_keyframe_gets_the_parameters_that_were_sent_once() {
        let (first, later) = ([0, 0, 1, 0x67, 1, 0, 0, 1, 0x68, 2, 0, 0, 1, 0x65, 3], [0, 0, 1, 0x65, 3]);
        let got = tags(Codec::H264, &[(0, true, &first), (40, false, &[0, 0, 1, 0x41, 4]), (80, true, &later)]);
        assert_eq!((&got[2].body, &got[1].body[8..]), (&got[0].body, &[0, 0, 0, 2, 0x41, 4][..]));
    }
}
