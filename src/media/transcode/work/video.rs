//! From decoded pictures to a rendition's coded ones: pace, shape, mark and encode.

use super::reporter::Reporter;
use super::watermark::{Mark, Overlay};
use crate::media::fault::Fault;
use crate::media::frames::Format;
use crate::media::gstreamer::{Chain, Piece, caps_filter, element, element_with, parser_for};
use crate::media::transcode::messages::Resume;
use crate::stream::codec::Codec;
use crate::stream::{Fit, Preset, Text, Transcode, TranscodeCodec};

/// A longer gap between pictures is left open rather than filled with copies.
const MAX_FILLED_NS: u64 = 10_000_000_000;
/// Each of x264's threads holds a picture, which costs memory and a frame of delay.
const MAX_X264_THREADS: usize = 16;

pub struct Video {
    size: (u32, u32),
    /// Apart from the rest, since its copies of a picture share memory only until they are scaled.
    pacer: Chain,
    rate: gst::Fraction,
    finisher: Finisher,
}

struct Finisher {
    shaper: Chain,
    overlay: Overlay,
    encoder: Chain,
}

impl Finisher {
    fn encode(&mut self, pictures: Vec<Piece>, reporter: Option<&Reporter>) -> Result<Vec<Piece>, Fault> {
        let mut coded = Vec::new();
        for picture in pictures {
            let finish = || {
                for shaped in self.shaper.push_piece(picture)? {
                    for marked in self.overlay.apply(shaped)? {
                        coded.extend(self.encoder.push_piece(marked)?);
                    }
                }
                Ok(())
            };
            match reporter {
                Some(reporter) => reporter.watched(finish)?,
                None => finish()?,
            }
        }
        Ok(coded)
    }
}

impl Video {
    pub fn new(
        settings: &Transcode,
        encoder: &str,
        resume: &Resume,
        source: &Format,
        marks: &[Mark],
    ) -> Result<Self, Fault> {
        let size =
            resume.size.or(source.shown_size().map(|size| settings.size_for(size))).ok_or("the video has no size")?;
        let own_rate =
            source.frame_rate().filter(|rate| *rate >= gst::Fraction::from(1) && *rate <= gst::Fraction::from(120));
        let rate = settings
            .frame_rate
            .map(|rate| gst::Fraction::from(rate as i32))
            .or(resume.frame_rate.map(gst::Fraction::from))
            .or(own_rate)
            .unwrap_or(gst::Fraction::from(30));
        let whole_rate = ((rate.numer() + rate.denom() / 2) / rate.denom()) as u32;

        let mut shaping = Vec::new();
        if settings.fit == Fit::Crop {
            // The cropper cannot be first in a chain, and takes only some pixel formats.
            shaping.push(element("videoconvert")?);
            shaping.push(element_with("aspectratiocrop", &[("aspect-ratio", &format!("{}/{}", size.0, size.1))])?);
        }
        let shape = gst::Caps::builder("video/x-raw")
            .field("format", "I420")
            .field("width", size.0 as i32)
            .field("height", size.1 as i32);
        // All that the encoder's header states is fixed, so that the same settings always give the same header.
        let shape = shape.field("pixel-aspect-ratio", gst::Fraction::from(1)).field("colorimetry", "bt709");
        let shape = shape.field("chroma-site", "mpeg2");
        shaping.extend([
            element_with("videoscale", &[("add-borders", &true)])?,
            element("videoconvert")?,
            caps_filter(shape.build())?,
        ]);

        let is_h265 = settings.codec == TranscodeCodec::H265;
        let keyframe_interval = whole_rate * settings.keyframe_interval_seconds;
        let speed = match (settings.preset, is_h265) {
            (Preset::Standard, false) => "veryfast",
            (Preset::Efficient, false) => "medium",
            (Preset::Standard, true) => "ultrafast",
            (Preset::Efficient, true) => "veryfast",
        };
        let bitrate = settings.bitrate_kbps_for(size, whole_rate);
        // Keyframes come on the interval and nowhere else, as platforms cut their segments by them.
        let options = if is_h265 {
            format!("scenecut=0:open-gop=0:log-level=none:vbv-maxrate={bitrate}:vbv-bufsize={bitrate}")
        } else {
            "scenecut=0".to_owned()
        };
        // One and a half for each core is its own choice.
        let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get() * 3 / 2).min(MAX_X264_THREADS);
        let usual: &[(_, &dyn ToString)] = &[
            ("bitrate", &bitrate),
            ("speed-preset", &speed),
            ("option-string", &options),
            ("vbv-buf-capacity", &1000),
            ("rc-lookahead", &10),
            ("threads", &threads),
            ("key-int-max", &keyframe_interval),
            ("gop-size", &keyframe_interval),
            ("keyframe-period", &keyframe_interval),
        ];
        let low_delay: &[(_, &dyn ToString)] = &[
            ("tune", &"zerolatency"),
            ("zerolatency", &true),
            ("rc-lookahead", &0),
            ("bframes", &0),
            ("b-frames", &0),
        ];
        let encoder = element_with(encoder, &[usual, if settings.low_delay { low_delay } else { &[] }].concat())?;
        let parser = parser_for(Codec::named(settings.codec.name()))?;
        let encoder = Chain::new([vec![element("videoconvert")?, encoder], parser].concat())?;
        let finisher =
            Finisher { shaper: Chain::new(shaping)?, overlay: Overlay::new(marks, &settings.texts, size)?, encoder };
        Ok(Self { size, pacer: pacer(rate)?, rate, finisher })
    }

    pub fn encode(&mut self, picture: Piece, reporter: Option<&Reporter>) -> Result<Vec<Piece>, Fault> {
        self.finisher.encode(self.pacer.push_piece(picture)?, reporter)
    }

    /// Returns what was still held.
    pub fn finish(mut self, reporter: Option<&Reporter>) -> Result<Vec<Piece>, Fault> {
        let mut coded = self.finisher.encode(self.pacer.finish(), reporter)?;
        coded.extend(self.finisher.encoder.finish());
        Ok(coded)
    }

    pub fn set_overlays(&mut self, marks: &[Mark], texts: &[Text]) -> Result<(), Fault> {
        self.finisher.overlay = Overlay::new(marks, texts, self.size)?;
        Ok(())
    }

    /// Brings its texts up to date.
    pub fn write(&mut self, title: &str) {
        self.finisher.overlay.writers.iter_mut().for_each(|writer| writer.write(title));
    }

    /// Goes on from the next picture, with no copies up to it.
    pub fn skip(&mut self) -> Result<(), Fault> {
        self.pacer = pacer(self.rate)?;
        Ok(())
    }
}

/// For pictures that come at the rate of their settings, except that some may be missing.
pub struct PictureEncoder(Video);

impl PictureEncoder {
    pub fn new(settings: &Transcode, encoder: &str, pictures: &Format) -> Result<Self, Fault> {
        Video::new(settings, encoder, &Resume::default(), pictures, &[]).map(Self)
    }

    pub fn encode(&mut self, picture: Piece) -> Result<Vec<Piece>, Fault> {
        self.0.finisher.encode(vec![picture], None)
    }
}

/// Drops and copies pictures to give this rate.
fn pacer(rate: gst::Fraction) -> Result<Chain, Fault> {
    Chain::new(vec![
        element_with("videorate", &[("skip-to-first", &true), ("max-duplication-time", &MAX_FILLED_NS)])?,
        caps_filter(gst::Caps::builder("video/x-raw").field("framerate", rate).build())?,
    ])
}
