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
use crate::stream::{Corner, Text};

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

    fn element(&self, picture_size: (u32, u32)) -> Result<gst::Element, Fault> {
        let [x, y, own_width, own_height] = area(&self.place, picture_size);
        let settings: [(_, &dyn ToString); 4] =
            [("offset-x", &x), ("offset-y", &y), ("overlay-width", &own_width), ("overlay-height", &own_height)];
        let overlay = element_with("gdkpixbufoverlay", &settings)?;
        overlay.set_property("location", format!("/proc/self/fd/{}", self.file.as_raw_fd()));
        Ok(overlay)
    }
}

/// Left, top, width and height, in pixels.
fn area(place: &Placement, (width, height): (u32, u32)) -> [u32; 4] {
    let (image_width, image_height) = place.image.size;
    let of = |side: u32, percent: f64| (f64::from(side) * percent / 100.0).round() as u32;
    let scaled = |side: u32, by: u32, over: u32| (u64::from(side) * u64::from(by) / u64::from(over)).min(8192) as u32;
    let given_width = (place.width_percent > 0.0).then(|| of(width, place.width_percent));
    let (own_width, own_height) = match (given_width, place.height_percent.map(|percent| of(height, percent))) {
        (Some(own_width), Some(own_height)) => (own_width, own_height),
        (Some(own_width), None) => (own_width, scaled(own_width, image_height, image_width)),
        (None, Some(own_height)) => (scaled(own_height, image_width, image_height), own_height),
        (None, None) => (image_width, image_height),
    };
    let (x, y) = (of(width, place.x_percent), of(height, place.y_percent));
    let (from_right, from_bottom) = (width.saturating_sub(x + own_width), height.saturating_sub(y + own_height));
    let (x, y) = match place.corner {
        Corner::TopLeft => (x, y),
        Corner::TopRight => (from_right, y),
        Corner::BottomRight => (from_right, from_bottom),
        Corner::BottomLeft => (x, from_bottom),
    };
    [x, y, own_width.max(1), own_height.max(1)]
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
