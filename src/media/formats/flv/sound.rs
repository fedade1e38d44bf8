//! What FLV's sound is, where no header says so.

use bytes::Bytes;

use crate::stream::codec::Codec;

/// By their index in AAC's headers.
const AAC_RATES: [i64; 12] =
    [96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025, 8000];
pub const AAC_BLOCK_SAMPLES: i64 = 1024;
const AAC_LC: u8 = 2;
/// The object types of HE-AAC, which ADTS has no way to name.
const HIGH_EFFICIENCY: [u8; 2] = [5, 29];
const SPEEX_RATE: i32 = 16_000;
const SPEEX_FRAME_MS: u32 = 20;

/// Adds what the first byte of a classic tag says.
pub fn describe(caps: &mut gst::CapsRef, codec: &Codec, flags: u8) {
    let (rate, channels) = ([5512, 11_025, 22_050, 44_100][usize::from(flags >> 2 & 3)], i32::from(flags & 1) + 1);
    let (rate, channels) = match (codec.name, flags >> 4) {
        ("speex", _) | ("nellymoser", 4) => (SPEEX_RATE, 1),
        ("nellymoser", 5) => (8000, 1),
        ("alaw" | "mulaw", _) => (8000, channels),
        ("raw" | "adpcm" | "nellymoser", _) => (rate, channels),
        _ => return,
    };
    caps.set("rate", rate);
    caps.set("channels", channels);
    if codec.name == "raw" {
        // One of the two ids means the order of whatever machine wrote it, which is little-endian too.
        caps.set("format", if flags & 2 == 0 { "U8" } else { "S16LE" });
        caps.set("layout", "interleaved");
    }
}

/// Speex's own two headers, which FLV leaves out. `times_ms` are those of the first tags, and show how much each holds.
pub fn speex_headers(times_ms: &[u32]) -> gst::Array {
    let step_ms = times_ms.windows(2).map(|pair| pair[1].wrapping_sub(pair[0])).min().unwrap_or(0);
    let frames_per_tag = (step_ms.saturating_add(SPEEX_FRAME_MS / 2) / SPEEX_FRAME_MS).clamp(1, 10) as i32;
    let (version, header_bytes, wideband, bitstream, channels, any_bitrate, samples) = (1, 80, 1, 4, 1, -1, 320);
    let numbers =
        [version, header_bytes, SPEEX_RATE, wideband, bitstream, channels, any_bitrate, samples, 0, frames_per_tag];
    let mut header = [&b"Speex   "[..], &[0; 20], &numbers.map(i32::to_le_bytes).concat()].concat();
    header.resize(header_bytes as usize, 0);
    let no_comments = vec![0; 8];
    gst::Array::new([header, no_comments].map(gst::Buffer::from_slice))
}

/// Takes one ADTS frame off the front: the configuration that it implies, its rate and its block.
pub fn take_adts(bytes: &mut Bytes) -> Option<([u8; 2], i64, Bytes)> {
    // A bare block cannot start like this, since it would end at once.
    let [0xff, second @ (0xf0 | 0xf1 | 0xf8 | 0xf9), third, a, b, c, ..] = bytes[..] else { return None };
    let (header_bytes, length) =
        (if second & 1 == 0 { 9 } else { 7 }, (u32::from_be_bytes([0, a & 3, b, c]) >> 5) as usize);
    let (rate_index, channels) = (third >> 2 & 15, (third & 1) << 2 | a >> 6);
    let rate = *AAC_RATES.get(usize::from(rate_index)).filter(|_| (header_bytes..=bytes.len()).contains(&length))?;
    Some((aac_config((third >> 6) + 1, rate_index, channels), rate, bytes.split_to(length).slice(header_bytes..)))
}

/// Whether a header that was sent can stand for what the frames imply.
pub fn agrees(header: &[u8], implied: &[u8]) -> bool {
    header.starts_with(implied) || header.first().is_some_and(|first| HIGH_EFFICIENCY.contains(&(first >> 3)))
}

/// The configuration of bare AAC: its rate by the pace of its blocks, and its channels by their first element.
pub fn guess_aac(times_ms: &[u32], block: &[u8]) -> Option<[u8; 2]> {
    let span_ms = i64::from(times_ms.last()?.wrapping_sub(times_ms[0])).max(1);
    let rate = (times_ms.len() as i64 - 1) * AAC_BLOCK_SAMPLES * 1000 / span_ms;
    let (index, nearest) = (0..).zip(AAC_RATES).min_by_key(|(_, known)| (known - rate).abs())?;
    let channels = Some((block.first()? >> 5) + 1).filter(|channels| *channels <= 2)?;
    ((nearest - rate).abs() < nearest / 20).then(|| aac_config(AAC_LC, index, channels))
}

fn aac_config(object_type: u8, rate_index: u8, channels: u8) -> [u8; 2] {
    [object_type << 3 | rate_index >> 1, rate_index << 7 | channels << 3]
}
