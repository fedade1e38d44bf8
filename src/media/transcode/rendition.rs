//! One encoder. Its size, rate and sound format are fixed at its first frame, whatever the source does later.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::inboxes::{Receiver, Work};
use super::watermark::{Mark, Overlay};
use super::{Decoder, Sound, spawn_worker};
use crate::media::context::{Context, Encoders};
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame, Track};
use crate::media::gstreamer::{
    Chain, Piece, aac_encoder, aac_frame, caps_filter, decoder_for, element, element_with, parser_for,
};
use crate::media::hub::Hub;
use crate::media::timing::standard_audio_format;
use crate::media::work::{guarded, guarded_sync, spawn};
use crate::stream::codec::Codec;
use crate::stream::{Fit, Preset, Transcode, TranscodeCodec};

/// Sound waits for the picture of its time, but not for a picture that has stopped coming.
const MAX_HELD_SOUND_MS: i64 = 3000;
const SOUND_KBPS: u32 = 128;
/// A longer gap between pictures is left open rather than filled with copies.
const MAX_FILLED_NS: u64 = 10_000_000_000;
/// Sound may be stamped this much before the first picture that it follows.
const SOUND_LEAD_MS: i64 = 500;

pub enum EncoderNews {
    /// Its hub has a frame to start from. Audio alone has no size.
    Began {
        size: (u32, u32),
    },
    Ended(Result<(), Fault>),
}

/// Watermarks that have been loaded and are not yet in use.
type NewMarks = Mutex<Option<Result<Vec<Mark>, Fault>>>;

/// Dropping it stops the encoder.
pub struct Encoder {
    pub hub: Hub,
    new_marks: Arc<NewMarks>,
    loading: Option<AbortOnDropHandle<()>>,
}

impl Encoder {
    /// Loads the watermarks first, so that no picture goes out without them.
    pub fn start(
        settings: &Transcode,
        decoder: &Decoder,
        context: &Context,
        tell: impl Fn(EncoderNews) + Send + 'static,
    ) -> Result<Self, Fault> {
        let mut encoder = Self { hub: Hub::default(), new_marks: Arc::default(), loading: None };
        encoder.set_watermarks(settings, context);
        let mut worker = Worker {
            settings: settings.clone(),
            elements: context.shared.settings.encoders.clone(),
            new_marks: Arc::downgrade(&encoder.new_marks),
            marks: settings.watermarks.is_empty().then(Vec::new),
            video: None,
            sound: None,
            held_sound: VecDeque::new(),
            outlet: Outlet {
                source: decoder.source.clone(),
                hub: encoder.hub.clone(),
                has_begun: false,
                is_audio_only: settings.is_audio_only(),
                tell: Box::new(tell),
            },
        };
        let work = decoder.encoders.open(!settings.is_audio_only());
        spawn_worker("encoder", move || {
            let outcome = guarded_sync(|| worker.run(work));
            (worker.outlet.tell)(EncoderNews::Ended(outcome));
        })?;
        Ok(encoder)
    }

    pub fn set_watermarks(&mut self, settings: &Transcode, context: &Context) {
        let (wanted, context, new_marks) =
            (settings.watermarks.clone(), context.clone(), Arc::downgrade(&self.new_marks));
        self.loading = Some(spawn(async move {
            let loads = wanted.into_iter().map(|mark| Mark::load(mark, &context));
            let marks = guarded(futures_util::future::try_join_all(loads)).await;
            if let Some(new_marks) = new_marks.upgrade() {
                *new_marks.lock() = Some(marks);
            }
        }));
    }
}

/// A chain, and the format that it takes.
type Converter = (Arc<Format>, Chain);

struct Worker {
    settings: Transcode,
    elements: Encoders,
    new_marks: std::sync::Weak<NewMarks>,
    marks: Option<Vec<Mark>>,
    video: Option<Video>,
    /// The format that came first, and a converter for any other.
    sound: Option<(Arc<Format>, Option<Converter>)>,
    held_sound: VecDeque<Frame>,
    outlet: Outlet,
}

/// Begins the rendition's hub at its first keyframe.
struct Outlet {
    source: Hub,
    hub: Hub,
    has_begun: bool,
    is_audio_only: bool,
    tell: Box<dyn Fn(EncoderNews) + Send>,
}

impl Outlet {
    fn send(&mut self, frame: &Frame) {
        if self.has_begun {
            return self.hub.push(frame);
        }
        if frame.keyframe || self.is_audio_only {
            let mut formats = self.source.formats();
            formats.retain(|track| track == Track::AUDIO);
            formats.set(frame.track(), frame.format.clone());
            self.hub.begin(formats, frame.dts_ms - if frame.keyframe { SOUND_LEAD_MS } else { 0 });
            self.hub.push(frame);
            self.has_begun = true;
            (self.tell)(EncoderNews::Began { size: frame.format.size().unwrap_or_default() });
        }
    }
}

struct Video {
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

impl Worker {
    fn run(&mut self, work: Receiver<Piece, Sound>) -> Result<(), Fault> {
        for work in work {
            let Some(new_marks) = self.new_marks.upgrade() else { return Ok(()) };
            let loaded = new_marks.lock().take();
            if let Some(marks) = loaded.transpose()? {
                if let Some(video) = &mut self.video {
                    video.finisher.overlay = Overlay::new(&marks, video.size)?;
                }
                self.marks = Some(marks);
            }
            match work {
                Work::Picture(picture) => self.encode(picture)?,
                Work::Gap => self.video.iter_mut().try_for_each(Video::skip)?,
                Work::Other(sound) => self.take_sound(sound?)?,
            }
        }
        if let Some(Video { pacer, mut finisher, .. }) = self.video.take() {
            let coded = finisher.encode(pacer.finish())?;
            self.send_video(coded.into_iter().chain(finisher.encoder.finish()));
        }
        if let Some((format, Some((_, converter)))) = self.sound.take() {
            self.hold_converted(converter.finish(), &format);
        }
        self.release_sound(i64::MAX);
        Ok(())
    }

    fn encode(&mut self, picture: Piece) -> Result<(), Fault> {
        let Some(marks) = &self.marks else { return Ok(()) };
        let video = match self.video.take() {
            Some(video) => video,
            None => Video::new(&self.settings, &self.elements, &picture.format, marks)?,
        };
        let video = self.video.insert(video);
        let coded = video.finisher.encode(video.pacer.push_piece(picture)?)?;
        self.send_video(coded);
        Ok(())
    }

    fn send_video(&mut self, pieces: impl IntoIterator<Item = Piece>) {
        for frame in pieces.into_iter().map(Piece::into_frame) {
            let dts_ms = frame.dts_ms;
            self.outlet.send(&frame);
            self.release_sound(dts_ms);
        }
    }

    /// AAC passes untouched for as long as it keeps its first format.
    fn take_sound(&mut self, frame: Frame) -> Result<(), Fault> {
        let audio_only = self.settings.is_audio_only();
        let (first, converter) = self
            .sound
            .get_or_insert_with(|| (if audio_only { standard_audio_format() } else { frame.format.clone() }, None));
        let newest_ms = frame.dts_ms;
        if !audio_only && first.same_as(&frame.format) {
            *converter = None;
            self.held_sound.push_back(frame);
        } else {
            if converter.as_ref().is_none_or(|(format, _)| !format.same_as(&frame.format)) {
                let bitrate_kbps = if audio_only { self.settings.bitrate_kbps_for((0, 0), 0) } else { SOUND_KBPS };
                *converter = Some((
                    frame.format.clone(),
                    Chain::new([decoder_for(&frame.format)?, aac_encoder(bitrate_kbps, first)?].concat())?,
                ));
            }
            let pieces = converter.as_mut().map(|(_, chain)| chain.push_frame(&frame)).transpose()?.unwrap_or_default();
            let format = first.clone();
            self.hold_converted(pieces, &format);
        }
        self.release_sound(if audio_only { i64::MAX } else { newest_ms - MAX_HELD_SOUND_MS });
        Ok(())
    }

    fn hold_converted(&mut self, pieces: Vec<Piece>, format: &Arc<Format>) {
        self.held_sound.extend(pieces.into_iter().map(|piece| aac_frame(piece, format)));
    }

    fn release_sound(&mut self, up_to_ms: i64) {
        while let Some(frame) = self.held_sound.pop_front_if(|frame| frame.dts_ms <= up_to_ms) {
            self.outlet.send(&frame);
        }
    }
}

impl Finisher {
    fn encode(&mut self, pictures: Vec<Piece>) -> Result<Vec<Piece>, Fault> {
        let mut coded = Vec::new();
        for picture in pictures {
            for shaped in self.shaper.push_piece(picture)? {
                for marked in self.overlay.apply(shaped)? {
                    coded.extend(self.encoder.push_piece(marked)?);
                }
            }
        }
        Ok(coded)
    }
}

impl Video {
    fn new(settings: &Transcode, elements: &Encoders, source: &Format, marks: &[Mark]) -> Result<Self, Fault> {
        let size = settings.size_for(source.size().ok_or("the video has no size")?);
        let own_rate =
            source.frame_rate().filter(|rate| *rate >= gst::Fraction::from(1) && *rate <= gst::Fraction::from(120));
        let rate = settings
            .frame_rate
            .map(|rate| gst::Fraction::from(rate as i32))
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
        let shape = shape.field("pixel-aspect-ratio", gst::Fraction::from(1)).field("colorimetry", "bt709");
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
        let encoder = element_with(
            if is_h265 { &elements.h265 } else { &elements.h264 },
            &[
                ("bitrate", &bitrate),
                ("speed-preset", &speed),
                ("option-string", &options),
                ("vbv-buf-capacity", &1000),
                ("rc-lookahead", &10),
                ("key-int-max", &keyframe_interval),
                ("gop-size", &keyframe_interval),
                ("keyframe-period", &keyframe_interval),
            ],
        )?;
        let parser = parser_for(Codec::named(settings.codec.name()))?;
        let encoder = Chain::new([vec![element("videoconvert")?, encoder], parser].concat())?;
        let finisher = Finisher { shaper: Chain::new(shaping)?, overlay: Overlay::new(marks, size)?, encoder };
        Ok(Self { size, pacer: pacer(rate)?, rate, finisher })
    }

    /// Goes on from the next picture, with no copies up to it.
    fn skip(&mut self) -> Result<(), Fault> {
        self.pacer = pacer(self.rate)?;
        Ok(())
    }
}

/// Drops and copies pictures to give this rate.
fn pacer(rate: gst::Fraction) -> Result<Chain, Fault> {
    Chain::new(vec![
        element_with("videorate", &[("skip-to-first", &true), ("max-duplication-time", &MAX_FILLED_NS)])?,
        caps_filter(gst::Caps::builder("video/x-raw").field("framerate", rate).build())?,
    ])
}
