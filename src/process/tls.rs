//! The process that speaks TLS for a controller's connections, and passes their plain text over Unix sockets.
//!
//! A TLS session cannot move between processes, so this one outlives its controller, until its last connection ends.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::process::{Pid, getppid};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::ALIVE_INTERVAL;
use super::channel;
use crate::net::Certificate;

const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);
/// For a client that takes nothing of what is left for it.
const STALL_DEADLINE: Duration = Duration::from_secs(60);
const CHUNK_BYTES: usize = 32 << 10;

/// The first message. Each later one is empty, and brings a client's socket and the one for its plain text.
#[derive(Serialize, Deserialize)]
pub struct Prepare {
    pub certificate: Certificate,
    pub controller: i32,
    /// It becomes the parent once the controller has gone.
    pub supervisor: i32,
}

pub async fn run(parent: std::os::unix::net::UnixStream) -> anyhow::Result<()> {
    let (sender, mut receiver) = channel::open(parent)?;
    let (Prepare { certificate, controller, supervisor }, _) = receiver.receive().await?;
    let (acceptor, connections) = (certificate.acceptor()?, TaskTracker::new());
    let serve = async {
        while let Ok(((), sockets)) = receiver.receive().await {
            if let Ok([client, plain]) = <[OwnedFd; 2]>::try_from(sockets) {
                connections.spawn(carry(acceptor.clone(), client, plain));
            }
        }
        connections.close();
        connections.wait().await;
    };
    let outlive_the_service = async {
        while [controller, supervisor].contains(&Pid::as_raw(getppid())) {
            sender.send_if_room(&());
            tokio::time::sleep(ALIVE_INTERVAL).await;
        }
    };
    tokio::select! {
        () = serve => Ok(()),
        () = outlive_the_service => Ok(()),
    }
}

async fn carry(acceptor: TlsAcceptor, client: OwnedFd, plain: OwnedFd) -> io::Result<()> {
    let (client, mut plain) =
        (crate::net::tuned(TcpStream::from_std(client.into())?), UnixStream::from_std(plain.into())?);
    socket2::SockRef::from(&client).set_tcp_user_timeout(Some(STALL_DEADLINE))?;
    let client = tokio::time::timeout(HANDSHAKE_DEADLINE, acceptor.accept(client)).await??;
    let ((mut from_client, mut to_client), (mut from_service, mut to_service)) =
        (tokio::io::split(client), plain.split());
    let inwards = async {
        let _ = tokio::io::copy(&mut from_client, &mut to_service).await;
        let _ = to_service.shutdown().await;
        // The service decides when the connection ends, since it may have more to say.
        std::future::pending().await
    };
    let outwards = async {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        while from_service.read_buf(&mut chunk).await? > 0 {
            to_client.write_all(&chunk).await?;
            to_client.flush().await?;
            chunk.clear();
        }
        to_client.shutdown().await
    };
    tokio::select! {
        ended = outwards => ended,
        never = inwards => never,
    }
}
