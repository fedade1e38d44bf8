//! AV1's configuration record.

/// A marker bit and version 1.
const RECORD_START: u8 = 0x81;
/// The first byte of a sequence header that states its size.
const SEQUENCE_HEADER: u8 = 0x0a;
const ANY_LEVEL: u8 = 31;

/// qtdemux 1.22 cuts five bytes off the record: its own four, and the first of the sequence header after them. Targets
/// need it whole, so they are made again from what the parser found.
pub fn restore_record(caps: &mut gst::Caps) {
    if let Some(record) = caps.structure(0).filter(|fields| fields.name() == "video/x-av1").and_then(restored) {
        caps.make_mut().set("codec_data", gst::Buffer::from_slice(record));
    }
}

fn restored(fields: &gst::StructureRef) -> Option<Vec<u8>> {
    let given = fields.get::<gst::Buffer>("codec_data").ok()?;
    let given = given.map_readable().ok()?;
    let [0..0x80, first, _, _, fourth, ..] = given[..] else { return None };
    // The level is at a known place unless timing or delays come before it.
    let (level, tier) = if first & 0x0e == 0 { (fourth >> 3, fourth >> 2 & 1) } else { (ANY_LEVEL, 0) };
    let tier = if level > 7 { tier } else { 0 };
    let depth = match fields.get::<u32>("bit-depth-luma") {
        Ok(10) => 0x40,
        Ok(12) => 0x60,
        _ => 0,
    };
    let colour = match fields.get::<&str>("chroma-format") {
        Ok("4:4:4") => 0,
        Ok("4:2:2") => 0x08,
        Ok("4:0:0") => 0x1c,
        _ => 0x0c,
    };
    Some([&[RECORD_START, first & 0xe0 | level, tier << 7 | depth | colour, 0, SEQUENCE_HEADER], &given[..]].concat())
}
