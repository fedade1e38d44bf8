//! Calling a listener and receiving from it, with no thread of its own.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use srt_protocol::options::{KeySize, PacketSize};
use srt_protocol::packet::{
    ControlTypes, CoreRejectReason, Packet, RejectReason, SeqNumber, ShakeType, SocketId, SrtShakeFlags,
};
use srt_protocol::protocol::pending_connection::ConnectionResult;
use srt_protocol::protocol::pending_connection::connect::Connect;
use srt_protocol::settings::{ConnInitSettings, KeySettings};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot};
use tokio::time::MissedTickBehavior;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::Options;
use super::fec::Fec;
use super::receiver::Receiver;
use super::wire::{Farewell, bytes_of, handshake_in, is_handshake, packet, read_handshake, state_abilities};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::shared_port::BUFFER_BYTES;
use crate::media::source::Body;
use crate::media::work::{guarded, within};
use crate::net::rounds::{Batching, STEP, next_multiple};
use crate::net::udp_to;

/// That of GStreamer's elements.
const USUAL_LATENCY_MS: u16 = 125;
const CONNECT_DEADLINE: Duration = Duration::from_secs(3);
const REPEAT_INTERVAL: Duration = Duration::from_millis(250);
/// SRT's packets fit an Ethernet frame.
const MAX_DATAGRAM_BYTES: usize = 1500;
const MAX_STREAM_ID_BYTES: usize = 512;
const QUEUED_CHUNKS: usize = 4;

/// `None` if the listener needs what the library lacks: a version before 1.3, or file mode.
pub async fn call(peer: SocketAddr, options: &Options, context: &Context) -> Result<Option<Body>, Fault> {
    let (caller, batching) = (caller_of(peer, options)?, context.batching.clone());
    let ((tell, told), (sender, chunks)) = (oneshot::channel(), mpsc::channel(QUEUED_CHUNKS));
    let work = async move {
        let converse = async {
            let socket = udp_to(peer).await?;
            socket2::SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES)?;
            let receiver = within(CONNECT_DEADLINE, "no answer", greet(caller, &socket)).await?;
            let _ = tell.send(receiver.is_some());
            let Some(receiver) = receiver else { return Ok(()) };
            receive(receiver, &socket, &sender, batching).await
        };
        if let Err(fault) = guarded(converse).await {
            let _ = sender.send(Err(fault)).await;
        }
    };
    // A burst of datagrams is lost unless it is read at once, so they wait for no step.
    let task = AbortOnDropHandle::new(context.shared.unpaced.spawn(work.in_current_span()));
    // After a failure, the body gives its cause.
    Ok(told.await.unwrap_or(true).then(|| Body::of_channel(chunks, task)))
}

fn caller_of(peer: SocketAddr, options: &Options) -> Result<Connect, Fault> {
    let latency = Duration::from_millis(options.latency_ms.unwrap_or(USUAL_LATENCY_MS).into());
    let mut settings = ConnInitSettings { recv_latency: latency, send_latency: latency, ..Default::default() };
    // The handshake states this as the size of a whole datagram, and a listener cuts its messages to fit.
    settings.max_packet_size = PacketSize(MAX_DATAGRAM_BYTES as u64);
    // A higher bit marks a group of connections.
    settings.local_sockid = SocketId(settings.local_sockid.0 >> 2 | 1);
    if let Some(passphrase) = options.passphrase.clone() {
        let passphrase = passphrase.try_into().map_err(|_| Fault::fatal("an SRT passphrase has 10 to 79 bytes"))?;
        let key_size = KeySize::try_from(options.key_bytes.filter(|bytes| *bytes > 0).unwrap_or(16));
        let key_size = key_size.map_err(|_| Fault::fatal("bad SRT option pbkeylen"))?;
        settings.key_settings = Some(KeySettings { key_size, passphrase });
    }
    if options.stream_id.as_ref().is_some_and(|id| id.len() > MAX_STREAM_ID_BYTES) {
        return Err(Fault::fatal(format!("an SRT stream id has at most {MAX_STREAM_ID_BYTES} bytes")));
    }
    let first = SeqNumber::new_truncate(ConnInitSettings::default().local_sockid.0);
    Ok(Connect::new(peer, peer.ip(), settings, options.stream_id.clone(), first))
}

async fn greet(mut caller: Connect, socket: &UdpSocket) -> Result<Option<Receiver>, Fault> {
    let mut fec = None;
    let (mut datagram, mut repeats) = ([0; MAX_DATAGRAM_BYTES], tokio::time::interval(REPEAT_INTERVAL));
    loop {
        // An error only says that nothing listens yet.
        let step = tokio::select! {
            _ = repeats.tick() => caller.handle_tick(Instant::now()),
            received = socket.recv(&mut datagram) => {
                let Some(heard) = received.ok().map(|size| &datagram[..size]).filter(|heard| is_handshake(heard)) else {
                    continue;
                };
                let Ok((shake, others)) = read_handshake(heard) else { return Ok(None) };
                if let ShakeType::Rejection(reason) = shake.shake_type {
                    return refusal(reason).map_or(Ok(None), Err);
                }
                fec = others.packet_filter().as_deref().map(Fec::of);
                let heard = packet(SocketId(0), ControlTypes::Handshake(shake));
                caller.handle_packet(Ok((heard, socket.peer_addr()?)), Instant::now())
            }
        };
        match step {
            ConnectionResult::SendPacket((request, _)) => _ = socket.send(&with_abilities(request)).await,
            ConnectionResult::Connected(_, connection) => return Ok(Some(Receiver::new(connection).with_fec(fec))),
            ConnectionResult::NoAction => {}
            _ => return Ok(None),
        }
    }
}

fn with_abilities(request: Packet) -> Vec<u8> {
    let Some(mut shake) = handshake_in(request) else { return Vec::new() };
    // With this flag, a listener says if it has a packet filter.
    state_abilities(&mut shake, SrtShakeFlags::PACKET_FILTER);
    bytes_of(&packet(SocketId(0), ControlTypes::Handshake(shake)))
}

/// `None` if it may take another implementation's call.
fn refusal(reason: RejectReason) -> Option<Fault> {
    use CoreRejectReason::{BadSecret, Congestion, Filter, MessageApi, Rogue, Unsecure, Version};
    let why = match reason {
        RejectReason::Core(Version | Rogue | MessageApi | Congestion | Filter) => return None,
        RejectReason::Core(BadSecret) => "the passphrase is wrong".to_owned(),
        RejectReason::Core(Unsecure) => "only one side has a passphrase".to_owned(),
        other => format!("its code is {}", i32::from(other)),
    };
    Some(Fault::new(format!("the listener refused the call: {why}")))
}

async fn receive(
    mut receiver: Receiver,
    socket: &UdpSocket,
    chunks: &mpsc::Sender<Result<Bytes, Fault>>,
    batching: Batching,
) -> Result<(), Fault> {
    let (_farewell, mut datagram) = (Farewell(socket, receiver.farewell()), [0; MAX_DATAGRAM_BYTES]);
    // All of a thread's connections tick together.
    let mut release_at = next_multiple(STEP, tokio::time::Instant::now());
    let mut ticks = tokio::time::interval_at(release_at, STEP);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        // An error here only says that an earlier datagram was not delivered.
        while let Some(reply) = receiver.next_reply(Instant::now()) {
            let _ = socket.send(&reply).await;
        }
        tokio::select! {
            received = socket.recv(&mut datagram) => {
                if let Ok(size) = received {
                    receiver.take(&datagram[..size], Instant::now());
                }
            }
            _ = ticks.tick() => {
                let now = Instant::now();
                receiver.tick(now);
                if let Some(ending) = receiver.ending() {
                    let _ = chunks.send(Ok(receiver.release(now).into())).await;
                    return ending.and(Err("the stream ended".into()));
                }
                // While the reader has no room, the listener is told that we have less and less.
                if release_at <= now.into() && let Ok(room) = chunks.try_reserve() {
                    release_at = batching.time_for(now.into());
                    let due = receiver.release(now);
                    if !due.is_empty() {
                        room.send(Ok(due.into()));
                    }
                }
            }
        }
    }
}
