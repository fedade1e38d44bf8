//! The shared port's own socket, which gets only what comes from an address that no session has heard from.

use std::io;
use std::net::{IpAddr, SocketAddr};

use nix::net::if_::InterfaceFlags;
use serde::{Deserialize, Serialize};
use str0m::ice::StunMessage;
use tokio::net::UdpSocket;
use tokio_util::sync::CancellationToken;

use super::connection::MAX_DATAGRAM_BYTES;
use crate::secret::Secret;

/// A connectivity check that was signed with its session's password.
#[derive(Serialize, Deserialize)]
pub struct Knock {
    pub session: String,
    pub from: SocketAddr,
    pub datagram: Vec<u8>,
}

/// A session's password follows from its name, so a controller also knows those that an earlier one began.
pub async fn hear_knocks(
    socket: UdpSocket,
    password_of: impl Fn(&str) -> Secret,
    pass_on: impl Fn(Knock),
    closing: CancellationToken,
) {
    let (signer, mut room) = (str0m::crypto::from_feature_flags().sha1_hmac_provider, [0; MAX_DATAGRAM_BYTES]);
    let signed_session = |datagram: &[u8]| {
        let check = StunMessage::parse(datagram).ok().filter(StunMessage::is_binding_request)?;
        let (session, _) = check.split_username()?;
        let is_signed =
            check.verify(password_of(session).expose().as_bytes(), |key, parts| signer.sha1_hmac(key, parts));
        is_signed.then(|| session.to_owned())
    };
    while let Some(received) = closing.run_until_cancelled(socket.recv_from(&mut room)).await {
        if let Ok((size, from)) = received
            && let Ok(Some(session)) = crate::media::work::guarded_sync(|| Ok(signed_session(&room[..size])))
        {
            pass_on(Knock { session, from, datagram: room[..size].to_vec() });
        }
    }
}

/// Those at which a port that is bound to this address can be reached.
pub fn own_addresses(port: SocketAddr) -> io::Result<Vec<SocketAddr>> {
    if !port.ip().is_unspecified() {
        return Ok(vec![port]);
    }
    let interfaces = nix::ifaddrs::getifaddrs()?.filter(|interface| interface.flags.contains(InterfaceFlags::IFF_UP));
    let addresses = interfaces.filter_map(|interface| {
        let address = interface.address?;
        let v4 = address.as_sockaddr_in().map(|own| own.ip()).filter(|ip| !ip.is_link_local());
        let v6 =
            address.as_sockaddr_in6().map(|own| own.ip()).filter(|ip| port.is_ipv6() && !ip.is_unicast_link_local());
        v4.map(IpAddr::V4).or(v6.map(IpAddr::V6))
    });
    let mut addresses = Vec::from_iter(addresses.map(|ip| SocketAddr::new(ip, port.port())));
    addresses.sort_by_key(|address| address.ip().is_loopback());
    Ok(addresses)
}
