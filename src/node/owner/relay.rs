//! An owner's dealings with its relay: orders go out, and what comes back is scrubbed, metered and recorded.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::{Assignment, Owner};
use crate::media::{Event, Order, Report, Setup};
use crate::node::Node;
use crate::store::events::NewEvent;
use crate::task::lifecycle::{Input, Policy, Wait};
use crate::task::status::{MediaStatus, OutputState};
use crate::time::Timestamp;

const LAST_REPORT_DEADLINE: Duration = Duration::from_secs(1);
const LAST_FILE_DEADLINE: Duration = Duration::from_secs(2);

pub struct Relay {
    pub orders: mpsc::UnboundedSender<Order>,
    pub events: mpsc::UnboundedReceiver<Event>,
}

impl Relay {
    pub fn open(node: &Node, task: &str, assignment: &Assignment, status: MediaStatus) -> Self {
        let (sender, events) = mpsc::unbounded_channel();
        let setup =
            Setup { task: task.to_owned(), spec: assignment.spec.clone(), access: assignment.access.clone(), status };
        Self { orders: node.media.open(setup, sender), events }
    }
}

impl Owner {
    pub(super) async fn hear(&mut self, event: Option<Event>) {
        match event {
            Some(Event::OnAir { attempt }) => self.step(|_| Input::OnAir { attempt }).await,
            Some(Event::Finished { attempt }) => self.step(|_| Input::Finished { attempt }).await,
            Some(Event::Failed { attempt, fault, silent_for }) => {
                let reason = self.scrubber.scrub(&fault.reason);
                self.node.tally.add_failed_attempt();
                tracing::info!(task = self.task.id, attempt, "attempt failed: {reason}");
                let publisher = self.publisher();
                let lost_publisher = self.assignment.spec.source.ingest_key().is_some()
                    && (publisher.is_none() || publisher != self.publisher_tried);
                // Even if its successor is here already: a task with no retries left must wait for it, and not fail.
                if lost_publisher {
                    self.publisher_tried = None;
                    let waiting = Policy { waits_for: Some(Wait::Publisher), ..*self.lifecycle.policy() };
                    self.step(|_| Input::Policy(waiting)).await;
                }
                let last_progress = |now: Timestamp| silent_for.map(|silence| now - silence.as_millis() as i64);
                self.step(|now| Input::Failed {
                    attempt,
                    reason,
                    last_progress: last_progress(now),
                    fatal: fault.fatal,
                })
                .await;
                if lost_publisher {
                    self.refresh_policy().await;
                }
            }
            Some(Event::Report(report)) => self.take_report(*report, true),
            Some(Event::Notice { kind, details }) => self.take_notice(kind, details),
            Some(Event::Warm) => {}
            None => {
                tracing::error!(task = self.task.id, "the relay crashed");
                (self.relay, self.meters.in_use) = (None, Default::default());
                let (attempt, reason) = (self.lifecycle.attempt(), "the relay crashed".to_owned());
                self.step(|_| Input::Failed { attempt, reason, last_progress: None, fatal: false }).await;
            }
        }
    }

    pub(super) async fn disconnect(&mut self) {
        let Some(mut relay) = self.relay.take() else { return };
        let (answer, last) = oneshot::channel();
        let _ = relay.orders.send(Order::Stop(answer));
        let last = tokio::time::timeout(LAST_REPORT_DEADLINE, last).await.ok().and_then(Result::ok);
        // Reports that crossed the order still hold counts.
        while let Ok(event) = relay.events.try_recv() {
            self.take_late(event);
        }
        let status = || Report { status: self.task.status.clone(), ..Report::default() };
        self.take_report(last.unwrap_or_else(status), false);
        let deadline = Instant::now() + LAST_FILE_DEADLINE;
        while !self.task.status.recorders.is_empty()
            && let Ok(Some(event)) = tokio::time::timeout_at(deadline, relay.events.recv()).await
        {
            self.take_late(event);
        }
    }

    fn take_late(&mut self, event: Event) {
        match event {
            Event::Report(report) => self.take_report(*report, false),
            Event::Notice { kind, details } => self.take_notice(kind, details),
            _ => {}
        }
    }

    fn take_notice(&mut self, kind: &'static str, mut details: Value) {
        if let Some(Value::String(reason)) = details.get_mut("reason") {
            *reason = self.scrubber.scrub(reason);
        }
        self.record(|owner, write, now| write.events.push(owner.event(kind, details, now)));
    }

    fn take_report(&mut self, mut report: Report, connected: bool) {
        if !connected {
            report.status.disconnect();
            report.metered.clear();
        }
        report.sent.iter().for_each(|sent| self.node.tally.add_bytes(self.node.config.party(&sent.host), sent.bytes));
        let outputs = report.status.targets.values_mut().chain(report.status.recorders.values_mut());
        for text in outputs.filter_map(|output| output.last_error.as_mut()).chain(&mut report.status.warnings) {
            *text = self.scrubber.scrub(text);
        }
        self.record(|owner, write, now| {
            for (name, target) in &report.status.targets {
                let before = owner.task.status.targets.get(name).map_or(OutputState::Idle, |before| before.state);
                if before != target.state {
                    let error = target
                        .last_error
                        .as_ref()
                        .filter(|_| matches!(target.state, OutputState::Retrying | OutputState::Failed));
                    write.events.push(owner.event(
                        "target.state_changed",
                        json!({"target": name, "state": target.state, "error": error}),
                        now,
                    ));
                }
            }
            let labels = &owner.assignment.spec.labels;
            owner.meters.count(&report, now, labels, &owner.node.config, write);
            (owner.meters.in_use, owner.task.status) = (report.metered, report.status);
            owner.meters.reconcile(owner.lifecycle.phase(), now, labels, write);
        });
    }

    pub(super) fn order(&self, order: Order) {
        // A relay that has crashed is noticed by its closed events.
        let _ = self.relay.as_ref().map(|relay| relay.orders.send(order));
    }

    fn event(&self, kind: &'static str, data: Value, time: Timestamp) -> NewEvent {
        NewEvent { time, kind, account: self.task.account.clone(), task: Some(self.task.id.clone()), data }
    }
}

pub async fn next_event(relay: &mut Option<Relay>) -> Option<Event> {
    match relay {
        Some(relay) => relay.events.recv().await,
        None => std::future::pending().await,
    }
}
