//! Getting qtdemux to play all of an MP4 file.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Buf;
use gst::prelude::*;

/// qtdemux compares the movie's length, which is after edits, with times from before them. It then ends a trimmed file
/// early by as much as was cut from its start. A length of zero means unknown, and the edit list still sets the end.
pub fn hide_length(input: &gst::Pad) {
    let has_found = AtomicBool::new(false);
    let kinds = gst::PadProbeType::BUFFER | gst::PadProbeType::PUSH | gst::PadProbeType::PULL;
    input.add_probe(kinds, move |_, probe| {
        let Some(buffer) = probe.buffer_mut() else { return gst::PadProbeReturn::Ok };
        let field = buffer.map_readable().ok().and_then(|bytes| {
            // The header may be read again, and is then at the start.
            length_field(if has_found.load(Ordering::Relaxed) { &bytes[..bytes.len().min(256)] } else { &bytes })
        });
        if let Some(field) = field
            && let Ok(mut bytes) = buffer.make_mut().map_writable()
        {
            bytes[field].fill(0);
            has_found.store(true, Ordering::Relaxed);
        }
        gst::PadProbeReturn::Ok
    });
}

/// By the size, name and version of the movie's header.
fn length_field(bytes: &[u8]) -> Option<Range<usize>> {
    let field = bytes.windows(9).enumerate().find_map(|(at, window)| match window {
        b"\0\0\0\x6cmvhd\0" => Some(at + 24..at + 28),
        b"\0\0\0\x78mvhd\x01" => Some(at + 32..at + 40),
        _ => None,
    });
    field.filter(|field| field.end <= bytes.len())
}

/// Whether these are the first bytes of an MP4 file whose media comes before its index.
pub fn has_late_index(mut start: &[u8]) -> bool {
    while let Some(mut header) = start.get(..8) {
        match (header.get_u32() as usize, header) {
            (_, b"mdat") => return true,
            (size @ 8.., b"ftyp" | b"free" | b"skip" | b"wide" | b"uuid") => {
                start = start.get(size..).unwrap_or_default()
            }
            _ => break,
        }
    }
    false
}
