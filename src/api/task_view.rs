//! A task as replies show it.

use std::collections::BTreeMap;

use axum::Json;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::error::Result;
use crate::node::Node;
use crate::store::tasks::StoredTask;
use crate::task::lifecycle::State;
use crate::task::status::{Health, OnAir, OutputState, OutputStatus, Position};
use crate::task::{RecordingFormat, Target, TaskSpec};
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
    /// An enabled output is down.
    degraded: bool,
    node: Option<String>,
    billable_seconds: f64,
    on_air: Option<OnAir>,
    position: Option<Position>,
    health: Option<Health>,
    warnings: Vec<String>,
    recorders: BTreeMap<RecordingFormat, OutputStatus>,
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
    pub fn of(node: &Node, task: StoredTask) -> Result<Self> {
        let (spec, now) = (node.tasks().spec_of(&task)?, node.clock.now());
        let state = task.phase.state;
        let targets = spec.targets.iter().map(|target| {
            let mut status = task.status.targets.get(&target.name).cloned().unwrap_or_default();
            status.state = match (state, status.state) {
                _ if !target.enabled => OutputState::Disabled,
                (State::Failed, OutputState::Idle) if status.last_error.is_some() => OutputState::Failed,
                (_, own) => own,
            };
            TargetView { target: target.clone(), party: node.config.party_of(target), status }
        });
        let unplaced = task.node.is_none() && task.wake_at.is_some_and(|due| now - due > PLACEMENT_MS);
        let is_waiting = matches!(state, State::Scheduled | State::Interrupted)
            && (unplaced || task.phase.reason.as_deref() == Some("waiting_for_node"));
        let mut fields = json!(spec);
        fields.as_object_mut().map(|fields| fields.shift_remove("targets"));
        Ok(Self {
            spec: fields,
            targets: targets.collect(),
            state,
            reason: if is_waiting { Some(why_waiting(&spec)) } else { task.phase.reason.clone() },
            degraded: task.degraded,
            billable_seconds: task.billable_ms(now) as f64 / 1000.0,
            id: task.id,
            account: task.account,
            node: task.node,
            on_air: task.status.on_air,
            position: task.status.position,
            health: task.status.health,
            warnings: task.status.warnings,
            recorders: task.status.recorders,
            schedule: task.schedule,
            created_at: task.created_at,
            version: task.version,
            number: task.number,
        })
    }
}

impl IntoResponse for Task {
    fn into_response(self) -> Response {
        ([(header::ETAG, format!("\"{}\"", self.version))], Json(self)).into_response()
    }
}

fn why_waiting(spec: &TaskSpec) -> String {
    if spec.source.ingest_key().is_some() {
        return "waiting_for_publisher".to_owned();
    }
    let place = spec.region.as_ref().map(|region| format!(" in region {region}")).unwrap_or_default();
    format!("waiting_for_node: no node{place} has a free capacity of {}", spec.load())
}
