//! RTMP. `amf` and `chunk` do no I/O; the rest runs them over a socket.

pub mod amf;
pub mod chunk;
pub(super) mod client;
pub(super) mod connection;
mod login;
pub(super) mod server;
