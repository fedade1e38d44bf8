//! What an owner decides, as a pure function: an input and the time go in; a ledger entry and actions come out.

mod connection;
mod cues;
mod hearing;
mod warned;

use std::time::Duration;

use serde_json::Value;

use super::meters::Meters;
use super::{Assignment, Heard};
use crate::config::Config;
use crate::media::REPLACEABLE_AFTER;
use crate::media::ingest::Presence;
use crate::media::relay::Command;
use crate::secret::{Scrubber, Secret};
use crate::store::ledger::{Change, TaskWrite};
use crate::store::tasks::{Request, StoredTask};
use crate::stream::Source;
use crate::stream::status::{MediaStatus, Outage, OutputState};
use crate::task::TaskSpec;
use crate::task::lifecycle::{self, Effect, Lifecycle, Phase, Policy, State, Wait};
use crate::time::Timestamp;
use connection::Connection;
use cues::ToldCues;
use warned::Warned;

/// A task that needs no node for longer than this is given back to the store.
const RESIDENT_MS: i64 = 3000;
/// How long a draining node waits for a successor to have a keyframe ready.
const HANDOVER_PATIENCE_MS: i64 = 6000;
/// A relay that says nothing through several checks has hung. Counting checks keeps a stall of ours from seeming so.
pub const RELAY_CHECK_MS: i64 = 5000;
pub const RELAY_CHECKS: u32 = 3;

/// The reason of a task that has left its backup for a publisher elsewhere. No other node may take it back on air.
const PUBLISHER_MOVED: &str = "publisher_moved";

/// What the machine may ask of its node.
pub trait Host {
    fn config(&self) -> &Config;
    fn presence(&self, key: &Secret, patience: Duration) -> Presence;
    /// Sets capacity aside for the task, if there is enough.
    fn reserve(&self, load: u32, on_air: bool) -> bool;
    /// Only then does a relay's silence mean that it has hung.
    fn relays_report_steadily(&self) -> bool;
}

pub enum Input {
    /// The first, with the requests that waited for an owner.
    Begin(Vec<(i64, Request)>),
    Tick,
    Requests(Assignment, Vec<(i64, Request)>),
    Command(lifecycle::Command),
    Publishers,
    Drain {
        has_peers: bool,
    },
    Leave,
    Relay(Heard),
    RelayGone,
    /// Answers [`Action::Close`].
    Closed,
}

#[derive(Debug)]
pub enum Action {
    Open(Box<MediaStatus>),
    Send(Command),
    /// Give the relay the assignment as it is now.
    Update,
    /// Stop the relay and pass on its last words, with no other input until [`Input::Closed`].
    Close,
    /// Drop a relay that has crashed or hung.
    Abandon,
    Log(LogLine),
}

/// Its texts hold no secrets.
#[derive(Debug)]
pub enum LogLine {
    Entered(Phase),
    Attempt(u64),
    AttemptFailed { attempt: u64, cause: String, is_ours: bool },
    PartFailed { attempt: u64, target: Option<String>, cause: String },
    Target { attempt: u64, target: String, state: OutputState },
    Event { kind: &'static str, data: Value },
}

pub struct Machine {
    task: StoredTask,
    assignment: Assignment,
    scrubber: Scrubber,
    lifecycle: Lifecycle,
    meters: Meters,
    warned: Warned,
    connection: Connection,
    cues: ToldCues,
    /// The publisher that the newest attempt relays, unless it has been lost since.
    publisher_tried: Option<u64>,
    /// Among the encoders of a mix's inputs.
    newest_publisher: Option<u64>,
    hand_over_at: Option<Timestamp>,
    /// Said only once the relay has closed, so that a reply shows the task's last counts.
    has_requests_to_confirm: bool,
    leaving: bool,
    has_released: bool,
}

/// One step's time, surroundings and results.
struct Step<'a> {
    now: Timestamp,
    host: &'a dyn Host,
    write: TaskWrite,
    actions: Vec<Action>,
}

impl Step<'_> {
    fn log(&mut self, line: LogLine) {
        self.actions.push(Action::Log(line));
    }
}

impl Machine {
    pub fn new(task: StoredTask, assignment: Assignment) -> Self {
        // It waits until the first step, which brings the real policy.
        let waiting = Policy { waits_for: Some(Wait::Node), ..policy_of(&assignment) };
        Self {
            lifecycle: Lifecycle::new(task.phase.clone(), waiting),
            scrubber: assignment.spec.scrubber(),
            warned: Warned::of(&task.status.warnings, task.phase.since),
            task,
            assignment,
            meters: Meters::default(),
            connection: Connection::None,
            cues: ToldCues::default(),
            publisher_tried: None,
            newest_publisher: None,
            hand_over_at: None,
            has_requests_to_confirm: false,
            leaving: false,
            has_released: false,
        }
    }

    pub fn account(&self) -> &str {
        &self.task.account
    }

    pub fn assignment(&self) -> &Assignment {
        &self.assignment
    }

    pub fn has_recorders(&self) -> bool {
        !self.task.status.recorders.is_empty()
    }

    /// Whether the task is back with the store. The machine is not stepped again then.
    pub fn has_released(&self) -> bool {
        self.has_released
    }

    /// When [`Input::Tick`] is next needed.
    pub fn deadline(&self) -> Option<Timestamp> {
        let next_check = if let Connection::Open { next_check, .. } = self.connection { next_check } else { None };
        [self.lifecycle.deadline(), self.hand_over_at, next_check, self.cues.look_again_at].into_iter().flatten().min()
    }

    pub fn step(&mut self, input: Input, host: &dyn Host, now: Timestamp) -> (TaskWrite, Vec<Action>) {
        let (task, account, epoch) = (self.task.id.clone(), self.task.account.clone(), self.task.epoch);
        let write = TaskWrite { task, account, epoch, ..TaskWrite::default() };
        let mut step = Step { now, host, write, actions: Vec::new() };
        if matches!(input, Input::Requests(..) | Input::Publishers) {
            self.cues.look_again_at = Some(now);
        }
        self.apply(input, &mut step);
        self.follow_cues(&mut step);
        if !matches!(self.connection, Connection::Closing { .. }) {
            if std::mem::take(&mut self.has_requests_to_confirm) {
                step.write.changes.push(Change::RequestsDone(self.task.commands_done));
            }
            self.release_unless_needed(&mut step);
        }
        self.note_outage();
        let degraded = self.lifecycle.phase().state.is_active() && self.task.status.is_degraded();
        (TaskWrite { status: self.task.status.clone(), degraded, ..step.write }, step.actions)
    }

    fn apply(&mut self, input: Input, step: &mut Step) {
        match input {
            Input::Begin(waiting) => {
                for (_, request) in waiting.iter().filter(|(_, request)| stops(request)) {
                    self.carry_out(request.clone(), step);
                }
                self.take_requests(self.assignment.clone(), waiting, step);
            }
            Input::Tick if self.hand_over_at.is_some_and(|due| due <= step.now) => self.leave("handover", step),
            Input::Tick => {
                self.check_relay(step);
                self.advance(lifecycle::Input::Tick, step);
            }
            Input::Requests(assignment, requests) => self.take_requests(assignment, requests, step),
            Input::Command(command) => self.advance(lifecycle::Input::Command(command), step),
            Input::Publishers => self.refresh_policy(step),
            Input::Drain { has_peers } => self.drain(has_peers, step),
            Input::Leave => self.leave("handover", step),
            Input::Relay(heard) => self.hear(heard, step),
            Input::RelayGone => self.lose_relay("the relay crashed", step),
            Input::Closed => self.finish_closing(step),
        }
    }

    fn release_unless_needed(&mut self, step: &mut Step) {
        let phase = self.lifecycle.phase();
        let is_waiting = matches!(phase.state, State::Scheduled | State::Interrupted);
        let starts_soon = is_waiting
            && self.lifecycle.policy().waits_for.is_none()
            && self.lifecycle.deadline().is_some_and(|due| due <= step.now + RESIDENT_MS);
        if self.leaving || !(self.lifecycle.is_connected() || starts_soon) {
            let wake_at = is_waiting.then(|| self.assignment.spec.window().start.max(phase.since));
            step.write.changes.push(Change::Release { wake_at });
            self.has_released = true;
        }
    }

    fn take_requests(&mut self, assignment: Assignment, requests: Vec<(i64, Request)>, step: &mut Step) {
        let old = std::mem::replace(&mut self.assignment, assignment);
        let spec = self.assignment.spec.clone();
        let changed = old.spec != spec
            || old.access.reach != self.assignment.access.reach
            || old.is_storage_full != self.assignment.is_storage_full;
        if changed {
            self.scrubber = spec.scrubber().and(&old.spec.scrubber());
            step.actions.push(Action::Update);
        }
        if !self.lifecycle.is_connected() && spec.source.airs_backup_before_show() {
            self.allow_backup_again(&requests);
        }
        self.refresh_policy(step);
        if old.spec.labels != spec.labels {
            self.meters.reconcile(self.lifecycle.phase(), step.now, &spec.labels, &mut step.write);
        }
        let is_new = |target| old.spec.enabled_targets().all(|known| !known.same_connection(target));
        if changed && (!spec.source.same_connection(&old.spec.source) || spec.enabled_targets().any(is_new)) {
            self.advance(lifecycle::Input::TryNow, step);
        }
        for (number, request) in requests {
            if number > self.task.commands_done && !self.leaving {
                self.carry_out(request, step);
                (self.task.commands_done, self.has_requests_to_confirm) = (number, true);
            }
        }
    }

    /// An edit gives a backup that has failed another try. Only a restart gives one that has reached its limit more time.
    fn allow_backup_again(&mut self, requests: &[(i64, Request)]) {
        for (_, request) in requests.iter().filter(|(number, _)| *number > self.task.commands_done) {
            if *request == Request::Command(lifecycle::Command::Restart) {
                self.task.status.rewind();
            }
            if !stops(request) {
                self.task.phase.reason.take_if(|reason| reason == Wait::Publisher.name());
            }
        }
    }

    fn carry_out(&mut self, request: Request, step: &mut Step) {
        match request {
            Request::Command(command) => self.advance(lifecycle::Input::Command(command), step),
            Request::RestartTarget(name) => {
                step.actions.push(Action::Send(Command::RestartTarget(name)));
                self.advance(lifecycle::Input::TryNow, step);
            }
            Request::Skip => step.actions.push(Action::Send(Command::Skip)),
            Request::Preview => step.actions.push(Action::Send(Command::Preview)),
            // A request that comes late may find the task already with its successor.
            Request::HandOver if self.hand_over_at.is_some() || self.lacks_publisher(step) => {
                let is_for_publisher = self.hand_over_at.is_none() && self.assignment.spec.source.backup().is_some();
                self.leave(if is_for_publisher { PUBLISHER_MOVED } else { "handover" }, step)
            }
            Request::HandOver | Request::Reload => {}
        }
    }

    /// `None` unless the task waits for encoders. One that has been silent for the source's timeout is absent.
    fn presence(&self, step: &Step) -> Option<Presence> {
        let spec = &self.assignment.spec;
        let presence = |key| step.host.presence(key, Duration::from_secs(spec.source.timeout_seconds().into()));
        if let Some(key) = spec.source.ingest_key() {
            return Some(presence(key));
        }
        // Guests come and go as they like, so a mix is never billed for waiting.
        let oldest = spec.awaited_keys()?.into_iter().filter_map(|key| presence(key).publisher()).min();
        Some(oldest.map_or(Presence::Left, Presence::Sending))
    }

    fn lacks_publisher(&self, step: &Step) -> bool {
        let key = self.assignment.spec.source.ingest_key();
        key.is_some_and(|key| step.host.presence(key, REPLACEABLE_AFTER).publisher().is_none())
    }

    fn refresh_policy(&mut self, step: &mut Step) {
        let (spec, presence) = (&self.assignment.spec, self.presence(step));
        let in_region = spec.region.as_ref().is_none_or(|region| *region == step.host.config().region);
        let was_connected = self.lifecycle.is_connected();
        let needs_publisher = was_connected || !starts_on_backup(spec, &self.task);
        let waits_for = match presence {
            Some(Presence::Absent | Presence::Left) if needs_publisher => Some(Wait::Publisher),
            Some(_) | None => (!in_region || !step.host.reserve(spec.load(), was_connected)).then_some(Wait::Node),
        };
        if was_connected && waits_for == Some(Wait::Node) {
            return self.leave(Wait::Node.name(), step);
        }
        let keys = spec.source.inputs().filter_map(Source::ingest_key);
        let newest = keys.filter_map(|key| step.host.presence(key, REPLACEABLE_AFTER).publisher()).max();
        self.advance(lifecycle::Input::Policy(Policy { waits_for, ..policy_of(&self.assignment) }), step);
        if newest > std::mem::replace(&mut self.newest_publisher, newest) && was_connected {
            self.advance(lifecycle::Input::TryNow, step);
        }
        match presence {
            Some(Presence::Sending(publisher)) if was_connected && Some(publisher) != self.publisher_tried => {
                self.advance(lifecycle::Input::TryNow, step);
            }
            // On air, the end of the frames is still to come, and a backup may take over.
            Some(Presence::Left) if self.lifecycle.phase().state != State::Running => {
                self.set_back(lifecycle::Setback::PublisherLeft { last_progress: None }, step);
            }
            Some(_) | None => {}
        }
    }

    fn drain(&mut self, has_peers: bool, step: &mut Step) {
        let can_warm_up = has_peers
            && self.lifecycle.phase().state == State::Running
            && matches!(self.assignment.spec.source, Source::Live(_));
        if !can_warm_up {
            self.leave(if has_peers { "handover" } else { "service_stopped" }, step);
        } else if self.hand_over_at.is_none() {
            self.hand_over_at = Some(step.now + HANDOVER_PATIENCE_MS);
            step.write.changes.push(Change::SeekSuccessor);
        }
    }

    fn leave(&mut self, reason: &'static str, step: &mut Step) {
        self.advance(lifecycle::Input::Interrupt(reason), step);
        self.leaving = true;
    }

    fn advance(&mut self, input: lifecycle::Input, step: &mut Step) {
        if !self.leaving {
            let effects = self.lifecycle.step(input, step.now);
            self.follow(effects, step);
        }
    }

    fn set_back(&mut self, setback: lifecycle::Setback, step: &mut Step) {
        if !self.leaving {
            let effects = self.lifecycle.set_back(setback, step.now);
            self.follow(effects, step);
        }
    }

    fn follow(&mut self, effects: Vec<Effect>, step: &mut Step) {
        let was_billable = self.task.phase.billable;
        for effect in effects {
            match effect {
                Effect::Enter(phase) => self.enter(phase, step),
                Effect::Connect { attempt } => self.connect(attempt, step),
                Effect::Disconnect => self.disconnect(was_billable, step),
                Effect::Rewind => match &mut self.connection {
                    Connection::Closing { rewinds, .. } => *rewinds = true,
                    Connection::None | Connection::Open { .. } => self.task.status.rewind(),
                },
            }
        }
        self.note_deadline(step);
        let reason = &self.lifecycle.phase().reason;
        if self.task.phase.reason != *reason {
            self.task.phase.reason.clone_from(reason);
            step.write.changes.push(Change::Reason(reason.clone()));
        }
    }

    fn enter(&mut self, phase: Phase, step: &mut Step) {
        step.write.changes.push(Change::Enter(phase.clone()));
        // Before an interval opens, as it takes its deadline from the task.
        if phase.billable && phase == *self.lifecycle.phase() {
            self.note_deadline(step);
        }
        self.meters.reconcile(&phase, phase.since, &self.assignment.spec.labels, &mut step.write);
        step.log(LogLine::Entered(phase.clone()));
        self.task.phase = phase;
    }

    fn note_outage(&mut self) {
        let (phase, earlier) = (self.lifecycle.phase(), self.task.status.outage.take());
        if phase.state.is_outage() {
            let first_reason = || phase.reason.clone().unwrap_or_default();
            let Outage { first_reason, attempts, .. } =
                earlier.unwrap_or_else(|| Outage { first_reason: first_reason(), ..Outage::default() });
            // A failed task's lifecycle may be a new one, which has used none.
            let attempts = self.lifecycle.attempts_used().max(if phase.state == State::Failed { attempts } else { 0 });
            self.task.status.outage =
                Some(Outage { first_reason, attempts, next_try_at: self.lifecycle.next_attempt() });
        }
    }

    fn note_deadline(&mut self, step: &mut Step) {
        let deadline = self.lifecycle.billing_deadline();
        if std::mem::replace(&mut self.task.deadline, deadline) != deadline {
            step.write.changes.push(Change::Deadline(deadline));
        }
    }
}

/// Whether an ingest task goes on air without waiting for a publisher: it asks to, or its show was only interrupted.
/// One that has come to wait for its publisher has tried that already.
pub fn starts_on_backup(spec: &TaskSpec, StoredTask { phase, status, .. }: &StoredTask) -> bool {
    let reason = phase.reason.as_deref();
    let asks_to = spec.source.airs_backup_before_show() && reason != Some(Wait::Publisher.name());
    (asks_to || phase.state == State::Interrupted)
        && spec.source.backup().is_some()
        && spec.source.backup_limit_ms().is_none_or(|limit_ms| status.backup_aired_ms[0] < limit_ms)
        && reason != Some(PUBLISHER_MOVED)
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
    matches!(request, Request::Command(lifecycle::Command::Pause | lifecycle::Command::Stop))
}
