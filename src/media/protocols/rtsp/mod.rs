//! RTSP and RTSPS, on sockets of our own so that the address rule sees them. GStreamer packs and unpacks the RTP.

mod connection;
mod datagrams;
mod login;
mod message;
mod packers;
mod player;
mod rtp;
mod sdp;
mod source;
mod target;

use super::Protocol;
use crate::media::gstreamer::Required;
use crate::stream::Scheme;
use crate::stream::codec::Container;

pub(super) const PROTOCOL: Protocol = Protocol {
    schemes: &[Scheme::Rtsp, Scheme::Rtsps],
    read: Some(|source, url, context| Box::pin(source::read(source, url, context))),
    write: Some(|target, url, link, context| {
        Box::pin(link.send_in(Container::Rtp, target::write(target, url, link, context)))
    }),
    to_read: &[Required::new("rtph264depay", "plugins-good", Some("RTSP sources"))],
    to_write: &[Required::new("rtph264pay", "plugins-good", Some("RTSP targets"))],
};
