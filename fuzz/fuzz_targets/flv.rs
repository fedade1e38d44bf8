//! An FLV stream, from its framing through to frames.

#![no_main]

use relaymeter::media::flv::{FileReader, Unpacker};

libfuzzer_sys::fuzz_target!(init: gst::init().unwrap(), |data: &[u8]| {
    let mut reader = if data.starts_with(b"FLV") { FileReader::default() } else { FileReader::headless(&[]) };
    let mut unpacker = Unpacker::default();
    reader.feed(data);
    while let Ok(Some(tag)) = reader.next_tag() {
        tag.is_header();
        if unpacker.push(tag).is_err() {
            return;
        }
        while unpacker.next_ready().is_some() {}
    }
});
