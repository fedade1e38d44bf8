//! From frames to tags, with a new header whenever a track's format changes.

use bytes::BytesMut;

use super::{AUDIO, ENHANCED, SOUND_AAC, VIDEO, VIDEO_H264, VIDEO_H265};
use crate::media::Fault;
use crate::media::frame::{Codec, Format, Formats, Frame, Track};
use crate::media::rtmp::amf::Amf;
use crate::stream::H265Signal;

/// The largest body that a tag's size field can describe, less our prefix.
const LARGEST_FRAME: usize = 0xff_ffff - 8;

pub struct Packer {
    h265: H265Signal,
    origin_ms: i64,
    announced: Formats,
}

impl Packer {
    /// Tag times count from `origin_ms`.
    pub fn new(h265: H265Signal, origin_ms: i64) -> Self {
        Self { h265, origin_ms, announced: Formats::default() }
    }

    /// The body of an `onMetaData` tag.
    pub fn metadata(&self, formats: &Formats) -> BytesMut {
        let mut fields = vec![("duration", Amf::Number(0.0))];
        let mut add = |name, value: Option<u32>| fields.extend(value.map(|value| (name, Amf::Number(value.into()))));
        if let Some(video) = &formats.video {
            add("width", video.number("width"));
            add("height", video.number("height"));
            add("framerate", video.frame_rate().map(|rate| ((rate.numer() + rate.denom() / 2) / rate.denom()) as u32));
            add("videocodecid", Some(self.legacy_id(video).map_or(u32::from_be_bytes(*b"hvc1"), u32::from)));
        }
        if let Some(audio) = &formats.audio {
            add("audiosamplerate", audio.number("rate"));
            add("audiochannels", audio.number("channels"));
            add("audiocodecid", Some(SOUND_AAC.into()));
        }
        fields.push(("encoder", "relaymeter".into()));
        Amf::encode(&["onMetaData".into(), Amf::map(fields)])
    }

    /// Sends headers that are known before their track's first frame, as servers look for all of them at the start.
    pub fn announce(&mut self, formats: &Formats, mut emit: impl FnMut(u8, u32, [&[u8]; 2])) -> Result<(), Fault> {
        for format in Track::BOTH.into_iter().filter_map(|track| formats[track].clone()) {
            let header =
                Frame { dts_ms: self.origin_ms, cts_ms: 0, keyframe: true, data: format.config.clone(), format };
            self.emit(&header, true, &mut emit)?;
        }
        self.announced = formats.clone();
        Ok(())
    }

    /// Calls `emit` with each tag's kind, time and body.
    pub fn pack(&mut self, frame: &Frame, mut emit: impl FnMut(u8, u32, [&[u8]; 2])) -> Result<(), Fault> {
        let announced = &mut self.announced[frame.track()];
        if announced.as_ref().is_none_or(|known| !known.same_as(&frame.format)) {
            *announced = Some(frame.format.clone());
            self.emit(
                &Frame { cts_ms: 0, keyframe: true, data: frame.format.config.clone(), ..frame.clone() },
                true,
                &mut emit,
            )?;
        }
        self.emit(frame, false, &mut emit)
    }

    fn emit(&self, frame: &Frame, is_header: bool, emit: &mut impl FnMut(u8, u32, [&[u8]; 2])) -> Result<(), Fault> {
        crate::media::output::check_codec(&frame.format)?;
        if frame.data.len() > LARGEST_FRAME {
            return Err("a frame is over 16 MiB, which FLV cannot carry".into());
        }
        // Truncating is the wrap after 49.7 days that the protocol asks for.
        let time_ms = (frame.dts_ms - self.origin_ms).max(0) as u32;
        let packet = u8::from(!is_header);
        let frame_type = if frame.keyframe { 0x10 } else { 0x20 };
        let [_, high, middle, low] = frame.cts_ms.to_be_bytes();
        match (frame.track(), self.legacy_id(&frame.format)) {
            (Track::Audio, _) => emit(AUDIO, time_ms, [&[SOUND_AAC << 4 | 0x0f, packet], &frame.data]),
            (Track::Video, Some(id)) => {
                emit(VIDEO, time_ms, [&[frame_type | id, packet, high, middle, low], &frame.data])
            }
            (Track::Video, None) => {
                let prefix = [ENHANCED | frame_type | packet, b'h', b'v', b'c', b'1', high, middle, low];
                emit(VIDEO, time_ms, [&prefix[..if is_header { 5 } else { 8 }], &frame.data]);
            }
        }
        Ok(())
    }

    fn legacy_id(&self, format: &Format) -> Option<u8> {
        match (format.codec, self.h265) {
            (Codec::H265, H265Signal::Enhanced) => None,
            (Codec::H265, H265Signal::CodecId12) => Some(VIDEO_H265),
            _ => Some(VIDEO_H264),
        }
    }
}
