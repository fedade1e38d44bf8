//! Whether a file ends where its container says that it does. Demuxers take an early end for the real one.

use bytes::Buf;

use super::flv::{AUDIO, SCRIPT, VIDEO};

pub const HEAD_BYTES: usize = 4096;
/// More than an Ogg page, or a transport stream's packet of sound.
const TAIL_BYTES: u64 = 128 << 10;
const MAX_BOXES: usize = 100_000;
const PACKET_BYTES: usize = 188;
const SYNC: u8 = 0x47;

/// `read` gives up to so many bytes from an offset, and none where they are not at hand.
pub fn is_cut_short(length: u64, read: impl Fn(u64, usize) -> Vec<u8>) -> bool {
    let head = read(0, HEAD_BYTES);
    let tail_from = length.saturating_sub(TAIL_BYTES);
    let tail = || Some(read(tail_from, TAIL_BYTES as usize)).filter(|tail| tail.len() as u64 == length - tail_from);
    let is_cut = match &head[..] {
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => Some(end_of_boxes(length, &read) > length),
        [0x1a, 0x45, 0xdf, 0xa3, rest @ ..] => end_of_segment(rest).map(|end| end > length),
        // A writer that cannot seek leaves the size at its largest.
        [b'R', b'I', b'F', b'F', rest @ ..] => {
            (&rest[..]).try_get_u32_le().ok().map(|size| size < 0x7fff_0000 && u64::from(size) + 7 > length)
        }
        [b'F', b'L', b'V', ..] => {
            stated_flv_size(&head).map(|size| size > length).or_else(|| ends_within_tag(&tail()?))
        }
        [b'O', b'g', b'g', b'S', ..] => tail().and_then(|tail| lacks_last_page(&tail)),
        _ => packets_of(&head).map(|(from, stride)| {
            let spare = ((length - from as u64) % stride as u64) as usize;
            // A camcorder's four bytes come before each packet.
            let is_whole = spare == 0 || (stride == 192 && spare == PACKET_BYTES);
            !is_whole || (spare == 0 && tail().is_some_and(|tail| ends_within_frame(&tail, stride)))
        }),
    };
    is_cut.unwrap_or(false)
}

pub fn is_transport_stream(head: &[u8]) -> bool {
    packets_of(head).is_some()
}

/// Where an MP4 file's boxes end, as far as their headers can be read.
pub fn end_of_boxes(length: u64, read: impl Fn(u64, usize) -> Vec<u8>) -> u64 {
    let mut at = 0u64;
    for _ in 0..MAX_BOXES {
        let header = if at < length { read(at, 16) } else { break };
        let mut fields = &header[..];
        let (Ok(size), Ok(name)) = (fields.try_get_u32(), fields.try_get_u32()) else { break };
        let size = if size == 1 { fields.try_get_u64().unwrap_or(0) } else { size.into() };
        if size < 8 || !name.to_be_bytes().iter().all(u8::is_ascii_lowercase) {
            break;
        }
        at = at.saturating_add(size);
    }
    at
}

/// `rest` follows the first id of a Matroska file. `None` for a segment of unknown size.
fn end_of_segment(rest: &[u8]) -> Option<u64> {
    let size_in = |mut bytes: &[u8]| {
        let width = bytes.first().filter(|first| **first != 0)?.leading_zeros() as usize + 1;
        let unknown = (1 << (7 * width)) - 1;
        Some((bytes.try_get_uint(width).ok()? & unknown, width)).filter(|(size, _)| *size != unknown)
    };
    let (header_size, width) = size_in(rest)?;
    let segment = rest.get(width + usize::try_from(header_size).ok()?..)?.strip_prefix(&[0x18, 0x53, 0x80, 0x67])?;
    let (size, width) = size_in(segment)?;
    Some((4 + rest.len() - segment.len() + width) as u64 + size)
}

fn stated_flv_size(head: &[u8]) -> Option<u64> {
    const FIELD: &[u8] = b"\0\x08filesize\0";
    let at = head.windows(FIELD.len()).position(|window| window == FIELD)?;
    Some((&head[at + FIELD.len()..]).try_get_f64().ok()? as u64).filter(|size| *size > 0)
}

/// Each tag is followed by its own size, which some writers leave at zero.
fn ends_within_tag(tail: &[u8]) -> Option<bool> {
    let (tags, size) = tail.split_last_chunk()?;
    let size = u32::from_be_bytes(*size) as usize;
    let is_tag = |mut tag: &[u8]| {
        [AUDIO, VIDEO, SCRIPT].contains(&tag.get_u8()) && tag.try_get_uint(3).is_ok_and(|body| body + 11 == size as u64)
    };
    match tags.len().checked_sub(size) {
        _ if size == 0 => None,
        Some(at) => Some(!is_tag(&tags[at..])),
        None => Some(size >= 1 << 24),
    }
}

fn lacks_last_page(tail: &[u8]) -> Option<bool> {
    let page = tail.windows(6).rfind(|page| page.starts_with(b"OggS\0"))?;
    Some(page[5] & 4 == 0)
}

/// The first packet's offset, and the distance between packets.
fn packets_of(head: &[u8]) -> Option<(usize, usize)> {
    let in_step = |&(from, stride): &(usize, usize)| (0..8).all(|n| head.get(from + n * stride) == Some(&SYNC));
    (0..204).flat_map(|from| [PACKET_BYTES, 192, 204].map(|stride| (from, stride))).find(in_step)
}

/// A frame that states no length has nearly always been padded out to its last packet's end.
fn ends_within_frame(tail: &[u8], stride: usize) -> bool {
    let pid = |packet: &[u8]| u16::from_be_bytes([packet[1] & 0x1f, packet[2]]);
    let packets = || tail.rchunks_exact(stride).map(|packet| &packet[..PACKET_BYTES]);
    let Some(last) = packets().next() else { return false };
    let mut bytes = 0;
    for packet in packets().filter(|packet| packet[0] == SYNC && pid(packet) == pid(last) && packet[3] & 0x10 != 0) {
        let padding = if packet[3] & 0x20 == 0 { 0 } else { 1 + usize::from(packet[4]) };
        let payload = packet.get(4 + padding..).unwrap_or_default();
        bytes += payload.len();
        match payload {
            _ if packet[1] & 0x40 == 0 => {}
            [0, 0, 1, _, 0, 0, ..] => return last[3] & 0x20 == 0,
            [0, 0, 1, _, high, low, ..] => return bytes < 6 + usize::from(u16::from_be_bytes([*high, *low])),
            _ => break,
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_cut(file: &[u8]) -> bool {
        is_cut_short(file.len() as u64, |at, count| file.iter().skip(at as usize).take(count).copied().collect())
    }

    #[test]
    fn a_whole_file_is_told_from_a_cut_one_and_no_bytes_cause_a_panic() {
        let packet = |start: &[u8]| [start, &[0xaa; PACKET_BYTES][start.len()..]].concat();
        let frame = [packet(&[SYNC, 0x41, 0, 0x10, 0, 0, 1, 0xe0, 0, 0]), packet(&[SYNC, 1, 0, 0x30, 9])].concat();
        for (whole, kept_bytes) in [
            ([&b"\0\0\0\x08ftyp\0\0\0\x6cmdat"[..], &[7; 100]].concat(), 60),
            ([&b"\x1a\x45\xdf\xa3\x81\0\x18\x53\x80\x67\xe4"[..], &[7; 100]].concat(), 60),
            ([&b"RIFF\x64\0\0\0"[..], &[7; 100]].concat(), 60),
            ([&b"FLV\x01\x05\0\0\0\x09\0\0\0\0\x09\0\0\x64"[..], &[7; 107], &[0, 0, 0, 111]].concat(), 60),
            ([&b"OggS\0\x02"[..], &[7; 100], b"OggS\0\x04"].concat(), 60),
            (frame.repeat(10), 11 * PACKET_BYTES),
            (frame.repeat(10), 2000),
        ] {
            assert!(!is_cut(&whole) && is_cut(&whole[..kept_bytes]), "{:?}", &whole[..8]);
            for at in 0..whole.len().min(400) {
                is_cut(&whole[..at]);
                for byte in [0, 1, 0xff] {
                    is_cut(&[&whole[..at], &[byte], &whole[at + 1..]].concat());
                }
            }
        }
    }
}
