//! A file's video, encoded as a rendition's would be, but on the caller's thread and with no picture dropped.

use super::decoder::{decode, held_by};
use super::last_picture::LastPicture;
use super::video::Video;
use crate::media::fault::Fault;
use crate::media::frames::Frame;
use crate::media::gstreamer::{PictureDecoder, Piece};
use crate::media::transcode::messages::Resume;
use crate::stream::Transcode;

pub struct FileVideo {
    settings: Transcode,
    element: String,
    decoder: Option<PictureDecoder>,
    video: Option<Video>,
    last_picture: LastPicture,
}

impl FileVideo {
    pub fn new(settings: Transcode, element: String) -> Self {
        Self { settings, element, decoder: None, video: None, last_picture: LastPicture::default() }
    }

    pub fn push(&mut self, frame: &Frame) -> Result<Vec<Frame>, Fault> {
        let pictures = decode(&mut self.decoder, frame)?;
        self.encode_new(pictures)
    }

    /// Shows the last picture until this time, where the sound goes on alone.
    pub fn hold_until(&mut self, ms: i64) -> Result<Vec<Frame>, Fault> {
        let copy = self.last_picture.copy_at(ms)?;
        self.encode(copy.into_iter().collect())
    }

    /// Returns what was still held, and pictures up to `end_ms`.
    pub fn finish(mut self, end_ms: i64) -> Result<Vec<Frame>, Fault> {
        let pictures = held_by(self.decoder.take());
        let mut coded = self.encode_new(pictures)?;
        coded.extend(self.hold_until(end_ms)?);
        let rest = self.video.map(|video| video.finish(None)).transpose()?.unwrap_or_default();
        Ok(coded.into_iter().chain(rest.into_iter().map(Piece::into_frame)).collect())
    }

    fn encode_new(&mut self, mut pictures: Vec<Piece>) -> Result<Vec<Frame>, Fault> {
        pictures.retain(|picture| self.last_picture.keep(picture));
        self.encode(pictures)
    }

    fn encode(&mut self, pictures: Vec<Piece>) -> Result<Vec<Frame>, Fault> {
        let mut coded = Vec::new();
        for picture in pictures {
            let video = match self.video.take() {
                Some(video) => video,
                None => Video::new(&self.settings, &self.element, &Resume::default(), &picture.format, &[])?,
            };
            coded.extend(self.video.insert(video).encode(picture, None)?.into_iter().map(Piece::into_frame));
        }
        Ok(coded)
    }
}
