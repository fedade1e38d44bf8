//! A pipeline with no streaming thread: a push runs every element and returns what came out.
//!
//! Thread wake-ups, not parsing, are what a relay costs, so the passthrough path has none.

use std::sync::Arc;

use gst_base::prelude::*;
use parking_lot::Mutex;

use super::{BIAS_MS, buffer_of, bytes_of, describe, quiet_bus, signed_ms};
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame, Kind};

pub struct Chain {
    bin: gst::Bin,
    input: gst::Pad,
    output: gst::Pad,
    input_caps: Option<gst::Caps>,
    /// The first element, if it is one.
    parser: Option<gst_base::BaseParse>,
    collected: Arc<Mutex<Collected>>,
}

#[derive(Default)]
struct Collected {
    pieces: Vec<Piece>,
    format: Option<Arc<Format>>,
    /// Encoders move their segment, to make room for decoding times before the first picture.
    segment_start: gst::ClockTime,
    error: Option<String>,
}

/// A buffer that left a chain, fit to be pushed into another.
#[derive(Clone)]
pub struct Piece {
    pub buffer: gst::Buffer,
    pub format: Arc<Format>,
    segment_start: gst::ClockTime,
}

impl Piece {
    /// A raw picture, stamped for a chain.
    pub fn stamped(mut buffer: gst::Buffer, format: Arc<Format>, pts: gst::ClockTime, length: gst::ClockTime) -> Self {
        buffer.make_mut().set_pts(pts + gst::ClockTime::from_mseconds(BIAS_MS as u64));
        buffer.make_mut().set_duration(length);
        Self { buffer, format, segment_start: gst::ClockTime::ZERO }
    }

    fn ms(&self, time: gst::ClockTime) -> i64 {
        signed_ms(time.into_positive() - self.segment_start) - BIAS_MS
    }

    pub fn pts_ms(&self) -> i64 {
        self.buffer.pts().map_or(0, |time| self.ms(time))
    }

    pub fn into_frame(self) -> Frame {
        let pts_ms = self.pts_ms();
        let dts_ms = self.buffer.dts().map_or(pts_ms, |time| self.ms(time));
        let keyframe =
            self.format.track.kind == Kind::Video && !self.buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
        Frame {
            dts_ms,
            cts_ms: (pts_ms - dts_ms) as i32,
            keyframe,
            data: bytes_of(self.buffer),
            format: self.format,
            messages: Default::default(),
        }
    }
}

impl Chain {
    pub fn new(elements: Vec<gst::Element>) -> Result<Self, Fault> {
        let collected = Arc::new(Mutex::new(Collected::default()));
        let (bin, bus) = (gst::Bin::new(), quiet_bus());
        bin.set_bus(Some(&bus));
        let input = gst::Pad::builder(gst::PadDirection::Src).build();
        let parser = elements.first().and_then(|first| first.clone().downcast().ok());
        let chain = Self { bin, input, output: collecting_pad(&collected), input_caps: None, parser, collected };
        chain.bin.add_many(&elements)?;
        gst::Element::link_many(&elements)?;
        let pad = |element: Option<&gst::Element>, name| {
            element.and_then(|element| element.static_pad(name)).ok_or("no such pad")
        };
        chain.input.link(&pad(elements.first(), "sink")?)?;
        pad(elements.last(), "src")?.link(&chain.output)?;

        let collected = chain.collected.clone();
        bus.set_sync_handler(move |_, message| {
            if let gst::MessageView::Error(error) = message.view() {
                collected.lock().error.get_or_insert(describe(error));
            }
            gst::BusSyncReply::Drop
        });
        chain.output.set_active(true)?;
        chain.bin.set_state(gst::State::Playing).map_err(|error| chain.fault(error))?;
        chain.input.set_active(true)?;
        chain.input.push_event(gst::event::StreamStart::new("chain"));
        Ok(chain)
    }

    pub fn push_frame(&mut self, frame: &Frame) -> Result<Vec<Piece>, Fault> {
        self.push(&frame.format.caps, buffer_of(frame, BIAS_MS))
    }

    /// For a frame that is known to change nothing of its stream's format. The parser passes it on without reading or
    /// copying it.
    pub fn pass_frame(&mut self, frame: &Frame) -> Result<Vec<Piece>, Fault> {
        self.parser.iter().for_each(|parser| parser.set_passthrough(true));
        let pieces = self.push_frame(frame);
        self.parser.iter().for_each(|parser| parser.set_passthrough(false));
        pieces
    }

    /// Spares a decoder a copy of each picture. Its rows may then be padded, so only elements may read it.
    pub fn allow_padded_pictures(&self) {
        self.output.add_probe(gst::PadProbeType::QUERY_DOWNSTREAM, |_, passing| {
            let Some(gst::QueryViewMut::Allocation(wish)) = passing.query_mut().map(|query| query.view_mut()) else {
                return gst::PadProbeReturn::Ok;
            };
            wish.add_allocation_meta::<gst_video::VideoMeta>(None);
            gst::PadProbeReturn::Handled
        });
    }

    pub fn push_piece(&mut self, piece: Piece) -> Result<Vec<Piece>, Fault> {
        self.push(&piece.format.caps, piece.buffer)
    }

    pub fn push(&mut self, caps: &gst::Caps, buffer: gst::Buffer) -> Result<Vec<Piece>, Fault> {
        if self.input_caps.as_ref().is_none_or(|known| known.as_ptr() != caps.as_ptr()) {
            self.input.push_event(gst::event::Caps::new(caps));
            if self.input_caps.replace(caps.clone()).is_none() {
                self.input.push_event(gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()));
            }
        }
        self.input.push(buffer).map_err(|error| self.fault(error))?;
        Ok(std::mem::take(&mut self.collected.lock().pieces))
    }

    /// Ends the stream, and returns what the elements were still holding.
    pub fn finish(self) -> Vec<Piece> {
        self.input.push_event(gst::event::Eos::new());
        std::mem::take(&mut self.collected.lock().pieces)
    }

    /// Runs one frame all the way through a new chain.
    pub fn once(elements: Vec<gst::Element>, frame: &Frame) -> Result<Vec<Piece>, Fault> {
        let mut chain = Self::new(elements)?;
        let mut pieces = chain.push_frame(frame)?;
        pieces.extend(chain.finish());
        Ok(pieces)
    }

    fn fault(&self, fallback: impl std::fmt::Display) -> Fault {
        self.collected.lock().error.take().map_or_else(|| Fault::new(fallback), Fault::new)
    }
}

fn collecting_pad(collected: &Arc<Mutex<Collected>>) -> gst::Pad {
    let (for_buffers, for_events) = (collected.clone(), collected.clone());
    gst::Pad::builder(gst::PadDirection::Sink)
        .chain_function(move |_, _, buffer| {
            let mut collected = for_buffers.lock();
            let format = collected.format.clone().ok_or(gst::FlowError::NotNegotiated)?;
            let segment_start = collected.segment_start;
            collected.pieces.push(Piece { buffer, format, segment_start });
            Ok(gst::FlowSuccess::Ok)
        })
        .event_function(move |_, _, event| {
            match event.view() {
                gst::EventView::Caps(caps) => for_events.lock().format = Some(Format::new(caps.caps_owned())),
                gst::EventView::Segment(segment) => {
                    let start = segment.segment().downcast_ref::<gst::ClockTime>().and_then(|segment| segment.start());
                    for_events.lock().segment_start = start.unwrap_or_default();
                }
                _ => {}
            }
            true
        })
        .query_function(|_, _, query| match query.view_mut() {
            gst::QueryViewMut::Caps(caps) => {
                caps.set_result(&caps.filter_owned().unwrap_or_else(gst::Caps::new_any));
                true
            }
            gst::QueryViewMut::AcceptCaps(accept) => {
                accept.set_result(true);
                true
            }
            _ => false,
        })
        .build()
}

impl Drop for Chain {
    fn drop(&mut self) {
        // With no streaming thread to join, this cannot block.
        let _ = self.bin.set_state(gst::State::Null);
        let _ = (self.input.set_active(false), self.output.set_active(false));
    }
}
