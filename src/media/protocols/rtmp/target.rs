//! Publishing over RTMP and RTMPS.

use std::time::Duration;

use super::client::{Client, Endpoint};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::formats::amf::Amf;
use crate::media::formats::flv::{Packer, SCRIPT};
use crate::media::lazy_poll::LazyPoll;
use crate::media::output::Link;
use crate::secret::Secret;
use crate::stream::{H265Signal, Target, UrlParts};

const GOODBYE_PATIENCE: Duration = Duration::from_secs(2);

pub async fn write(target: &Target, url: UrlParts<'_>, link: &Link, context: &Context) -> Result<(), Fault> {
    let packer = Packer::new(target.h265.unwrap_or(H265Signal::Enhanced), link.stream.origin_ms)
        .with_extra_codecs(target.extra_codecs.clone());
    packer.check(&link.stream.formats)?;
    let network = context.network();
    let stream_name = target.key.as_ref().map_or("", Secret::expose);
    let app = if url.rest.contains('?') { url.rest } else { url.rest.trim_end_matches('/') };
    let endpoint = Endpoint { url, app, stream_name, login: url.login(), extra_codecs: &target.extra_codecs };
    let Some(client) = link.stop.run_until_cancelled(Client::publish(&network, &endpoint, &link.progress)).await else {
        return Ok(());
    };
    let mut client = client?;
    let (lazy, mut stopped) = (LazyPoll::new().await, std::pin::pin!(link.stop.cancelled()));
    tokio::select! {
        biased;
        () = lazy.next(|context| stopped.as_mut().poll(context)) => {}
        sent = send(&mut client, packer, link) => sent?,
    }
    client.unpublish(stream_name, GOODBYE_PATIENCE).await;
    Ok(())
}

async fn send(client: &mut Client, mut packer: Packer, link: &Link) -> Result<(), Fault> {
    let stream = client.stream;
    client.connection.queue(
        (SCRIPT, stream),
        0,
        [&Amf::encode(&["@setDataFrame".into()]), &packer.metadata(&link.stream.formats)],
    );
    packer.write_headers(&link.stream.formats, |kind, time_ms, body| {
        client.connection.queue((kind, stream), time_ms, body)
    })?;
    client.connection.flush().await?;
    let mut batch = Vec::new();
    loop {
        tokio::select! {
            biased;
            fault = client.failure() => return Err(fault),
            open = link.stream.queue.take(&mut batch) => if !open { return Ok(()) },
        }
        for frame in batch.drain(..) {
            packer.write(&frame, |kind, time_ms, body| client.connection.queue((kind, stream), time_ms, body))?;
        }
        client.connection.flush().await?;
        link.progress.delivered();
    }
}
