//! What callers and listeners both do with SRT's datagrams.

use srt_protocol::options::SrtVersion;
use srt_protocol::packet::{
    ControlPacket, ControlTypes, HandshakeControlInfo, HandshakeVsInfo, Packet, SocketId, SrtControlPacket,
    SrtShakeFlags, TimeStamp,
};
use tokio::net::UdpSocket;

use crate::media::fault::Fault;
use crate::media::work::guarded_sync;

/// Those of a handshake, before its extensions.
pub const FIXED_BYTES: usize = 64;
/// The request and its answer, keys and their answer, and the stream id.
const KNOWN_EXTENSIONS: std::ops::RangeInclusive<u16> = 1..=5;
/// All that it adds to the library's 1.3.1 is packet filters, which are offered by a flag of their own.
const STATED_VERSION: SrtVersion = SrtVersion { major: 1, minor: 4, patch: 1 };

/// Tells the peer at once that the connection has ended, however it does.
pub struct Farewell<'a>(pub &'a UdpSocket, pub Vec<u8>);

impl Drop for Farewell<'_> {
    fn drop(&mut self) {
        let _ = socket2::SockRef::from(self.0).send(&self.1);
    }
}

pub fn is_handshake(datagram: &[u8]) -> bool {
    datagram.starts_with(&[0x80, 0])
}

/// With whether it has extensions that the library lacks. Those are left out, since it would panic.
pub fn read_handshake(datagram: &[u8]) -> Result<(HandshakeControlInfo, bool), Fault> {
    let (fixed, mut rest) = datagram.split_at_checked(FIXED_BYTES).ok_or("its handshake is cut short")?;
    let mut known = fixed.to_vec();
    while let [a, b, c, d, ..] = *rest {
        let size = 4 + 4 * usize::from(u16::from_be_bytes([c, d]));
        let (extension, later) = rest.split_at_checked(size).ok_or("its handshake is cut short")?;
        known.extend(extension.iter().filter(|_| KNOWN_EXTENSIONS.contains(&u16::from_be_bytes([a, b]))));
        rest = later;
    }
    let parse = || Packet::parse(&mut &known[..], false).map_err(|_| "its handshake cannot be read".into());
    Ok((handshake_in(guarded_sync(parse)?).ok_or("it sent no handshake")?, known.len() < datagram.len()))
}

/// Peers built on gosrt, such as MediaMTX, refuse an older version, and insist on two abilities that the library has
/// and does not state.
pub fn state_abilities(shake: &mut HandshakeControlInfo, others: SrtShakeFlags) {
    if let HandshakeVsInfo::V5(details) = &mut shake.info
        && let Some(SrtControlPacket::HandshakeRequest(own) | SrtControlPacket::HandshakeResponse(own)) =
            &mut details.ext_hs
    {
        own.version = STATED_VERSION;
        own.flags |= SrtShakeFlags::TLPKTDROP | SrtShakeFlags::NAKREPORT | others;
    }
}

pub fn handshake_in(packet: Packet) -> Option<HandshakeControlInfo> {
    match packet {
        Packet::Control(ControlPacket { control_type: ControlTypes::Handshake(shake), .. }) => Some(shake),
        _ => None,
    }
}

pub fn packet(dest_sockid: SocketId, control_type: ControlTypes) -> Packet {
    Packet::Control(ControlPacket { timestamp: TimeStamp::from_micros(0), dest_sockid, control_type })
}

pub fn bytes_of(packet: &Packet) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet.serialize(&mut bytes);
    bytes
}
