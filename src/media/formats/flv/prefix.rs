//! The bytes at the start of a tag, which say what the rest is.

use bytes::{Buf, Bytes};

use super::{AUDIO, ENHANCED, SOUND_ENHANCED, Tag, VIDEO, classic_codec};
use crate::media::fault::Fault;
use crate::stream::Kind;
use crate::stream::codec::{Codec, Header};

const COMMAND_FRAME: u8 = 5;
const HEADER_PACKET: u8 = 0;
const FRAME_PACKET: u8 = 1;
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

/// `None` for what carries neither a frame nor a header of the main track, such as an end-of-sequence mark.
pub fn read(tag: &Tag) -> Result<Option<Packet>, Fault> {
    let mut body = tag.body.clone();
    // Some servers open with an empty tag, whose format means nothing.
    let Some(first) = body.try_get_u8().ok().filter(|_| !body.is_empty()) else { return Ok(None) };
    let (kind, is_enhanced, id) = match tag.kind {
        VIDEO if first >> 4 & 7 != COMMAND_FRAME => (Kind::Video, first & ENHANCED != 0, first & 0x0f),
        AUDIO => (Kind::Audio, first >> 4 == SOUND_ENHANCED, first >> 4),
        _ => return Ok(None),
    };
    let carries_media = |packet| {
        [HEADER_PACKET, FRAME_PACKET].contains(&packet) || (kind == Kind::Video && packet == BARE_FRAME_PACKET)
    };
    let (codec, packet) = if is_enhanced {
        let found = main_track(kind, first & 0x0f, &mut body).filter(|(_, packet)| carries_media(*packet));
        let Some((code, packet)) = found else { return Ok(None) };
        let codec = Codec::find(|codec| codec.kind == kind && codec.fourcc == Some(code));
        (codec.ok_or_else(|| Fault::fatal(format!("unsupported codec {}", code.escape_ascii())))?, packet)
    } else {
        let codec = classic_codec(kind, id);
        let field = if kind == Kind::Video { "video codec" } else { "sound format" };
        let codec = codec.ok_or_else(|| Fault::fatal(format!("unsupported codec: FLV {field} {id}")))?;
        // Only a codec that has a header says what the packet is.
        (codec, if matches!(codec.header, Header::None) { FRAME_PACKET } else { body.get_u8() })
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

/// Narrows the body of an enhanced tag to track 0, and returns its FourCC and its packet type.
pub fn main_track(kind: Kind, mut packet: u8, body: &mut Bytes) -> Option<([u8; 4], u8)> {
    let take = |body: &mut Bytes, count: usize| (count <= body.len()).then(|| body.split_to(count));
    let fourcc = |body: &mut Bytes| body.try_get_u32().ok().map(u32::to_be_bytes);
    while packet == MOD_EX {
        let size = match body.try_get_u8().ok()? {
            u8::MAX => body.try_get_u16().ok()?,
            short => short.into(),
        };
        take(body, usize::from(size) + 1)?;
        packet = body.try_get_u8().ok()? & 0x0f;
    }
    if packet != if kind == Kind::Video { VIDEO_MULTITRACK } else { AUDIO_MULTITRACK } {
        return Some((fourcc(body)?, packet));
    }
    let (layout, packet) = body.try_get_u8().ok().map(|byte| (byte >> 4, byte & 0x0f))?;
    let shared_code = if layout == MANY_CODECS { None } else { Some(fourcc(body)?) };
    loop {
        let (code, number) = (shared_code.or_else(|| fourcc(body))?, body.try_get_u8().ok()?);
        let size = if layout == ONE_TRACK { body.len() } else { body.try_get_uint(3).ok()? as usize };
        let track = take(body, size)?;
        if number == 0 {
            *body = track;
            return Some((code, packet));
        }
    }
}
