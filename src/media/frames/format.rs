//! What a parser found out about a track.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;

use super::{Kind, Track, Tracks};
use crate::media::fault::Fault;
use crate::stream::codec::{CODECS, Codec, Container, Header};

pub type Formats = Tracks<Arc<Format>>;

/// A field of the caps: how a player turns the picture, in the words of GStreamer's tag of that name.
pub const ORIENTATION: &str = "image-orientation";
/// Scalers leave pixels a hair off square, which nobody sees.
const NEARLY_SQUARE: std::ops::RangeInclusive<f64> = 0.99..=1.01;

#[derive(Debug)]
pub struct Format {
    pub track: Track,
    /// `None` if the table lacks it, or the frames are not in its stored form. Then only a decoder can use them.
    pub codec: Option<&'static Codec>,
    pub caps: gst::Caps,
    /// The decoder configuration record.
    pub config: Bytes,
    /// Kept beside the caps, since formats are compared for every frame.
    pub orientation: Option<String>,
}

struct Row {
    codec: &'static Codec,
    caps: gst::Caps,
    stored_caps: gst::Caps,
}

static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
    let parse = |text: &str| text.parse().expect("the codec table holds valid caps");
    CODECS.iter().map(|codec| Row { codec, caps: parse(codec.caps), stored_caps: parse(codec.stored_caps) }).collect()
});

/// The codec that these caps describe, in whatever form.
pub fn codec_of(caps: &gst::CapsRef) -> Option<&'static Codec> {
    ROWS.iter().find(|row| row.caps.can_intersect(caps)).map(|row| row.codec)
}

pub fn stored_caps(codec: &Codec) -> gst::Caps {
    ROWS.iter().find(|row| row.codec == codec).expect("every codec is in the table").stored_caps.clone()
}

impl Format {
    /// For the main track of its kind.
    pub fn new(caps: gst::Caps) -> Arc<Self> {
        Self::numbered(0, caps)
    }

    pub fn numbered(number: u8, caps: gst::Caps) -> Arc<Self> {
        let is_audio = caps.structure(0).is_some_and(|fields| fields.name().starts_with("audio/"));
        let track = Track { kind: if is_audio { Kind::Audio } else { Kind::Video }, number };
        let stored = codec_of(&caps).filter(|codec| stored_caps(codec).can_intersect(&caps));
        let (codec, config) = match stored.and_then(|codec| Some((codec, config_of(codec, caps.structure(0)?)?))) {
            Some((codec, config)) => (Some(codec), config),
            None => (None, Bytes::new()),
        };
        let orientation = caps.structure(0).and_then(|fields| fields.get(ORIENTATION).ok());
        Arc::new(Self { track, codec, caps, config, orientation })
    }

    /// Whether a parser of ours has read the frames.
    pub fn is_parsed(&self) -> bool {
        self.codec.is_some_and(|codec| codec.parser.is_some())
    }

    pub fn is_aac(&self) -> bool {
        self.codec.is_some_and(|codec| codec.name == "aac")
    }

    /// The codec, if the container can carry it to an output that asks for these codecs besides the usual ones.
    pub fn codec_in(&self, container: Container, extra_codecs: &[String]) -> Result<&'static Codec, Fault> {
        let advice = match self.codec {
            Some(codec) if codec.on_request && !extra_codecs.iter().any(|name| name == codec.name) => {
                "set transcode, or name it in extra_codecs of an RTMP target whose server takes it"
            }
            Some(codec) if codec.containers.contains(&container) => return Ok(codec),
            Some(_) | None => "it cannot pass through; set transcode",
        };
        Err(Fault::fatal(format!("unsupported codec {}: {advice}", self.name())))
    }

    /// How long each frame lasts, if this is AAC.
    pub fn aac_block_ms(&self) -> Option<f64> {
        let rate = self.number("rate").filter(|rate| self.is_aac() && *rate > 0)?;
        Some(1_024_000.0 / f64::from(rate))
    }

    /// Whether a decoder set up for one can go on with the other.
    pub fn same_as(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
            || (self.codec == other.codec
                && self.config == other.config
                && self.orientation == other.orientation
                && (self.is_parsed() || self.caps == other.caps))
    }

    pub fn number(&self, field: &str) -> Option<u32> {
        number_in(&self.caps, field)
    }

    pub fn text(&self, field: &str) -> Option<&str> {
        self.caps.structure(0)?.get(field).ok()
    }

    pub fn is_interlaced(&self) -> bool {
        self.text("interlace-mode").is_some_and(|mode| mode != "progressive")
            // All that h264parse says of it.
            || self.text("coded-picture-structure") == Some("field")
    }

    /// A pixel's width over its height, unless it is square.
    pub fn pixel_shape(&self) -> Option<f64> {
        let ratio = self.caps.structure(0)?.get::<gst::Fraction>("pixel-aspect-ratio").ok()?;
        Some(f64::from(ratio.numer()) / f64::from(ratio.denom()))
            .filter(|shape| *shape > 0.0 && !NEARLY_SQUARE.contains(shape))
    }

    /// The size in square pixels. One side is stretched, so that no detail is lost.
    pub fn shown_size(&self) -> Option<(u32, u32)> {
        let ((width, height), shape) = (self.size()?, self.pixel_shape().unwrap_or(1.0).clamp(0.25, 4.0));
        let stretch = |side: u32, by: f64| (f64::from(side) * by.max(1.0)).round() as u32;
        Some((stretch(width, shape), stretch(height, 1.0 / shape)))
    }

    pub fn size(&self) -> Option<(u32, u32)> {
        self.number("width").zip(self.number("height"))
    }

    pub fn frame_rate(&self) -> Option<gst::Fraction> {
        self.caps.structure(0)?.get::<gst::Fraction>("framerate").ok().filter(|rate| rate.numer() > 0)
    }

    /// The codec as people know it, whether or not the table has it.
    pub fn name(&self) -> String {
        codec_name(&self.caps)
    }
}

pub fn codec_name(caps: &gst::CapsRef) -> String {
    let media_type = caps.structure(0).map_or("", |structure| structure.name().as_str());
    match (media_type, number_in(caps, "mpegversion")) {
        ("audio/mpeg", Some(1)) => format!("mp{}", number_in(caps, "layer").unwrap_or(3)),
        ("audio/mpeg", _) => "aac".to_owned(),
        ("video/mpeg", version) => format!("mpeg{}", version.unwrap_or(2)),
        (other, _) => {
            let name = other.rsplit('/').next().unwrap_or_default();
            name.trim_start_matches("x-").trim_start_matches("gst-fourcc-").to_owned()
        }
    }
}

/// Parsers give some numbers with a sign and some without.
fn number_in(caps: &gst::CapsRef, field: &str) -> Option<u32> {
    let value = caps.structure(0)?.value(field).ok()?;
    value.get::<i32>().map_or_else(|_| value.get().ok(), |signed| signed.try_into().ok())
}

/// `None` if the codec needs a record and the caps cannot give one.
fn config_of(codec: &Codec, fields: &gst::StructureRef) -> Option<Bytes> {
    match codec.header {
        Header::None => Some(Bytes::new()),
        Header::CodecData => {
            let record = fields.get::<gst::Buffer>("codec_data").ok()?;
            Some(Bytes::copy_from_slice(&record.map_readable().ok()?)).filter(|record| !record.is_empty())
        }
        Header::Derived(record) => {
            Some(record(&|name| fields.value(name).ok()?.transform::<String>().ok()?.get().ok()).into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_of_the_table_finds_itself_and_no_other() {
        gst::init().unwrap();
        for codec in CODECS {
            let mut caps = stored_caps(codec);
            caps.fixate();
            assert_eq!(codec_of(&caps), Some(codec));
            let format = Format::new(caps);
            assert_eq!((format.name().as_str(), format.track.kind), (codec.name, codec.kind));
            assert!(codec.containers.is_empty() || codec.parser.is_some(), "{} would pass no parser", codec.name);
            assert!(!codec.containers.contains(&Container::Rtp) || codec.rtp_payloader.is_some());
        }
    }

    #[test]
    fn a_codec_that_is_not_in_the_table_goes_into_no_container() {
        gst::init().unwrap();
        let format = Format::new("video/x-h266, codec_data=(buffer)0102".parse().unwrap());
        assert!(format.codec_in(Container::Flv, &[]).unwrap_err().to_string().contains("unsupported codec h266"));
    }
}
