//! One of the supervisor's children.

use std::os::fd::BorrowedFd;
use std::path::Path;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};

use crate::process::channel::{self, Receiver, Sender};
use crate::program;

/// A child that does not read its socket for this long has hung.
const SEND_DEADLINE: Duration = Duration::from_secs(2);
/// What a worker has no use for, and so cannot leak.
const SECRET_VARIABLES: [&str; 3] = ["RELAYMETER_", "AWS_", "PG"];

pub struct Child {
    pub facts: Facts,
    pub sender: Sender,
    /// `None` once it has closed its socket.
    pub receiver: Option<Receiver>,
    /// Counting checks, not time, keeps a stall of the whole machine from passing for a hang.
    pub silent_checks: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Facts {
    pub pid: u32,
    pub role: Role,
    pub generation: u32,
    pub stage: Stage,
    /// What it said before it exited, or why it was killed.
    pub failure: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    Controller,
    Worker,
    IsolatedWorker,
}

/// In the order in which a controller goes through them. A worker is only ever preparing, serving or leaving.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Stage {
    Preparing,
    Prepared,
    Starting,
    Serving,
    Retiring,
    Stopping,
    /// It has no part in the service any more, and will exit.
    Leaving,
}

impl Role {
    pub fn name(self) -> &'static str {
        if self == Self::Controller { "controller" } else { "worker" }
    }
}

impl Child {
    pub fn start(binary: &Path, role: Role, generation: u32) -> std::io::Result<Self> {
        let mut command = program::command(binary, role.name());
        if role != Role::Controller {
            let is_secret = |name: &[u8]| SECRET_VARIABLES.iter().any(|prefix| name.starts_with(prefix.as_bytes()));
            std::env::vars_os()
                .filter(|(name, _)| is_secret(name.as_encoded_bytes()))
                .for_each(|(name, _)| _ = command.env_remove(name));
        }
        // It is waited for with all other children, so its handle is not kept.
        let (process, socket) = program::spawn(command)?;
        Self::of(Facts { pid: process.id(), role, generation, stage: Stage::Preparing, failure: None }, socket.into())
    }

    pub fn of(facts: Facts, socket: std::os::fd::OwnedFd) -> std::io::Result<Self> {
        let (sender, receiver) = channel::open(socket)?;
        Ok(Self { facts, sender, receiver: Some(receiver), silent_checks: 0 })
    }

    pub fn is_controller(&self) -> bool {
        self.facts.role == Role::Controller
    }

    /// A child that has died is dealt with when it is waited for.
    pub async fn tell(&mut self, message: &impl Serialize, descriptors: &[BorrowedFd<'_>]) {
        if tokio::time::timeout(SEND_DEADLINE, self.sender.send(message, descriptors)).await.is_err() {
            self.kill("stopped reading its messages");
        }
    }

    /// `why` completes "the worker …".
    pub fn kill(&mut self, why: &str) {
        self.facts.failure.get_or_insert_with(|| why.to_owned());
        // Its id cannot have gone to another process, since it has not been waited for.
        if let Some(pid) = Pid::from_raw(self.facts.pid as i32) {
            let _ = kill_process(pid, Signal::KILL);
        }
    }

    /// A worker is kept waiting by its relays and a kill drops their targets, so it gets longer than a controller.
    pub fn patience(&self) -> Duration {
        Duration::from_secs(match (self.facts.role, self.facts.stage) {
            (_, Stage::Preparing) => 60,
            (Role::Controller, _) => 3,
            (Role::Worker | Role::IsolatedWorker, _) => 5,
        })
    }
}
