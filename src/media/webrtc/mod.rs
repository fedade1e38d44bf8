//! WebRTC over `str0m`, which does ICE, DTLS, SRTP and resending. Publishers, viewers and guests are built on this.
//!
//! The service is an ICE-lite server on one shared port. The controller takes each offer over HTTP and the first
//! datagram from each of a peer's addresses. All else happens in the worker.

mod connection;
mod door;
mod peers;
mod receiver;
mod sender;

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use connection::{Connection, Line, Role};
pub(crate) use door::{Knock, hear_knocks, own_addresses};
pub use peers::Peers;
pub use receiver::Receiver;
pub use sender::Sender;

use crate::secret::Secret;
use crate::stream::Kind;

/// What a peer has asked for, with our side of the connection.
#[derive(Serialize, Deserialize)]
pub struct Offer {
    pub sdp: Secret,
    /// Our ICE user name, by which the peer's datagrams find their session.
    pub session: String,
    pub password: Secret,
    pub port: SocketAddr,
    /// Where peers are told that the port is.
    pub addresses: Vec<SocketAddr>,
}

/// The answer's SDP.
pub type Answer = Result<String, Refusal>;

#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal {
    /// As HTTP has them.
    pub status: u16,
    pub detail: String,
}

impl Refusal {
    pub fn new(status: u16, detail: impl ToString) -> Self {
        Self { status, detail: detail.to_string() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Codec {
    H264,
    Vp8,
    Opus,
}

/// A picture or a block of sound as RTP carries it: H.264 has start codes, and there is no decoding time.
#[derive(Clone)]
pub struct Sample {
    pub codec: Codec,
    pub time_ms: i64,
    pub is_keyframe: bool,
    pub data: Arc<[u8]>,
}

impl Codec {
    /// In the codec table.
    pub fn name(self) -> &'static str {
        match self {
            Self::H264 => "h264",
            Self::Vp8 => "vp8",
            Self::Opus => "opus",
        }
    }

    pub fn kind(self) -> Kind {
        if self == Self::Opus { Kind::Audio } else { Kind::Video }
    }

    fn of(codec: str0m::format::Codec) -> Option<Self> {
        match codec {
            str0m::format::Codec::H264 => Some(Self::H264),
            str0m::format::Codec::Vp8 => Some(Self::Vp8),
            str0m::format::Codec::Opus => Some(Self::Opus),
            _ => None,
        }
    }
}
