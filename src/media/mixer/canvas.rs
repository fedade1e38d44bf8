//! The mix's picture: a background, and for each input its picture or its placeholder, and its label.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use gst::prelude::*;

use super::messages::{Scene, Tile};
use crate::media::fault::Fault;
use crate::media::frames::Format;
use crate::media::gstreamer::{Blender, Chain, Piece, caps_filter, element, element_with};
use crate::media::stills::ImageInfo;
use crate::stream::Area;

const PLACEHOLDER_COLOR: [u8; 3] = [0x2b, 0x30, 0x3b];
const LABEL_COLOR: [u8; 3] = [0x10, 0x12, 0x18];
/// The picture's height is this many times that of a label's letters.
const LETTERS_IN_HEIGHT: u32 = 30;
/// As `videoscale` does by default. The compositor's own choice is cubic.
const BILINEAR: &str =
    "scaling, GstVideoConverter.resampler-method=(GstVideoResamplerMethod)linear, GstVideoResampler.max-taps=(int)2";

pub struct Canvas {
    pub format: Arc<Format>,
    size: (u32, u32),
    rate: u32,
    background: Option<Piece>,
    /// Those that the last picture used.
    cards: HashMap<Card, Piece>,
    blender: Option<(Blender, Arrangement)>,
}

/// Each layer's place and format.
type Arrangement = Vec<(Rectangle, gst::Caps)>;

enum Content {
    Picture(Piece),
    Card(Card),
}

/// A plain area with text in its middle.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Card {
    size: (u32, u32),
    color: [u8; 3],
    text: String,
}

/// In pixels, all even.
#[derive(Clone, Copy, PartialEq)]
struct Rectangle {
    corner: (u32, u32),
    size: (u32, u32),
}

impl Canvas {
    pub fn new(size: (u32, u32), rate: u32) -> Result<Self, Fault> {
        let format = Format::new(picture_caps(size, rate));
        let canvas = Self { format, size, rate, background: None, cards: HashMap::new(), blender: None };
        // Finding the fonts takes long, and must not hold up a picture later.
        canvas.paint(&Card { size: (16, 16), color: LABEL_COLOR, text: "a".to_owned() })?;
        Ok(canvas)
    }

    pub fn set_background(&mut self, image: Option<(ImageInfo, Bytes)>) -> Result<(), Fault> {
        self.background = None;
        let Some((info, bytes)) = image else { return Ok(()) };
        let mut shape = self.format.caps.clone();
        shape.make_mut().iter_mut().for_each(|fields| fields.remove_field("framerate"));
        let crop = element_with("aspectratiocrop", &[("aspect-ratio", &format!("{}/{}", self.size.0, self.size.1))])?;
        let steps =
            vec![element("videoconvert")?, crop, element("videoscale")?, element("videoconvert")?, caps_filter(shape)?];
        self.background = Some(info.decode(bytes, steps)?);
        Ok(())
    }

    /// `pictures` has one for each tile, unless that shows its placeholder.
    pub fn draw(&mut self, scene: &Scene, pictures: Vec<Option<Piece>>) -> Result<gst::Buffer, Fault> {
        let (mut old_cards, whole) = (std::mem::take(&mut self.cards), Rectangle { corner: (0, 0), size: self.size });
        let plain = Content::Card(Card { size: self.size, color: scene.color, text: String::new() });
        let mut layers = vec![(whole, self.background.clone().map_or(plain, Content::Picture))];
        for (Tile { name, label, area, .. }, picture) in scene.tiles.iter().zip(pictures) {
            let Some(place) = area.map(|area| self.in_pixels(area)) else { continue };
            let Some(picture) = picture else {
                let text = label.as_ref().unwrap_or(name).clone();
                layers.push((place, Content::Card(Card { size: place.size, color: PLACEHOLDER_COLOR, text })));
                continue;
            };
            let label = label.as_ref().map(|text| self.label(text, fitted(&picture, place)));
            layers.push((place, Content::Picture(picture)));
            layers.extend(label.map(|(place, card)| (place, Content::Card(card))));
        }
        let (mut arrangement, mut buffers) = (Vec::new(), Vec::new());
        for (place, content) in layers {
            let Piece { format, buffer, .. } = match content {
                Content::Picture(picture) => picture,
                Content::Card(card) => {
                    let known = old_cards.remove(&card).or_else(|| self.cards.get(&card).cloned());
                    let painted = known.map_or_else(|| self.paint(&card), Ok)?;
                    self.cards.entry(card).or_insert(painted).clone()
                }
            };
            arrangement.push((place, format.caps.clone()));
            buffers.push(buffer);
        }
        let kept = self.blender.take().filter(|(_, known)| *known == arrangement);
        let blender = kept.map_or_else(|| self.new_blender(&arrangement), |(blender, _)| Ok(blender))?;
        self.blender.insert((blender, arrangement)).0.step(buffers.into_iter())
    }

    fn new_blender(&self, arrangement: &Arrangement) -> Result<Blender, Fault> {
        let compositor = element_with("compositor", &[("background", &"black"), ("max-threads", &1)])?;
        let formats = arrangement.iter().map(|(_, caps)| caps);
        let blender = Blender::new(compositor, formats, self.format.caps.clone(), self.rate)?;
        let scaling: gst::Structure = BILINEAR.parse()?;
        for (pad, (Rectangle { corner, size }, _)) in blender.settings().zip(arrangement) {
            pad.set_property_from_str("sizing-policy", "keep-aspect-ratio");
            pad.set_property("converter-config", &scaling);
            for (name, pixels) in [("xpos", corner.0), ("ypos", corner.1), ("width", size.0), ("height", size.1)] {
                pad.set_property(name, pixels as i32);
            }
        }
        Ok(blender)
    }

    fn in_pixels(&self, Area { x, y, width, height }: Area) -> Rectangle {
        let even = |percent: f64, side: u32| (f64::from(side) * percent / 200.0).round() as u32 * 2;
        let corner = (even(x, self.size.0), even(y, self.size.1));
        let size = (even(x + width, self.size.0) - corner.0, even(y + height, self.size.1) - corner.1);
        Rectangle { corner, size: (size.0.max(2), size.1.max(2)) }
    }

    fn letter_pixels(&self) -> u32 {
        (self.size.1 / LETTERS_IN_HEIGHT).max(8)
    }

    /// Its width is a guess, in which a letter of a wide script counts twice.
    fn label(&self, text: &str, picture: Rectangle) -> (Rectangle, Card) {
        let letters: u32 = text.chars().map(|letter| if letter >= '\u{2e80}' { 2 } else { 1 }).sum();
        let (width, height) = (self.letter_pixels() * (letters * 13 + 20) / 20, self.letter_pixels() * 8 / 5);
        let size = (width.next_multiple_of(2).min(picture.size.0), height.next_multiple_of(2).min(picture.size.1));
        let corner = (picture.corner.0, picture.corner.1 + picture.size.1 - size.1);
        (Rectangle { corner, size }, Card { size, color: LABEL_COLOR, text: text.to_owned() })
    }

    fn paint(&self, Card { size, color: [red, green, blue], text }: &Card) -> Result<Piece, Fault> {
        let settings: [(_, &dyn ToString); 7] = [
            ("halignment", &"center"),
            ("valignment", &"center"),
            ("auto-resize", &false),
            ("wrap-mode", &"none"),
            ("draw-shadow", &false),
            ("draw-outline", &false),
            ("xpad", &0),
        ];
        let overlay = element_with("textoverlay", &settings)?;
        overlay.set_property("font-desc", format!("Sans {}px", self.letter_pixels()));
        // The element reads its text as markup.
        overlay.set_property("text", gst::glib::markup_escape_text(&text.replace(char::is_control, " ")));
        let (plain, planar) =
            (caps_filter(gst::Caps::new_empty_simple("video/x-raw"))?, caps_filter(picture_caps(*size, self.rate))?);
        let mut chain = Chain::new(vec![element("videoconvert")?, overlay, plain, element("videoconvert")?, planar])?;
        let mut blank = gst::Buffer::from_mut_slice([*red, *green, *blue, 0].repeat((size.0 * size.1) as usize));
        blank.make_mut().set_pts(gst::ClockTime::ZERO);
        let caps = raw_caps("RGBx", *size, self.rate).build();
        chain.push(&caps, blank)?.pop().ok_or_else(|| "a label cannot be drawn".into())
    }
}

/// The part of `place` that the picture covers.
fn fitted(picture: &Piece, place: Rectangle) -> Rectangle {
    let (own, room) = (picture.format.shown_size().unwrap_or(place.size), place.size);
    let scaled = |side: u32, by: u32, over: u32| (u64::from(side) * u64::from(by) / u64::from(over.max(1))) as u32 & !1;
    let size = (scaled(own.0, room.1, own.1).clamp(2, room.0), scaled(own.1, room.0, own.0).clamp(2, room.1));
    Rectangle { corner: (place.corner.0 + (room.0 - size.0) / 4 * 2, place.corner.1 + (room.1 - size.1) / 4 * 2), size }
}

fn raw_caps(format: &str, (width, height): (u32, u32), rate: u32) -> gst::caps::Builder<gst::caps::NoFeature> {
    gst::Caps::builder("video/x-raw")
        .field("format", format)
        .field("width", width as i32)
        .field("height", height as i32)
        .field("pixel-aspect-ratio", gst::Fraction::from(1))
        .field("framerate", gst::Fraction::from(rate as i32))
}

/// As the encoder takes them, so that nothing is converted on the way.
fn picture_caps(size: (u32, u32), rate: u32) -> gst::Caps {
    raw_caps("I420", size, rate).field("colorimetry", "bt709").field("chroma-site", "mpeg2").build()
}
