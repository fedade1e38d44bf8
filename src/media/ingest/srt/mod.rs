//! Encoders that call over SRT, all at one shared port.

mod door;
mod handshake;
mod session;

use std::os::fd::OwnedFd;
use std::time::Instant;

use tokio::net::UdpSocket;

pub(crate) use door::greet_callers;

use super::udp::{MAX_DATAGRAM_BYTES, rounds};
use super::{Ingest, SILENCE_DEADLINE, log_peer};
use crate::media::fault::Fault;
use crate::secret::Secret;
use crate::stream::status::IngestProtocol;
use handshake::Call;
use session::Session;

/// Tells the encoder at once that the connection has ended, however it does.
struct Farewell<'a>(&'a UdpSocket, Vec<u8>);

impl Drop for Farewell<'_> {
    fn drop(&mut self) {
        let _ = socket2::SockRef::from(self.0).send(&self.1);
    }
}

pub(super) async fn receive(
    ingest: &Ingest,
    socket: OwnedFd,
    handshake: &[u8],
    passphrase: Option<Secret>,
) -> Result<(), Fault> {
    let socket = UdpSocket::from_std(socket.into())?;
    let peer = socket.peer_addr()?;
    log_peer(peer);
    let call = Call::read(handshake, peer)?;
    let registration = match ingest.register_over(IngestProtocol::Srt, &call.key()?) {
        Ok(registration) => registration,
        Err(why) => return socket.send(&call.refusal(why)).await.map_err(Fault::from).and(Err(why.into())),
    };
    let mut session = Session::accept(&call, passphrase.as_ref(), Instant::now())?;
    let (_farewell, mut datagram, mut rounds) =
        (Farewell(&socket, session.farewell()), vec![0; MAX_DATAGRAM_BYTES], rounds());
    let forward = async {
        loop {
            // An error here only says that an earlier datagram was not delivered, and the caller may well be back.
            while let Some(reply) = session.next_reply(Instant::now()) {
                let _ = socket.send(&reply).await;
            }
            tokio::select! {
                received = socket.recv_from(&mut datagram) => {
                    if let Ok((size, from)) = received
                        && from == peer
                    {
                        session.take(&datagram[..size], Instant::now());
                    }
                }
                _ = rounds.tick() => {
                    registration.forward_bytes(session.release(Instant::now()).into());
                    registration.describe(session.link());
                    if let Some(ending) = session.ending() {
                        return ending;
                    }
                    if registration.silence() > SILENCE_DEADLINE {
                        return Err("it sent no media".into());
                    }
                }
            }
        }
    };
    registration.receive(forward).await
}
