//! The NAL units of H.264 and H.265, which say what a tag really holds.

use std::sync::LazyLock;

use bytes::{Buf, BufMut};
use memchr::memmem::Finder;

use crate::stream::codec::Codec;

const START_CODE: [u8; 3] = [0, 0, 1];
const RECOVERY_POINT: u8 = 6;

static FINDER: LazyLock<Finder> = LazyLock::new(|| Finder::new(&START_CODE));

#[derive(Clone, Copy, PartialEq)]
pub enum Syntax {
    H264,
    H265,
}

/// What a run of units has.
#[derive(Clone, Copy, Default)]
pub struct Contents {
    pub has_picture: bool,
    pub has_parameters: bool,
    /// A picture that needs none before it, and after which none is needed.
    pub has_refresh: bool,
    /// A mark that decoding may start here, in a stream that has no such pictures.
    pub has_recovery_point: bool,
}

impl Syntax {
    pub fn of(codec: &Codec) -> Option<Self> {
        match codec.name {
            "h264" => Some(Self::H264),
            "h265" => Some(Self::H265),
            _ => None,
        }
    }

    /// The size of the length before each unit, by a decoder configuration record.
    pub fn length_bytes(self, record: &[u8]) -> usize {
        record.get(if self == Self::H264 { 4 } else { 21 }).map_or(4, |byte| usize::from(byte & 3) + 1)
    }

    pub fn contents<'a>(self, units: impl IntoIterator<Item = &'a [u8]>) -> Contents {
        let mut contents = Contents::default();
        for unit in units {
            let Some((first, rest)) = unit.split_first() else { continue };
            match (self, if self == Self::H264 { first & 0x1f } else { first >> 1 & 0x3f }) {
                (Self::H264, 5) | (Self::H265, 16..=23) => (contents.has_picture, contents.has_refresh) = (true, true),
                (Self::H264, 1..=4) | (Self::H265, ..=31) => contents.has_picture = true,
                (Self::H264, 7 | 8) | (Self::H265, 32..=34) => contents.has_parameters = true,
                (Self::H264, 6) => contents.has_recovery_point |= has_recovery_point(rest),
                (Self::H265, 39) => contents.has_recovery_point |= rest.get(1..).is_some_and(has_recovery_point),
                _ => {}
            }
        }
        contents
    }
}

/// The units, if lengths of this size account for every byte.
pub fn by_lengths(bytes: &[u8], length_bytes: usize) -> Option<impl Iterator<Item = &[u8]>> {
    fn next<'a>(rest: &mut &'a [u8], length_bytes: usize) -> Option<&'a [u8]> {
        let length = rest.try_get_uint(length_bytes).ok()?;
        rest.split_off(..length as usize)
    }
    let (mut walked, mut rest) = (bytes, bytes);
    while !walked.is_empty() {
        next(&mut walked, length_bytes)?;
    }
    Some(std::iter::from_fn(move || next(&mut rest, length_bytes)))
}

/// The units, if they come after start codes, as in a transport stream.
pub fn by_start_codes(bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let mut rest = bytes.strip_prefix(&[0]).filter(|rest| rest.starts_with(&START_CODE)).unwrap_or(bytes);
    let mut units = Vec::new();
    while let Some(unit) = rest.strip_prefix(&START_CODE) {
        let end = FINDER.find(unit).unwrap_or(unit.len());
        // No unit ends in a zero, so those belong to the next start code.
        units.extend(unit[..end].iter().rposition(|byte| *byte != 0).map(|last| &unit[..=last]));
        rest = &unit[end..];
    }
    (!units.is_empty()).then_some(units)
}

/// Appends each unit after its length, or with `None` after a start code.
pub fn write(output: &mut Vec<u8>, units: &[&[u8]], length_bytes: Option<usize>) {
    for unit in units {
        match length_bytes {
            Some(size) => output.put_uint(unit.len() as u64, size),
            None => output.put_u32(1),
        }
        output.put_slice(unit);
    }
}

/// The decoder configuration record for these parameter sets of H.264, with lengths of four bytes.
pub fn h264_record(sequences: &[&[u8]], pictures: &[&[u8]]) -> Option<Vec<u8>> {
    let [_, profile, constraints, level, ..] = **sequences.first()? else { return None };
    let counts = (sequences.len() < 32 && !pictures.is_empty()).then_some(sequences.len() as u8)?;
    let mut record = vec![1, profile, constraints, level, 0xff, 0xe0 | counts];
    write(&mut record, sequences, Some(2));
    record.push(pictures.len().try_into().ok()?);
    write(&mut record, pictures, Some(2));
    sequences.iter().chain(pictures).all(|unit| u16::try_from(unit.len()).is_ok()).then_some(record)
}

fn has_recovery_point(mut messages: &[u8]) -> bool {
    while let [kind, size, rest @ ..] = messages {
        if *kind == RECOVERY_POINT {
            return true;
        }
        // Longer messages are encoders' notes, which come in units of their own.
        messages = rest.get(usize::from(*size)..).filter(|_| *kind < u8::MAX && *size < u8::MAX).unwrap_or_default();
    }
    false
}
