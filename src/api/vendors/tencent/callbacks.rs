//! Events as Tencent's callbacks.

use serde_json::{Value, json};

use super::MAIN_TARGET;
use super::view::target;
use crate::api::vendors::fields::{blames_target, callback_url, note, url_of, urls_of};
use crate::node::webhooks::News;
use crate::secret::MASK;
use crate::store::events::Event;
use crate::time::SECOND_MS;

const START: &str = "TaskStart";
const EXIT: &str = "TaskExit";
const FILE_START: &str = "VodSourceFileStart";
const FILE_FINISH: &str = "VodSourceFileFinish";
const RESET: &str = "ResetTaskConfig";
const ALARM: &str = "TaskAlarm";
pub const EVENTS: [&str; 6] = [START, EXIT, FILE_START, FILE_FINISH, RESET, ALARM];
/// Tencent's number for a relay's callbacks.
const EVENT_TYPE: u32 = 314;

pub fn word(news @ News { event, spec, .. }: &News) -> Vec<Value> {
    let wanted = note(spec, "CallbackEvents", json!([]));
    let is_wanted =
        |name: &str| wanted.as_array().is_none_or(|wanted| wanted.is_empty() || wanted.contains(&json!(name)));
    let main = target(spec, MAIN_TARGET);
    let body = |(name, details): (&str, Value)| {
        json!({
            "appid": 0, "event_type": EVENT_TYPE, "interface": "general_callback", "product_name": "pullpush",
            "callback_event": name, "callback_url": callback_url(spec), "task_id": event.task,
            "event_time": (event.timestamp.ms() / SECOND_MS).to_string(), "msg": details.to_string(),
            "source_urls": json!(urls_of(&spec.source)).to_string(),
            "to_url": main.map(url_of).unwrap_or_default(), "stream_id": main.and_then(|main| main.key.as_ref()).map_or("", |_| MASK),
        })
    };
    happenings(news).into_iter().filter(|(name, _)| is_wanted(name)).map(body).collect()
}

/// Each with its `msg`.
fn happenings(news @ News { event, .. }: &News) -> Vec<(&'static str, Value)> {
    let (at, text) = (event.timestamp.ms(), |name: &str| event.data[name].as_str().unwrap_or_default());
    let alarm = |is_push, message: &str| {
        let kind = if is_push { "PushStreamFailed" } else { "PullFileFailed" };
        (ALARM, json!({"alarm_type": kind, "alarm_time": at, "message": message}))
    };
    let (state, reason) = (text("state"), text("reason"));
    match event.kind.as_str() {
        "task.state_changed" if state == text("previous_state") => Vec::new(),
        "task.state_changed" if state == "running" => vec![(START, json!({"task_start_time": at}))],
        "task.state_changed" => {
            let is_fault = ["retrying", "failed", "interrupted"].contains(&state);
            let message = if reason.is_empty() { state } else { reason };
            let exit =
                (EXIT, json!({"task_exit_time": at, "code": if is_fault { "1" } else { "0" }, "message": message}));
            let told = [
                finished_file(news).filter(|_| reason == "playlist_finished"),
                // A target's own event has raised its alarm.
                (state == "retrying" && !blames_target(reason)).then(|| alarm(false, reason)),
                (text("previous_state") == "running" || ["ended", "failed"].contains(&state)).then_some(exit),
            ];
            told.into_iter().flatten().collect()
        }
        "playlist.item_started" => finished_file(news).into_iter().chain([(FILE_START, file(event, 0))]).collect(),
        "playlist.item_skipped" => vec![alarm(false, reason)],
        "source.switched" if text("on_air") == "backup" => vec![alarm(false, reason)],
        "target.state_changed" if state == "retrying" => vec![alarm(true, text("error"))],
        "task.edited" => vec![(RESET, json!({}))],
        _ => Vec::new(),
    }
}

/// The file that had played up to this event, if the task has stayed on air since it began.
fn finished_file(news: &News) -> Option<(&'static str, Value)> {
    let stayed_on_air = |event: &&Event| event.kind != "task.state_changed" || event.data["state"] == "running";
    let began = news.earlier.iter().take_while(stayed_on_air).find(|event| event.kind == "playlist.item_started")?;
    Some((FILE_FINISH, file(began, news.event.timestamp - began.timestamp)))
}

fn file(began: &Event, played_ms: i64) -> Value {
    json!({"url": began.data["url"], "index": began.data["index"], "duration": (played_ms + SECOND_MS / 2) / SECOND_MS})
}
