//! MPEG-TS over plain UDP or RTP.

use super::Protocol;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::gstreamer::Required;
use crate::media::output::{Frames, Link, Muxer, byte_sink, ts_muxer};
use crate::media::work::blocking;
use crate::net::udp_to;
use crate::stream::codec::Container;
use crate::stream::{Scheme, UrlParts};

pub(super) const PROTOCOL: Protocol = Protocol {
    schemes: &[Scheme::Udp, Scheme::Rtp],
    read: None,
    write: Some(|_, url, link, context| Box::pin(link.send_in(Container::MpegTs, write(url, link, context)))),
    to_read: &[],
    to_write: &[PAYLOADER],
};

const PAYLOADER: Required = Required::new("rtpmp2tpay", "plugins-good", Some("RTP targets"));
const RTP_HEADER_BYTES: usize = 12;

async fn write(url: UrlParts<'_>, link: &Link, context: &Context) -> Result<(), Fault> {
    let socket = udp_to(context.network().resolve(url.host, url.port).await?).await?;
    let is_rtp = url.scheme == Scheme::Rtp;
    let mut frames = Frames::new(link);
    while let Some(origin_ms) = frames.start_afresh().await {
        let (sink, mut datagrams) = byte_sink();
        let payloader = if is_rtp { Some(blocking(|| PAYLOADER.make(&[])).await?) } else { None };
        let line = [ts_muxer().await?].into_iter().chain(payloader).chain([sink]).collect();
        let muxer = Muxer::start(Container::MpegTs, line, &frames, origin_ms).await?;
        let send = async {
            let mut in_flight = 0;
            while let Some(datagram) = datagrams.recv().await {
                let size = socket
                    .send(&datagram)
                    .await
                    .map_err(|error| Fault::from(error).of(format!("cannot send to {}", url.authority)))?;
                if let sent @ 1.. =
                    std::mem::replace(&mut in_flight, size.saturating_sub(RTP_HEADER_BYTES * usize::from(is_rtp)))
                {
                    link.progress.add_bytes(sent);
                    link.progress.delivered();
                }
            }
            Ok(())
        };
        tokio::try_join!(muxer.feed(&mut frames, |_| false), send)?;
    }
    Ok(())
}
