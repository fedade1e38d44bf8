//! Publishing over RTMP and RTMPS.

use std::time::Duration;

use super::Link;
use crate::media::Fault;
use crate::media::flv::{Packer, SCRIPT};
use crate::media::rtmp::amf::Amf;
use crate::media::rtmp::client::{Client, Endpoint};
use crate::media::seldom::Seldom;
use crate::net::Network;
use crate::secret::Secret;
use crate::stream::{H265Signal, Target, UrlParts};

const GOODBYE_PATIENCE: Duration = Duration::from_secs(2);

pub async fn run(target: &Target, url: UrlParts<'_>, link: &Link, network: &Network) -> Result<(), Fault> {
    let stream_name = target.key.as_ref().map_or("", Secret::expose);
    let app = if url.rest.contains('?') { url.rest } else { url.rest.trim_end_matches('/') };
    let endpoint = Endpoint { url, app, stream_name, login: url.login() };
    let Some(client) = link.stop.run_until_cancelled(Client::publish(network, &endpoint, &link.progress)).await else {
        return Ok(());
    };
    let mut client = client?;
    let packer = Packer::new(target.h265.unwrap_or(H265Signal::Enhanced), link.origin_ms);
    let (seldom, mut stopped) = (Seldom::new().await, std::pin::pin!(link.stop.cancelled()));
    tokio::select! {
        biased;
        () = seldom.next(|context| stopped.as_mut().poll(context)) => {}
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
        [&Amf::encode(&["@setDataFrame".into()]), &packer.metadata(&link.formats)],
    );
    packer.announce(&link.formats, |kind, time_ms, body| client.connection.queue((kind, stream), time_ms, body))?;
    client.connection.flush().await?;
    let mut batch = Vec::new();
    loop {
        tokio::select! {
            biased;
            fault = client.failure() => return Err(fault),
            open = link.queue.take(&mut batch) => if !open { return Ok(()) },
        }
        for frame in batch.drain(..) {
            packer.pack(&frame, |kind, time_ms, body| client.connection.queue((kind, stream), time_ms, body))?;
        }
        client.connection.flush().await?;
        link.progress.delivered();
    }
}
