//! The bytes at the start of a tag, which say what the rest is.

use bytes::{Buf, Bytes};

use super::{AUDIO, ENHANCED, SOUND_ENHANCED, Tag, VIDEO, classic_codec};
use crate::stream::Kind;
use crate::stream::codec::{Codec, Header};

const COMMAND_FRAME: u8 = 5;
const HEADER_PACKET: u8 = 0;
pub const FRAME_PACKET: u8 = 1;
/// A picture whose composition offset is zero and left out.
const BARE_FRAME_PACKET: u8 = 3;
const AUDIO_MULTITRACK: u8 = 5;
const VIDEO_MULTITRACK: u8 = 6;
/// Modifiers come before the real packet type. The only one so far refines the time to below a millisecond.
const MOD_EX: u8 = 7;
const ONE_TRACK: u8 = 0;
const MANY_CODECS: u8 = 2;

/// What a tag says of itself, which may not be true.
pub struct Packet {
    pub codec: &'static Codec,
    /// The first byte of a classic sound tag, for a codec that has no header to give its rate and channels.
    pub sound_flags: Option<u8>,
    pub is_header: bool,
    pub keyframe: bool,
    pub cts_ms: i32,
    pub body: Bytes,
}

/// The name of a codec that we do not know.
pub struct UnknownCodec(pub String);

/// One track's share of an enhanced tag.
struct Part {
    number: u8,
    code: [u8; 4],
    packet: u8,
    body: Bytes,
}

/// A tag's kind, its first byte and whether it is enhanced, if it may hold media.
pub fn opening(tag: &Tag) -> Option<(Kind, u8, bool)> {
    // Some servers open with an empty tag, whose format means nothing.
    let [first, _, ..] = tag.body[..] else { return None };
    match tag.kind {
        VIDEO if first >> 4 & 7 != COMMAND_FRAME => Some((Kind::Video, first, first & ENHANCED != 0)),
        AUDIO => Some((Kind::Audio, first, first >> 4 == SOUND_ENHANCED)),
        _ => None,
    }
}

/// The tracks that a tag has something for. One that names none is for track 0.
pub fn track_numbers(tag: &Tag) -> impl Iterator<Item = u8> {
    let classic = matches!(opening(tag), Some((_, _, false))).then_some(0);
    classic.into_iter().chain(parts(tag).map(|part| part.number))
}

/// The tracks for which an enhanced tag holds a decoder's configuration.
pub fn configured_tracks(tag: &Tag) -> impl Iterator<Item = u8> {
    parts(tag).filter(|part| part.packet == HEADER_PACKET).map(|part| part.number)
}

/// `None` for what carries neither a frame nor a header of this track, such as an end-of-sequence mark.
pub fn read(tag: &Tag, number: u8) -> Result<Option<Packet>, UnknownCodec> {
    let Some((kind, first, is_enhanced)) = opening(tag) else { return Ok(None) };
    let carries_media = |packet| {
        [HEADER_PACKET, FRAME_PACKET].contains(&packet) || (kind == Kind::Video && packet == BARE_FRAME_PACKET)
    };
    let (codec, packet, mut body) = if is_enhanced {
        let found = parts(tag).find(|part| part.number == number && carries_media(part.packet));
        let Some(Part { code, packet, body, .. }) = found else { return Ok(None) };
        let codec = Codec::find(|codec| codec.kind == kind && codec.fourcc == Some(code));
        (codec.ok_or_else(|| UnknownCodec(code.escape_ascii().to_string()))?, packet, body)
    } else if number == 0 {
        let (field, id) =
            if kind == Kind::Video { ("video codec", first & 0x0f) } else { ("sound format", first >> 4) };
        let codec = classic_codec(kind, id).ok_or_else(|| UnknownCodec(format!("FLV {field} {id}")))?;
        let mut body = tag.body.slice(1..);
        // Only a codec that has a header says what the packet is.
        (codec, if matches!(codec.header, Header::None) { FRAME_PACKET } else { body.get_u8() }, body)
    } else {
        return Ok(None);
    };
    let has_offset = codec.reorders && (packet == FRAME_PACKET || !is_enhanced);
    let Some(cts_ms) = (if has_offset { body.try_get_int(3).ok() } else { Some(0) }) else { return Ok(None) };
    Ok(carries_media(packet).then(|| Packet {
        codec,
        sound_flags: (kind == Kind::Audio && !is_enhanced && matches!(codec.header, Header::None)).then_some(first),
        is_header: packet == HEADER_PACKET,
        keyframe: kind == Kind::Video && first >> 4 & 7 == 1,
        cts_ms: ((cts_ms as i32) << 8) >> 8,
        body,
    }))
}

/// Empty for a classic tag.
fn parts(tag: &Tag) -> impl Iterator<Item = Part> {
    let enhanced = opening(tag).filter(|(_, _, is_enhanced)| *is_enhanced);
    enhanced.and_then(|(kind, first, _)| parts_of(kind, first & 0x0f, tag.body.slice(1..))).into_iter().flatten()
}

fn parts_of(kind: Kind, mut packet: u8, mut body: Bytes) -> Option<impl Iterator<Item = Part>> {
    let take = |body: &mut Bytes, count: usize| (count <= body.len()).then(|| body.split_to(count));
    let fourcc = |body: &mut Bytes| body.try_get_u32().ok().map(u32::to_be_bytes);
    while packet == MOD_EX {
        let size = match body.try_get_u8().ok()? {
            u8::MAX => body.try_get_u16().ok()?,
            short => short.into(),
        };
        take(&mut body, usize::from(size) + 1)?;
        packet = body.try_get_u8().ok()? & 0x0f;
    }
    let mut layout = None;
    if packet == if kind == Kind::Video { VIDEO_MULTITRACK } else { AUDIO_MULTITRACK } {
        (layout, packet) = body.try_get_u8().ok().map(|byte| (Some(byte >> 4), byte & 0x0f))?;
    }
    let shared_code = if layout == Some(MANY_CODECS) { None } else { Some(fourcc(&mut body)?) };
    let is_whole = matches!(layout, None | Some(ONE_TRACK));
    let next = move || {
        let code = shared_code.or_else(|| fourcc(&mut body))?;
        let number = if layout.is_some() { body.try_get_u8().ok()? } else { 0 };
        let size = if is_whole { body.len() } else { body.try_get_uint(3).ok()? as usize };
        Some(Part { number, code, packet, body: take(&mut body, size)? })
    };
    Some(std::iter::from_fn(next).take(if is_whole { 1 } else { 1 << u8::BITS }))
}
