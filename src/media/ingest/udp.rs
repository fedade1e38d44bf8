//! MPEG-TS that an encoder sends to a port or a multicast group, bare or in RTP.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::{Interval, MissedTickBehavior};

use super::{Ingest, REPLACEABLE_AFTER, log_peer};
use crate::media::fault::Fault;
use crate::media::shared_port::BUFFER_BYTES;
use crate::secret::Secret;
use crate::stream::UdpInput;
use crate::stream::status::IngestProtocol;

pub(super) const MAX_DATAGRAM_BYTES: usize = 1 << 16;
/// UDP has no goodbye, so silence is the only end.
const SILENCE_DEADLINE: Duration = Duration::from_secs(10);
const PACKET_BYTES: usize = 188;
const SYNC_BYTE: u8 = 0x47;

/// Fails while any other socket has the port, such as a worker's that is receiving from it.
pub fn listen(address: IpAddr, input: UdpInput) -> io::Result<UdpSocket> {
    let socket = std::net::UdpSocket::bind((input.group.map_or(address, IpAddr::V4), input.port))?;
    if let Some(group) = input.group {
        let interface = if let IpAddr::V4(own) = address { own } else { Ipv4Addr::UNSPECIFIED };
        socket.join_multicast_v4(&group, &interface)?;
    }
    socket2::SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES)?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

/// Waits for the first datagram of a transport stream from an allowed sender, and leaves that unread.
pub async fn first_sender(socket: &UdpSocket, input: UdpInput) -> io::Result<SocketAddr> {
    let mut datagram = vec![0; MAX_DATAGRAM_BYTES];
    loop {
        let (size, sender) = socket.peek_from(&mut datagram).await?;
        let is_allowed = input.sender.is_none_or(|allowed| allowed == sender.ip().to_canonical());
        if is_allowed && payload(&datagram[..size]).first() == Some(&SYNC_BYTE) {
            return Ok(sender);
        }
        socket.recv_from(&mut datagram).await?;
    }
}

pub(super) async fn receive(ingest: &Ingest, socket: OwnedFd, key: &Secret, sender: SocketAddr) -> Result<(), Fault> {
    log_peer(sender);
    let (socket, registration) = (UdpSocket::from_std(socket.into())?, ingest.register_over(IngestProtocol::Udp, key)?);
    let (mut datagram, mut gathered, mut rounds) = (vec![0; MAX_DATAGRAM_BYTES], Vec::new(), rounds());
    let forward = async {
        loop {
            tokio::select! {
                received = socket.recv_from(&mut datagram) => match received? {
                    (size, from) if from == sender => gathered.extend_from_slice(payload(&datagram[..size])),
                    _ if registration.silence() >= REPLACEABLE_AFTER => return Err("another sender took its place".into()),
                    _ => {}
                },
                _ = rounds.tick() => {
                    registration.forward_bytes(std::mem::take(&mut gathered).into());
                    if registration.silence() >= SILENCE_DEADLINE {
                        return Err("it stopped sending".into());
                    }
                }
            }
        }
    };
    registration.receive(forward).await
}

/// Datagrams are passed on together, since each alone would cost more than its bytes do.
pub(super) fn rounds() -> Interval {
    let mut rounds = tokio::time::interval(Duration::from_millis(10));
    rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    rounds
}

/// Without an RTP header. ffmpeg cuts a bare stream anywhere, so only what has exactly that shape counts as RTP.
fn payload(datagram: &[u8]) -> &[u8] {
    let after_header = || {
        let [first @ 0x80..=0x9f, ..] = *datagram else { return None };
        let mut rest = datagram.get(12 + 4 * usize::from(first & 0x0f)..)?;
        if first & 0x10 != 0 {
            rest = rest.get(4 + 4 * usize::from(u16::from_be_bytes([*rest.get(2)?, *rest.get(3)?]))..)?;
        }
        (rest.first() == Some(&SYNC_BYTE) && rest.len() % PACKET_BYTES == 0).then_some(rest)
    };
    after_header().unwrap_or(datagram)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_rtp_header_is_taken_off() {
        let packet = [SYNC_BYTE; PACKET_BYTES];
        let with_extension = [&[0x91; 16][..], &[0, 0, 0, 1, 9, 9, 9, 9]].concat();
        for header in [&[][..], &[0x80; 12], &with_extension] {
            assert_eq!(payload(&[header, &packet].concat()), packet);
        }
        for cut_anywhere in [[&[0x80; 12][..], &packet[..100]].concat(), vec![0x9f], Vec::new()] {
            assert_eq!(payload(&cut_anywhere), cut_anywhere);
        }
    }
}
