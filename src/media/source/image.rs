//! Still pictures. As a source, one is encoded once into a short clip that then repeats.

use bytes::Bytes;
use imagesize::ImageType;

use super::Body;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame};
use crate::media::gstreamer::{Chain, Piece, caps_filter, element, element_with, parser_for};
use crate::media::work::blocking;
use crate::stream::Address;
use crate::stream::codec::Codec;

const MAX_BYTES: usize = 20 << 20;
const MAX_PIXELS: u64 = 50_000_000;
const LONGEST_SIDE: u32 = 1920;
const FRAME_RATE: i64 = 25;
const CLIP_FRAMES: i64 = 2 * FRAME_RATE;

pub struct Image {
    pub bytes: Bytes,
    pub size: (u32, u32),
    is_png: bool,
}

impl Image {
    pub async fn load(address: &Address, context: &Context) -> Result<Self, Fault> {
        let load =
            async { Body::open(address, None, context).await?.collect(MAX_BYTES, &context.shared.downloads).await };
        let bytes = load.await.map_err(|fault| fault.of("the image"))?.share();
        let (is_png, size) = measure(&bytes)
            .ok_or_else(|| Fault::fatal(format!("the image {address} is not a readable PNG or JPEG")))?;
        // A small file can unpack into gigabytes.
        if u64::from(size.0) * u64::from(size.1) > MAX_PIXELS {
            return Err(Fault::fatal(format!("the image {address} has over 50 million pixels")));
        }
        Ok(Self { bytes, size, is_png })
    }

    /// The decoded picture, after `then`. Blocks.
    pub fn decode(&self, then: Vec<gst::Element>) -> Result<Piece, Fault> {
        let (media_type, decoder) = if self.is_png { ("image/png", "pngdec") } else { ("image/jpeg", "jpegdec") };
        let format = Format::new(
            gst::Caps::builder(media_type).field("framerate", gst::Fraction::from(FRAME_RATE as i32)).build(),
        );
        let frame = Frame { dts_ms: 0, cts_ms: 0, keyframe: true, data: self.bytes.clone(), format };
        let picture =
            Chain::once([vec![element(decoder)?], then].concat(), &frame).ok().and_then(|mut pieces| pieces.pop());
        picture.ok_or_else(|| Fault::fatal("the image is damaged"))
    }
}

/// Whether it is a PNG, and its size.
fn measure(bytes: &[u8]) -> Option<(bool, (u32, u32))> {
    let size = imagesize::blob_size(bytes).ok().filter(|size| size.width > 0 && size.height > 0)?;
    let is_png = imagesize::image_type(bytes).ok()? == ImageType::Png;
    Some((is_png, (size.width.try_into().ok()?, size.height.try_into().ok()?)))
}

pub struct StillClip {
    frames: Vec<Frame>,
    sent: i64,
}

impl StillClip {
    pub async fn encode(address: &Address, context: &Context) -> Result<Self, Fault> {
        let image = Image::load(address, context).await?;
        blocking(move || {
            let longest = image.size.0.max(image.size.1).max(LONGEST_SIDE);
            let side =
                |side: u32| ((u64::from(side) * u64::from(LONGEST_SIDE) / u64::from(longest)) as i32 & !1).max(16);
            let shape = gst::Caps::builder("video/x-raw")
                .field("format", "I420")
                .field("pixel-aspect-ratio", gst::Fraction::from(1));
            let shape = shape.field("width", side(image.size.0)).field("height", side(image.size.1)).build();
            let picture =
                image.decode(vec![element("videoconvert")?, element("videoscale")?, caps_filter(shape)?])?.into_frame();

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
                pieces.extend(encoder.push_frame(&Frame { dts_ms: number * 1000 / FRAME_RATE, ..picture.clone() })?);
            }
            let frames: Vec<Frame> = pieces.into_iter().chain(encoder.finish()).map(Piece::into_frame).collect();
            if frames.is_empty() { Err("the image could not be encoded".into()) } else { Ok(Self { frames, sent: 0 }) }
        })
        .await
    }

    pub fn next_frame(&mut self) -> Frame {
        let frame = self.frames[self.sent as usize % self.frames.len()].clone();
        self.sent += 1;
        Frame { dts_ms: self.sent * 1000 / FRAME_RATE, cts_ms: 0, ..frame }
    }
}
