//! A compositor or an audio mixer that takes one step at a time. Every layer brings a buffer to every step, so the
//! element never has to guess whether one is late. Only for a codec process.

use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use gst::prelude::*;

use super::{Pipe, app_sink, caps_filter};
use crate::media::fault::Fault;

const STEP_DEADLINE: Duration = Duration::from_secs(10);

pub struct Blender {
    layers: Vec<Layer>,
    results: Receiver<gst::Buffer>,
    /// Steps a second.
    rate: u64,
    steps: u64,
    _pipe: Pipe,
}

struct Layer {
    input: gst::Pad,
    settings: gst::Pad,
    caps: gst::Caps,
}

impl Blender {
    /// Later layers lie on top. Their formats are fixed, because a compositor answers a change only a step later.
    pub fn new<'a>(
        element: gst::Element,
        layers: impl Iterator<Item = &'a gst::Caps>,
        output: gst::Caps,
        rate: u32,
    ) -> Result<Self, Fault> {
        let (pipe, (sender, results)) = (Pipe::new()?, channel());
        let sink = app_sink(move |sink| {
            let buffer = sink.pull_sample().ok().and_then(|sample| sample.buffer_owned()).ok_or(gst::FlowError::Eos)?;
            sender.send(buffer).map(|()| gst::FlowSuccess::Ok).map_err(|_| gst::FlowError::Eos)
        });
        pipe.add_line(&[element.clone(), caps_filter(output)?, sink.upcast()])?;
        let layers = layers.map(|caps| Layer::of(&element, caps)).collect::<Result<Vec<_>, _>>()?;
        pipe.pipeline.set_state(gst::State::Playing)?;
        Ok(Self { layers, results, rate: rate.into(), steps: 0, _pipe: pipe })
    }

    /// The pad whose properties say how each layer is blended.
    pub fn settings(&self) -> impl ExactSizeIterator<Item = &gst::Pad> {
        self.layers.iter().map(|layer| &layer.settings)
    }

    pub fn step(&mut self, buffers: impl Iterator<Item = gst::Buffer>) -> Result<gst::Buffer, Fault> {
        let [start, end] = [self.steps, self.steps + 1].map(|steps| self.time_of(steps));
        if self.steps == 0 {
            self.layers.iter().for_each(Layer::announce);
        }
        self.steps += 1;
        for (layer, mut buffer) in self.layers.iter().zip(buffers) {
            let fields = buffer.make_mut();
            fields.set_pts(start);
            fields.set_dts(None);
            fields.set_duration(end - start);
            fields.unset_flags(gst::BufferFlags::DISCONT | gst::BufferFlags::GAP);
            layer.input.push(buffer)?;
        }
        self.results.recv_timeout(STEP_DEADLINE).map_err(|_| Fault::crash("the mix could not be composed"))
    }

    /// Rounded as the element rounds its own.
    fn time_of(&self, steps: u64) -> gst::ClockTime {
        gst::ClockTime::from_nseconds((u128::from(steps) * 1_000_000_000 / u128::from(self.rate)) as u64)
    }
}

impl Layer {
    fn of(element: &gst::Element, caps: &gst::Caps) -> Result<Self, Fault> {
        let input = gst::Pad::builder(gst::PadDirection::Src).query_function(|pad, parent, query| {
            let gst::QueryViewMut::Latency(latency) = query.view_mut() else {
                return gst::Pad::query_default(pad, parent, query);
            };
            latency.set(false, gst::ClockTime::ZERO, None);
            true
        });
        let (input, settings) = (input.build(), element.request_pad_simple("sink_%u").ok_or("no such pad")?);
        input.link(&settings)?;
        input.set_active(true)?;
        Ok(Self { input, settings, caps: caps.clone() })
    }

    fn announce(&self) {
        self.input.push_event(gst::event::StreamStart::new(&self.settings.name()));
        self.input.push_event(gst::event::Caps::new(&self.caps));
        self.input.push_event(gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()));
    }
}
