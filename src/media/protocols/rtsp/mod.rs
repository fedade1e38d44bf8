//! RTSP, through GStreamer's elements, which open their own sockets.

mod source;
mod target;

use gst::prelude::*;

use super::Protocol;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::gstreamer::Required;
use crate::media::work::blocking;
use crate::net::Reach;
use crate::secret::Secret;
use crate::stream::codec::Container;
use crate::stream::{Scheme, UrlParts};

pub(super) const PROTOCOL: Protocol = Protocol {
    schemes: &[Scheme::Rtsp],
    read: Some(|source, url, context| Box::pin(source::read(source, url, context))),
    write: Some(|target, url, link, context| {
        Box::pin(link.send_in(Container::Rtp, target::write(target, url, link, context)))
    }),
    to_read: &[SOURCE],
    to_write: &[SINK],
};

const SOURCE: Required = Required::new("rtspsrc", "plugins-good", Some("RTSP sources"));
const SINK: Required = Required::new("rtspclientsink", "rtsp", Some("RTSP targets"));

async fn connect(
    kind: &'static Required,
    (url, path): (&UrlParts<'_>, &str),
    login: Option<(String, Secret)>,
    protocol: &'static str,
    context: &Context,
) -> Result<gst::Element, Fault> {
    if context.access.reach == Reach::Public {
        return Err(Fault::fatal(crate::net::RTSP_REFUSAL));
    }
    let element =
        blocking(move || kind.make(&[("protocols", &protocol), ("latency", &200), ("tcp-timeout", &10_000_000)]))
            .await?;
    element.set_property("location", format!("rtsp://{}/{path}", url.authority));
    if let Some((name, password)) = login {
        element.set_property("user-id", name.replace('\0', ""));
        element.set_property("user-pw", password.expose().replace('\0', ""));
    }
    Ok(element)
}
