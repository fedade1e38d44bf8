//! MPEG-TS over SRT, with the service as the caller. GStreamer's elements serve targets, and the sources that our own
//! caller cannot. They get an address that the rule has passed.

mod caller;
mod fec;
pub mod receiver;
pub mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use gst::prelude::*;
use tokio::sync::mpsc;

use super::Protocol;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::gstreamer::{Pipe, Required, app_sink, bytes_of};
use crate::media::output::{Frames, Link, Muxer, ts_muxer};
use crate::media::source::{Body, Reader, read_container};
use crate::media::work::{blocking, spawn};
use crate::secret::Secret;
use crate::stream::codec::Container;
use crate::stream::{LiveSource, Scheme, Target, UrlParts};

pub(super) const PROTOCOL: Protocol = Protocol {
    schemes: &[Scheme::Srt],
    read: Some(|source, url, context| Box::pin(read(source, url, context))),
    write: Some(|target, url, link, context| {
        Box::pin(link.send_in(Container::MpegTs, write(target, url, link, context)))
    }),
    to_read: &[SOURCE],
    to_write: &[SINK],
};

const SOURCE: Required = Required::new("srtsrc", "plugins-bad", Some("SRT sources"));
const SINK: Required = Required::new("srtsink", "plugins-bad", Some("SRT targets"));
const QUEUED_PACKETS: usize = 256;
const LINGER: Duration = Duration::from_millis(500);

async fn read(source: &LiveSource, url: UrlParts<'_>, context: &Context) -> Result<Reader, Fault> {
    let options = Options::of(url, &source.stream_id, &source.passphrase);
    let peer = context.network().resolve(url.host, url.port).await?;
    let mut body = match caller::call(peer, &options, context).await? {
        Some(body) => body,
        None => {
            tracing::info!("the SRT listener is called again with libsrt, which takes more CPU");
            body_of(element_for(&SOURCE, peer, &options).await?)?
        }
    };
    body.peek(1).await.map_err(|fault| explain(fault, false))?;
    read_container(body, 0, source.tracks).await
}

/// The bytes that a source element gives.
fn body_of(source: gst::Element) -> Result<Body, Fault> {
    let ((for_samples, mut packets), (sender, chunks)) = (mpsc::channel(QUEUED_PACKETS), mpsc::channel(1));
    let forward = move |sink: &gst_app::AppSink| {
        let buffer = sink.pull_sample().ok().and_then(|sample| sample.buffer_owned()).ok_or(gst::FlowError::Eos)?;
        let sent = for_samples.blocking_send(bytes_of(buffer));
        sent.map(|()| gst::FlowSuccess::Ok).map_err(|_| gst::FlowError::Flushing)
    };
    let pipe = Pipe::new()?;
    pipe.add_line(&[source, app_sink(forward).upcast()])?;
    pipe.begin_playing();
    // The demuxer's thread wakes once for all the packets of a step.
    let watcher = spawn(async move {
        let mut batch = Vec::new();
        loop {
            let chunk = tokio::select! {
                biased;
                1.. = packets.recv_many(&mut batch, QUEUED_PACKETS) => Ok(batch.concat().into()),
                fault = pipe.failed() => Err(fault),
            };
            let has_failed = chunk.is_err();
            batch.clear();
            if sender.send(chunk).await.is_err() || has_failed {
                return;
            }
        }
    });
    Ok(Body::of_channel(chunks, watcher))
}

async fn write(target: &Target, url: UrlParts<'_>, link: &Link, context: &Context) -> Result<(), Fault> {
    let mut frames = Frames::new(link);
    while let Some(origin_ms) = frames.start_afresh().await {
        let peer = context.network().resolve(url.host, url.port).await?;
        let sink = element_for(&SINK, peer, &Options::of(url, &target.key, &target.passphrase)).await?;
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
            let muxer = Muxer::start(Container::MpegTs, vec![ts_muxer().await?, sink], &frames, origin_ms).await?;
            muxer.feed(&mut frames, |_| false).await?;
            link.progress.add_bytes(last_buffer.load(Ordering::Relaxed));
            // A receiver drops what it has not yet played out when the connection closes.
            tokio::time::sleep(latency + LINGER).await;
            Ok(())
        };
        send.await.map_err(|fault| explain(fault, link.progress.last_delivery().is_some()))?;
    }
    Ok(())
}

struct Options {
    stream_id: Option<String>,
    passphrase: Option<String>,
    latency_ms: Option<u16>,
    key_bytes: Option<u16>,
}

impl Options {
    /// The task's own fields win over the URL's options.
    fn of(url: UrlParts<'_>, stream_id: &Option<Secret>, passphrase: &Option<Secret>) -> Self {
        let text = |name, own: &Option<Secret>| {
            let given = own.as_ref().map(|secret| secret.expose().to_owned()).or_else(|| url.option(name));
            given.map(|text| text.replace('\0', "")).filter(|text| !text.is_empty())
        };
        let [latency_ms, key_bytes] = ["latency", "pbkeylen"].map(|name| url.option(name)?.parse().ok());
        Self {
            stream_id: text("streamid", stream_id),
            passphrase: text("passphrase", passphrase),
            latency_ms,
            key_bytes,
        }
    }
}

async fn element_for(kind: &'static Required, peer: SocketAddr, options: &Options) -> Result<gst::Element, Fault> {
    let uri = format!("srt://{peer}");
    // Left alone, the element reconnects for ever, even with a wrong passphrase.
    let element =
        blocking(move || kind.make(&[("uri", &uri), ("auto-reconnect", &false), ("sync", &false), ("async", &false)]))
            .await?;
    for (property, value) in [("streamid", &options.stream_id), ("passphrase", &options.passphrase)] {
        value.iter().for_each(|value| element.set_property(property, value));
    }
    for (number, value) in [("latency", options.latency_ms), ("pbkeylen", options.key_bytes)] {
        if let Some((spec, value)) = element.find_property(number).zip(value) {
            let value = gst::glib::Value::deserialize_with_pspec(&value.to_string(), &spec);
            element
                .set_property_from_value(number, &value.map_err(|_| Fault::fatal(format!("bad SRT option {number}")))?);
        }
    }
    Ok(element)
}

/// The elements do not say why a connection was refused.
fn explain(fault: Fault, has_carried_media: bool) -> Fault {
    let unsaid = "SRT did not connect; check the address, the passphrase and the stream id";
    fault.of(if has_carried_media { "SRT" } else { unsaid })
}
