//! From tags to frames, by way of a GStreamer parser whose caps describe them.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::{AUDIO, ENHANCED, SCRIPT, SOUND_AAC, Tag, VIDEO, VIDEO_H264, VIDEO_H265};
use crate::media::Fault;
use crate::media::frame::{Codec, Format, Frame, PerTrack, Track};
use crate::media::gstreamer::{Chain, bytes_after, element, parser_and_stored_form};
use crate::media::rtmp::amf::Amf;
use crate::media::source::Raw;

const COMMAND_FRAME: u8 = 5;

#[derive(Default)]
pub struct Unpacker {
    tracks: PerTrack<Option<Lane>>,
    ready: VecDeque<Raw>,
}

struct Lane {
    /// The codec and its configuration, as the tags gave them.
    declared: (Coding, Bytes),
    format: Arc<Format>,
    parser: Option<Chain>,
    /// Some servers mark no H.265 keyframe, and then the parser's word counts.
    marks_keyframes: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Coding {
    FourCc([u8; 4]),
    /// The first byte of a classic audio tag, which also gives the rate and channels.
    Sound(u8),
}

enum Content {
    Config,
    Frame { cts_ms: i32, keyframe: bool },
}

impl Unpacker {
    pub fn next_ready(&mut self) -> Option<Raw> {
        self.ready.pop_front()
    }

    pub fn push(&mut self, tag: Tag) -> Result<(), Fault> {
        let mut body = tag.body;
        let (track, read) = match tag.kind {
            VIDEO => (Track::Video, read_video_prefix(&mut body)?),
            AUDIO => (Track::Audio, read_audio_prefix(&mut body)),
            SCRIPT => {
                let has_video = Amf::decode(&body).iter().any(|metadata| metadata.field("width").number() > Some(0.0));
                self.ready.extend(has_video.then_some(Raw::Announce(Track::Video)));
                return Ok(());
            }
            _ => return Ok(()),
        };
        match read.filter(|_| !body.is_empty()) {
            Some((coding, Content::Config)) => self.declare(track, coding, body),
            Some((coding, Content::Frame { cts_ms, keyframe })) => {
                if self.tracks[track].as_ref().is_none_or(|lane| lane.declared.0 != coding) {
                    if matches!(coding, Coding::FourCc(code) if [b"avc1", b"hvc1", b"mp4a"].contains(&&code)) {
                        // Useless until its configuration arrives.
                        return Ok(());
                    }
                    self.declare(track, coding, Bytes::new())?;
                }
                let Some(lane) = &mut self.tracks[track] else { return Ok(()) };
                let frame =
                    Frame { dts_ms: tag.time_ms.into(), cts_ms, keyframe, data: body, format: lane.format.clone() };
                let Some(parser) = &mut lane.parser else {
                    self.ready.push_back(Raw::Frame(frame));
                    return Ok(());
                };
                lane.marks_keyframes |= keyframe;
                for piece in parser.push_frame(&frame).map_err(|fault| fault.of("the stream is damaged"))? {
                    let is_intra = !piece.buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
                    let keyframe = keyframe || (is_intra && !lane.marks_keyframes && piece.format.codec == Codec::H265);
                    let (data, format) = (bytes_after(&frame.data, piece.buffer), piece.format);
                    self.ready.push_back(Raw::Frame(Frame { dts_ms: frame.dts_ms, cts_ms, keyframe, data, format }));
                }
                Ok(())
            }
            None => Ok(()),
        }
    }

    fn declare(&mut self, track: Track, coding: Coding, config: Bytes) -> Result<(), Fault> {
        let declared = (coding, config);
        if self.tracks[track].as_ref().is_some_and(|lane| lane.declared == declared) {
            return Ok(());
        }
        let structure = caps_of(coding, &declared.1)?;
        // Tags hold the stored form already, which a parser keeps unless it is asked for another.
        let parser =
            parser_and_stored_form(&structure).map(|(name, _)| Chain::new(vec![element(name)?])).transpose()?;
        self.tracks[track] =
            Some(Lane { declared, format: Format::new(structure.into()), parser, marks_keyframes: false });
        self.ready.push_back(Raw::Announce(track));
        Ok(())
    }
}

/// `None` for what carries no picture, such as an end-of-sequence mark.
fn read_video_prefix(body: &mut Bytes) -> Result<Option<(Coding, Content)>, Fault> {
    let Some(first) = body.try_get_u8().ok().filter(|first| first >> 4 & 7 != COMMAND_FRAME) else { return Ok(None) };
    let keyframe = first >> 4 & 7 == 1;
    let enhanced = first & ENHANCED != 0;
    let (code, packet) = match first & 0x0f {
        packet if enhanced => (body.try_get_u32().unwrap_or(0).to_be_bytes(), Some(packet)),
        VIDEO_H264 => (*b"avc1", body.try_get_u8().ok()),
        VIDEO_H265 => (*b"hvc1", body.try_get_u8().ok()),
        2 => (*b"FLV1", Some(3)),
        id => return Err(Fault::fatal(format!("unsupported codec: FLV video codec {id}"))),
    };
    let has_offset = (code == *b"avc1" || code == *b"hvc1") && (packet == Some(1) || !enhanced);
    let Some(cts_ms) = (if has_offset { body.try_get_uint(3).ok() } else { Some(0) }) else { return Ok(None) };
    let cts_ms = ((cts_ms as i32) << 8) >> 8;
    Ok(match packet {
        Some(0) => Some((Coding::FourCc(code), Content::Config)),
        Some(1 | 3) => Some((Coding::FourCc(code), Content::Frame { cts_ms, keyframe })),
        _ => None,
    })
}

fn read_audio_prefix(body: &mut Bytes) -> Option<(Coding, Content)> {
    let first = body.try_get_u8().ok()?;
    let (coding, packet) = match first >> 4 {
        SOUND_AAC => (Coding::FourCc(*b"mp4a"), body.try_get_u8().ok()?),
        9 => (Coding::FourCc(body.try_get_u32().ok()?.to_be_bytes()), first & 0x0f),
        _ => (Coding::Sound(first), 1),
    };
    match packet {
        0 => Some((coding, Content::Config)),
        1 => Some((coding, Content::Frame { cts_ms: 0, keyframe: false })),
        _ => None,
    }
}

fn caps_of(coding: Coding, config: &Bytes) -> Result<gst::Structure, Fault> {
    let caps = gst::Structure::builder;
    let configured = |name, format: &str| {
        caps(name).field("stream-format", format).field("codec_data", gst::Buffer::from_slice(config.clone()))
    };
    let mp3 = || caps("audio/mpeg").field("mpegversion", 1);
    let builder = match coding {
        Coding::FourCc(code) => match &code {
            b"avc1" => configured("video/x-h264", "avc").field("alignment", "au"),
            b"hvc1" => configured("video/x-h265", "hvc1").field("alignment", "au"),
            b"mp4a" => configured("audio/mpeg", "raw").field("mpegversion", 4).field("framed", true),
            b"vp09" => caps("video/x-vp9"),
            b"av01" => caps("video/x-av1"),
            b"FLV1" => caps("video/x-flash-video").field("flvversion", 1),
            b".mp3" => mp3(),
            b"ac-3" => caps("audio/x-ac3"),
            b"ec-3" => caps("audio/x-eac3"),
            b"Opus" => caps("audio/x-opus").field("channel-mapping-family", 0),
            _ => return Err(Fault::fatal(format!("unsupported codec {}", code.escape_ascii()))),
        },
        Coding::Sound(first) => {
            let channels = i32::from(first & 1) + 1;
            match first >> 4 {
                2 | 14 => mp3(),
                7 => caps("audio/x-alaw").field("rate", 8000).field("channels", channels),
                8 => caps("audio/x-mulaw").field("rate", 8000).field("channels", channels),
                id => return Err(Fault::fatal(format!("unsupported codec: FLV sound format {id}"))),
            }
        }
    };
    Ok(builder.build())
}
