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
const FILTER_EXTENSION: u16 = 7;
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

/// The extensions of a handshake that the library lacks, by kind.
pub struct OtherExtensions<'a>(Vec<(u16, &'a [u8])>);

impl OtherExtensions<'_> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The settings of the peer's packet filter. They are sent as text whose words of four bytes are each reversed.
    pub fn packet_filter(&self) -> Option<String> {
        let (_, words) = self.0.iter().find(|(kind, _)| *kind == FILTER_EXTENSION)?;
        let text = Vec::from_iter(words.chunks(4).flat_map(|word| word.iter().rev().copied()));
        Some(String::from_utf8_lossy(&text).trim_end_matches('\0').to_owned())
    }
}

/// The library never sees the other extensions, since it would panic.
pub fn read_handshake(datagram: &[u8]) -> Result<(HandshakeControlInfo, OtherExtensions<'_>), Fault> {
    let (fixed, mut rest) = datagram.split_at_checked(FIXED_BYTES).ok_or("its handshake is cut short")?;
    let (mut known, mut others) = (fixed.to_vec(), Vec::new());
    while let [a, b, c, d, ..] = *rest {
        let size = 4 + 4 * usize::from(u16::from_be_bytes([c, d]));
        let (extension, later) = rest.split_at_checked(size).ok_or("its handshake is cut short")?;
        match u16::from_be_bytes([a, b]) {
            kind if KNOWN_EXTENSIONS.contains(&kind) => known.extend(extension),
            kind => others.push((kind, &extension[4..])),
        }
        rest = later;
    }
    let parse = || Packet::parse(&mut &known[..], false).map_err(|_| "its handshake cannot be read".into());
    Ok((handshake_in(guarded_sync(parse)?).ok_or("it sent no handshake")?, OtherExtensions(others)))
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
