//! One encoder. Its size, rate and sound format are fixed at its first frame, whatever the source does later.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::decoder::{Decoder, Sound};
use super::inboxes::{Receiver, Work};
use super::reporter::Reporter;
use super::spawn_worker;
use super::video::Video;
use super::watermark::Mark;
use crate::media::child::{Caps, Packer};
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame};
use crate::media::gstreamer::{Chain, Piece, aac_encoder, aac_frame, decoder_for};
use crate::media::timing::standard_audio_format;
use crate::media::transcode::messages::{self, News, Resume};
use crate::media::work::guarded_sync;
use crate::stream::Transcode;

/// Sound waits for the picture of its time, but not for a picture that has stopped coming.
const MAX_HELD_SOUND_MS: i64 = 3000;
const SOUND_KBPS: u32 = 128;

/// Watermarks that have come and are not yet in use.
type NewMarks = Mutex<Option<Vec<messages::Mark>>>;

/// Dropping it stops the encoder.
pub struct Encoder(Arc<NewMarks>);

impl Encoder {
    /// It skips pictures until it has been given its watermarks, so that none goes out without them.
    pub fn start(
        id: u64,
        settings: Transcode,
        element: String,
        mut resume: Resume,
        decoder: &Decoder,
        reporter: Reporter,
    ) -> std::io::Result<Self> {
        let encoder = Self(Arc::default());
        let work = decoder.encoders.open(!settings.is_audio_only());
        let sound = resume.sound.take().and_then(Caps::into_format).map(|format| (format, None));
        let mut worker = Worker {
            id,
            settings,
            element,
            resume,
            new_marks: Arc::downgrade(&encoder.0),
            marks: None,
            video: None,
            sound,
            held_sound: VecDeque::new(),
            packer: Packer::default(),
            reporter,
        };
        spawn_worker("encoder", move || {
            let outcome = guarded_sync(|| worker.run(work));
            worker.reporter.ended(id, outcome);
        })?;
        Ok(encoder)
    }

    pub fn set_watermarks(&self, marks: Vec<messages::Mark>) {
        *self.0.lock() = Some(marks);
    }
}

/// A chain, and the format that it takes.
type Converter = (Arc<Format>, Chain);

struct Worker {
    id: u64,
    settings: Transcode,
    element: String,
    resume: Resume,
    new_marks: std::sync::Weak<NewMarks>,
    marks: Option<Vec<Mark>>,
    video: Option<Video>,
    /// The format that came first, and a converter for any other.
    sound: Option<(Arc<Format>, Option<Converter>)>,
    held_sound: VecDeque<Frame>,
    packer: Packer,
    reporter: Reporter,
}

impl Worker {
    fn run(&mut self, work: Receiver<Piece, Sound>) -> Result<(), Fault> {
        for work in work {
            let Some(new_marks) = self.new_marks.upgrade() else { return Ok(()) };
            let loaded = new_marks.lock().take();
            if let Some(marks) = loaded {
                let marks =
                    self.reporter.watched(|| marks.into_iter().map(Mark::new).collect::<Result<Vec<_>, _>>())?;
                if let Some(video) = &mut self.video {
                    video.set_marks(&marks)?;
                }
                self.marks = Some(marks);
            }
            match work {
                Work::Picture(picture) => self.encode(picture)?,
                Work::Gap => self.video.iter_mut().try_for_each(Video::skip)?,
                Work::Other(sound) => self.take_sound(sound?)?,
            }
        }
        if let Some(video) = self.video.take() {
            self.send_video(video.finish(&self.reporter)?);
        }
        if let Some((format, Some((_, converter)))) = self.sound.take() {
            self.hold_converted(converter.finish(), &format);
        }
        self.release_sound(i64::MAX);
        Ok(())
    }

    fn encode(&mut self, picture: Piece) -> Result<(), Fault> {
        let Some(marks) = &self.marks else { return Ok(()) };
        // Targets have had these from an earlier process.
        if self.video.is_none() && self.resume.after_pts_ms.is_some_and(|after_ms| picture.pts_ms() <= after_ms) {
            return Ok(());
        }
        let video = match self.video.take() {
            Some(video) => video,
            None => Video::new(&self.settings, &self.element, &self.resume, &picture.format, marks)?,
        };
        let coded = self.video.insert(video).encode(picture, &self.reporter)?;
        self.send_video(coded);
        Ok(())
    }

    fn send(&mut self, frame: &Frame) {
        self.reporter.send(&News::Frame(self.id, self.packer.head(frame)), &frame.data);
    }

    fn send_video(&mut self, pieces: impl IntoIterator<Item = Piece>) {
        for frame in pieces.into_iter().map(Piece::into_frame) {
            let dts_ms = frame.dts_ms;
            self.send(&frame);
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
            self.send(&frame);
        }
    }
}
