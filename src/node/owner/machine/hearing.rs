//! What comes back from the relay is scrubbed, metered and recorded.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Action, Connection, LogLine, Machine, RELAY_CHECK_MS, RELAY_CHECKS, Step};
use crate::media::fault::{Cause, Fault, Part};
use crate::media::ingest::Presence;
use crate::media::relay::{AttemptNews, Report};
use crate::metering::Metered;
use crate::node::owner::Heard;
use crate::store::events::{EventData, NewEvent};
use crate::stream::status::{MediaStatus, OutputState};
use crate::task::Target;
use crate::task::lifecycle::{Input, PUBLISHER_LEFT, Policy, Setback, State, Wait};
use crate::time::Timestamp;

const STORAGE_FULL: &str =
    "nothing is recorded, since the account's storage quota is used up; delete recordings, or raise the quota";

impl Machine {
    pub(super) fn hear(&mut self, heard: Heard, step: &mut Step) {
        if let Connection::Open { last_progress, silent_checks, .. } = &mut self.connection {
            *silent_checks = 0;
            if let Heard::Report { report, .. } = &heard {
                *last_progress = step.now - report.silent_ms;
            }
        }
        match heard {
            Heard::Attempt(..) if matches!(self.connection, Connection::Closing { .. }) => {}
            Heard::Attempt(attempt, news) => self.hear_of_attempt(attempt, news, step),
            Heard::Warm => {}
            Heard::Report { report, in_use, is_last } => self.take_report(*report, in_use, is_last, step),
            Heard::PartFailed(fault) => {
                let target = if let Some(Part::Target(name)) = &fault.part { Some(name.clone()) } else { None };
                let cause = self.scrubber.scrub(&fault.to_string());
                step.log(LogLine::PartFailed { attempt: self.lifecycle.attempt(), target, cause });
            }
            Heard::Event { kind, mut data } => {
                if let Some(Value::String(reason)) = data.get_mut("reason") {
                    *reason = self.scrubber.scrub(reason);
                }
                step.log(LogLine::Event { kind, data: data.clone() });
                let (account, task) = (self.task.account.clone(), Some(self.task.id.clone()));
                step.write.events.push(NewEvent { time: step.now, kind, account, task, data });
            }
        }
    }

    fn hear_of_attempt(&mut self, attempt: u64, news: AttemptNews, step: &mut Step) {
        match news {
            AttemptNews::OnAir => self.advance(Input::OnAir { attempt }, step),
            AttemptNews::Finished => self.advance(Input::Finished { attempt }, step),
            AttemptNews::OffAir { fault, silent_ms } => {
                let (reason, last_progress) = (self.scrubber.scrub(&fault.to_string()), step.now - silent_ms);
                self.set_back(Setback::OffAir { attempt, reason, last_progress, is_ours: fault.is_ours() }, step);
            }
            AttemptNews::Failed { fault, silent_ms } => {
                self.fail(attempt, &fault, silent_ms.map(|silent_ms| step.now - silent_ms), step);
            }
        }
    }

    fn fail(&mut self, attempt: u64, fault: &Fault, last_progress: Option<Timestamp>, step: &mut Step) {
        let (presence, mut reason) = (self.presence(step), self.scrubber.scrub(&fault.to_string()));
        let lost_publisher =
            presence.is_some_and(|presence| presence.publisher().is_none_or(|now| Some(now) != self.publisher_tried));
        // Even if its successor is here already: a task with no retries left must wait for it, and not fail.
        if lost_publisher {
            self.publisher_tried = None;
            self.advance(Input::Policy(Policy { waits_for: Some(Wait::Publisher), ..*self.lifecycle.policy() }), step);
        }
        let is_goodbye = presence == Some(Presence::Left) && fault.part == Some(Part::Source);
        if is_goodbye {
            reason = PUBLISHER_LEFT.to_owned();
            self.set_back(Setback::PublisherLeft { last_progress }, step);
        } else {
            step.log(LogLine::AttemptFailed { attempt, cause: reason.clone(), is_ours: fault.is_ours() });
        }
        if fault.is_ours() && !is_goodbye {
            let will_pass = fault.cause == Cause::Shortage;
            self.set_back(Setback::OwnFault { attempt, reason, last_progress, will_pass }, step);
        } else {
            self.advance(
                Input::Failed { attempt, reason, last_progress, fatal: fault.is_fatal() && !is_goodbye },
                step,
            );
        }
        if lost_publisher {
            self.refresh_policy(step);
        }
    }

    pub(super) fn check_relay(&mut self, step: &mut Step) {
        if let Connection::Open { next_check: Some(due), silent_checks, .. } = &mut self.connection
            && *due <= step.now
        {
            (*due, *silent_checks) = (step.now + RELAY_CHECK_MS, *silent_checks + 1);
            if *silent_checks > RELAY_CHECKS {
                self.lose_relay("the relay stopped answering", step);
            }
        }
    }

    pub(super) fn lose_relay(&mut self, why: &str, step: &mut Step) {
        let Connection::Open { last_progress, .. } = self.connection else { return };
        self.connection = Connection::None;
        step.actions.push(Action::Abandon);
        self.meters.in_use.clear();
        self.note_disconnection(self.task.status.clone(), step);
        self.fail(self.lifecycle.attempt(), &Fault::crash(why), Some(last_progress), step);
    }

    fn take_report(&mut self, mut report: Report, mut in_use: BTreeSet<Metered>, is_last: bool, step: &mut Step) {
        // A deadline that is overdue comes first, so that the counts meet the phase that they belong to.
        let was_open = matches!(self.connection, Connection::Open { .. });
        if was_open && self.lifecycle.billing_deadline().is_some_and(|due| due <= step.now) {
            self.advance(Input::Tick, step);
        }
        let is_billable = match &mut self.connection {
            Connection::Closing { was_billable, has_reported, .. } => {
                *has_reported |= is_last;
                *was_billable
            }
            Connection::None | Connection::Open { .. } => self.lifecycle.phase().billable,
        };
        let labels = &self.assignment.spec.labels;
        if is_billable {
            self.meters.count(&report, step.now, labels, step.host.config(), &mut step.write);
        }
        self.meters.last_report = step.now;
        let status = &mut report.status;
        let scrub = |text: &mut String| *text = self.scrubber.scrub(text);
        for output in status.outputs_mut() {
            let first_reason = output.outage.as_mut().map(|outage| &mut outage.first_reason);
            output.last_error.iter_mut().chain(first_reason).for_each(scrub);
        }
        status.cues.values_mut().flat_map(|cue| &mut cue.last_error).chain(&mut status.warnings).for_each(scrub);
        status.playing_at = status.playing.map(|_| step.now);
        note_next_tries(&mut report, step.now);
        if matches!(self.connection, Connection::Open { .. }) {
            report.status.warnings.extend(self.assignment.is_storage_full.then(|| STORAGE_FULL.to_owned()));
            let (config, spec) = (step.host.config(), &self.assignment.spec);
            let is_live = |target: &&Target| {
                report.status.targets.get(&target.name).is_some_and(|status| status.state == OutputState::Live)
            };
            let targets = spec.enabled_targets().filter(is_live);
            in_use.extend(targets.map(|target| Metered::of_target(&target.name, config.party_of(target))));
            if report.unused_ms > 0 {
                self.meters.in_use.retain(|metered| in_use.contains(metered));
                self.meters.reconcile(self.lifecycle.phase(), step.now - report.unused_ms, labels, &mut step.write);
            }
            self.meters.in_use = in_use;
            self.meters.reconcile(self.lifecycle.phase(), step.now, labels, &mut step.write);
            self.note_status(report.status, step);
        } else {
            self.note_disconnection(report.status, step);
        }
    }

    pub(super) fn note_disconnection(&mut self, mut status: MediaStatus, step: &mut Step) {
        if self.lifecycle.phase().state == State::Failed {
            status.fail();
        }
        status.disconnect();
        self.note_status(status, step);
    }

    fn note_status(&mut self, status: MediaStatus, step: &mut Step) {
        for (name, target) in &status.targets {
            let before = self.task.status.targets.get(name).map_or(OutputState::Idle, |before| before.state);
            if before != target.state {
                let error = if target.state.is_down() { target.last_error.clone() } else { None };
                let data = EventData::TargetStateChanged { target: name.clone(), state: target.state, error };
                step.write.events.push(NewEvent::of_task(step.now, &self.task.account, &self.task.id, data));
                step.log(LogLine::Target {
                    attempt: self.lifecycle.attempt(),
                    target: name.clone(),
                    state: target.state,
                });
            }
        }
        let (before, now) = (&self.task.status.raised_alarms, &status.raised_alarms);
        let cleared = before.iter().filter(|kind| !now.contains(kind)).map(|&kind| EventData::AlarmCleared { kind });
        let raised = now.iter().filter(|kind| !before.contains(kind)).map(|&kind| EventData::AlarmRaised { kind });
        for data in cleared.chain(raised) {
            step.log(LogLine::Event { kind: data.kind(), data: serde_json::json!(data) });
            step.write.events.push(NewEvent::of_task(step.now, &self.task.account, &self.task.id, data));
        }
        for warning in &status.warnings {
            if !self.task.status.warnings.contains(warning) && self.warned.admits(warning, step.now) {
                let data = EventData::TaskWarning { warning: warning.clone() };
                step.log(LogLine::Event { kind: data.kind(), data: serde_json::json!(data) });
                step.write.events.push(NewEvent::of_task(step.now, &self.task.account, &self.task.id, data));
            }
        }
        self.task.status = MediaStatus { outage: self.task.status.outage.take(), ..status };
    }
}

fn note_next_tries(report: &mut Report, now: Timestamp) {
    for (part, wait_ms) in &report.next_tries_ms {
        let output = match part {
            Part::Target(name) => report.status.targets.get_mut(name),
            Part::Recording(format) => report.status.recorders.get_mut(format),
            Part::Playback(name) => report.status.variants.get_mut(name),
            _ => None,
        };
        if let Some(outage) = output.and_then(|output| output.outage.as_mut()) {
            outage.next_try_at = Some(now + *wait_ms);
        }
    }
}
