//! MPEG-TS over SRT, RTP or plain UDP.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use gst::prelude::*;
use tokio::net::UdpSocket;

use super::Link;
use super::mux::{Frames, Muxer, byte_sink, ts_muxer};
use crate::media::gstreamer::{element, srt_element, srt_fault};
use crate::media::{Fault, blocking};
use crate::net::Network;
use crate::stream::{Scheme, Target, UrlParts};

const RTP_HEADER_BYTES: usize = 12;
const SRT_LINGER: Duration = Duration::from_millis(500);

pub async fn to_srt(target: &Target, url: &UrlParts<'_>, link: &Link, network: &Network) -> Result<(), Fault> {
    let mut frames = Frames::new(link);
    while let Some(origin_ms) = frames.start_afresh().await {
        let sink = srt_element("srtsink", url, [&target.key, &target.passphrase], network).await?;
        let (progress, in_flight) = (link.progress.clone(), Arc::new(AtomicUsize::new(0)));
        let last_buffer = in_flight.clone();
        // The sink holds each buffer until it is connected and has sent it, so the next one proves the last.
        sink.static_pad("sink").ok_or("no sink pad")?.add_probe(
            gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
            move |_, probe| {
                let size = probe.buffer().map_or_else(
                    || probe.buffer_list().map_or(0, |list| list.calculate_size()),
                    |buffer| buffer.size(),
                );
                if let sent @ 1.. = in_flight.swap(size, Ordering::Relaxed) {
                    progress.add_bytes(sent);
                    progress.delivered();
                }
                gst::PadProbeReturn::Ok
            },
        );
        let latency = Duration::from_millis(sink.property::<i32>("latency").unsigned_abs().into());
        let send = async {
            let muxer = Muxer::start(vec![ts_muxer().await?, sink], &frames, origin_ms, true).await?;
            muxer.feed(&mut frames, |_| false).await?;
            link.progress.add_bytes(last_buffer.load(Ordering::Relaxed));
            // A receiver drops what it has not yet played out when the connection closes.
            tokio::time::sleep(latency + SRT_LINGER).await;
            Ok(())
        };
        send.await.map_err(|fault| srt_fault(fault, link.progress.last_delivery().is_some()))?;
    }
    Ok(())
}

pub async fn to_udp(url: &UrlParts<'_>, link: &Link, network: &Network) -> Result<(), Fault> {
    let address = network.resolve(url.host, url.port).await?;
    let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
    // Connected, so that "port unreachable" comes back as an error instead of billed bytes.
    socket.connect(address).await?;
    let is_rtp = url.scheme == Scheme::Rtp;
    let mut frames = Frames::new(link);
    while let Some(origin_ms) = frames.start_afresh().await {
        let (sink, mut datagrams) = byte_sink();
        let payloader = if is_rtp { Some(blocking(|| element("rtpmp2tpay")).await?) } else { None };
        let line = [ts_muxer().await?].into_iter().chain(payloader).chain([sink]).collect();
        let muxer = Muxer::start(line, &frames, origin_ms, true).await?;
        let send = async {
            let mut in_flight = 0;
            while let Some(datagram) = datagrams.recv().await {
                let size = socket
                    .send(&datagram)
                    .await
                    .map_err(|error| format!("cannot send to {}: {error}", url.authority))?;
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
