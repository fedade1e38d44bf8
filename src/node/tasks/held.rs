//! Pauses, stops and deletions that the store could not take, usually because its disk is full.
//!
//! The owner gets each at once, and the store as soon as it can be written. Meanwhile they wait in a file whose space
//! was set aside beforehand, so that a restart does not put their tasks back on air.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Tasks, existing, refuse_if_ended};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::node::worker::messages::Order;
use crate::store::access::AuditEntry;
use crate::store::audit::PendingAudit;
use crate::store::tasks::{Request, StoredTask};
use crate::task::lifecycle::{Command, Phase, State};
use crate::time::Timestamp;

/// Room for about two thousand commands.
const FILE_BYTES: usize = 512 << 10;
/// Beyond this many, commands get the store's error, so that memory stays bounded.
const MAX_HELD: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Halt {
    Pause,
    Stop,
    Delete,
}

#[derive(Clone, Serialize, Deserialize)]
struct Held {
    task: String,
    halt: Halt,
    at: Timestamp,
    audit: Option<AuditEntry>,
}

pub(in crate::node) struct HeldCommands {
    file: PathBuf,
    commands: Mutex<Vec<Held>>,
    /// Taken to change the commands, and kept until the file matches them.
    changing: tokio::sync::Mutex<()>,
}

impl Halt {
    fn command(self) -> Command {
        if self == Self::Pause { Command::Pause } else { Command::Stop }
    }
}

impl HeldCommands {
    /// With those that this node's last boot left. They are one to a line, so that a torn write spoils only its own.
    pub fn load(config: &Config, is_shared: bool) -> Self {
        let name = if is_shared { format!("held-commands-{}", config.node_id()) } else { "held-commands".to_owned() };
        let file = config.data_dir.join(name);
        let text = std::fs::read(&file).unwrap_or_default();
        let commands = text.split(|byte| *byte == b'\n').filter_map(|line| serde_json::from_slice(line).ok()).collect();
        Self { file, commands: Mutex::new(commands), changing: Default::default() }
    }

    /// Sets the file's space aside.
    pub async fn reserve(&self) {
        let _changing = self.changing.lock().await;
        self.save().await;
    }

    async fn save(&self) {
        let lines: String = self.commands.lock().iter().map(|held| format!("{}\n", serde_json::json!(held))).collect();
        let file = self.file.clone();
        let saved = tokio::task::spawn_blocking(move || overwrite(&file, lines.into_bytes())).await;
        if let Err(cause) = saved.map_err(std::io::Error::from).flatten() {
            tracing::error!(file = %self.file.display(), %cause, "a pause or stop that the store refuses will not survive a restart");
        }
    }

    /// Shows a task as the commands that are held for it have left it.
    pub(super) fn apply_to(&self, task: &mut StoredTask) {
        for held in self.commands.lock().iter() {
            if held.task != task.id {
                continue;
            }
            task.deleted |= held.halt == Halt::Delete;
            if task.phase.state != State::Ended {
                let (state, reason) = if held.halt == Halt::Pause {
                    (State::Paused, None)
                } else {
                    (State::Ended, Some("stopped".to_owned()))
                };
                task.billed_ms = task.billable_ms(held.at);
                task.phase = Phase { state, since: held.at, billable: false, reason };
                (task.node, task.degraded) = (None, false);
                task.status.disconnect();
            }
        }
    }
}

/// Writes over the file in place, which needs no new space.
fn overwrite(path: &Path, mut bytes: Vec<u8>) -> std::io::Result<()> {
    let is_empty = bytes.is_empty();
    let mut write = move || {
        let file = std::fs::File::options().write(true).create(true).truncate(false).open(path)?;
        bytes.resize(bytes.len().max(FILE_BYTES).max(file.metadata()?.len() as usize), b' ');
        file.write_all_at(&bytes, 0).and_then(|()| file.sync_data())
    };
    // Commands that have been stored must not be carried out again at the next start.
    write().inspect_err(|_| {
        if is_empty {
            let _ = std::fs::remove_file(path);
        }
    })
}

impl Tasks<'_> {
    /// Passes on the outcome of storing a command, unless the store refused it and this node can carry it out alone.
    pub(super) async fn or_hold(&self, stored: Result<i64>, id: &str, halt: Halt) -> Result<i64> {
        let Err(refusal @ Error::Store(_)) = stored else { return stored };
        if self.held.commands.lock().len() >= MAX_HELD {
            return Err(refusal);
        }
        if let Some(worker) = self.boot.pool.owner_of(id) {
            worker.order(Order::Command { task: id.to_owned(), command: halt.command() });
        } else {
            // In a cluster another node may have the task, or take it.
            if self.store.is_shared() {
                return Err(refusal);
            }
            let mut task = existing(&mut self.store.connect().await?, id).await?;
            self.held.apply_to(&mut task);
            if halt == Halt::Pause {
                refuse_if_ended(&task)?;
            }
        }
        tracing::warn!(task = id, ?halt, cause = %refusal, "holding a command until the store can take it");
        let held = Held { task: id.to_owned(), halt, at: self.clock.now(), audit: PendingAudit::take() };
        let _changing = self.held.changing.lock().await;
        self.held.commands.lock().push(held);
        self.held.save().await;
        Ok(0)
    }

    /// Gives the store the commands that are held. Any later command must wait for this, so that it comes after them.
    pub(in crate::node) async fn store_held_commands(&self) -> Result<()> {
        let _changing = self.held.changing.lock().await;
        let commands = self.held.commands.lock().clone();
        if commands.is_empty() {
            return Ok(());
        }
        let mut db = self.store.begin().await?;
        db.lock_tasks(&commands.iter().map(|held| held.task.as_str()).collect::<Vec<_>>(), None).await?;
        for held in &commands {
            // A store that was restored from a backup may not have it.
            if db.task(&held.task).await?.is_none() {
                continue;
            }
            if held.halt == Halt::Delete {
                db.mark_deleted(&held.task).await?;
            }
            db.request(&held.task, &Request::Command(held.halt.command())).await?;
        }
        for entry in commands.iter().filter_map(|held| held.audit.clone()) {
            db.add_audit_entry(entry).await?;
        }
        db.commit_unaudited().await?;
        tracing::info!(count = commands.len(), "stored the commands that were held");
        self.held.commands.lock().clear();
        self.held.save().await;
        self.changes.notify();
        Ok(())
    }
}
