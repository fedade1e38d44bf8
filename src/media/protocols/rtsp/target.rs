//! Publishing to an RTSP server, over TCP.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use gst::prelude::*;

use super::{SINK, connect};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::output::{Frames, Link, Muxer, STALL_DEADLINE};
use crate::stream::codec::Container;
use crate::stream::{Target, UrlParts};

/// The sink takes this many buffers of a track before its session is set up, whether or not that succeeds.
const UNPROVEN_BUFFERS: usize = 1;
/// Some servers line the tracks up by when each first arrives, so what queued up during the set-up must not
/// overtake the other track's first frame.
const FIRST_FRAMES_LEAD: Duration = Duration::from_millis(200);

pub async fn write(target: &Target, url: UrlParts<'_>, link: &Link, context: &Context) -> Result<(), Fault> {
    let path = match &target.key {
        Some(key) => format!("{}/{}", url.rest.trim_end_matches('/'), key.expose()),
        None => url.rest.to_owned(),
    };
    let mut frames = Frames::new(link);
    while let Some(origin_ms) = frames.start_afresh().await {
        let sink = connect(&SINK, (&url, path.trim_start_matches('/')), url.login(), "tcp", context).await?;
        let progress = link.progress.clone();
        sink.connect_pad_added(move |_, pad| {
            let (progress, seen) = (progress.clone(), AtomicUsize::new(0));
            pad.add_probe(gst::PadProbeType::BUFFER, move |pad, probe| {
                let recording = pad.parent_element().is_some_and(|sink| sink.current_state() == gst::State::Playing);
                let number = recording.then(|| seen.fetch_add(1, Ordering::Relaxed));
                if number == Some(UNPROVEN_BUFFERS) {
                    std::thread::sleep(FIRST_FRAMES_LEAD);
                }
                if number >= Some(UNPROVEN_BUFFERS) {
                    progress.add_bytes(probe.buffer().map_or(0, |buffer| buffer.size()));
                    progress.delivered();
                }
                gst::PadProbeReturn::Ok
            });
        });
        let muxer = Muxer::start(Container::Rtp, vec![sink], &frames, origin_ms).await?;
        let unanswered = async {
            tokio::time::sleep(STALL_DEADLINE).await;
            if link.progress.last_delivery().is_some() {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            fed = muxer.feed(&mut frames, |_| false) => fed.map_err(|fault| fault.of("RTSP"))?,
            () = unanswered => return Err("RTSP: the server did not take the stream within 10 s".into()),
        }
    }
    Ok(())
}
