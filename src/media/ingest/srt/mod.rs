//! Encoders that call over SRT, all at one shared port.

mod door;
mod handshake;

use std::os::fd::OwnedFd;
use std::time::Instant;

use tokio::net::UdpSocket;

pub(crate) use door::greet_callers;

use super::udp::{MAX_DATAGRAM_BYTES, rounds};
use super::{Ingest, SILENCE_DEADLINE, log_peer};
use crate::media::fault::Fault;
use crate::media::protocols::srt::receiver::Receiver;
use crate::media::protocols::srt::wire::Farewell;
use crate::secret::Secret;
use crate::stream::status::IngestProtocol;
use handshake::{Call, Stage, stage_of};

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
    let (connection, answer) = call.accept(passphrase.as_ref(), Instant::now())?;
    let (mut session, mut owes_answer) = (Receiver::new(connection), true);
    let (_farewell, mut datagram, mut rounds) =
        (Farewell(&socket, session.farewell()), vec![0; MAX_DATAGRAM_BYTES], rounds());
    let forward = async {
        loop {
            // An error here only says that an earlier datagram was not delivered, and the caller may well be back.
            if std::mem::take(&mut owes_answer) {
                let _ = socket.send(&answer).await;
            }
            while let Some(reply) = session.next_reply(Instant::now()) {
                let _ = socket.send(&reply).await;
            }
            tokio::select! {
                received = socket.recv_from(&mut datagram) => {
                    if let Ok((size, from)) = received
                        && from == peer
                    {
                        // It asks until it has heard the answer.
                        let asks = matches!(stage_of(&datagram[..size]), Some(Stage::Conclusion { .. }));
                        owes_answer = asks && !session.has_had_data();
                        session.take(&datagram[..size], Instant::now());
                    }
                }
                _ = rounds.tick() => {
                    session.tick(Instant::now());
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
