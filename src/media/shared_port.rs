//! One UDP port for many peers and processes.
//!
//! A peer that has been admitted gets a socket on the same port that is connected to it. The system then gives its
//! datagrams to that socket, in whichever process, so its stream outlasts the controller that greeted it.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use socket2::{Domain, SockRef, Socket, Type};

/// For a keyframe that comes all at once. The system may allow less, by `net.core.rmem_max`.
pub const BUFFER_BYTES: usize = 4 << 20;

/// The socket that hears of new peers.
pub fn listen(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    // Only after binding, so that a second service is refused the port.
    SockRef::from(&socket).set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// Until it is connected it may catch a datagram of another peer, so its reader checks where each is from.
pub fn socket_for(port: SocketAddr, peer: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(port), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_recv_buffer_size(BUFFER_BYTES)?;
    socket.set_send_buffer_size(BUFFER_BYTES)?;
    socket.bind(&port.into())?;
    socket.connect(&peer.into())?;
    Ok(socket.into())
}
