//! From tags to frames, by way of a GStreamer parser whose caps describe them.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::{AUDIO, ENHANCED, SCRIPT, SOUND_ENHANCED, Tag, VIDEO, classic_codec};
use crate::media::fault::Fault;
use crate::media::formats::amf::Amf;
use crate::media::frames::{Format, Frame, Kind, Raw, Track, Tracks, stored_caps};
use crate::media::gstreamer::{Chain, bytes_after, element};
use crate::stream::codec::{Codec, Header};

const COMMAND_FRAME: u8 = 5;
const HEADER_PACKET: u8 = 0;
const FRAME_PACKET: u8 = 1;
/// A picture whose composition offset is zero and left out.
const BARE_FRAME_PACKET: u8 = 3;

#[derive(Default)]
pub struct Unpacker {
    parsers: Tracks<TrackParser>,
    ready: VecDeque<Raw>,
}

struct TrackParser {
    coding: Coding,
    config: Bytes,
    format: Arc<Format>,
    chain: Option<Chain>,
    /// Some servers mark no keyframe of a codec that FLV gained late, and then the parser's word counts.
    marks_keyframes: bool,
}

/// A track's codec, as its tags give it.
#[derive(Clone, Copy, PartialEq)]
struct Coding {
    codec: &'static Codec,
    /// Only for sound that has no header to say so.
    channels: Option<u8>,
}

enum Content {
    Config,
    Frame { cts_ms: i32, keyframe: bool },
}

impl Unpacker {
    pub fn next_ready(&mut self) -> Option<Raw> {
        self.ready.pop_front()
    }

    pub fn read(&mut self, tag: Tag) -> Result<(), Fault> {
        let mut body = tag.body;
        let read = match tag.kind {
            VIDEO => read_video_prefix(&mut body)?,
            AUDIO => read_audio_prefix(&mut body)?,
            SCRIPT => {
                let has_video = Amf::decode(&body).iter().any(|metadata| metadata.field("width").number() > Some(0.0));
                self.ready.extend(has_video.then_some(Raw::Announce(Track::VIDEO)));
                None
            }
            _ => None,
        };
        match read {
            None => Ok(()),
            Some(_) if body.is_empty() => Ok(()),
            Some((coding, Content::Config)) => self.declare(coding, body),
            Some((coding, Content::Frame { cts_ms, keyframe })) => {
                let track = Track::main(coding.codec.kind);
                if self.parsers.get(track).is_none_or(|parser| parser.coding != coding) {
                    if matches!(coding.codec.header, Header::CodecData) {
                        // Useless until its configuration arrives.
                        return Ok(());
                    }
                    self.declare(coding, Bytes::new())?;
                }
                let Some(parser) = self.parsers.get_mut(track) else { return Ok(()) };
                let format = parser.format.clone();
                parser
                    .parse(Frame { dts_ms: tag.time_ms.into(), cts_ms, keyframe, data: body, format }, &mut self.ready)
            }
        }
    }

    fn declare(&mut self, coding: Coding, config: Bytes) -> Result<(), Fault> {
        let track = Track::main(coding.codec.kind);
        if self.parsers.get(track).is_some_and(|parser| parser.coding == coding && parser.config == config) {
            return Ok(());
        }
        let mut caps = stored_caps(coding.codec);
        caps.fixate();
        if matches!(coding.codec.header, Header::CodecData) {
            caps.make_mut().set("codec_data", gst::Buffer::from_slice(config.clone()));
        }
        // The flag is of use only where the table has fixed the rate.
        if let Some(channels) = coding.channels
            && caps.structure(0).is_some_and(|fields| fields.has_field("rate"))
        {
            caps.make_mut().set("channels", i32::from(channels));
        }
        // Tags hold the stored form already, which a parser keeps unless it is asked for another.
        let chain = coding.codec.parser.map(|name| Chain::new(vec![element(name)?])).transpose()?;
        let marks_keyframes = coding.codec.name == "h264" || track.kind == Kind::Audio;
        self.parsers.set(track, TrackParser { coding, config, format: Format::new(caps), chain, marks_keyframes });
        self.ready.push_back(Raw::Announce(track));
        Ok(())
    }
}

impl TrackParser {
    fn parse(&mut self, frame: Frame, ready: &mut VecDeque<Raw>) -> Result<(), Fault> {
        let Some(chain) = &mut self.chain else {
            ready.push_back(Raw::Frame(frame));
            return Ok(());
        };
        self.marks_keyframes |= frame.keyframe;
        for piece in chain.push_frame(&frame).map_err(|fault| fault.of("the stream is damaged"))? {
            let is_intra = !piece.buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
            let keyframe = frame.keyframe || (is_intra && !self.marks_keyframes);
            let (data, format) = (bytes_after(&frame.data, piece.buffer), piece.format);
            ready.push_back(Raw::Frame(Frame { dts_ms: frame.dts_ms, cts_ms: frame.cts_ms, keyframe, data, format }));
        }
        Ok(())
    }
}

/// `None` for what carries no picture, such as an end-of-sequence mark.
fn read_video_prefix(body: &mut Bytes) -> Result<Option<(Coding, Content)>, Fault> {
    let Some(first) = body.try_get_u8().ok().filter(|first| first >> 4 & 7 != COMMAND_FRAME) else { return Ok(None) };
    let (keyframe, enhanced, low_bits) = (first >> 4 & 7 == 1, first & ENHANCED != 0, first & 0x0f);
    let (codec, packet) = if enhanced {
        if ![HEADER_PACKET, FRAME_PACKET, BARE_FRAME_PACKET].contains(&low_bits) {
            return Ok(None);
        }
        let Ok(code) = body.try_get_u32() else { return Ok(None) };
        (enhanced_codec(Kind::Video, code)?, low_bits)
    } else {
        let unsupported = || Fault::fatal(format!("unsupported codec: FLV video codec {low_bits}"));
        let codec = classic_codec(Kind::Video, low_bits).ok_or_else(unsupported)?;
        let Some(packet) = classic_packet(codec, body) else { return Ok(None) };
        (codec, packet)
    };
    let has_offset = codec.reorders && (packet == FRAME_PACKET || !enhanced);
    let Some(cts_ms) = (if has_offset { body.try_get_uint(3).ok() } else { Some(0) }) else { return Ok(None) };
    let (coding, cts_ms) = (Coding { codec, channels: None }, ((cts_ms as i32) << 8) >> 8);
    Ok(match packet {
        HEADER_PACKET => Some((coding, Content::Config)),
        FRAME_PACKET | BARE_FRAME_PACKET => Some((coding, Content::Frame { cts_ms, keyframe })),
        _ => None,
    })
}

fn read_audio_prefix(body: &mut Bytes) -> Result<Option<(Coding, Content)>, Fault> {
    let Ok(first) = body.try_get_u8() else { return Ok(None) };
    let (coding, packet) = match first >> 4 {
        SOUND_ENHANCED if ![HEADER_PACKET, FRAME_PACKET].contains(&(first & 0x0f)) => return Ok(None),
        SOUND_ENHANCED => {
            let Ok(code) = body.try_get_u32() else { return Ok(None) };
            (Coding { codec: enhanced_codec(Kind::Audio, code)?, channels: None }, Some(first & 0x0f))
        }
        // Some servers open with an empty tag, whose format means nothing.
        _ if body.is_empty() => return Ok(None),
        id => {
            let unsupported = || Fault::fatal(format!("unsupported codec: FLV sound format {id}"));
            let codec = classic_codec(Kind::Audio, id).ok_or_else(unsupported)?;
            let channels = matches!(codec.header, Header::None).then_some((first & 1) + 1);
            (Coding { codec, channels }, classic_packet(codec, body))
        }
    };
    Ok(match packet {
        Some(HEADER_PACKET) => Some((coding, Content::Config)),
        Some(FRAME_PACKET) => Some((coding, Content::Frame { cts_ms: 0, keyframe: false })),
        _ => None,
    })
}

/// In a classic tag, only a codec that has a header says what the packet is.
fn classic_packet(codec: &Codec, body: &mut Bytes) -> Option<u8> {
    if matches!(codec.header, Header::None) { Some(FRAME_PACKET) } else { body.try_get_u8().ok() }
}

fn enhanced_codec(kind: Kind, code: u32) -> Result<&'static Codec, Fault> {
    let code = code.to_be_bytes();
    Codec::find(|codec| codec.kind == kind && codec.fourcc == Some(code))
        .ok_or_else(|| Fault::fatal(format!("unsupported codec {}", code.escape_ascii())))
}
