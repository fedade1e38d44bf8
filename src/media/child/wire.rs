//! A message is its length, its head's length, the head in JSON, and a body of bytes.
//!
//! It carries no version, since both ends are always the same binary.

use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use bytes::{Buf, BufMut, Bytes};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::media::fault::{Cause, Fault};

/// A head holds at most a format, with its codec's configuration.
const MAX_HEAD_BYTES: usize = 1 << 20;
const MAX_FAULT_CHARS: usize = 4096;

pub fn pack(head: &impl Serialize, body: &[u8]) -> Bytes {
    let head = serde_json::to_vec(head).expect("heads have only string keys");
    let mut message = Vec::with_capacity(8 + head.len() + body.len());
    message.put_u32((4 + head.len() + body.len()) as u32);
    message.put_u32(head.len() as u32);
    message.put_slice(&head);
    message.put_slice(body);
    message.into()
}

/// Takes a message without its length.
pub fn unpack<T: DeserializeOwned>(mut message: Bytes) -> Option<(T, Bytes)> {
    let head_bytes = message.try_get_u32().ok()? as usize;
    let head = serde_json::from_slice(message.get(..head_bytes).filter(|_| head_bytes <= MAX_HEAD_BYTES)?).ok()?;
    Some((head, message.slice(head_bytes..)))
}

/// The child's end. Its calls block.
pub struct Parent(BufReader<UnixStream>);

impl Parent {
    pub fn new(socket: UnixStream) -> Self {
        Self(BufReader::new(socket))
    }

    /// `None` once the parent has hung up.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<Option<(T, Bytes)>> {
        let mut length = [0; 4];
        let message = self.0.read_exact(&mut length).and_then(|()| {
            let mut message = vec![0; u32::from_be_bytes(length) as usize];
            self.0.read_exact(&mut message).map(|()| message)
        });
        let Ok(message) = message else { return Ok(None) };
        unpack(message.into()).map(Some).ok_or_else(|| io::Error::other("the parent sent a bad message"))
    }

    pub fn send(&mut self, head: &impl Serialize, body: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(&pack(head, body))
    }

    /// For another thread to send on.
    pub fn socket(&self) -> io::Result<UnixStream> {
        self.0.get_ref().try_clone()
    }
}

/// A [`Fault`] on its way to the parent.
#[derive(Serialize, Deserialize)]
pub struct Failure {
    #[serde(with = "CauseName")]
    cause: Cause,
    text: String,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Cause")]
enum CauseName {
    Broken,
    Outage,
    Fatal,
    Shortage,
    Crash,
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self { cause: fault.cause, text: fault.to_string() }
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::new(failure.text.chars().take(MAX_FAULT_CHARS).collect::<String>()).with_cause(failure.cause)
    }
}
