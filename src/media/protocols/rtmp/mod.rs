//! RTMP and RTMPS, on our own sockets. The chunk layer and AMF, which do no I/O, are in `formats`.

mod buffers;
mod client;
mod connection;
mod endpoint;
mod login;
mod server;
mod source;
mod target;

pub use server::{Publisher, Received};

use super::Protocol;
use crate::stream::Scheme;

pub(super) const PROTOCOL: Protocol = Protocol {
    schemes: &[Scheme::Rtmp, Scheme::Rtmps],
    read: Some(|source, url, context| Box::pin(source::read(source, url, context))),
    write: Some(|target, url, link, context| Box::pin(target::write(target, url, link, context))),
    to_read: &[],
    to_write: &[],
};
