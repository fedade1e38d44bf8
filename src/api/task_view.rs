//! A task as replies show it.

use std::collections::BTreeMap;

use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::versions::tagged;
use crate::node::Node;
use crate::store::hold::HELD;
use crate::store::tasks::StoredTask;
use crate::stream::MAX_ITEMS;
use crate::stream::status::{Audience, Outage};
use crate::task::lifecycle::{State, Wait};
use crate::task::status::{Health, OnAir, OutputState, OutputStatus, Position};
use crate::task::{AlarmKind, RecordingFormat, Target, TaskSpec};
use crate::time::Timestamp;

/// A due task that no node has taken in this time fits nowhere.
const PLACEMENT_MS: i64 = 2000;

/// The task's own fields with secrets masked, and how it is doing.
#[derive(Serialize, ToSchema)]
pub struct Task {
    id: String,
    account: String,
    #[serde(flatten)]
    #[schema(value_type = TaskSpec)]
    spec: Value,
    targets: Vec<TargetView>,
    state: State,
    reason: Option<String>,
    /// While it is retrying, interrupted or failed.
    outage: Option<Outage>,
    /// An enabled output is down.
    degraded: bool,
    node: Option<String>,
    billable_seconds: f64,
    on_air: Option<OnAir>,
    /// 1 or 2, while a backup is on air.
    backup_level: Option<u8>,
    /// The id of the cue that is on air.
    cue: Option<String>,
    raised_alarms: Vec<AlarmKind>,
    position: Option<Position>,
    health: Option<Health>,
    warnings: Vec<String>,
    recorders: BTreeMap<RecordingFormat, OutputStatus>,
    /// Playback's, by name.
    variants: BTreeMap<String, OutputStatus>,
    /// Once a task with playback has been on air.
    audience: Option<Audience>,
    /// The repeating schedule that made it.
    schedule: Option<String>,
    created_at: Timestamp,
    /// Rises with each edit. It is also the ETag.
    version: i64,
    #[serde(skip)]
    pub number: i64,
}

#[derive(Serialize, ToSchema)]
pub struct TargetView {
    #[serde(flatten)]
    target: Target,
    /// `first` or `third`.
    party: &'static str,
    #[serde(flatten)]
    status: OutputStatus,
}

impl Task {
    /// A task whose spec cannot be read in full is shown with what there is of it, and a warning.
    pub fn of(node: &Node, mut task: StoredTask) -> Self {
        let now = node.clock.now();
        let spec = match node.tasks().whole_spec(&task) {
            Ok(spec) => Some(spec),
            Err(obstacle) => {
                task.status.warnings.push(obstacle.to_string());
                node.tasks().known_spec(&task).ok()
            }
        };
        task.status.warnings.extend(spec.iter().flat_map(crowded_out));
        let inputs = spec.iter().flat_map(TaskSpec::ingests).filter_map(|ingest| ingest.udp);
        task.status.warnings.extend(inputs.filter_map(|input| node.udp_ports.fault(&input)));
        let state = task.phase.state;
        let targets = spec.iter().flat_map(|spec| &spec.targets).map(|target| {
            let mut status = task.status.targets.get(&target.name).cloned().unwrap_or_default();
            status.state = match (state, status.state) {
                _ if !target.enabled => OutputState::Disabled,
                (State::Failed, OutputState::Idle) if status.last_error.is_some() => OutputState::Failed,
                (_, own) => own,
            };
            TargetView { target: target.clone(), party: node.config.party_of(target), status }
        });
        let targets = targets.collect();
        for (name, _) in spec.iter().flat_map(|spec| &spec.playback).flat_map(|playback| playback.variants()) {
            task.status.variants.entry(name).or_default();
        }
        let mut fields = spec.as_ref().map_or(json!({}), |spec| json!(spec));
        fields.as_object_mut().map(|fields| fields.shift_remove("targets"));
        Self {
            spec: fields,
            targets,
            state,
            reason: spec.as_ref().and_then(|spec| why_waiting(node, &task, spec, now)).or(task.phase.reason.clone()),
            outage: task
                .status
                .outage
                .take()
                .filter(|_| state.is_outage())
                .map(|outage| Outage { next_try_at: outage.next_try_at.filter(|_| task.node.is_some()), ..outage }),
            degraded: task.degraded,
            billable_seconds: task.billable_ms(now) as f64 / 1000.0,
            cue: task.status.cue_on_air().map(str::to_owned),
            backup_level: task.status.backup_level,
            raised_alarms: task.status.raised_alarms,
            id: task.id,
            account: task.account,
            node: task.node,
            on_air: task.status.on_air,
            position: task.status.position,
            health: task.status.health,
            warnings: task.status.warnings,
            recorders: task.status.recorders,
            variants: task.status.variants,
            audience: task.status.audience,
            schedule: task.schedule,
            created_at: task.created_at,
            version: task.version,
            number: task.number,
        }
    }
}

impl IntoResponse for Task {
    fn into_response(self) -> Response {
        tagged(&self.version.to_string(), &self)
    }
}

fn crowded_out(spec: &TaskSpec) -> Option<String> {
    let lookups = spec.sources().filter_map(|(_, source)| source.playlist()).flat_map(|list| list.lookups());
    let count @ 1.. = lookups.map(|(_, item)| item.left_out).sum::<usize>() else { return None };
    Some(format!("{count} files are left out, since a playlist holds at most {MAX_ITEMS}; name smaller folders"))
}

/// What a task that is due waits for, unless its stored reason says it better.
fn why_waiting(node: &Node, task: &StoredTask, spec: &TaskSpec, now: Timestamp) -> Option<String> {
    let reason = task.phase.reason.as_deref().unwrap_or_default();
    let unplaced = task.node.is_none() && task.wake_at.is_some_and(|due| now - due > PLACEMENT_MS);
    let is_waiting =
        matches!(task.phase.state, State::Scheduled | State::Interrupted) && (unplaced || reason == Wait::Node.name());
    if !is_waiting || reason == HELD || reason.starts_with(&format!("{}: ", Wait::Node)) {
        return None;
    }
    let place = spec.region.as_ref().map(|region| format!(" in region {region}")).unwrap_or_default();
    Some(match spec.awaited_keys() {
        None => format!("{}: no node{place} has a free capacity of {}", Wait::Node, spec.load()),
        Some(keys) if keys.iter().any(|key| node.publishers().is_connected(key)) => {
            format!("{}: its encoder's node is draining, or has no free capacity of {}{place}", Wait::Node, spec.load())
        }
        Some(_) if !node.tasks().takes_ingest() => {
            format!("{}: ingest is off; start the service with --ingest-listen", Wait::Node)
        }
        Some(_) if spec.source.airs_backup_before_show() && reason != Wait::Publisher.name() => {
            format!("{}: no node{place} has a free capacity of {}", Wait::Node, spec.load())
        }
        Some(_) => Wait::Publisher.to_string(),
    })
}
