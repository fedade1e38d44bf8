//! One coded picture or block of sound. Cloning shares its bytes.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Track {
    Video,
    Audio,
}

impl Track {
    pub const BOTH: [Self; 2] = [Self::Video, Self::Audio];

    pub fn other(self) -> Self {
        if self == Self::Video { Self::Audio } else { Self::Video }
    }
}

#[derive(Clone, Debug, Default)]
pub struct PerTrack<T> {
    pub video: T,
    pub audio: T,
}

impl<T> Index<Track> for PerTrack<T> {
    type Output = T;

    fn index(&self, track: Track) -> &T {
        if track == Track::Video { &self.video } else { &self.audio }
    }
}

impl<T> IndexMut<Track> for PerTrack<T> {
    fn index_mut(&mut self, track: Track) -> &mut T {
        if track == Track::Video { &mut self.video } else { &mut self.audio }
    }
}

pub type Formats = PerTrack<Option<Arc<Format>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    H264,
    H265,
    Aac,
    /// Usable only through a decoder.
    Other,
}

/// What a parser found out about a track.
#[derive(Debug)]
pub struct Format {
    pub track: Track,
    pub codec: Codec,
    pub caps: gst::Caps,
    /// The decoder configuration record.
    pub config: Bytes,
}

#[derive(Clone, Debug)]
pub struct Frame {
    pub dts_ms: i64,
    /// Presentation time less decoding time. It may be negative.
    pub cts_ms: i32,
    /// A picture that a decoder can start from. Never set for audio.
    pub keyframe: bool,
    pub data: Bytes,
    pub format: Arc<Format>,
}

impl Format {
    /// How long each frame lasts, if this is AAC.
    pub fn aac_block_ms(&self) -> Option<f64> {
        let rate = self.number("rate").filter(|rate| self.codec == Codec::Aac && *rate > 0)?;
        Some(1_024_000.0 / f64::from(rate))
    }

    pub fn new(caps: gst::Caps) -> Arc<Self> {
        let structure = caps.structure(0);
        let name = structure.map_or("", |structure| structure.name().as_str());
        let config = structure.and_then(|structure| structure.get::<gst::Buffer>("codec_data").ok());
        let config =
            config.and_then(|buffer| Some(Bytes::copy_from_slice(&buffer.map_readable().ok()?))).unwrap_or_default();
        let codec = match name {
            _ if config.is_empty() => Codec::Other,
            "video/x-h264" => Codec::H264,
            "video/x-h265" => Codec::H265,
            "audio/mpeg" if structure.is_some_and(|fields| fields.get::<&str>("stream-format") == Ok("raw")) => {
                Codec::Aac
            }
            _ => Codec::Other,
        };
        let track = if name.starts_with("audio/") { Track::Audio } else { Track::Video };
        Arc::new(Self { track, codec, caps, config })
    }

    /// Whether a decoder set up for one can go on with the other.
    pub fn same_as(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
            || (self.codec == other.codec
                && self.config == other.config
                && (self.codec != Codec::Other || self.caps == other.caps))
    }

    pub fn number(&self, field: &str) -> Option<u32> {
        self.caps.structure(0)?.get::<i32>(field).ok()?.try_into().ok()
    }

    pub fn size(&self) -> Option<(u32, u32)> {
        self.number("width").zip(self.number("height"))
    }

    pub fn frame_rate(&self) -> Option<gst::Fraction> {
        self.caps.structure(0)?.get::<gst::Fraction>("framerate").ok().filter(|rate| rate.numer() > 0)
    }

    /// The codec as people know it.
    pub fn name(&self) -> String {
        let media_type = self.caps.structure(0).map_or("", |structure| structure.name().as_str());
        match (media_type, self.number("mpegversion")) {
            ("audio/mpeg", Some(1)) => format!("mp{}", self.number("layer").unwrap_or(3)),
            ("audio/mpeg", _) => "aac".to_owned(),
            ("video/mpeg", version) => format!("mpeg{}", version.unwrap_or(2)),
            _ => media_type.rsplit('/').next().unwrap_or_default().trim_start_matches("x-").to_owned(),
        }
    }
}

impl Frame {
    pub fn track(&self) -> Track {
        self.format.track
    }

    pub fn pts_ms(&self) -> i64 {
        self.dts_ms + i64::from(self.cts_ms)
    }
}

#[cfg(test)]
impl Frame {
    pub fn blank(track: Track, dts_ms: i64, keyframe: bool) -> Self {
        gst::init().unwrap();
        let caps = gst::Caps::new_empty_simple(if track == Track::Video { "video/x-h264" } else { "audio/mpeg" });
        Self { dts_ms, cts_ms: 0, keyframe, data: Bytes::from_static(&[0; 100]), format: Format::new(caps) }
    }
}
