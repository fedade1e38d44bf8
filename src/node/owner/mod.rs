//! The one tokio task that applies a task's inputs in order. It never waits for the store.
//!
//! The [`machine`] makes every decision. This file only waits, and does as it is told.

pub(crate) mod machine;
pub(super) mod meters;
mod relay;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

pub use relay::{Channel, Heard, Relay};

use super::worker::{Worker, WorkerBoot};
use crate::config::Config;
use crate::media::Access;
use crate::media::ingest::Presence;
use crate::media::relay::Command;
use crate::secret::Secret;
use crate::store::tasks::{Request, StoredTask};
use crate::stream::Job;
use crate::task::TaskSpec;
use crate::task::lifecycle::{self, Standing};
use crate::time::Timestamp;
use machine::{Action, Host, Input, LogLine, Machine};

const LAST_REPORT_DEADLINE: Duration = Duration::from_secs(1);
const LAST_FILE_DEADLINE: Duration = Duration::from_secs(2);

/// What an owner needs to know of its task and account.
#[derive(Clone)]
pub struct Assignment {
    pub spec: Arc<TaskSpec>,
    pub access: Access,
    pub standing: Standing,
    /// The task would store files, and its account's quota is used up.
    pub is_storage_full: bool,
}

impl Assignment {
    pub(crate) fn job(&self) -> Job {
        let job = self.spec.job();
        if self.is_storage_full { Job { recording: None, snapshots: None, ..job } } else { job }
    }
}

pub enum Message {
    Requests(Assignment, Vec<(i64, Request)>),
    /// A command that the store could not take.
    Command(lifecycle::Command),
    /// A publisher has come, gone or ended a silence.
    Publishers,
    /// Give the task up, first waiting for a successor if `has_peers`.
    Drain {
        has_peers: bool,
    },
    /// Give the task up at once, for another worker to take.
    Leave,
    /// Answered once everything before it, and every timer that is due, has been dealt with.
    Settle(oneshot::Sender<()>),
    /// Another node has the task now.
    Evict,
}

pub struct Owner {
    place: Place,
    machine: Machine,
    relay: Option<Relay>,
}

/// Where the task runs.
struct Place {
    worker: Arc<Worker>,
    boot: Arc<WorkerBoot>,
    task: String,
    config: Arc<Config>,
}

impl Host for Place {
    fn config(&self) -> &Config {
        &self.config
    }

    fn presence(&self, key: &Secret, patience: Duration) -> Presence {
        self.worker.ingest.presence(key, patience)
    }

    fn reserve(&self, load: u32, _on_air: bool) -> bool {
        self.boot.owners.lock().get(&self.task).is_some_and(|owner| load <= owner.share.load)
    }

    fn relays_report_steadily(&self) -> bool {
        self.worker.media.own().is_some()
    }
}

impl Owner {
    /// `warm` is a relay whose source is already connected.
    pub(super) fn new(
        worker: Arc<Worker>,
        boot: Arc<WorkerBoot>,
        task: StoredTask,
        assignment: Assignment,
        warm: Option<Relay>,
    ) -> Self {
        let place = Place { config: worker.config(), worker, boot, task: task.id.clone() };
        Self { place, machine: Machine::new(task, assignment), relay: warm }
    }

    /// `waiting` is dealt with before the task may start, so that one paused while it was dormant never connects.
    pub async fn work(self, waiting: Vec<(i64, Request)>, inbox: mpsc::UnboundedReceiver<Message>) {
        let span =
            tracing::error_span!(parent: None, "owner", task = self.place.task, account = self.machine.account());
        self.run(waiting, inbox).instrument(span).await;
    }

    async fn run(mut self, waiting: Vec<(i64, Request)>, mut inbox: mpsc::UnboundedReceiver<Message>) {
        let (clock, fenced) = (self.place.worker.clock.clone(), self.place.boot.fenced.clone());
        self.handle(Input::Begin(waiting)).await;
        while !self.machine.has_released() {
            let input = tokio::select! {
                biased;
                () = fenced.cancelled() => return,
                heard = next_from(&mut self.relay) => heard.map_or(Input::RelayGone, Input::Relay),
                () = clock.sleep_until(self.machine.deadline().unwrap_or(Timestamp::LATEST)) => Input::Tick,
                message = inbox.recv() => match message {
                    Some(Message::Requests(assignment, requests)) => Input::Requests(assignment, requests),
                    Some(Message::Command(command)) => Input::Command(command),
                    Some(Message::Publishers) => Input::Publishers,
                    Some(Message::Drain { has_peers }) => Input::Drain { has_peers },
                    Some(Message::Leave) => Input::Leave,
                    Some(Message::Settle(done)) => {
                        drop(done);
                        continue;
                    }
                    Some(Message::Evict) | None => return,
                },
            };
            self.handle(input).await;
        }
    }

    async fn handle(&mut self, input: Input) {
        let mut closes = self.step(input);
        while closes {
            self.close_relay().await;
            closes = self.step(Input::Closed);
        }
    }

    /// Returns whether the relay must now be closed.
    fn step(&mut self, input: Input) -> bool {
        self.place.config = self.place.worker.config();
        let Place { worker, boot, task, config } = &self.place;
        let mut totals = None;
        if let Input::Relay(Heard::Report { report, .. }) = &input {
            report.sent.iter().for_each(|sent| worker.tally.add_bytes(config.party(&sent.host), sent.bytes));
            totals =
                Some(report.status.targets.iter().map(|(name, target)| (name.clone(), target.bytes_sent)).collect());
        }
        let (mut actions, mut closes) = (Vec::new(), false);
        worker.record(boot, |now| {
            let write;
            (write, actions) = self.machine.step(input, &self.place, now);
            write
        });
        if let Some((totals, owner)) = totals.zip(boot.owners.lock().get_mut(task)) {
            owner.bytes_sent = totals;
        }
        for action in actions {
            match (action, &mut self.relay) {
                (Action::Open(status), None) => {
                    self.relay = Some(Relay::open(&*worker.media, task, self.machine.assignment(), *status));
                }
                (Action::Send(command), Some(relay)) => relay.0.send(command),
                (Action::Update, Some(relay)) => relay.0.update(self.machine.assignment()),
                // A warm relay is open already.
                (Action::Open(_), Some(_)) | (Action::Send(_) | Action::Update, None) => {}
                (Action::Close, _) => closes = true,
                (Action::Abandon, _) => self.relay = None,
                (Action::Log(line), _) => log(worker, line),
            }
        }
        closes
    }

    /// Reports that cross the command still hold counts, and a recorder has its last file to tell of.
    async fn close_relay(&mut self) {
        let Some(mut relay) = self.relay.take() else { return };
        relay.0.send(Command::Stop);
        let mut deadline = Instant::now() + LAST_REPORT_DEADLINE;
        while let Ok(Some(heard)) = timeout_at(deadline, relay.next()).await {
            let is_last = matches!(heard, Heard::Report { is_last: true, .. });
            self.step(Input::Relay(heard));
            match (is_last, self.machine.has_recorders()) {
                (true, true) => deadline = Instant::now() + LAST_FILE_DEADLINE,
                (true, false) => return,
                (false, _) => {}
            }
        }
    }
}

async fn next_from(relay: &mut Option<Relay>) -> Option<Heard> {
    match relay {
        Some(relay) => relay.next().await,
        None => std::future::pending().await,
    }
}

fn log(worker: &Worker, line: LogLine) {
    match line {
        LogLine::Entered(phase) => {
            tracing::info!(state = %phase.state, billable = phase.billable, cause = phase.reason, "the task is {}", phase.state);
        }
        LogLine::Attempt(attempt) => tracing::info!(attempt, "connecting"),
        LogLine::AttemptFailed { attempt, cause, is_ours } => {
            worker.tally.add_failed_attempt();
            if is_ours {
                tracing::error!(attempt, cause, "the attempt failed through the node's own fault, and is not billed");
            } else {
                tracing::warn!(attempt, cause, "the attempt failed");
            }
        }
        LogLine::PartFailed { attempt, target, cause } => {
            tracing::warn!(
                attempt,
                target,
                cause,
                "{} failed",
                if target.is_some() { "a target" } else { "a source or recording" }
            );
        }
        LogLine::Target { attempt, target, state } => tracing::info!(attempt, target, %state, "a target is {state}"),
        LogLine::Event { kind, data } => tracing::info!(%data, "{kind}"),
    }
}
