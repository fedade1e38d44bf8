//! From frames to tags, with a new header whenever a track's format changes.

use bytes::BytesMut;

use super::metadata::{Rates, rate_field};
use super::{AUDIO, ENHANCED, SCRIPT, VIDEO};
use crate::media::fault::Fault;
use crate::media::formats::amf::Amf;
use crate::media::frames::{Format, Formats, Frame, Kind, Tracks};
use crate::stream::H265Signal;
use crate::stream::codec::{Codec, Container};

/// The largest body that a tag's size field can describe, less our prefix.
const MAX_FRAME_BYTES: usize = 0xff_ffff - 8;
/// 44 kHz, 16 bits and stereo, which is what AAC always claims.
const SOUND_FLAGS: u8 = 0x0f;

pub struct Packer {
    h265: H265Signal,
    extra_codecs: Vec<String>,
    origin_ms: i64,
    announced: Formats,
}

/// How tags name a codec.
enum Id {
    Classic(u8),
    FourCc([u8; 4]),
}

impl Packer {
    /// Tag times count from `origin_ms`.
    pub fn new(h265: H265Signal, origin_ms: i64) -> Self {
        Self { h265, extra_codecs: Vec::new(), origin_ms, announced: Formats::default() }
    }

    pub(crate) fn with_extra_codecs(self, extra_codecs: Vec<String>) -> Self {
        Self { extra_codecs, ..self }
    }

    /// Fails if FLV cannot carry one of the formats.
    pub(crate) fn check(&self, formats: &Formats) -> Result<(), Fault> {
        formats.values().try_for_each(|format| self.id_of(format).map(drop))
    }

    /// The body of an `onMetaData` tag.
    pub fn metadata(&self, formats: &Formats) -> BytesMut {
        self.metadata_with(formats, &Tracks::default())
    }

    /// `measured` stands in for the rates that the formats do not give.
    pub(crate) fn metadata_with(&self, formats: &Formats, measured: &Tracks<Rates>) -> BytesMut {
        let mut fields = vec![("duration", Amf::Number(0.0))];
        let mut add = |name, value: Option<f64>| fields.extend(value.map(|value| (name, Amf::Number(value))));
        for format in formats.video().into_iter().chain(formats.audio()) {
            let number = |field| format.number(field).map(f64::from);
            let rates = measured.get(format.track).copied().unwrap_or_default().completing(format);
            let codec_id = self.id_of(format).ok().map(|(_, id)| match id {
                Id::Classic(id) => f64::from(id),
                Id::FourCc(code) => f64::from(u32::from_be_bytes(code)),
            });
            if format.track.kind == Kind::Video {
                add("width", number("width"));
                add("height", number("height"));
                add("framerate", rates.frames_a_second.map(|rate| (rate * 100.0).round() / 100.0));
                add("videocodecid", codec_id);
            } else {
                add("audiosamplerate", number("rate"));
                add("audiosamplesize", Some(16.0));
                add("audiochannels", number("channels"));
                add("audiocodecid", codec_id);
            }
            add(rate_field(format.track.kind), rates.kbps);
        }
        let channels = formats.audio().and_then(|audio| audio.number("channels"));
        fields.extend(channels.map(|channels| ("stereo", Amf::Boolean(channels == 2))));
        fields.push(("encoder", "relaymeter".into()));
        Amf::encode(&["onMetaData".into(), Amf::map(fields)])
    }

    /// Truncating is the wrap after 49.7 days that the protocol asks for.
    pub(crate) fn time_of(&self, frame: &Frame) -> u32 {
        self.time_at(frame.dts_ms)
    }

    fn time_at(&self, ms: i64) -> u32 {
        (ms - self.origin_ms).max(0) as u32
    }

    /// Sends headers that are known before their track's first frame, as servers look for all of them at the start.
    pub fn write_headers(&mut self, formats: &Formats, mut emit: impl FnMut(u8, u32, [&[u8]; 2])) -> Result<(), Fault> {
        for format in formats.values().cloned() {
            let header = Frame {
                dts_ms: self.origin_ms,
                cts_ms: 0,
                keyframe: true,
                data: format.config.clone(),
                format,
                messages: Default::default(),
            };
            self.emit(&header, true, &mut emit)?;
        }
        self.announced = formats.clone();
        Ok(())
    }

    /// Calls `emit` with each tag's kind, time and body.
    pub fn write(&mut self, frame: &Frame, mut emit: impl FnMut(u8, u32, [&[u8]; 2])) -> Result<(), Fault> {
        for (due_ms, body) in frame.timed_messages() {
            emit(SCRIPT, self.time_at(due_ms), [body, &[]]);
        }
        if self.announced.get(frame.track()).is_none_or(|known| !known.same_as(&frame.format)) {
            self.announced.set(frame.track(), frame.format.clone());
            let header = Frame { cts_ms: 0, keyframe: true, data: frame.format.config.clone(), ..frame.clone() };
            self.emit(&header, true, &mut emit)?;
        }
        self.emit(frame, false, &mut emit)
    }

    fn emit(&self, frame: &Frame, is_header: bool, emit: &mut impl FnMut(u8, u32, [&[u8]; 2])) -> Result<(), Fault> {
        let (codec, id) = self.id_of(&frame.format)?;
        if frame.data.len() > MAX_FRAME_BYTES {
            return Err("a frame is over 16 MiB, which FLV cannot carry".into());
        }
        let time_ms = self.time_of(frame);
        let packet = u8::from(!is_header);
        let frame_type = if frame.keyframe { 0x10 } else { 0x20 };
        let [_, high, middle, low] = frame.cts_ms.to_be_bytes();
        match (codec.kind, id) {
            (Kind::Audio, Id::Classic(id)) => emit(AUDIO, time_ms, [&[id << 4 | SOUND_FLAGS, packet], &frame.data]),
            (Kind::Audio, Id::FourCc([a, b, c, d])) => {
                emit(AUDIO, time_ms, [&[super::SOUND_ENHANCED << 4 | packet, a, b, c, d], &frame.data]);
            }
            (Kind::Video, Id::Classic(id)) => {
                emit(VIDEO, time_ms, [&[frame_type | id, packet, high, middle, low], &frame.data]);
            }
            (Kind::Video, Id::FourCc([a, b, c, d])) => {
                let prefix = [ENHANCED | frame_type | packet, a, b, c, d, high, middle, low];
                let has_offset = codec.reorders && !is_header;
                emit(VIDEO, time_ms, [&prefix[..if has_offset { 8 } else { 5 }], &frame.data]);
            }
        }
        Ok(())
    }

    fn id_of(&self, format: &Format) -> Result<(&'static Codec, Id), Fault> {
        let codec = format.codec_in(Container::Flv, &self.extra_codecs)?;
        let shuns_classic = self.h265 == H265Signal::Enhanced && codec.name == "h265";
        match (codec.flv_ids.first(), codec.fourcc) {
            (Some(id), _) if !shuns_classic => Ok((codec, Id::Classic(*id))),
            (_, Some(code)) => Ok((codec, Id::FourCc(code))),
            (_, None) => Err(Fault::fatal(format!("unsupported codec {}: FLV has no id for it", codec.name))),
        }
    }
}
