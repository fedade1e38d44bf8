//! The state machine of a task: state, input and time go in; effects and the next deadline come out.

#[cfg(test)]
mod tests;
mod types;

pub(crate) use types::Setback;
pub use types::{Command, Effect, Input, Phase, Policy, Standing, State, Wait};

use crate::stream::next_eager_try_ms;
use crate::time::{MINUTE_MS, SECOND_MS, Timestamp, earliest};

/// A target may hold the old connection for minutes, so an interrupted task keeps knocking.
const INTERRUPTED_INTERVAL_MS: i64 = 2 * SECOND_MS;
const INTERRUPTED_PATIENCE_MS: i64 = 10 * MINUTE_MS;
/// A start that takes longer, such as behind a large download, goes on free of charge.
pub(crate) const BILLED_START_MS: i64 = MINUTE_MS;
/// The reason of the retry window after an encoder's goodbye.
pub(crate) const PUBLISHER_LEFT: &str = "publisher_left";

#[derive(Clone, Debug)]
pub struct Lifecycle {
    phase: Phase,
    policy: Policy,
    /// The number of the newest attempt. Reports from any other are dropped.
    attempt: u64,
    attempt_began: Timestamp,
    in_flight: bool,
    connected: bool,
    /// Attempts used since media last flowed for a whole interval.
    spent: u32,
    /// Time off air that eager tries have ended, short of a whole interval. The next outage's clock goes on from it, or
    /// a source that flickers would be billed a new window each time.
    spent_ms: i64,
    outage: Option<Outage>,
    effects: Vec<Effect>,
}

#[derive(Clone, Copy, Debug)]
struct Outage {
    /// The last media progress, less `spent_ms`. Attempts fall on multiples of the interval from here.
    began: Timestamp,
    spent_before: u32,
    billing_ends: Option<Timestamp>,
    next_attempt: Timestamp,
    kind: OutageKind,
    /// When a task that had been on air was found to be off it. Eager tries count from here.
    lost_at: Option<Timestamp>,
    /// Whether the next attempt, or the one in flight, is an eager try.
    is_eager: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum OutageKind {
    Plain,
    /// The attempt that was on air has not failed, and may get back on air by itself.
    WithinAttempt,
    Goodbye,
    OwnFault,
}

impl Outage {
    fn free(began: Timestamp) -> Self {
        Self {
            began,
            spent_before: 0,
            billing_ends: None,
            next_attempt: began,
            kind: OutageKind::Plain,
            lost_at: None,
            is_eager: false,
        }
    }
}

impl Lifecycle {
    /// Takes up a task that has no connections, as it was stored.
    pub fn new(phase: Phase, policy: Policy) -> Self {
        let since = phase.since;
        let outage = (phase.state == State::Interrupted).then_some(Outage::free(since));
        let effects = Vec::new();
        Self {
            phase,
            policy,
            attempt: 0,
            attempt_began: since,
            in_flight: false,
            connected: false,
            spent: 0,
            spent_ms: 0,
            outage,
            effects,
        }
    }

    pub fn phase(&self) -> &Phase {
        &self.phase
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn attempt(&self) -> u64 {
        self.attempt
    }

    /// Of those that the retry policy allows.
    pub(crate) fn attempts_used(&self) -> u32 {
        self.spent
    }

    pub fn is_connected(&self) -> bool {
        self.connected
    }

    /// When [`Input::Tick`] is next needed.
    pub fn deadline(&self) -> Option<Timestamp> {
        let own = match self.phase.state {
            State::Ended => return None,
            State::Scheduled if self.policy.waits_for.is_none() => self.policy.start_at,
            State::Starting | State::Retrying | State::Interrupted => {
                earliest(self.billing_ends(), self.next_attempt())
            }
            State::Scheduled | State::Running | State::Failed | State::Paused | State::Suspended => None,
        };
        earliest(own, self.policy.end_at)
    }

    /// The instant that billable time cannot pass, even if no further input ever comes.
    pub fn billing_deadline(&self) -> Option<Timestamp> {
        earliest(self.policy.end_at, self.billing_ends())
    }

    pub fn step(&mut self, input: Input, now: Timestamp) -> Vec<Effect> {
        self.step_with(now, |lifecycle, now| lifecycle.apply(input, now))
    }

    pub(crate) fn set_back(&mut self, setback: Setback, now: Timestamp) -> Vec<Effect> {
        self.step_with(now, |lifecycle, now| lifecycle.apply_setback(setback, now))
    }

    fn step_with(&mut self, now: Timestamp, apply: impl FnOnce(&mut Self, Timestamp)) -> Vec<Effect> {
        let now = now.max(self.phase.since);
        self.expire(now);
        if self.phase.state != State::Ended {
            apply(self, now);
            self.expire(now);
            self.proceed(now);
        }
        std::mem::take(&mut self.effects)
    }

    /// When billable time in which no media flows must end.
    fn billing_ends(&self) -> Option<Timestamp> {
        match (self.phase.billable, self.phase.state) {
            (false, _) => None,
            (true, State::Starting) => Some(self.phase.since + BILLED_START_MS),
            (true, _) => self.outage?.billing_ends,
        }
    }

    pub(crate) fn next_attempt(&self) -> Option<Timestamp> {
        let may_try = !self.in_flight && (self.connected || self.policy.waits_for.is_none());
        if may_try { Some(self.outage?.next_attempt) } else { None }
    }

    /// Deadlines that stop billing take effect when they were due, however late they are noticed.
    fn expire(&mut self, now: Timestamp) {
        let end_at = self.policy.end_at.filter(|end| *end <= now && self.phase.state != State::Ended);
        if let Some(due) = self.billing_ends().filter(|due| *due <= now && end_at.is_none_or(|end| *due < end)) {
            self.enter(self.phase.state, false, self.phase.reason.clone(), due);
        }
        if let Some(end) = end_at {
            self.rest(State::Ended, Some("end_time"), end);
        }
    }

    /// Whatever starts billing takes effect now, however long it has been due.
    fn proceed(&mut self, now: Timestamp) {
        let early = self.policy.start_at.is_some_and(|start| now < start);
        match self.phase.state {
            State::Ended | State::Paused | State::Failed => {}
            State::Scheduled | State::Suspended => self.start(now),
            _ if self.policy.standing.suspension().is_some() || early => self.start(now),
            State::Interrupted if !self.connected && self.policy.waits_for == Some(Wait::Publisher) => self.start(now),
            _ if self.next_attempt().is_some_and(|due| due <= now) => {
                if self.phase.state == State::Retrying && self.outage.is_some_and(|outage| !outage.is_eager) {
                    self.spent = self.spent.saturating_add(1);
                }
                // Time in which no node could try uses up no patience.
                if self.phase.state == State::Interrupted && !self.connected {
                    self.outage = self.outage.map(|outage| Outage { began: now, ..outage });
                }
                self.connect(now);
            }
            _ => {}
        }
    }

    fn apply(&mut self, input: Input, now: Timestamp) {
        let state = self.phase.state;
        match input {
            Input::Command(Command::Stop) => self.rest(State::Ended, Some("stopped"), now),
            Input::Command(Command::Pause) => self.rest(State::Paused, None, now),
            Input::Command(Command::Resume) if matches!(state, State::Paused | State::Failed) => self.start(now),
            Input::Command(Command::Restart) => {
                self.disconnect();
                self.effects.push(Effect::Rewind);
                self.start(now);
            }
            Input::Interrupt(reason) if self.connected => self.rest(State::Interrupted, Some(reason), now),
            Input::Policy(policy) => self.adopt(policy, now),
            Input::TryNow if self.outage.is_some() => {
                (self.spent, self.in_flight) = (0, false);
                self.outage = self.outage.map(|outage| Outage { next_attempt: now, is_eager: false, ..outage });
            }
            Input::OnAir { attempt } if self.is_current(attempt) && state != State::Running => {
                self.end_outage(now);
                self.enter(State::Running, true, None, now);
            }
            Input::Finished { attempt } if self.is_current(attempt) => {
                self.rest(State::Ended, Some("playlist_finished"), now);
            }
            Input::Failed { attempt, reason, fatal: true, .. } if self.is_current(attempt) => {
                self.rest(State::Failed, Some(&reason), now);
            }
            Input::Failed { attempt, reason, last_progress, .. } if self.is_current(attempt) => {
                self.fail(reason, last_progress, now);
            }
            _ => {}
        }
    }

    fn apply_setback(&mut self, setback: Setback, now: Timestamp) {
        match setback {
            Setback::OffAir { attempt, reason, last_progress, is_ours } => {
                if self.is_current(attempt) && self.phase.state == State::Running {
                    self.begin_outage(reason, Some(last_progress), !is_ours, now);
                    self.mark_outage(if is_ours { OutageKind::Plain } else { OutageKind::WithinAttempt });
                    self.in_flight = true;
                }
            }
            Setback::PublisherLeft { last_progress } => {
                if self.connected && self.outage.is_none_or(|outage| outage.kind != OutageKind::Goodbye) {
                    self.in_flight |= self.phase.state == State::Running;
                    (self.spent, self.spent_ms) = (0, 0);
                    self.begin_outage(PUBLISHER_LEFT.to_owned(), last_progress, false, now);
                    self.mark_outage(OutageKind::Goodbye);
                    if !self.in_flight {
                        self.schedule_attempt(PUBLISHER_LEFT.to_owned(), now);
                    }
                }
            }
            Setback::OwnFault { attempt, reason, last_progress, will_pass } => {
                if self.is_current(attempt) {
                    self.interrupt_for_own_fault(reason, last_progress, will_pass, now);
                }
            }
        }
    }

    /// All of the attempt that the fault spoiled is free, and the task tries again as after a restart of the node.
    fn interrupt_for_own_fault(
        &mut self,
        reason: String,
        last_progress: Option<Timestamp>,
        will_pass: bool,
        now: Timestamp,
    ) {
        let lost_since = match self.phase.state {
            State::Starting => self.phase.since,
            State::Retrying if self.in_flight => self.attempt_began,
            _ => last_progress.unwrap_or(now),
        };
        if will_pass || self.phase.state != State::Interrupted {
            (self.outage, self.attempt_began) = (Some(Outage::free(now)), now);
            self.mark_outage(OutageKind::OwnFault);
        }
        self.in_flight = false;
        self.enter(State::Interrupted, false, Some(reason.clone()), lost_since.min(now));
        self.schedule_attempt(reason, now);
    }

    fn mark_outage(&mut self, kind: OutageKind) {
        self.outage = self.outage.map(|outage| Outage { kind, ..outage });
    }

    fn is_current(&self, attempt: u64) -> bool {
        self.connected && attempt == self.attempt
    }

    fn adopt(&mut self, policy: Policy, now: Timestamp) {
        let retry_changed = policy.retry != self.policy.retry;
        self.policy = policy;
        if retry_changed
            && self.phase.state == State::Retrying
            && let Some(outage) = self.outage
        {
            // What was billed under the old policy stands.
            let billing_ends = self.retries_end(outage.began, outage.spent_before).map(|end| end.max(now));
            self.outage = Some(Outage { billing_ends, next_attempt: now, ..outage });
            if !self.in_flight {
                self.schedule_attempt(self.phase.reason.clone().unwrap_or_default(), now);
            }
        }
    }

    fn start(&mut self, now: Timestamp) {
        let early = self.policy.start_at.is_some_and(|start| now < start);
        match (self.policy.standing, self.policy.waits_for) {
            (standing, _) if standing.suspension().is_some() => self.rest(State::Suspended, standing.suspension(), now),
            (Standing::NoNewStreams, _) if !self.phase.state.is_active() => {
                self.rest(State::Suspended, Some("arrears"), now);
            }
            _ if early => self.rest(State::Scheduled, None, now),
            (_, Some(wait)) => self.rest(State::Scheduled, Some(wait.name()), now),
            (_, None) => {
                (self.spent, self.spent_ms, self.outage) = (0, 0, None);
                self.enter(State::Starting, true, None, now);
                self.connect(now);
            }
        }
    }

    fn fail(&mut self, reason: String, last_progress: Option<Timestamp>, now: Timestamp) {
        if self.outage.is_none() {
            self.begin_outage(reason.clone(), last_progress, true, now);
        } else if !self.in_flight {
            return;
        }
        self.in_flight = false;
        self.schedule_attempt(reason, now);
    }

    /// A break that no attempt ended counts against the retries too, or a task that flickers would get a new window
    /// each time.
    fn end_outage(&mut self, now: Timestamp) {
        self.in_flight = false;
        let Some(outage) = self.outage.take() else { return };
        let (length_ms, interval_ms) = (now - outage.began, self.policy.retry.interval_ms());
        let intervals = match outage.kind {
            OutageKind::WithinAttempt => length_ms / interval_ms + 1,
            OutageKind::Plain if outage.is_eager => {
                self.spent_ms = length_ms % interval_ms;
                length_ms / interval_ms
            }
            OutageKind::Plain | OutageKind::Goodbye | OutageKind::OwnFault => 0,
        };
        self.spent = self.spent.saturating_add(u32::try_from(intervals).unwrap_or(u32::MAX));
    }

    /// Billing stops at attempts × interval from the last progress, even if the outage is noticed only after that.
    fn begin_outage(&mut self, reason: String, last_progress: Option<Timestamp>, billable: bool, now: Timestamp) {
        let running = self.phase.state == State::Running;
        let began = if running { last_progress.unwrap_or(now).clamp(self.phase.since, now) } else { now };
        if running && began - self.phase.since >= self.policy.retry.interval_ms() {
            (self.spent, self.spent_ms) = (0, 0);
        }
        self.attempt_began = began;
        let counts_from = began - std::mem::take(&mut self.spent_ms).min(self.policy.retry.interval_ms() - 1);
        self.outage = Some(Outage {
            spent_before: self.spent,
            billing_ends: self.retries_end(counts_from, self.spent),
            next_attempt: now,
            lost_at: running.then_some(now),
            ..Outage::free(counts_from)
        });
        self.enter(State::Retrying, billable, Some(reason), began);
        self.expire(now);
    }

    fn retries_end(&self, began: Timestamp, spent_before: u32) -> Option<Timestamp> {
        let retry = self.policy.retry;
        retry.attempts_left(spent_before).map(|left| began + i64::from(left) * retry.interval_ms())
    }

    fn schedule_attempt(&mut self, reason: String, now: Timestamp) {
        let Some(outage) = self.outage else { return };
        let retry = self.policy.retry;
        let out_of_patience = now - outage.began >= INTERRUPTED_PATIENCE_MS;
        let interval_ms = match (self.phase.state, retry.attempts_left(self.spent)) {
            (State::Interrupted, _) if !out_of_patience => INTERRUPTED_INTERVAL_MS,
            // A fault of ours must not cost a task the attempts that it had left.
            (State::Interrupted, left) if left.is_none_or(|left| left > 0 && outage.kind == OutageKind::OwnFault) => {
                self.enter(State::Retrying, false, Some(reason.clone()), now);
                retry.interval_ms()
            }
            (State::Interrupted, Some(_)) | (_, Some(0)) => {
                if !retry.keeps_trying() || self.policy.waits_for == Some(Wait::Publisher) {
                    return self.give_up(&reason, now);
                }
                self.enter(State::Retrying, false, Some(reason.clone()), now);
                retry.interval_ms()
            }
            _ => retry.interval_ms(),
        };
        let slots_used = (self.attempt_began - outage.began) / interval_ms;
        let slot = outage.began + (slots_used + 1) * interval_ms;
        let eager = outage.lost_at.map(|lost_at| lost_at + next_eager_try_ms(self.attempt_began - lost_at));
        let eager = eager.filter(|at| retry.is_eager() && slots_used == 0 && now.max(*at) < slot);
        self.outage = Some(Outage { next_attempt: eager.unwrap_or(slot), is_eager: eager.is_some(), ..outage });
        self.phase.reason = Some(reason);
    }

    fn give_up(&mut self, reason: &str, now: Timestamp) {
        match self.policy.waits_for {
            Some(Wait::Publisher) => self.rest(State::Scheduled, Some(Wait::Publisher.name()), now),
            _ => self.rest(State::Failed, Some(reason), now),
        }
    }

    fn connect(&mut self, now: Timestamp) {
        if self.outage.is_some_and(|outage| outage.kind == OutageKind::WithinAttempt) {
            self.mark_outage(OutageKind::Plain);
        }
        self.attempt += 1;
        (self.attempt_began, self.in_flight, self.connected) = (now, true, true);
        self.effects.push(Effect::Connect { attempt: self.attempt });
    }

    fn disconnect(&mut self) {
        (self.in_flight, self.outage) = (false, None);
        if std::mem::take(&mut self.connected) {
            self.effects.push(Effect::Disconnect);
        }
    }

    /// Moves to a free state with no connections. The meter closes before the teardown starts.
    fn rest(&mut self, state: State, reason: Option<&str>, at: Timestamp) {
        self.enter(state, false, reason.map(str::to_owned), at);
        self.disconnect();
    }

    fn enter(&mut self, state: State, billable: bool, reason: Option<String>, at: Timestamp) {
        if (state, billable) == (self.phase.state, self.phase.billable) {
            self.phase.reason = reason;
        } else {
            self.phase = Phase { state, billable, reason, since: at.max(self.phase.since) };
            self.effects.push(Effect::Enter(self.phase.clone()));
        }
    }
}
