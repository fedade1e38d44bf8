//! Publishing to an RTSP server, over TCP.

use super::connection::{Connection, Opening};
use super::message::pair;
use super::packers::Packers;
use super::sdp;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::output::{Frames, Link};
use crate::stream::{Address, Target, UrlParts};

pub async fn write(target: &Target, url: UrlParts<'_>, link: &Link, context: &Context) -> Result<(), Fault> {
    let path = match &target.key {
        Some(key) => format!("{}/{}", url.rest.trim_end_matches('/'), key.expose()),
        None => url.rest.to_owned(),
    };
    let address = Address::new(&format!("{}://{}/{}", url.scheme, url.authority, path.trim_start_matches('/')));
    let mut frames = Frames::new(link);
    // A format that the description does not cover takes a new session.
    while let Some(origin_ms) = frames.start_afresh().await {
        let mut packers = Packers::start(&frames, origin_ms).await?;
        let opening = packers.pack_opening(&mut frames).await?;
        let session = async {
            let mut connection = announce(&mut packers, address.clone(), url, context).await?;
            link.progress.begin_opening();
            let mut bytes = Vec::new();
            opening.into_iter().for_each(|packed| packers.put(packed, &mut bytes));
            send(&mut connection, &mut packers, &mut frames, bytes).await
        };
        session.await.map_err(|fault| fault.of("RTSP"))?;
    }
    Ok(())
}

async fn announce(
    packers: &mut Packers,
    address: Address,
    url: UrlParts<'_>,
    context: &Context,
) -> Result<Connection, Fault> {
    let body = packers.describe();
    let opening = Opening {
        method: "ANNOUNCE",
        headers: &[("Content-Type", "application/sdp")],
        body: &body,
        uses_datagrams: false,
    };
    let (mut connection, _) = Connection::open(&context.network(), address, url.login(), opening).await?;
    let url = connection.url.clone();
    for (number, packer) in packers.list.iter_mut().enumerate() {
        let [rtp, rtcp] = packer.channels;
        let transport = format!("RTP/AVP/TCP;unicast;interleaved={rtp}-{rtcp};mode=record");
        let track_url = sdp::control_url(&url, Some(&sdp::track_name(number)));
        let reply = connection.request("SETUP", &track_url, &[("Transport", &transport)]).await?;
        if let Some(granted) = reply.header("Transport").and_then(|granted| pair(granted, "interleaved")) {
            packer.channels = granted.map(|channel| channel as u8);
        }
    }
    connection.request("RECORD", &url, &[("Range", "npt=0.000-")]).await?;
    Ok(connection)
}

/// Sends `bytes`, and then frames until the link closes or one needs a new session.
async fn send(
    connection: &mut Connection,
    packers: &mut Packers,
    frames: &mut Frames<'_>,
    mut bytes: Vec<u8>,
) -> Result<(), Fault> {
    loop {
        if !bytes.is_empty() {
            connection.write(&bytes).await?;
            frames.link.progress.add_bytes(bytes.len());
            frames.link.progress.delivered();
            bytes.clear();
        }
        connection.keep_alive().await?;
        let fits = tokio::select! {
            biased;
            // Receiver reports are of no use, but reading shows when the server has gone.
            packet = connection.packet() => {
                packet?;
                continue;
            }
            next = frames.peek() => next.is_some_and(|next| packers.takes(next)),
        };
        let Some(frame) = fits.then(|| frames.advance()).flatten() else { return Ok(()) };
        packers.pack(&frame)?.into_iter().for_each(|packed| packers.put(packed, &mut bytes));
    }
}
