//! The one tokio task that applies a task's inputs in order. It never waits for the store.

mod relay;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

pub use relay::Relay;

use super::meters::Meters;
use super::{Boot, Node};
use crate::media::{Access, Order, REPLACEABLE_AFTER};
use crate::secret::Scrubber;
use crate::store::ledger::{Change, TaskWrite};
use crate::store::tasks::{Request, StoredTask};
use crate::task::lifecycle::{Command, Effect, Input, Lifecycle, Policy, Standing, State, Wait};
use crate::task::{Source, TaskSpec};
use crate::time::{Timestamp, earliest};

/// A task that needs no node for longer than this is given back to the store.
const RESIDENT_MS: i64 = 3000;
/// How long a draining node waits for a successor to have a keyframe ready.
const HANDOVER_PATIENCE_MS: i64 = 6000;

/// What an owner needs to know of its task and account.
#[derive(Clone)]
pub struct Assignment {
    pub spec: Arc<TaskSpec>,
    pub access: Access,
    pub standing: Standing,
}

pub enum Message {
    Requests(Assignment, Vec<(i64, Request)>),
    /// A pause or a stop that the store could not take.
    Command(Command),
    /// A publisher has come, gone or ended a silence.
    Publishers,
    /// Give the task up, first waiting for a successor if `has_peers`.
    Drain {
        has_peers: bool,
    },
    /// Answered once everything before it, and every timer that is due, has been dealt with.
    Settle(oneshot::Sender<()>),
    /// Another node has the task now.
    Evict,
}

pub struct Owner {
    node: Arc<Node>,
    boot: Arc<Boot>,
    task: StoredTask,
    assignment: Assignment,
    scrubber: Scrubber,
    lifecycle: Lifecycle,
    meters: Meters,
    relay: Option<Relay>,
    /// The publisher that the newest attempt relays, unless it has been lost since.
    publisher_tried: Option<Instant>,
    hand_over_at: Option<Timestamp>,
    leaving: bool,
}

impl Owner {
    /// `warm` is a relay whose source is already connected.
    pub fn new(
        node: Arc<Node>,
        boot: Arc<Boot>,
        task: StoredTask,
        assignment: Assignment,
        warm: Option<Relay>,
    ) -> Self {
        // It waits until the first step, which brings the real policy.
        let waiting = Policy { waits_for: Some(Wait::Node), ..policy_of(&assignment) };
        let (lifecycle, scrubber) = (Lifecycle::new(task.phase.clone(), waiting), assignment.spec.scrubber());
        Self {
            node,
            boot,
            task,
            assignment,
            scrubber,
            lifecycle,
            meters: Meters::default(),
            relay: warm,
            publisher_tried: None,
            hand_over_at: None,
            leaving: false,
        }
    }

    /// `waiting` is dealt with before the task may start, so that one paused while it was dormant never connects.
    pub async fn work(mut self, waiting: Vec<(i64, Request)>, mut inbox: mpsc::UnboundedReceiver<Message>) {
        let (clock, fenced) = (self.node.clock.clone(), self.boot.fenced.clone());
        for (_, request) in waiting.iter().filter(|(_, request)| stops(request)) {
            self.obey(request.clone()).await;
        }
        self.take_requests(self.assignment.clone(), waiting).await;
        while self.is_needed() {
            let deadline = earliest(self.lifecycle.deadline(), self.hand_over_at).unwrap_or(Timestamp::LATEST);
            tokio::select! {
                biased;
                () = fenced.cancelled() => return,
                event = relay::next_event(&mut self.relay) => self.hear(event).await,
                () = clock.sleep_until(deadline) => match self.hand_over_at {
                    Some(due) if due <= clock.now() => self.leave("handover").await,
                    _ => self.step(|_| Input::Tick).await,
                },
                message = inbox.recv() => match message {
                    Some(Message::Requests(assignment, requests)) => self.take_requests(assignment, requests).await,
                    Some(Message::Command(command)) => self.step(|_| Input::Command(command)).await,
                    Some(Message::Publishers) => self.refresh_policy().await,
                    Some(Message::Drain { has_peers }) => self.drain(has_peers).await,
                    Some(Message::Settle(done)) => drop(done),
                    Some(Message::Evict) | None => return,
                },
            }
        }
        let wake_at = match self.lifecycle.phase().state {
            State::Scheduled | State::Interrupted => {
                Some(self.assignment.spec.window().start.max(self.lifecycle.phase().since))
            }
            _ => None,
        };
        self.record(|_, write, _| write.changes.push(Change::Release { wake_at }));
    }

    fn is_needed(&self) -> bool {
        let soon = self.node.clock.now() + RESIDENT_MS;
        let is_waiting = matches!(self.lifecycle.phase().state, State::Scheduled | State::Interrupted);
        let starts_soon = is_waiting
            && self.lifecycle.policy().waits_for.is_none()
            && self.lifecycle.deadline().is_some_and(|due| due <= soon);
        !self.leaving && (self.lifecycle.is_connected() || starts_soon)
    }

    async fn take_requests(&mut self, assignment: Assignment, mut requests: Vec<(i64, Request)>) {
        let old = std::mem::replace(&mut self.assignment, assignment);
        let (spec, access) = (self.assignment.spec.clone(), self.assignment.access.clone());
        let changed = old.spec != spec || old.access.reach != access.reach;
        if changed {
            self.scrubber = spec.scrubber().and(&old.spec.scrubber());
            self.order(Order::Update(spec.clone(), access));
        }
        self.refresh_policy().await;
        if old.spec.labels != spec.labels {
            self.record(|owner, write, now| owner.meters.reconcile(owner.lifecycle.phase(), now, &spec.labels, write));
        }
        let is_new = |target| old.spec.enabled_targets().all(|known| !known.same_connection(target));
        if changed && (!old.spec.source.same_connection(&spec.source) || spec.enabled_targets().any(is_new)) {
            self.step(|_| Input::TryNow).await;
        }
        requests.retain(|(number, _)| *number > self.task.commands_done);
        for (number, request) in requests {
            if self.leaving {
                return;
            }
            self.obey(request).await;
            self.task.commands_done = number;
            self.record(|_, write, _| write.changes.push(Change::RequestsDone(number)));
        }
    }

    async fn obey(&mut self, request: Request) {
        match request {
            Request::Command(command) => self.step(|_| Input::Command(command)).await,
            Request::RestartTarget(name) => {
                self.order(Order::RestartTarget(name));
                self.step(|_| Input::TryNow).await;
            }
            Request::Preview => self.order(Order::Preview),
            // A request that comes late may find the task already with its successor.
            Request::HandOver if self.hand_over_at.is_some() || self.lacks_publisher(REPLACEABLE_AFTER) => {
                self.leave("handover").await
            }
            Request::HandOver | Request::Reload => {}
        }
    }

    /// The publisher on this node, unless it has been silent for the source's timeout.
    fn publisher(&self) -> Option<Instant> {
        let source = &self.assignment.spec.source;
        self.node.ingest.publishing_since(source.ingest_key()?, Duration::from_secs(source.timeout_seconds().into()))
    }

    fn lacks_publisher(&self, patience: Duration) -> bool {
        let key = self.assignment.spec.source.ingest_key();
        key.is_some_and(|key| self.node.ingest.publishing_since(key, patience).is_none())
    }

    async fn refresh_policy(&mut self) {
        let (spec, publisher) = (&self.assignment.spec, self.publisher());
        let in_region = spec.region.as_ref().is_none_or(|region| *region == self.node.config.region);
        let (was_connected, load) = (self.lifecycle.is_connected(), spec.load());
        let waits_for = if spec.source.ingest_key().is_some() && publisher.is_none() {
            Some(Wait::Publisher)
        } else {
            (!in_region || !self.boot.reserve(&self.task.id, load, was_connected)).then_some(Wait::Node)
        };
        if was_connected && waits_for == Some(Wait::Node) {
            return self.leave(Wait::Node.name()).await;
        }
        let policy = Policy { waits_for, ..policy_of(&self.assignment) };
        self.step(|_| Input::Policy(policy)).await;
        if was_connected && publisher.is_some() && publisher != self.publisher_tried {
            self.step(|_| Input::TryNow).await;
        }
    }

    async fn drain(&mut self, has_peers: bool) {
        let can_warm_up = has_peers
            && self.lifecycle.phase().state == State::Running
            && matches!(self.assignment.spec.source, Source::Live(_));
        if !can_warm_up {
            self.leave(if has_peers { "handover" } else { "service_stopped" }).await;
        } else if self.hand_over_at.is_none() {
            self.hand_over_at = Some(self.node.clock.now() + HANDOVER_PATIENCE_MS);
            self.record(|_, write, _| write.changes.push(Change::SeekSuccessor));
        }
    }

    async fn leave(&mut self, reason: &'static str) {
        self.step(|_| Input::Interrupt(reason)).await;
        self.leaving = true;
    }

    async fn step(&mut self, input: impl FnOnce(Timestamp) -> Input) {
        let mut effects = Vec::new();
        self.record(|owner, write, now| {
            effects = owner.lifecycle.step(input(now), now);
            for effect in &effects {
                if let Effect::Enter(phase) = effect {
                    write.changes.push(Change::Enter(phase.clone()));
                    owner.task.phase = phase.clone();
                    // Before an interval opens, as it takes its deadline from the task.
                    owner.note_deadline(phase.billable && phase == owner.lifecycle.phase(), write);
                    owner.meters.reconcile(phase, phase.since, &owner.assignment.spec.labels, write);
                }
            }
            owner.note_deadline(true, write);
            let reason = &owner.lifecycle.phase().reason;
            if std::mem::replace(&mut owner.task.phase.reason, reason.clone()) != *reason {
                write.changes.push(Change::Reason(reason.clone()));
            }
        });
        for effect in effects {
            match effect {
                Effect::Enter(phase) => tracing::info!(
                    task = self.task.id,
                    reason = phase.reason,
                    billable = phase.billable,
                    "{}",
                    phase.state
                ),
                Effect::Connect { attempt } => {
                    if self.relay.is_none() {
                        self.relay =
                            Some(Relay::open(&self.node, &self.task.id, &self.assignment, self.task.status.clone()));
                        self.meters.start_counting(self.node.clock.now());
                    }
                    self.publisher_tried = self.publisher();
                    self.order(Order::Attempt(attempt));
                }
                Effect::Disconnect => self.disconnect().await,
                Effect::Rewind => self.task.status.position = None,
            }
        }
    }

    fn note_deadline(&mut self, applies: bool, write: &mut TaskWrite) {
        let deadline = self.lifecycle.billing_deadline();
        if applies && std::mem::replace(&mut self.task.deadline, deadline) != deadline {
            write.changes.push(Change::Deadline(deadline));
        }
    }

    fn record(&mut self, fill: impl FnOnce(&mut Self, &mut TaskWrite, Timestamp)) {
        self.boot.clone().ledger.record(|now| {
            let mut write = TaskWrite {
                task: self.task.id.clone(),
                account: self.task.account.clone(),
                epoch: self.task.epoch,
                ..TaskWrite::default()
            };
            fill(self, &mut write, now);
            let phase = self.lifecycle.phase();
            let degraded = phase.state.is_active() && self.task.status.is_degraded();
            TaskWrite { status: self.task.status.clone(), degraded, ..write }
        });
    }
}

fn policy_of(assignment: &Assignment) -> Policy {
    let spec = &assignment.spec;
    Policy {
        start_at: spec.start_at,
        end_at: spec.end_at,
        retry: spec.retry.unwrap_or_default(),
        standing: assignment.standing,
        waits_for: None,
    }
}

fn stops(request: &Request) -> bool {
    use crate::task::lifecycle::Command::{Pause, Stop};
    matches!(request, Request::Command(Pause | Stop))
}
