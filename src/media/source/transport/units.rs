//! Frames from a transport stream's units of H.264 and AAC. They go to the parsers as FLV tags do.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::media::fault::Fault;
use crate::media::formats::flv::nal::{self, Syntax};
use crate::media::formats::flv::sound::{AAC_BLOCK_SAMPLES, take_adts};
use crate::media::formats::flv::{self, Tag, Unpacker};
use crate::media::formats::ts::{TICKS_PER_MS, Unit, WRAP_TICKS};
use crate::media::frames::{Kind, Raw};
use crate::media::timing::DecodeTimes;

const SEQUENCE_PARAMETERS: u8 = 7;
const PICTURE_PARAMETERS: u8 = 8;
/// They are parsed at one go, while the thread's other relays wait.
const MAX_BLOCKS_IN_UNIT: usize = 256;
/// How classic tags start.
const H264_HEADER: [u8; 5] = [0x17, 0, 0, 0, 0];
const AAC_BLOCK: [u8; 2] = [0xaf, 1];

/// What a unit has turned out to be.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    /// It has no time, or is not one whole picture or a few whole blocks of sound. It has given no frame.
    Odd,
    Usual,
    /// It needs nothing of its kind that came before.
    Opening,
}

/// Its frames bear the stream's own times.
#[derive(Default)]
pub struct UnitReader {
    pub ready: VecDeque<Raw>,
    unpacker: Unpacker,
    latest_ticks: Option<i64>,
    decoding: DecodeTimes,
    /// Those that the parser has been told of.
    sequence_parameters: Vec<u8>,
}

impl UnitReader {
    pub fn read(&mut self, kind: Kind, unit: &Unit) -> Result<Verdict, Fault> {
        let Some((shown, decoded)) = unit.ticks else { return Ok(Verdict::Odd) };
        let ticks = [shown, decoded].map(|ticks| self.unwrapped(ticks));
        match kind {
            Kind::Video => self.read_picture(unit, ticks.map(ms_of)),
            Kind::Audio => self.read_sound(&unit.data, ticks[0]),
        }
    }

    /// Counting each time that the clock has wrapped around.
    pub fn unwrapped(&mut self, ticks: i64) -> i64 {
        let wraps = (self.latest_ticks.unwrap_or(ticks) - ticks + WRAP_TICKS / 2).div_euclid(WRAP_TICKS);
        *self.latest_ticks.insert(ticks + wraps * WRAP_TICKS)
    }

    fn read_picture(&mut self, unit: &Unit, [pts_ms, stated_ms]: [i64; 2]) -> Result<Verdict, Fault> {
        let Some(units) = nal::by_start_codes(&unit.data) else { return Ok(Verdict::Odd) };
        // A slice starts with the number of its first block, and zero is a single bit.
        let mut slices = units.iter().filter(|unit| matches!(unit[0] & 0x1f, 1 | 2 | 5));
        let starts_picture = |slice: &&[u8]| slice.get(1).is_some_and(|first| first & 0x80 != 0);
        if slices.next().is_some_and(|first| !starts_picture(first)) || slices.any(starts_picture) {
            return Ok(Verdict::Odd);
        }
        let contents = Syntax::H264.contents(units.iter().copied());
        let has_sequence = contents.has_parameters && self.declare(&units)?;
        if self.sequence_parameters.is_empty() {
            return Ok(if contents.has_refresh || contents.has_parameters { Verdict::Odd } else { Verdict::Usual });
        }
        let dts_ms = if contents.has_picture { self.decoding.of(stated_ms, pts_ms) } else { stated_ms };
        // The parser's view of the picture must agree, unless it is a refresh.
        let may_be_key = contents.has_refresh || has_sequence || unit.is_access_point;
        let [_, high, middle, low] = ((pts_ms - dts_ms) as i32).to_be_bytes();
        let mut body = Vec::with_capacity(5 + units.iter().map(|unit| 4 + unit.len()).sum::<usize>());
        body.extend([if may_be_key { 0x17 } else { 0x27 }, 1, high, middle, low]);
        nal::write(&mut body, &units, Some(4));
        self.unpack(flv::VIDEO, dts_ms, body.into())?;
        Ok(if has_sequence { Verdict::Opening } else { Verdict::Usual })
    }

    /// Returns whether the units have a sequence's parameters.
    fn declare(&mut self, units: &[&[u8]]) -> Result<bool, Fault> {
        let of_kind = |kind| Vec::from_iter(units.iter().copied().filter(|unit| unit[0] & 0x1f == kind));
        let sequences = of_kind(SEQUENCE_PARAMETERS);
        if sequences.concat() != self.sequence_parameters
            && let Some(record) = nal::h264_record(&sequences, &of_kind(PICTURE_PARAMETERS))
        {
            self.sequence_parameters = sequences.concat();
            self.unpack(flv::VIDEO, 0, [&H264_HEADER[..], &record].concat().into())?;
        }
        Ok(!sequences.is_empty())
    }

    fn read_sound(&mut self, data: &[u8], ticks: i64) -> Result<Verdict, Fault> {
        let (mut rest, mut blocks) = (Bytes::copy_from_slice(data), Vec::new());
        while !rest.is_empty() {
            if blocks.len() == MAX_BLOCKS_IN_UNIT {
                return Ok(Verdict::Odd);
            }
            let start = data.len() - rest.len();
            // With no count of channels, they are described among the sound.
            let Some((_, rate, _)) = take_adts(&mut rest).filter(|([_, channels], ..)| channels & 0x78 != 0) else {
                return Ok(Verdict::Odd);
            };
            let late_ticks = blocks.len() as i64 * AAC_BLOCK_SAMPLES * 1000 * TICKS_PER_MS / rate;
            blocks.push((ms_of(ticks + late_ticks), &data[start..data.len() - rest.len()]));
        }
        for (ms, block) in blocks {
            self.unpack(flv::AUDIO, ms, [&AAC_BLOCK[..], block].concat().into())?;
        }
        Ok(Verdict::Opening)
    }

    fn unpack(&mut self, kind: u8, dts_ms: i64, body: Bytes) -> Result<(), Fault> {
        // A tag's time has no sign and may wrap, so only the parser gets it.
        self.unpacker.read(Tag { kind, time_ms: dts_ms as u32, body })?;
        while let Some(mut raw) = self.unpacker.next_ready() {
            if let Raw::Frame(frame) = &mut raw {
                frame.dts_ms = dts_ms;
            }
            self.ready.push_back(raw);
        }
        Ok(())
    }
}

fn ms_of(ticks: i64) -> i64 {
    (ticks + TICKS_PER_MS / 2).div_euclid(TICKS_PER_MS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_with_very_many_blocks_of_sound_is_left_to_the_demuxer() {
        gst::init().unwrap();
        let block = [0xff, 0xf1, 0x4c, 0x80, 0x01, 0x1f, 0xfc, 0];
        let unit_of = |blocks| Unit { ticks: Some((0, 0)), data: block.repeat(blocks), ..Unit::default() };
        let mut reader = UnitReader::default();
        assert!(reader.read(Kind::Audio, &unit_of(10_000)).unwrap() == Verdict::Odd && reader.ready.is_empty());
        assert!(reader.read(Kind::Audio, &unit_of(40)).unwrap() == Verdict::Opening);
    }
}
