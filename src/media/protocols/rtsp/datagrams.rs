//! A track's two UDP ports, and putting its packets back in order.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use super::rtp::{EMPTY_PACKET, EMPTY_REPORT, Packet};
use crate::media::fault::Fault;

const TRIES_FOR_A_PAIR: usize = 50;
/// Enough for a large keyframe, which comes in one burst. The kernel may allow less.
const RECEIVE_BUFFER_BYTES: usize = 2 << 20;
pub const MAX_DATAGRAM_BYTES: usize = 64 << 10;
/// How long, and behind how many others, a missing packet is waited for.
const REORDER_MS: i64 = 200;
const MAX_HELD_PACKETS: usize = 512;

/// For RTP and RTCP. Only the server's own address is listened to, or sent anything, whatever it names as its source.
pub struct Ports {
    sockets: [UdpSocket; 2],
    server: IpAddr,
}

impl Ports {
    /// An even port and the next, on the address that leads to the server.
    pub async fn open(server: SocketAddr) -> Result<Self, Fault> {
        let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let route = UdpSocket::bind((any, 0)).await?;
        route.connect(server).await?;
        let local = route.local_addr()?.ip();
        for _ in 0..TRIES_FOR_A_PAIR {
            let first = UdpSocket::bind((local, 0)).await?;
            let port = first.local_addr()?.port();
            if let Ok(second) = UdpSocket::bind((local, port ^ 1)).await {
                let sockets = if port % 2 == 0 { [first, second] } else { [second, first] };
                let _ = socket2::SockRef::from(&sockets[0]).set_recv_buffer_size(RECEIVE_BUFFER_BYTES);
                return Ok(Self { sockets, server: server.ip() });
            }
        }
        Err(Fault::shortage("no pair of UDP ports is free"))
    }

    pub fn transport(&self) -> Result<String, Fault> {
        let port = self.sockets[0].local_addr()?.port();
        Ok(format!("RTP/AVP;unicast;client_port={port}-{}", port + 1))
    }

    /// Lets the server's packets through a NAT or a firewall on our side.
    pub async fn knock(&self, [rtp, rtcp]: [u16; 2]) {
        let _ = self.sockets[0].send_to(&EMPTY_PACKET, (self.server, rtp)).await;
        let _ = self.sockets[1].send_to(&EMPTY_REPORT, (self.server, rtcp)).await;
    }

    /// A datagram, and whether it is RTCP.
    pub fn poll(&self, context: &mut Context, scratch: &mut [u8]) -> Poll<std::io::Result<(bool, Bytes)>> {
        for (socket, is_report) in [(&self.sockets[1], true), (&self.sockets[0], false)] {
            let mut buffer = ReadBuf::new(scratch);
            while let Poll::Ready(sender) = socket.poll_recv_from(context, &mut buffer)? {
                if sender.ip() == self.server {
                    return Poll::Ready(Ok((is_report, Bytes::copy_from_slice(buffer.filled()))));
                }
                buffer.clear();
            }
        }
        Poll::Pending
    }
}

#[derive(Default)]
pub struct Reorder {
    expected: Option<u16>,
    /// In order, each with the time of its arrival.
    held: VecDeque<(Packet, i64)>,
    pub has_lost_any: bool,
}

impl Reorder {
    pub fn push(&mut self, packet: Packet, now_ms: i64) {
        let expected = *self.expected.get_or_insert(packet.sequence());
        let place = |packet: &Packet| packet.sequence().wrapping_sub(expected);
        // One from further back shows that the sender has started its numbers again.
        let is_late = usize::from(expected.wrapping_sub(packet.sequence()).wrapping_sub(1)) < MAX_HELD_PACKETS;
        if let (false, Err(at)) = (is_late, self.held.binary_search_by_key(&place(&packet), |(held, _)| place(held))) {
            self.held.insert(at, (packet, now_ms));
        }
    }

    pub fn pop(&mut self, now_ms: i64) -> Option<Packet> {
        let (first, since_ms) = self.held.front()?;
        if Some(first.sequence()) != self.expected {
            if now_ms - since_ms < REORDER_MS && self.held.len() < MAX_HELD_PACKETS {
                return None;
            }
            self.has_lost_any = true;
        }
        self.expected = Some(first.sequence().wrapping_add(1));
        self.held.pop_front().map(|(packet, _)| packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_leave_in_order_once_and_a_lost_one_is_given_up() {
        let (mut order, mut left) = (Reorder::default(), Vec::new());
        let arrivals = [(65_534, 0), (0, 1), (65_535, 2), (0, 3), (2, 4), (3, 5), (3, 6), (4, 300), (1, 301)];
        for (sequence, now_ms) in arrivals.into_iter().chain([(40_000_u16, 400), (40_001, 700)]) {
            assert_eq!(order.has_lost_any, now_ms > 300);
            order.push(Packet([&[0x80, 96], &sequence.to_be_bytes()[..], &[0; 8]].concat().into()), now_ms);
            left.extend(std::iter::from_fn(|| order.pop(now_ms)).map(|packet| packet.sequence()));
        }
        assert_eq!(left, [65_534, 65_535, 0, 2, 3, 4, 40_000, 40_001]);
    }
}
