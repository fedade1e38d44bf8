//! The elements that read RTSP, set up so that the tracks are in sync from their first packets.

use gst::prelude::*;

use crate::media::Fault;
use crate::media::gstreamer::{best_element, parser_for, rtsp_element};
use crate::net::Network;
use crate::stream::{LiveSource, RtspTransport, UrlParts};

/// A first packet further than this from the start that the server named shows that the server made the start up.
const MAX_LEAD_MS: i64 = 5000;

pub async fn source(live: &LiveSource, url: &UrlParts<'_>, network: &Network) -> Result<gst::Element, Fault> {
    let transport = live.transport.unwrap_or(RtspTransport::Tcp);
    let source = rtsp_element("rtspsrc", (url, url.rest), live.login(), transport.name(), network).await?;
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
    Ok(source)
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

pub fn depayloader_for(caps: &gst::Caps, fields: &gst::StructureRef) -> Result<Vec<gst::Element>, Fault> {
    let encoding = fields.get::<&str>("encoding-name").unwrap_or_default();
    let depayloader = best_element(gst::ElementFactoryType::DEPAYLOADER, caps).filter(|_| encoding != "MP2T");
    let depayloader = depayloader.ok_or_else(|| Fault::fatal(format!("unsupported codec {encoding} over RTSP")))?;
    let parser = match encoding {
        "H264" => parser_for(&gst::Structure::new_empty("video/x-h264"))?,
        "H265" => parser_for(&gst::Structure::new_empty("video/x-h265"))?,
        "MPEG4-GENERIC" | "MP4A-LATM" if fields.get("media") == Ok("audio") => {
            parser_for(&gst::Structure::builder("audio/mpeg").field("mpegversion", 4).build())?
        }
        _ => Vec::new(),
    };
    Ok([vec![depayloader], parser].concat())
}
