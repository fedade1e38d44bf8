//! Mixing surround sound down at the loudness that it had. Left to themselves, GStreamer's decoders and its converter
//! each mix in their own way, up to 11 dB too quietly or 22 dB too loudly.

use std::f32::consts::FRAC_1_SQRT_2 as HALF_POWER;

use gst::prelude::*;

use super::element;
use crate::media::fault::Fault;

/// 2 dB of room, since channels that carry the same sound add up.
const SURROUND_GAIN: f32 = 0.8;

// By their bits in a channel mask.
const FRONT_LEFT: u32 = 0;
const FRONT_RIGHT: u32 = 1;
const LOW_FREQUENCY: [u32; 2] = [3, 9];
const OTHER_LEFT: [u32; 9] = [4, 6, 10, 12, 16, 18, 22, 24, 26];
const OTHER_RIGHT: [u32; 9] = [5, 7, 11, 13, 17, 19, 23, 25, 27];

/// An `audioconvert` for output with this many channels.
pub fn audio_converter(channels: i32) -> Result<gst::Element, Fault> {
    let converter = element("audioconvert")?;
    let Some(input) = converter.static_pad("sink").filter(|_| channels <= 2) else { return Ok(converter) };
    input.add_probe(gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PUSH, |input, probe| {
        // A decoder that learns how many channels are wanted does the mixing itself.
        let Some(gst::QueryViewMut::Caps(query)) = probe.query_mut().map(|query| query.view_mut()) else {
            return gst::PadProbeReturn::Ok;
        };
        let any = input.pad_template_caps();
        query.set_result(
            &query
                .filter()
                .map_or(any.clone(), |filter| filter.intersect_with_mode(&any, gst::CapsIntersectMode::First)),
        );
        gst::PadProbeReturn::Handled
    });
    input.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |input, probe| {
        if let Some(gst::EventView::Caps(event)) = probe.event().map(|event| event.view())
            && let Some((converter, fields)) = input.parent_element().zip(event.caps().structure(0))
        {
            let mask = fields.get::<gst::Bitmask>("channel-mask").map_or(0, |mask| mask.0);
            let rows = matrix(fields.get("channels").unwrap_or(2), mask, channels);
            converter.set_property("mix-matrix", gst::Array::new(rows.into_iter().map(gst::Array::new)));
        }
        gst::PadProbeReturn::Ok
    });
    Ok(converter)
}

/// For each output channel, how much of each input channel it has. The shares are those of ITU-R BS.775.
fn matrix(inputs: i32, mask: u64, outputs: i32) -> Vec<Vec<f32>> {
    let shares = |position| match position {
        FRONT_LEFT => [1.0, 0.0],
        FRONT_RIGHT => [0.0, 1.0],
        _ if LOW_FREQUENCY.contains(&position) => [0.0, 0.0],
        _ if OTHER_LEFT.contains(&position) => [HALF_POWER, 0.0],
        _ if OTHER_RIGHT.contains(&position) => [0.0, HALF_POWER],
        _ => [HALF_POWER, HALF_POWER],
    };
    let positions = (0..u64::BITS).filter(|bit| mask >> bit & 1 == 1);
    let stereo: Vec<[f32; 2]> = match inputs {
        1 => vec![[1.0, 1.0]],
        3.. if mask.count_ones() == inputs as u32 => positions.map(shares).collect(),
        // Channels with no position are taken for stereo pairs.
        _ => (0..inputs as u32).map(|channel| shares(channel % 2)).collect(),
    };
    let gain = if inputs > 2 { SURROUND_GAIN } else { 1.0 };
    let row =
        |[left, right]: [f32; 2]| stereo.iter().map(|share| gain * (left * share[0] + right * share[1])).collect();
    if outputs == 1 { vec![row([0.5, 0.5])] } else { vec![row([1.0, 0.0]), row([0.0, 1.0])] }
}
