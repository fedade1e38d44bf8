//! One encoder. Its size, rate and sound format are fixed at its first frame, whatever the source does later.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::decoder::{Decoder, Sound};
use super::inboxes::{Receiver, Work};
use super::last_picture::LastPicture;
use super::reporter::Reporter;
use super::spawn_worker;
use super::video::Video;
use super::watermark::Mark;
use crate::media::child::{Caps, Packer};
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame, Hold};
use crate::media::gstreamer::Piece;
use crate::media::output::SteadyAudio;
use crate::media::transcode::messages::{self, News, Resume, sound_format};
use crate::media::work::guarded_sync;
use crate::stream::{Text, Transcode};

/// Sound waits for the picture of its time, but not for a picture that has stopped coming.
const MAX_HELD_SOUND_MS: i64 = 3000;

/// Watermarks and texts that have come and are not yet in use.
type NewMarks = Mutex<Option<(Vec<messages::Mark>, Vec<Text>)>>;

/// What the parent has last said of the stream.
#[derive(Default)]
pub struct Latest {
    pub hold: Mutex<Option<Hold>>,
    pub title: Mutex<String>,
}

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
        latest: Arc<Latest>,
        reporter: Reporter,
    ) -> std::io::Result<Self> {
        let encoder = Self(Arc::default());
        let work = decoder.encoders.open(!settings.is_audio_only());
        let sound = resume.sound.take().and_then(Caps::into_format).map(|format| steady_audio(&settings, format));
        let mut worker = Worker {
            id,
            settings,
            element,
            resume,
            new_marks: Arc::downgrade(&encoder.0),
            marks: None,
            video: None,
            latest,
            last_picture: LastPicture::default(),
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

    pub fn set_overlays(&self, marks: Vec<messages::Mark>, texts: Vec<Text>) {
        *self.0.lock() = Some((marks, texts));
    }
}

/// Audio alone is encoded to its bitrate. Beside video, AAC in the right format passes untouched.
fn steady_audio(settings: &Transcode, format: Arc<Format>) -> SteadyAudio {
    SteadyAudio::new(format, settings.is_audio_only().then(|| settings.bitrate_kbps_for((0, 0), 0)))
}

struct Worker {
    id: u64,
    settings: Transcode,
    element: String,
    resume: Resume,
    new_marks: std::sync::Weak<NewMarks>,
    marks: Option<Vec<Mark>>,
    video: Option<Video>,
    latest: Arc<Latest>,
    last_picture: LastPicture,
    sound: Option<SteadyAudio>,
    held_sound: VecDeque<Frame>,
    packer: Packer,
    reporter: Reporter,
}

impl Worker {
    fn run(&mut self, work: Receiver<Piece, Sound>) -> Result<(), Fault> {
        for work in work {
            let Some(new_marks) = self.new_marks.upgrade() else { return Ok(()) };
            let loaded = new_marks.lock().take();
            if let Some((marks, texts)) = loaded {
                let marks =
                    self.reporter.watched(|| marks.into_iter().map(Mark::new).collect::<Result<Vec<_>, _>>())?;
                if let Some(video) = &mut self.video {
                    video.set_overlays(&marks, &texts)?;
                }
                (self.marks, self.settings.texts) = (Some(marks), texts);
            }
            match work {
                Work::Picture(picture) if self.last_picture.keep(&picture) => self.encode(picture)?,
                Work::Picture(_) => {}
                Work::Gap => self.video.iter_mut().try_for_each(Video::skip)?,
                Work::Other(sound) => self.take_sound(sound?)?,
            }
        }
        if let Some(video) = self.video.take() {
            self.send_video(video.finish(Some(&self.reporter))?);
        }
        if let Some(sound) = &mut self.sound {
            sound.flush(i64::MAX, &mut self.held_sound);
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
        let (video, title) = (self.video.insert(video), self.latest.title.lock().clone());
        video.write(&title);
        let coded = video.encode(picture, Some(&self.reporter))?;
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

    fn take_sound(&mut self, frame: Frame) -> Result<(), Fault> {
        let (settings, newest_ms) = (&self.settings, frame.dts_ms);
        let sound = self.sound.get_or_insert_with(|| steady_audio(settings, sound_format(settings, &frame.format)));
        sound.pass(frame, &mut self.held_sound)?;
        if settings.is_audio_only() {
            self.release_sound(i64::MAX);
            return Ok(());
        }
        let hold = *self.latest.hold.lock();
        if let Some(hold) = hold.filter(|hold| hold.covers(newest_ms))
            && let Some(copy) = self.last_picture.copy_at(newest_ms - hold.trails_ms)?
        {
            self.encode(copy)?;
        }
        self.release_sound(newest_ms - MAX_HELD_SOUND_MS);
        Ok(())
    }

    fn release_sound(&mut self, up_to_ms: i64) {
        while let Some(frame) = self.held_sound.pop_front_if(|frame| frame.dts_ms <= up_to_ms) {
            self.send(&frame);
        }
    }
}
