//! Decoding video into pictures as a player shows them: progressive and upright. Only for a codec process.

use std::sync::Arc;

use gst::prelude::*;

use super::{Chain, Piece, caps_filter, decoder_for, element, element_with};
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame};

/// `videoflip`'s method for each orientation.
const TURNS: [(&str, &str); 7] = [
    ("rotate-90", "90r"),
    ("rotate-180", "180"),
    ("rotate-270", "90l"),
    ("flip-rotate-0", "horiz"),
    ("flip-rotate-90", "ul-lr"),
    ("flip-rotate-180", "vert"),
    ("flip-rotate-270", "ur-ll"),
];

pub struct PictureDecoder {
    input: Arc<Format>,
    decoder: Chain,
    /// What the decoder gives, which only its first picture shows, and what mends that if anything must.
    mender: Mender,
}

impl PictureDecoder {
    pub fn new(input: Arc<Format>) -> Result<Self, Fault> {
        let elements = decoder_for(&input)?;
        // Threads that each take a frame add as many frames of delay, and a machine has many tasks to spread anyway.
        for element in elements.iter().filter(|element| element.has_property("max-threads")) {
            element.set_property("max-threads", 2);
        }
        Ok(Self { input, decoder: Chain::new(elements)?, mender: None })
    }

    /// For pictures that only GStreamer's elements will read.
    pub fn with_padding(self) -> Self {
        self.decoder.allow_padded_pictures();
        self
    }

    pub fn takes(&self, format: &Format) -> bool {
        self.input.same_as(format)
    }

    pub fn decode(&mut self, frame: &Frame) -> Result<Vec<Piece>, Fault> {
        let decoded = self.decoder.push_frame(frame)?;
        mend(&mut self.mender, &self.input, decoded)
    }

    /// Returns the pictures that were still held.
    pub fn finish(mut self) -> Result<Vec<Piece>, Fault> {
        let mut pictures = mend(&mut self.mender, &self.input, self.decoder.finish())?;
        pictures.extend(held_by(self.mender));
        Ok(pictures)
    }
}

type Mender = Option<(Arc<Format>, Option<Chain>)>;

fn mend(mender: &mut Mender, coded: &Format, decoded: Vec<Piece>) -> Result<Vec<Piece>, Fault> {
    let mut pictures = Vec::new();
    for picture in decoded {
        if mender.as_ref().is_none_or(|(format, _)| format.is_interlaced() != picture.format.is_interlaced()) {
            pictures.extend(held_by(mender.replace((picture.format.clone(), chain_for(coded, &picture.format)?))));
        }
        match mender {
            Some((_, Some(chain))) => pictures.extend(chain.push_piece(picture)?),
            Some((_, None)) | None => pictures.push(picture),
        }
    }
    Ok(pictures)
}

fn held_by(mender: Mender) -> Vec<Piece> {
    mender.and_then(|(_, chain)| chain).map(Chain::finish).unwrap_or_default()
}

fn chain_for(coded: &Format, decoded: &Format) -> Result<Option<Chain>, Fault> {
    let mut steps = Vec::new();
    if decoded.is_interlaced() {
        // One picture for each pair of fields keeps the frame rate that the source states.
        steps.push(element_with("deinterlace", &[("method", &"yadif"), ("fields", &"top")])?);
    }
    if let Some((_, method)) = TURNS.iter().find(|(turn, _)| coded.orientation.as_deref() == Some(turn)) {
        steps.push(element_with("videoflip", &[("video-direction", method)])?);
    }
    if steps.is_empty() {
        return Ok(None);
    }
    // Neither takes every pixel format, and this is the one that is encoded.
    let planar = caps_filter(gst::Caps::builder("video/x-raw").field("format", "I420").build())?;
    Chain::new([vec![element("videoconvert")?, planar], steps].concat()).map(Some)
}
