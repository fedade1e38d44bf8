//! Images laid over a rendition's pictures.

use std::io::Write;

use gst::prelude::*;

use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::gstreamer::{Chain, Piece, element, element_with};
use crate::media::source::Image;
use crate::media::work::blocking;
use crate::stream::Watermark;

pub struct Mark {
    place: Watermark,
    image_size: (u32, u32),
    /// The overlay element reads its image from a file.
    file: tempfile::NamedTempFile,
}

impl Mark {
    pub async fn load(place: Watermark, context: &Context) -> Result<Self, Fault> {
        let image = Image::load(&place.image, context).await.map_err(|fault| fault.of("watermark"))?;
        blocking(move || {
            image.decode(vec![element("videoconvert")?]).map_err(|fault| fault.of("watermark"))?;
            let mut file = tempfile::NamedTempFile::new()?;
            file.write_all(&image.bytes)?;
            Ok(Self { place, image_size: image.size, file })
        })
        .await
    }

    fn element(&self, (width, height): (u32, u32)) -> Result<gst::Element, Fault> {
        let of = |side: u32, percent: f64| (f64::from(side) * percent / 100.0).round() as u32;
        let own_width = of(width, self.place.width_percent).max(1);
        let in_proportion =
            (u64::from(own_width) * u64::from(self.image_size.1) / u64::from(self.image_size.0)).min(8192) as u32;
        let own_height = self.place.height_percent.map_or(in_proportion, |percent| of(height, percent)).max(1);
        let (x, y) = (of(width, self.place.x_percent), of(height, self.place.y_percent));
        let settings: [(_, &dyn ToString); 4] =
            [("offset-x", &x), ("offset-y", &y), ("overlay-width", &own_width), ("overlay-height", &own_height)];
        let overlay = element_with("gdkpixbufoverlay", &settings)?;
        overlay.set_property("location", self.file.path());
        Ok(overlay)
    }
}

/// A chain of its own, so that it can be replaced while the encoder runs on.
pub struct Overlay(Option<Chain>);

impl Overlay {
    pub fn new(marks: &[Mark], picture_size: (u32, u32)) -> Result<Self, Fault> {
        let elements = marks.iter().map(|mark| mark.element(picture_size)).collect::<Result<Vec<_>, _>>()?;
        Ok(Self(if elements.is_empty() { None } else { Some(Chain::new(elements)?) }))
    }

    pub fn apply(&mut self, picture: Piece) -> Result<Vec<Piece>, Fault> {
        match &mut self.0 {
            Some(chain) => chain.push_piece(picture),
            None => Ok(vec![picture]),
        }
    }
}
