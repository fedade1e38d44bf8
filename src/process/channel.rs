//! Messages between two processes over a Unix socket. Each is a version, a length and JSON, and may carry descriptors.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::Interest;
use tokio::net::UnixStream;

/// Raised only for a change that an older process could not take. A reload across such a change is refused.
pub const VERSION: u32 = 1;
/// The system takes a few more in one message.
pub const MAX_DESCRIPTORS: usize = 200;
const HEAD_BYTES: usize = 8;
const MAX_MESSAGE_BYTES: usize = 1 << 30;

#[derive(Debug, thiserror::Error)]
pub enum ReceiveError {
    #[error("it closed its socket")]
    Closed,
    #[error("its messages have version {0}, and this process knows only version {VERSION}")]
    OtherVersion(u32),
    /// The next message can still be read. The parser's own words are left out, as they may quote a secret.
    #[error("it sent a message that this process does not know")]
    Unknown,
}

#[derive(Clone)]
pub struct Sender(Arc<UnixStream>);

/// It never reads past the message that it returns, so the socket can be given to another reader.
pub struct Receiver {
    socket: Arc<UnixStream>,
    bytes: Vec<u8>,
    descriptors: Vec<OwnedFd>,
}

/// Must be called on the runtime that will use it.
pub fn open(socket: impl Into<OwnedFd>) -> io::Result<(Sender, Receiver)> {
    let socket = std::os::unix::net::UnixStream::from(socket.into());
    socket.set_nonblocking(true)?;
    let socket = Arc::new(UnixStream::from_std(socket)?);
    Ok((Sender(socket.clone()), Receiver { socket, bytes: Vec::new(), descriptors: Vec::new() }))
}

impl AsFd for Sender {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Sender {
    /// Secrets go in the clear. One caller at a time; the channel is spoiled if this is cancelled or fails.
    pub async fn send(&self, message: &impl Serialize, mut descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let bytes = encode(message)?;
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let sent = self.0.async_io(Interest::WRITABLE, || write(self.as_fd(), rest, descriptors)).await?;
            (rest, descriptors) = (&rest[sent..], &[]);
        }
        Ok(())
    }

    /// Never waits. Only for a message so short that it is written whole or not at all.
    pub fn send_if_room(&self, message: &impl Serialize) {
        let _ = encode(message).and_then(|bytes| write(self.as_fd(), &bytes, &[]));
    }
}

fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; HEAD_BYTES];
    crate::secret::revealing(|| serde_json::to_writer(&mut bytes, message))?;
    let head = [VERSION.to_be_bytes(), ((bytes.len() - HEAD_BYTES) as u32).to_be_bytes()].concat();
    bytes[..HEAD_BYTES].copy_from_slice(&head);
    Ok(bytes)
}

fn write(socket: BorrowedFd, bytes: &[u8], descriptors: &[BorrowedFd]) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
        return Err(io::Error::other("too many descriptors for one message"));
    }
    Ok(rustix::net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL)?)
}

impl Receiver {
    /// Safe to cancel. Descriptors are missing if this process has no room for them.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<(T, Vec<OwnedFd>), ReceiveError> {
        std::future::poll_fn(|context| self.poll_receive(context)).await
    }

    pub fn poll_receive<T: DeserializeOwned>(
        &mut self,
        context: &mut Context,
    ) -> Poll<Result<(T, Vec<OwnedFd>), ReceiveError>> {
        loop {
            let wanted = self.wanted_bytes()?;
            if self.bytes.len() == wanted {
                let (bytes, descriptors) = (std::mem::take(&mut self.bytes), std::mem::take(&mut self.descriptors));
                let message = serde_json::from_slice(&bytes[HEAD_BYTES..]).map_err(|_| ReceiveError::Unknown)?;
                return Poll::Ready(Ok((message, descriptors)));
            }
            ready!(self.socket.poll_read_ready(context)).map_err(|_| ReceiveError::Closed)?;
            let socket = self.socket.clone();
            match socket.try_io(Interest::READABLE, || self.read_up_to(wanted)) {
                Ok(1..) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Ok(0) | Err(_) => return Poll::Ready(Err(ReceiveError::Closed)),
            }
        }
    }

    /// The head, and once that is here the whole message.
    fn wanted_bytes(&self) -> Result<usize, ReceiveError> {
        let ([version, length, ..], _) = self.bytes.as_chunks() else { return Ok(HEAD_BYTES) };
        match (u32::from_be_bytes(*version), u32::from_be_bytes(*length) as usize) {
            (VERSION, length @ ..=MAX_MESSAGE_BYTES) => Ok(HEAD_BYTES + length),
            (VERSION, _) => Err(ReceiveError::Closed),
            (other, _) => Err(ReceiveError::OtherVersion(other)),
        }
    }

    fn read_up_to(&mut self, wanted: usize) -> io::Result<usize> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
        let (mut control, had) = (RecvAncillaryBuffer::new(&mut space), self.bytes.len());
        self.bytes.resize(wanted.min(had + (256 << 10)), 0);
        let mut buffers = [IoSliceMut::new(&mut self.bytes[had..])];
        let read = rustix::net::recvmsg(&*self.socket, &mut buffers, &mut control, RecvFlags::CMSG_CLOEXEC);
        let read = read.map(|received| received.bytes);
        self.bytes.truncate(had + read.unwrap_or(0));
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                self.descriptors.extend(descriptors);
            }
        }
        Ok(read?)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::secret::Secret;

    #[tokio::test]
    async fn messages_of_any_size_come_in_order_with_their_descriptors_and_secrets() {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
        let ((sender, _), (_, mut receiver)) = (open(ours).unwrap(), open(theirs).unwrap());
        let (file, large) = (tempfile::tempfile().unwrap(), Secret::new("k".repeat(3 << 20)));
        let send = async {
            sender.send(&large, &[]).await.unwrap();
            sender.send(&5, &[file.as_fd()]).await.unwrap();
            sender.send(&Secret::new("key"), &[file.as_fd(), file.as_fd()]).await.unwrap();
            drop(sender);
        };
        let receive = async {
            let mut next =
                async || receiver.receive::<Secret>().await.map(|(text, descriptors)| (text, descriptors.len()));
            assert_eq!(next().await.unwrap(), (large.clone(), 0));
            assert!(matches!(next().await, Err(ReceiveError::Unknown)));
            assert_eq!(next().await.unwrap(), (Secret::new("key"), 2));
            assert!(matches!(next().await, Err(ReceiveError::Closed)));
        };
        tokio::join!(send, receive);
    }

    #[tokio::test]
    async fn another_version_is_named() {
        let (mut ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
        ours.write_all(b"\0\0\0\x07\0\0\0\x011").unwrap();
        assert!(matches!(open(theirs).unwrap().1.receive::<u8>().await, Err(ReceiveError::OtherVersion(7))));
    }
}
