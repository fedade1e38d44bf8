//! The codec process's side.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Reply, Request};
use crate::media::child::{Failure, FrameHead, Packer, Parent, Unpacker};
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame};
use crate::media::gstreamer::{Chain, PictureDecoder, Piece, caps_filter, element, element_with, parser_for};
use crate::media::work::guarded_sync;
use crate::stream::codec::Codec;

const LONGEST_SIDE: u32 = 1920;
const GLANCE_SIZE: (usize, usize) = (128, 72);
pub const GLANCE_BYTES: usize = GLANCE_SIZE.0 * GLANCE_SIZE.1;
pub const CLIP_FRAME_RATE: i64 = 25;
pub const CLIP_FRAMES: i64 = 2 * CLIP_FRAME_RATE;

/// What the header of a PNG or JPEG says.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ImageInfo {
    pub is_png: bool,
    pub size: (u32, u32),
}

impl ImageInfo {
    /// The decoded picture, after `then`. Only for a codec process.
    pub fn decode(&self, data: Bytes, then: Vec<gst::Element>) -> Result<Piece, Fault> {
        let (media_type, decoder) = if self.is_png { ("image/png", "pngdec") } else { ("image/jpeg", "jpegdec") };
        let rate = gst::Fraction::from(CLIP_FRAME_RATE as i32);
        let format = Format::new(gst::Caps::builder(media_type).field("framerate", rate).build());
        let frame = Frame { dts_ms: 0, cts_ms: 0, keyframe: true, data, format, messages: Default::default() };
        let picture =
            Chain::once([vec![element(decoder)?], then].concat(), &frame).ok().and_then(|mut pieces| pieces.pop());
        picture.ok_or_else(|| Fault::fatal("the image is damaged"))
    }
}

pub fn serve(mut parent: Parent) -> std::io::Result<()> {
    while let Some((request, body)) = parent.receive()? {
        let outcome = guarded_sync(|| match request {
            Request::Jpeg(head, max_width) => shaped(head, body, |picture| to_jpeg(picture, max_width)),
            Request::Glance(head) => shaped(head, body, |_| to_glance()),
            Request::Clip(info) => clip(info, body),
        });
        let mut packer = Packer::default();
        for frame in outcome.iter().flatten() {
            parent.send(&Reply::Frame(packer.head(frame)), &frame.data)?;
        }
        parent.send(&Reply::Done(outcome.map(drop).map_err(Failure::from)), &[])?;
    }
    Ok(())
}

/// Decodes a keyframe, and runs it through the elements that suit its format.
fn shaped(
    head: FrameHead,
    data: Bytes,
    elements: impl FnOnce(&Format) -> Result<Vec<gst::Element>, Fault>,
) -> Result<Vec<Frame>, Fault> {
    let keyframe = Unpacker::default().frame(head, data).map_err(|_| "the keyframe has no usable format")?;
    let mut decoder = PictureDecoder::new(keyframe.format.clone())?;
    let mut pictures = decoder.decode(&keyframe)?;
    pictures.extend(decoder.finish()?);
    let Some(picture) = pictures.pop().map(Piece::into_frame) else { return Ok(Vec::new()) };
    Ok(Chain::once(elements(&picture.format)?, &picture)?.pop().map(Piece::into_frame).into_iter().collect())
}

fn to_jpeg(picture: &Format, max_width: u32) -> Result<Vec<gst::Element>, Fault> {
    let (whole_width, whole_height) = picture.shown_size().ok_or("the picture has no size")?;
    let width = whole_width.min(max_width);
    let height = (u64::from(whole_height) * u64::from(width) / u64::from(whole_width.max(1))).max(1);
    let square = gst::Caps::builder("video/x-raw")
        .field("pixel-aspect-ratio", gst::Fraction::from(1))
        .field("width", width as i32)
        .field("height", height as i32);
    Ok(vec![element("videoconvert")?, element("videoscale")?, caps_filter(square.build())?, element("jpegenc")?])
}

/// Points are picked and not averaged, which costs next to nothing.
fn to_glance() -> Result<Vec<gst::Element>, Fault> {
    let small = gst::Caps::builder("video/x-raw").field("format", "I420");
    let small = small.field("width", GLANCE_SIZE.0 as i32).field("height", GLANCE_SIZE.1 as i32);
    let scaler = element_with("videoscale", &[("method", &"nearest-neighbour"), ("add-borders", &false)])?;
    Ok(vec![scaler, element("videoconvert")?, caps_filter(small.build())?])
}

fn clip(info: ImageInfo, data: Bytes) -> Result<Vec<Frame>, Fault> {
    let longest = info.size.0.max(info.size.1).max(LONGEST_SIDE);
    let side = |side: u32| ((u64::from(side) * u64::from(LONGEST_SIDE) / u64::from(longest)) as i32 & !1).max(16);
    let shape = gst::Caps::builder("video/x-raw")
        .field("format", "I420")
        .field("pixel-aspect-ratio", gst::Fraction::from(1))
        .field("width", side(info.size.0))
        .field("height", side(info.size.1));
    let shaping = vec![element("videoconvert")?, element("videoscale")?, caps_filter(shape.build())?];
    let picture = info.decode(data, shaping)?.into_frame();

    let settings: [(_, &dyn ToString); 5] = [
        ("speed-preset", &"superfast"),
        ("tune", &"zerolatency"),
        ("pass", &"qual"),
        ("bitrate", &4000),
        ("key-int-max", &CLIP_FRAMES),
    ];
    let parser = parser_for(Codec::named("h264"))?;
    let mut encoder = Chain::new([vec![element_with("x264enc", &settings)?], parser].concat())?;
    let mut pieces = Vec::new();
    for number in 0..CLIP_FRAMES {
        pieces.extend(encoder.push_frame(&Frame { dts_ms: number * 1000 / CLIP_FRAME_RATE, ..picture.clone() })?);
    }
    Ok(pieces.into_iter().chain(encoder.finish()).map(Piece::into_frame).collect())
}
