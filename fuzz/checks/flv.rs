//! An FLV stream, from its framing through to frames. GStreamer must have been started.

use relaymeter::media::flv::{FileReader, Unpacker};

/// Returns how many items came out.
pub fn check(data: &[u8]) -> usize {
    let mut reader = if data.starts_with(b"FLV") { FileReader::default() } else { FileReader::headless(&[]) };
    let (mut unpacker, mut items) = (Unpacker::default(), 0);
    reader.feed(data);
    while let Ok(Some(tag)) = reader.next_tag() {
        tag.is_header();
        if unpacker.read(tag).is_err() {
            break;
        }
        items += std::iter::from_fn(|| unpacker.next_ready()).count();
    }
    items
}
