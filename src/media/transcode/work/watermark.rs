//! Images laid over a rendition's pictures.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;

use gst::prelude::*;
use rustix::fs::{MemfdFlags, memfd_create};

use super::text::Writer;
use crate::media::fault::Fault;
use crate::media::gstreamer::{Chain, Piece, element, element_with};
use crate::media::transcode::messages::{self, Placement};
use crate::stream::Text;

pub struct Mark {
    place: Placement,
    /// The overlay element reads its image from a file. This one is in memory, as the process may write no other.
    file: File,
}

impl Mark {
    pub fn new((place, image): messages::Mark) -> Result<Self, Fault> {
        place.image.decode(image.clone(), vec![element("videoconvert")?]).map_err(|fault| fault.of("watermark"))?;
        let mut file = File::from(memfd_create("watermark", MemfdFlags::CLOEXEC).map_err(std::io::Error::from)?);
        file.write_all(&image)?;
        Ok(Self { place, file })
    }

    fn element(&self, (width, height): (u32, u32)) -> Result<gst::Element, Fault> {
        let of = |side: u32, percent: f64| (f64::from(side) * percent / 100.0).round() as u32;
        let own_width = of(width, self.place.width_percent).max(1);
        let in_proportion = (u64::from(own_width) * u64::from(self.place.image.size.1)
            / u64::from(self.place.image.size.0))
        .min(8192) as u32;
        let own_height = self.place.height_percent.map_or(in_proportion, |percent| of(height, percent)).max(1);
        let (x, y) = (of(width, self.place.x_percent), of(height, self.place.y_percent));
        let settings: [(_, &dyn ToString); 4] =
            [("offset-x", &x), ("offset-y", &y), ("overlay-width", &own_width), ("overlay-height", &own_height)];
        let overlay = element_with("gdkpixbufoverlay", &settings)?;
        overlay.set_property("location", format!("/proc/self/fd/{}", self.file.as_raw_fd()));
        Ok(overlay)
    }
}

/// A chain of its own, so that it can be replaced while the encoder runs on.
pub struct Overlay {
    chain: Option<Chain>,
    pub writers: Vec<Writer>,
}

impl Overlay {
    pub fn new(marks: &[Mark], texts: &[Text], picture_size: (u32, u32)) -> Result<Self, Fault> {
        let mut elements = marks.iter().map(|mark| mark.element(picture_size)).collect::<Result<Vec<_>, _>>()?;
        let writers = texts.iter().map(|text| Writer::new(text, picture_size.1)).collect::<Result<Vec<_>, _>>()?;
        for writer in &writers {
            elements.extend(writer.elements()?);
        }
        Ok(Self { chain: if elements.is_empty() { None } else { Some(Chain::new(elements)?) }, writers })
    }

    pub fn apply(&mut self, picture: Piece) -> Result<Vec<Piece>, Fault> {
        match &mut self.chain {
            Some(chain) => chain.push_piece(picture),
            None => Ok(vec![picture]),
        }
    }
}
