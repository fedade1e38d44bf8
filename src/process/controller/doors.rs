//! The ports at which encoders and WebRTC peers are greeted.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::Context;
use futures_util::FutureExt;
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::media::ingest::{Gate, greet_encoders, srt};
use crate::media::webrtc::hear_knocks;
use crate::net::Decrypt;
use crate::node::Node;
use crate::process::setup::Port;

/// Each ends once `closing` is cancelled and its greetings have been dealt with.
pub fn open(
    node: &Arc<Node>,
    sockets: Vec<(Port, OwnedFd)>,
    decrypt: Option<&Decrypt>,
    closing: &CancellationToken,
) -> anyhow::Result<JoinSet<()>> {
    let (asked, mut doors) = (node.clone(), JoinSet::new());
    let gate: Arc<Gate> = Arc::new(move |key, proof| {
        let node = asked.clone();
        async move { node.publishers().let_in(&key, proof).await }.boxed()
    });
    let config = &node.config;
    let wanted = [config.ingest_listen, config.ingest_tls_listen, config.srt_listen, config.webrtc_listen];
    if sockets.len() < wanted.iter().flatten().count() {
        tracing::warn!("the release that was reloaded does not know all of the ingest ports; reload once more");
    }
    for (port, socket) in sockets {
        if port == Port::WebRtc {
            let (socket, node, closing) = (UdpSocket::from_std(socket.into())?, node.clone(), closing.clone());
            node.webrtc().note_port(socket.local_addr()?);
            tracing::info!("WebRTC's media arrives at udp://{}; encoders publish to /whip", socket.local_addr()?);
            doors.spawn(async move {
                let sessions = node.webrtc();
                hear_knocks(socket, |session| sessions.password_of(session), |knock| sessions.pass_on(knock), closing)
                    .await;
            });
            continue;
        }
        if port == Port::Srt {
            let socket = UdpSocket::from_std(socket.into())?;
            tracing::info!("encoders publish to srt://{}?streamid=KEY", socket.local_addr()?);
            doors.spawn(srt::greet_callers(socket, gate.clone(), closing.clone()));
            continue;
        }
        let (scheme, decrypt) = match port {
            Port::Rtmps => ("rtmps", Some(decrypt.context("RTMPS has no certificate")?.clone())),
            _ => ("rtmp", None),
        };
        let listener = TcpListener::from_std(socket.into())?;
        tracing::info!("encoders publish to {scheme}://{}/live/KEY", listener.local_addr()?);
        doors.spawn(greet_encoders(listener, decrypt, gate.clone(), closing.clone()));
    }
    Ok(doors)
}
