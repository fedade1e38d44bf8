//! Frames as messages. A track's format goes with its first frame, and again when it changes.
//!
//! Caps travel as plain fields, since GStreamer's reader of their text loads plugins for the types that it names.

use std::sync::Arc;

use bytes::Bytes;
use gst::glib::SendValue;
use gst::prelude::*;
use serde::{Deserialize, Serialize};

use super::Loss;
use crate::media::frames::{Format, Formats, Frame, Kind, Track};

/// Thousands of years, and far from where sums of times overflow.
const MAX_TIME_MS: u64 = 1 << 48;
const MAX_FIELDS: usize = 64;

/// All of a frame but its bytes.
#[derive(Serialize, Deserialize)]
pub struct FrameHead {
    is_video: bool,
    dts_ms: i64,
    cts_ms: i32,
    keyframe: bool,
    format: Option<Caps>,
}

#[derive(Serialize, Deserialize)]
pub struct Caps {
    media_type: String,
    fields: Vec<(String, Field)>,
}

#[derive(Serialize, Deserialize)]
enum Field {
    Flag(bool),
    Signed(i32),
    Unsigned(u32),
    Mask(u64),
    Fraction(i32, i32),
    Text(String),
    /// In hexadecimal.
    Buffer(String),
    Buffers(Vec<String>),
}

#[derive(Default)]
pub struct Packer(Formats);

impl Packer {
    pub fn head(&mut self, frame: &Frame) -> FrameHead {
        let known = self.0.set(frame.track(), frame.format.clone());
        let is_new = known.is_none_or(|known| !Arc::ptr_eq(&known, &frame.format));
        let Frame { dts_ms, cts_ms, keyframe, .. } = *frame;
        let format = is_new.then(|| Caps::of(&frame.format)).flatten();
        FrameHead { is_video: frame.is_video(), dts_ms, cts_ms, keyframe, format }
    }
}

#[derive(Default)]
pub struct Unpacker(Formats);

impl Unpacker {
    pub fn frame(&mut self, head: FrameHead, data: Bytes) -> Result<Frame, Loss> {
        let FrameHead { is_video, dts_ms, cts_ms, keyframe, format } = head;
        let track = Track::main(if is_video { Kind::Video } else { Kind::Audio });
        if let Some(caps) = format {
            let format = caps.into_format().filter(|format| format.track == track);
            self.0.set(track, format.ok_or_else(|| Loss::nonsense("a bad format"))?);
        }
        let format = self.0.get(track).ok_or_else(|| Loss::nonsense("a frame with no format"))?.clone();
        if dts_ms.unsigned_abs() > MAX_TIME_MS {
            return Err(Loss::nonsense("a frame with an impossible time"));
        }
        Ok(Frame { dts_ms, cts_ms, keyframe: keyframe && is_video, data, format, messages: Default::default() })
    }
}

impl Caps {
    /// Fields of other types are hints that no decoder or muxer of ours needs.
    pub fn of(format: &Format) -> Option<Self> {
        let structure = format.caps.structure(0)?;
        let fields = structure.iter().filter_map(|(name, value)| Some((name.to_string(), Field::of(value)?)));
        Some(Self { media_type: structure.name().to_string(), fields: fields.take(MAX_FIELDS).collect() })
    }

    pub fn into_format(self) -> Option<Arc<Format>> {
        if !is_name(&self.media_type) || self.fields.len() > MAX_FIELDS {
            return None;
        }
        let mut structure = gst::Structure::new_empty(self.media_type);
        for (name, field) in self.fields {
            structure.set_value(is_name(&name).then_some(name)?, field.into_value()?);
        }
        Some(Format::new(structure.into()))
    }
}

fn is_name(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "/-_.:+".contains(c);
    text.len() <= 100 && text.starts_with(|c: char| c.is_ascii_alphabetic()) && text.chars().all(is_allowed)
}

impl Field {
    fn of(value: &SendValue) -> Option<Self> {
        let hex_of = |value: &SendValue| Some(hex::encode(value.get::<gst::Buffer>().ok()?.map_readable().ok()?));
        let buffers = || value.get::<gst::Array>().ok()?.iter().map(hex_of).collect::<Option<_>>();
        (value.get().ok().map(Self::Flag))
            .or_else(|| value.get().ok().map(Self::Signed))
            .or_else(|| value.get().ok().map(Self::Unsigned))
            .or_else(|| value.get().ok().map(|mask: gst::Bitmask| Self::Mask(mask.0)))
            .or_else(|| value.get().ok().map(|ratio: gst::Fraction| Self::Fraction(ratio.numer(), ratio.denom())))
            .or_else(|| value.get().ok().map(Self::Text))
            .or_else(|| hex_of(value).map(Self::Buffer))
            .or_else(|| buffers().map(Self::Buffers))
    }

    fn into_value(self) -> Option<SendValue> {
        let buffer = |text: String| Some(gst::Buffer::from_slice(hex::decode(text).ok()?).to_send_value());
        match self {
            Self::Flag(flag) => Some(flag.to_send_value()),
            Self::Signed(number) => Some(number.to_send_value()),
            Self::Unsigned(number) => Some(number.to_send_value()),
            Self::Mask(mask) => Some(gst::Bitmask(mask).to_send_value()),
            Self::Fraction(over, under) => {
                (over > i32::MIN && under > 0).then(|| gst::Fraction::new(over, under).to_send_value())
            }
            Self::Text(text) => (!text.contains('\0')).then(|| text.to_send_value()),
            Self::Buffer(text) => buffer(text),
            Self::Buffers(texts) => Some(
                gst::Array::from_values(texts.into_iter().map(buffer).collect::<Option<Vec<_>>>()?).to_send_value(),
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_format_travels_once_and_whole() {
        gst::init().unwrap();
        let caps = "audio/x-vorbis, framed=true, rate=8000, depth=(uint)8, channel-mask=(bitmask)3, ratio=1/2, \
                    layout=plain, codec_data=(buffer)0102, streamheader=<(buffer)03, (buffer)04>";
        let frame = Frame { format: Format::new(caps.parse().unwrap()), ..Frame::blank(Track::AUDIO, -40, false) };
        let (mut packer, mut unpacker) = (Packer::default(), Unpacker::default());
        for has_format in [true, false] {
            let head = packer.head(&frame);
            assert_eq!(head.format.is_some(), has_format);
            let got = unpacker.frame(head, frame.data.clone()).ok().unwrap();
            assert_eq!((&got.format.caps, got.dts_ms), (&frame.format.caps, -40));
        }
    }

    #[test]
    fn a_head_that_makes_no_sense_is_refused() {
        gst::init().unwrap();
        let is_taken = |dts_ms: i64, format| {
            let head = json!({"is_video": true, "dts_ms": dts_ms, "cts_ms": 0, "keyframe": true, "format": format});
            Unpacker::default().frame(serde_json::from_value(head).unwrap(), Bytes::new()).is_ok()
        };
        let caps = |media_type, fields| json!({"media_type": media_type, "fields": fields});
        assert!(is_taken(0, caps("video/x-h264", json!([]))));
        assert!(!is_taken(i64::MIN, caps("video/x-h264", json!([]))));
        for format in [
            json!(null),
            caps("audio/mpeg", json!([])),
            caps("", json!([])),
            caps("video/x-h264", json!([["rate", {"Fraction": [1, 0]}]])),
            caps("video/x-h264", json!([["a\0", {"Flag": true}]])),
            caps("video/x-h264", json!([["a", {"Text": "\0"}]])),
        ] {
            assert!(!is_taken(0, format.clone()), "{format}");
        }
    }
}
