//! A task and its events in Alibaba's fields, with secrets masked.

use serde_json::{Value, json};

use super::SOURCE_TYPES;
use crate::api::vendors::fields::{SourceKind, blames_target, callback_url, note, time, url_of, urls_of};
use crate::api::vendors::tasks::Found;
use crate::node::webhooks::News;
use crate::store::tasks::StoredTask;
use crate::task::lifecycle::State;
use crate::task::{Plays, TaskSpec};
use crate::time::{SECOND_MS, Timestamp};

const EXIT: &str = "LivePullToPushExit";
const BY_USER: &str = "TriggerByUser";

#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    Exited = -1,
    Idle = 0,
    Running = 1,
    Recovering = 2,
    Offline = 3,
}

impl Status {
    fn of(state: State, reason: &str) -> Self {
        match state {
            State::Scheduled => Self::Idle,
            State::Starting | State::Running => Self::Running,
            State::Retrying | State::Interrupted => Self::Recovering,
            State::Ended if reason != "playlist_finished" => Self::Exited,
            State::Ended | State::Failed | State::Paused | State::Suspended => Self::Offline,
        }
    }
}

/// Adds `TaskStatus`, and the fields that say why.
fn explain(shown: &mut Value, status: Status, (state, reason): (State, &str), since: Timestamp) {
    shown["TaskStatus"] = json!(status as i8);
    let fault = if blames_target(reason) { "PushStreamFailed" } else { "PullStreamFailed" };
    match (status, state) {
        (Status::Exited, _) => {
            shown["TaskExitReason"] = json!(if reason == "stopped" { BY_USER } else { "OverEndTime" });
            shown["TaskExitTime"] = json!(since.ms() / SECOND_MS);
        }
        (_, State::Paused) => shown["TaskInvalidReason"] = json!(BY_USER),
        (_, State::Retrying | State::Failed) => shown["TaskInvalidReason"] = json!(fault),
        (_, State::Interrupted | State::Suspended) => shown["TaskInvalidReason"] = json!("UnknownError"),
        _ => {}
    }
}

pub fn described(Found { task, spec }: &Found, now: Timestamp) -> Value {
    let (phase, position) = (&task.phase, task.status.position.unwrap_or_default());
    let mut shown = json!({
        "TaskId": task.id, "TaskInfo": info(task, spec),
        "CurrentFileIndex": position.index, "CurrentOffset": position.offset_seconds as u32,
    });
    let reason = phase.reason.as_deref().unwrap_or_default();
    let (status, since) = match (Status::of(phase.state, reason), spec.window().end) {
        (status, end) if status != Status::Exited && end <= now => (Status::Exited, end),
        (status, _) => (status, phase.since),
    };
    explain(&mut shown, status, (phase.state, reason), since);
    shown
}

pub fn destination(spec: &TaskSpec) -> String {
    spec.targets.first().map(url_of).unwrap_or_default()
}

fn info(task: &StoredTask, spec: &TaskSpec) -> Value {
    let (list, retry) = (spec.source.playlist(), spec.retry.unwrap_or_default());
    json!({
        "TaskId": task.id,
        "TaskName": spec.name.as_deref().unwrap_or_default(),
        "SourceType": SourceKind::of(&spec.source).name_in(&SOURCE_TYPES),
        "SourceProtocol": note(spec, "SourceProtocol", ""),
        "SourceUrls": urls_of(&spec.source),
        "DstUrl": destination(spec),
        "StartTime": time(spec.start_at.unwrap_or(task.created_at)),
        "EndTime": time(spec.end_at),
        "FileIndex": list.map_or(0, |list| list.start_index),
        "Offset": list.map_or(0, |list| list.start_offset_seconds as u32),
        "RepeatNumber": match list.map(|list| list.plays) {
            Some(Plays::Times(times)) => json!(times.saturating_sub(1)),
            Some(Plays::Forever) => json!(-1),
            None => note(spec, "RepeatNumber", 0),
        },
        "RetryCount": retry.attempts_left(0).map_or(-1, i64::from),
        "RetryInterval": retry.interval_seconds,
        "CallbackURL": callback_url(spec),
    })
}

pub fn callbacks(News { event, task, spec, .. }: &News) -> Vec<Value> {
    let text = |name: &str| event.data[name].as_str().unwrap_or_default();
    let (Ok(state), Ok(previous)) = (text("state").parse::<State>(), text("previous_state").parse::<State>()) else {
        return Vec::new();
    };
    let status = Status::of(state, text("reason"));
    // Running is told once media flows, and not as the task starts to connect.
    let is_news = match state {
        State::Scheduled | State::Starting => false,
        State::Running => previous != state,
        _ => status != Status::of(previous, "") || (state == State::Paused && previous != state),
    };
    let mut body = json!({
        "Event": if status == Status::Exited { EXIT } else { "LivePullToPushRunning" },
        "EventTime": (event.timestamp.ms() / SECOND_MS).to_string(), "TaskId": task.id, "TaskInfo": info(task, spec),
    });
    explain(&mut body, status, (state, text("reason")), event.timestamp);
    if state == State::Failed && previous == State::Retrying {
        body["TaskInvalidReason"] = json!("RetryTimesOffline");
    }
    // Nothing more ever happens to a task whose files have run out, so its exit is told now.
    let mut exit = (state == State::Ended && status == Status::Offline).then(|| body.clone());
    if let Some(exit) = &mut exit {
        exit["Event"] = json!(EXIT);
        explain(exit, Status::Exited, (state, text("reason")), event.timestamp);
    }
    is_news.then_some(body).into_iter().chain(exit).collect()
}
