//! The elements that read RTSP, set up so that the tracks are in sync from their first packets.

use gst::prelude::*;

use super::{SOURCE, connect};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::gstreamer::{best_element, parser_for};
use crate::media::source::{Demux, Packing, Reader, Times};
use crate::stream::codec::Codec;
use crate::stream::{Kind, LiveSource, RtspTransport, UrlParts};

/// A first packet further than this from the start that the server named shows that the server made the start up.
const MAX_LEAD_MS: i64 = 5000;

pub async fn read(live: &LiveSource, url: UrlParts<'_>, context: &Context) -> Result<Reader, Fault> {
    let transport = live.transport.unwrap_or(RtspTransport::Tcp);
    let source = connect(&SOURCE, (&url, url.rest), live.login(), transport.name(), context).await?;
    if transport == RtspTransport::Tcp {
        // Otherwise times are bent toward when packets arrive, which on TCP is in bursts.
        source.set_property_from_str("buffer-mode", "none");
        source.connect("new-manager", false, |arguments| {
            let sessions = arguments[1].get::<gst::Element>().ok()?;
            sessions.connect("new-jitterbuffer", false, |arguments| {
                keep_lead(&arguments[1].get().ok()?);
                None
            });
            None
        });
    }
    let packing = Packing { times: Times::Running, lacks_dts: true, has_programs: false, unpack: depayloader_for };
    Ok(Demux::of_element(&source, packing)?.into())
}

/// On TCP, GStreamer starts every track at zero until sender reports with a name relate them, and not every server
/// sends those. So each track starts as long after the server's `RTP-Info` as its first packet is. Reports replace that.
fn keep_lead(jitter_buffer: &gst::Element) {
    let Some(input) = jitter_buffer.static_pad("sink") else { return };
    input.add_probe(gst::PadProbeType::BUFFER, |input, probe| {
        let lead_ms = input.current_caps().zip(probe.buffer()).and_then(|(caps, packet)| lead_ms(&caps, packet));
        if let Some((jitter_buffer, lead_ms)) = input.parent_element().zip(lead_ms) {
            jitter_buffer.set_property("ts-offset", lead_ms * 1_000_000);
        }
        gst::PadProbeReturn::Remove
    });
}

fn lead_ms(caps: &gst::Caps, packet: &gst::Buffer) -> Option<i64> {
    let fields = caps.structure(0)?;
    let (start, rate) = (fields.get::<u32>("clock-base").ok()?, fields.get::<i32>("clock-rate").ok()?);
    let stamp = u32::from_be_bytes(packet.map_readable().ok()?.get(4..8)?.try_into().ok()?);
    let lead_ms = (i64::from(stamp.wrapping_sub(start).cast_signed()) * 1000).checked_div(rate.into())?;
    (lead_ms.abs() <= MAX_LEAD_MS).then_some(lead_ms)
}

fn depayloader_for(caps: &gst::Caps) -> Result<Vec<gst::Element>, Fault> {
    let field = |name| caps.structure(0).and_then(|fields| fields.get::<&str>(name).ok()).unwrap_or_default();
    let (encoding, kind) = (field("encoding-name"), if field("media") == "audio" { Kind::Audio } else { Kind::Video });
    let depayloader = match best_element(gst::ElementFactoryType::DEPAYLOADER, caps) {
        Some(depayloader) if encoding != "MP2T" => depayloader,
        Some(_) | None => return Err(Fault::fatal(format!("unsupported codec {encoding} over RTSP"))),
    };
    let codec = Codec::find(|codec| codec.kind == kind && codec.rtp_names.contains(&encoding));
    Ok([vec![depayloader], parser_for(codec)?].concat())
}
