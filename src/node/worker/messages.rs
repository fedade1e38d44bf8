//! Everything that passes between a node and one of its workers.
//!
//! A worker may be of an older release than its controller, so these change only by adding: a field needs a default,
//! and an order that a worker does not know must be one that it can do without. Otherwise raise the channel's version.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::input::from_json;
use crate::media::Access;
use crate::media::engine::CodecProcess;
use crate::media::webrtc::Answer;
use crate::node::owner::Assignment;
use crate::node::tally::Totals;
use crate::secret::Secret;
use crate::store::ledger::Batch;
use crate::store::tasks::{Request, StoredTask};
use crate::task::TaskSpec;
use crate::task::lifecycle::{Command, Standing};

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// Answers [`News::Hello`]. A worker that had another boot drops all that it did under that one.
    Welcome {
        boot: String,
        region: String,
        first_party_hosts: Vec<String>,
    },
    /// Stop every owner without another write. The boot has been retired.
    Fence,
    /// Answered with [`News::Batch`].
    Collect,
    Committed {
        batch: i64,
    },
    /// Start an owner for a task that has been claimed for this boot.
    Start {
        boot: String,
        task: Box<StoredTask>,
        terms: Box<Terms>,
    },
    Update {
        task: String,
        terms: Box<Terms>,
    },
    /// A command that the store could not take.
    Command {
        task: String,
        command: Command,
    },
    /// Give a task up, first waiting for a successor if `warm`.
    Move {
        task: String,
        warm: bool,
    },
    /// Give every task up, first waiting for successors if `has_peers`.
    Drain {
        has_peers: bool,
    },
    /// The task's writes in this epoch are refused.
    Evict {
        task: String,
        epoch: i64,
    },
    /// Connect the source of a task that is about to come here. Answered with [`News::Warm`].
    WarmUp {
        task: Box<StoredTask>,
        terms: Box<Terms>,
    },
    HangUp {
        key: Secret,
    },
    /// The same, only for an encoder that sends over plain UDP.
    CloseUdp {
        key: Secret,
    },
}

/// What a task is to do. The parts that a newer release may add to are as stored, for the worker to read if it can.
#[derive(Serialize, Deserialize)]
pub struct Terms {
    pub spec: Value,
    pub requests: Value,
    pub access: Access,
    pub standing: Standing,
    #[serde(default)]
    pub is_storage_full: bool,
    pub share: Share,
}

/// What a task has of its node.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Share {
    /// The capacity that is set aside for it.
    pub load: u32,
    pub ingest_key: Option<Secret>,
    /// Also those of a mix's inputs.
    #[serde(default)]
    pub cue_keys: Vec<Secret>,
    /// Those of the keys that have one, each with its SRT passphrase.
    #[serde(default)]
    pub passphrases: Vec<(Secret, Secret)>,
    #[serde(default)]
    pub has_playback: bool,
}

impl Share {
    pub fn keys(&self) -> impl Iterator<Item = &Secret> {
        self.ingest_key.iter().chain(&self.cue_keys)
    }
}

impl Terms {
    /// `None` if they need a newer release.
    pub fn read(&self) -> Option<(Assignment, Vec<(i64, Request)>)> {
        TaskSpec::read(self.spec.clone()).ok()?;
        let spec = Arc::new(from_json(self.spec.clone()).ok()?);
        let Self { standing, is_storage_full, .. } = *self;
        let assignment = Assignment { spec, access: self.access.clone(), standing, is_storage_full };
        Some((assignment, Vec::deserialize(&self.requests).ok()?))
    }
}

#[derive(Serialize, Deserialize)]
pub enum News {
    /// The first word to each controller.
    Hello(Hello),
    /// Something has been recorded that should not wait for the next heartbeat.
    Urgent,
    Batch(Arc<Batch>),
    /// Since the last.
    Totals(Totals),
    /// The owner has ended. Its last write has been recorded.
    Released {
        task: String,
        epoch: i64,
    },
    Warm {
        task: String,
    },
    /// Each connected encoder's key, and how long it has been silent.
    Publishers(Vec<(Secret, Duration)>),
    Codecs(Vec<CodecProcess>),
    /// Asks for a URL at which this object of the bucket can be read.
    Sign {
        key: String,
    },
    /// With a viewer's connection whose next request is for the API, and what has been read of that.
    Connection {
        read: Vec<u8>,
    },
    /// To a WebRTC offer.
    Answer {
        session: String,
        answer: Answer,
    },
}

#[derive(Default, Serialize, Deserialize)]
pub struct Hello {
    pub version: String,
    pub boot: Option<String>,
    pub owners: Vec<(String, i64, Share)>,
    /// The tasks, with their epochs, that have been given back in writes which the store may not have yet.
    pub released: Vec<(String, i64)>,
}
