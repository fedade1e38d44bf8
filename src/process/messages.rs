//! What the supervisor and its children say to each other, and what a controller's line to a worker carries.
//!
//! The two ends may be of different releases. Unknown fields and messages are passed over, so either may be added.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::setup::{Invocation, Port, Setup};
use crate::media::engine::Signal;
use crate::media::ingest::Datagrams;
use crate::media::playback::Ticket;
use crate::node::pool::Kind;
use crate::node::worker::messages::Order;
use crate::time::Timestamp;

#[derive(Serialize, Deserialize)]
pub enum ToController {
    /// The first message. Check this setup, disturbing nothing, and answer [`FromChild::Prepared`].
    Prepare(Setup),
    /// The same for a reload, with the settings as they are on disk now.
    PrepareAnew {
        invocation: Invocation,
        earlier: Setup,
    },
    /// With a socket to it.
    Worker {
        pid: u32,
        kind: Kind,
    },
    WorkerEnded {
        pid: u32,
        how: String,
    },
    /// Every worker has been named, and no other controller is at work. With a socket for each port.
    Serve {
        boot: String,
        clock_origin: Option<Timestamp>,
        is_first: bool,
        begins_hold: bool,
        #[serde(default = "first_ports")]
        ports: Vec<Port>,
    },
    /// With an API connection that an earlier controller has left, and what that one had read of its next request.
    Connection {
        read: Vec<u8>,
    },
    /// Answers [`FromChild::Reload`].
    Reloaded(Outcome),
    /// Leave everything to a successor, answer [`FromChild::Retired`], and exit once no request is in flight.
    Retire,
    /// Take every task off this node, and exit.
    Stop,
}

/// All that a supervisor knows which does not name them.
fn first_ports() -> Vec<Port> {
    vec![Port::Api, Port::Rtmp]
}

#[derive(Serialize, Deserialize)]
pub enum ToWorker {
    /// The first message, with [`Setup::for_workers`]. It is ready once it says that it is alive.
    Prepare(Value),
    /// With a socket to it.
    Controller,
    Stop,
}

#[derive(Serialize, Deserialize)]
pub enum FromChild {
    /// A controller that is serving gives its clock, for its successor to go on with.
    Alive {
        clock_origin: Option<Timestamp>,
    },
    /// Why it is about to exit.
    Failed(String),
    Prepared {
        setup: Box<Setup>,
        version: String,
    },
    Serving,
    Retired,
    /// As [`ToController::Connection`].
    Connection {
        read: Vec<u8>,
    },
    Reload,
    StartIsolatedWorker,
    /// The controller cannot talk to it.
    KillWorker {
        pid: u32,
    },
}

/// Of a reload: the version that now runs, or why the old one still does.
pub type Outcome = Result<String, String>;

/// From a controller to a worker. The answers are [`crate::node::worker::messages::News`].
#[derive(Serialize, Deserialize)]
pub enum Line {
    /// The controller's clock, first and whenever it has changed.
    Clock {
        origin: Timestamp,
    },
    Order(Order),
    /// With its socket.
    Encoder {
        transcript: Vec<u8>,
    },
    /// The same for one that sends datagrams.
    Datagrams(Datagrams),
    /// With its socket.
    Viewer(Ticket),
    WebRtc(Signal),
    Signed {
        key: String,
        url: Option<String>,
    },
    /// It has no task left, and will get none.
    Exit,
}
