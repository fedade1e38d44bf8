//! Answering SRT callers. Nothing is kept for one until it has shown that it can hear us.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use ring::hmac;
use tokio::net::UdpSocket;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::handshake::{Call, Stage, stage_of};
use crate::limits::Descriptors;
use crate::media::fault::Fault;
use crate::media::ingest::{Arrival, Datagrams, Gate, Proof};
use crate::media::shared_port;
use crate::media::work::guarded;

const MAX_HANDSHAKE_BYTES: usize = 1500;

struct Door {
    socket: UdpSocket,
    gate: Arc<Gate>,
    /// Those that wait for an answer. They go on asking meanwhile.
    waiting: Mutex<HashSet<SocketAddr>>,
}

/// Once `closing` is cancelled, it returns when the callers that wait have had their answers.
pub(crate) async fn greet_callers(socket: UdpSocket, gate: Arc<Gate>, closing: CancellationToken) {
    let (door, under_way) = (Arc::new(Door { socket, gate, waiting: Mutex::default() }), TaskTracker::new());
    let (cookies, most_waiting) = (Cookies::new(), Descriptors::of_process().ingest_greetings);
    let mut room = [0; MAX_HANDSHAKE_BYTES];
    while let Some(received) = closing.run_until_cancelled(door.socket.recv_from(&mut room)).await {
        let Ok((size, peer)) = received else { continue };
        let datagram = &room[..size];
        match stage_of(datagram) {
            Some(Stage::Induction) => {
                if let Ok(call) = Call::read(datagram, peer) {
                    let _ = door.socket.send_to(&call.invitation(cookies.of(peer, 0)), peer).await;
                }
            }
            Some(Stage::Conclusion { cookie }) if [0, 1].into_iter().any(|age| cookies.of(peer, age) == cookie) => {
                let mut waiting = door.waiting.lock();
                if waiting.len() < most_waiting && waiting.insert(peer) {
                    let greet = door.clone().greet(datagram.to_vec(), peer);
                    under_way.spawn(greet.instrument(tracing::error_span!("ingest", %peer)));
                }
            }
            _ => {}
        }
    }
    under_way.close();
    under_way.wait().await;
}

impl Door {
    async fn greet(self: Arc<Self>, handshake: Vec<u8>, peer: SocketAddr) {
        if let Err(fault) = guarded(self.admit(handshake, peer)).await {
            tracing::info!(cause = %fault, "refused an SRT encoder");
        }
        self.waiting.lock().remove(&peer);
    }

    async fn admit(&self, handshake: Vec<u8>, peer: SocketAddr) -> Result<(), Fault> {
        let call = Call::read(&handshake, peer)?;
        let asked = call.clone();
        let proof: Proof = Box::new(move |passphrase| asked.accept(passphrase, std::time::Instant::now()).map(drop));
        match async { (self.gate)(call.key()?, proof).await }.await {
            Ok((send, passphrase)) => {
                let socket = shared_port::socket_for(self.socket.local_addr()?, peer)?;
                send(Arrival::Datagrams(socket.into(), Datagrams::Srt { handshake, passphrase }));
                Ok(())
            }
            Err(why) => {
                self.socket.send_to(&call.refusal(why), peer).await?;
                Err(why.into())
            }
        }
    }
}

struct Cookies {
    key: hmac::Key,
    began: Instant,
}

impl Cookies {
    fn new() -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, &crate::random::bytes::<32>()), began: Instant::now() }
    }

    /// The one that this caller was given so many minutes ago.
    fn of(&self, peer: SocketAddr, age: u64) -> i32 {
        let minute = (self.began.elapsed().as_secs() / 60).wrapping_sub(age);
        let signature = hmac::sign(&self.key, format!("{peer} {minute}").as_bytes());
        signature.as_ref().first_chunk().map_or(0, |start| i32::from_be_bytes(*start))
    }
}
