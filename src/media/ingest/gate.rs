//! What passes between a door that greets encoders, the node that admits them, and the process that receives them.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use crate::secret::Secret;

pub(crate) const UNKNOWN_KEY: &str = "no task has this stream key";
pub(crate) const KEY_IN_USE: &str = "another encoder is publishing with this stream key";

/// An encoder that has been admitted, and has had no answer yet.
pub(crate) enum Arrival {
    /// The transcript is all that it has sent. Read again, it puts any process in the state of the one that greeted it.
    Rtmp {
        socket: OwnedFd,
        transcript: Vec<u8>,
    },
    Datagrams(OwnedFd, Datagrams),
}

#[derive(Serialize, Deserialize)]
pub enum Datagrams {
    /// The socket is connected to the caller.
    Srt {
        handshake: Vec<u8>,
        passphrase: Option<Secret>,
    },
    Udp {
        key: Secret,
        sender: SocketAddr,
    },
}

pub(crate) type Destination = Box<dyn FnOnce(Arrival) + Send>;

/// Whether the encoder has this passphrase, or none.
pub(crate) type Proof = Box<dyn FnOnce(Option<&Secret>) -> Result<(), &'static str> + Send>;

/// For a protocol that has none. SRT shows its stream id to anyone on the way, so a key that has one must not do alone.
pub(crate) fn no_passphrase() -> Proof {
    let only_srt = "the task of this stream key has a passphrase, and so takes only SRT";
    Box::new(move |passphrase| passphrase.map_or(Ok(()), |_| Err(only_srt)))
}

/// Says where a publisher with this key goes and with which passphrase, or why it is refused.
pub(crate) type Gate =
    dyn Fn(Secret, Proof) -> BoxFuture<'static, Result<(Destination, Option<Secret>), &'static str>> + Send + Sync;
