//! Pictures for an encoder while its source has none: the last one again, or else a black one.

use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame};
use crate::media::gstreamer::{Chain, Piece, element};

/// It stands for the source's size in a rendition that starts before any video.
const BLACK_SIZE: (usize, usize) = (1280, 720);
const BLACK_LUMA: u8 = 16;
const NO_COLOUR: u8 = 128;

#[derive(Default)]
pub struct LastPicture {
    picture: Option<Piece>,
    /// The time of the latest copy.
    copied_ms: Option<i64>,
}

impl LastPicture {
    /// Returns whether the picture is still in time. A decoder keeps its last few until more come.
    pub fn keep(&mut self, picture: &Piece) -> bool {
        self.picture = Some(picture.clone());
        self.copied_ms.is_none_or(|copied_ms| picture.pts_ms() > copied_ms)
    }

    /// `None` unless that is later than every picture so far.
    pub fn copy_at(&mut self, pts_ms: i64) -> Result<Option<Piece>, Fault> {
        let mut copy = match &self.picture {
            Some(picture) => picture.clone(),
            None => self.picture.insert(black(pts_ms - 1)?).clone(),
        };
        let later_ms = pts_ms - copy.pts_ms();
        if later_ms <= 0 || Some(pts_ms) <= self.copied_ms {
            return Ok(None);
        }
        self.copied_ms = Some(pts_ms);
        let buffer = copy.buffer.make_mut();
        buffer.set_pts(buffer.pts().map(|pts| pts + gst::ClockTime::from_mseconds(later_ms as u64)));
        buffer.set_dts(gst::ClockTime::NONE);
        Ok(Some(copy))
    }
}

fn black(dts_ms: i64) -> Result<Piece, Fault> {
    let (width, height) = BLACK_SIZE;
    let caps = gst::Caps::builder("video/x-raw")
        .field("format", "I420")
        .field("width", width as i32)
        .field("height", height as i32)
        .field("pixel-aspect-ratio", gst::Fraction::from(1))
        .field("framerate", gst::Fraction::from(30));
    let data = [vec![BLACK_LUMA; width * height], vec![NO_COLOUR; width * height / 2]].concat().into();
    let format = Format::new(caps.build());
    let frame = Frame { dts_ms, cts_ms: 0, keyframe: true, data, format, messages: Default::default() };
    Ok(Chain::once(vec![element("identity")?], &frame)?.pop().ok_or("no black picture could be made")?)
}
