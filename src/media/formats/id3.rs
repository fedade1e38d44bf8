//! The ID3 tags that come before bare audio.

use bytes::Buf;

pub const HEADER_BYTES: usize = 10;
const HAS_FOOTER: u8 = 0x10;
const TIME_OWNER: &[u8] = b"com.apple.streaming.transportStreamTimestamp\0";

/// The whole length of the tag that starts here, if one does.
pub fn tag_bytes(start: &[u8]) -> Option<usize> {
    let [b'I', b'D', b'3', _, _, flags, size @ ..] = start.get(..HEADER_BYTES)? else { return None };
    let body_bytes = size.iter().fold(0, |size, byte| size << 7 | usize::from(byte & 0x7f));
    Some(HEADER_BYTES + body_bytes + if flags & HAS_FOOTER == 0 { 0 } else { HEADER_BYTES })
}

/// The length of all the tags that `bytes` starts with.
pub fn leading_bytes(bytes: &[u8]) -> usize {
    let mut at = 0;
    while let Some(length) = tag_bytes(&bytes[at..]) {
        at = (at + length).min(bytes.len());
    }
    at
}

/// The time at which an HLS segment of bare audio starts, on the clock of the stream's other renditions.
pub fn segment_time_ms(tags: &[u8]) -> Option<i64> {
    let at = tags.windows(TIME_OWNER.len()).position(|window| window == TIME_OWNER)?;
    Some(((&tags[at + TIME_OWNER.len()..]).try_get_u64().ok()? & ((1 << 33) - 1)) as i64 / 90)
}
