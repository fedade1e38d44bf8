//! Still pictures. As a source, one is encoded once into a short clip that then repeats.

use bytes::Bytes;
use imagesize::ImageType;

use super::{Body, Reader};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::frames::{Frame, Raw};
use crate::media::stills::{CLIP_FRAME_RATE, ImageInfo};
use crate::stream::Address;

const MAX_BYTES: usize = 20 << 20;
const MAX_PIXELS: u64 = 50_000_000;

pub struct Image {
    pub bytes: Bytes,
    pub info: ImageInfo,
}

impl Image {
    pub async fn load(address: &Address, context: &Context) -> Result<Self, Fault> {
        let body = Body::open(address, None, context).await.map_err(|fault| fault.of("the image"))?;
        Self::read(body, address, context).await
    }

    /// Whether a body starts as a PNG or JPEG does.
    pub async fn is_in(body: &mut Body) -> Result<bool, Fault> {
        Ok(matches!(imagesize::image_type(body.peek(12).await?), Ok(ImageType::Png | ImageType::Jpeg)))
    }

    pub async fn read(body: Body, address: &Address, context: &Context) -> Result<Self, Fault> {
        let bytes =
            body.collect(MAX_BYTES, &context.shared.downloads).await.map_err(|fault| fault.of("the image"))?.share();
        let (is_png, size) = measure(&bytes)
            .ok_or_else(|| Fault::fatal(format!("the image {address} is not a readable PNG or JPEG")))?;
        // A small file can unpack into gigabytes.
        if u64::from(size.0) * u64::from(size.1) > MAX_PIXELS {
            return Err(Fault::fatal(format!("the image {address} has over 50 million pixels")));
        }
        Ok(Self { bytes, info: ImageInfo { is_png, size } })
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
        Self::of(&Image::load(address, context).await?, context).await
    }

    pub async fn of(image: &Image, context: &Context) -> Result<Self, Fault> {
        Ok(Self { frames: context.shared.stills.clip(image.info, &image.bytes).await?, sent: 0 })
    }

    /// The next frame is a keyframe.
    pub fn rewind(&mut self) {
        self.sent = 0;
    }

    pub fn endless(mut self) -> Reader {
        Reader::new(futures_util::stream::repeat_with(move || Ok(Raw::Frame(self.next_frame()))))
    }

    pub fn next_frame(&mut self) -> Frame {
        let frame = self.frames[self.sent as usize % self.frames.len()].clone();
        self.sent += 1;
        Frame { dts_ms: self.sent * 1000 / CLIP_FRAME_RATE, cts_ms: 0, ..frame }
    }
}
