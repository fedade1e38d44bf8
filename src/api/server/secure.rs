//! The API's port with a certificate. Commands and health checks on its own machine need not know its name or trust it.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::net::Decrypt;

const HANDSHAKE_RECORD: u8 = 0x16;
const REFUSAL: &str = "this port speaks HTTPS; use https:// in its address\n";

/// Gives the connection that carries HTTP. One that has been given already comes back as it is.
pub async fn open(mut socket: TcpStream, decrypt: &Decrypt) -> io::Result<TcpStream> {
    let Ok(peer) = socket.peer_addr() else { return Ok(socket) };
    let mut first = [0];
    if socket.peek(&mut first).await? > 0 && first == [HANDSHAKE_RECORD] {
        return decrypt(socket);
    }
    if peer.ip() == socket.local_addr()?.ip() {
        return Ok(socket);
    }
    // Closing with the request unread would reset the connection before the reply is read.
    let _ = socket.read(&mut vec![0; 16 << 10]).await?;
    let head = format!("HTTP/1.1 400 Bad Request\r\ncontent-type: text/plain\r\ncontent-length: {}", REFUSAL.len());
    socket.write_all(format!("{head}\r\nconnection: close\r\n\r\n{REFUSAL}").as_bytes()).await?;
    Err(io::ErrorKind::InvalidData.into())
}
