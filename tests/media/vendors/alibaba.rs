//! Alibaba's operations, defaults and callbacks.

use serde_json::{Value, json};

use super::{Language, Receiver, Sdk, assert_has, hour, target};
use crate::rig::{Rig, with};
use crate::support::{free_port, wait_for};

pub const CREATE: &str = "CreateLivePullToPush";
pub const LIST: &str = "DescribeLivePullToPushList";
const UPDATE: &str = "UpdateLivePullToPush";
const STOP: &str = "StopLivePullToPush";
const RESTART: &str = "RestartLivePullToPush";
const DELETE: &str = "DeleteLivePullToPush";

/// A task that is not due for an hour.
pub fn later(key: &str, more: Value) -> Value {
    let task = json!({
        "SourceType": "live", "SourceProtocol": "rtmp", "SourceUrls": ["rtmp://origin.example/live/in?sign=hidden sign*~+"],
        "DstUrl": format!("rtmp://push.example/live/{key}"),
    });
    with(with(task, hour(1)), more)
}

fn now(rig: &Rig, more: Value) -> Value {
    later("", with(with(json!({"DstUrl": target(rig, "hidden-key")}), hour(0)), more))
}

pub fn describe(sdk: &Sdk, id: &str) -> Value {
    sdk.call("DescribeLivePullToPush", json!({"TaskId": id}))
}

fn statuses(calls: &[Value]) -> String {
    let line = |call: &Value| {
        let why = call["TaskInvalidReason"].as_str().or(call["TaskExitReason"].as_str());
        format!("{} {}", call["TaskStatus"], why.unwrap_or("on air"))
    };
    Vec::from_iter(calls.iter().map(line)).join(", ")
}

#[test]
fn files_are_relayed_stopped_started_over_and_deleted_from_python_and_node() {
    for language in [Language::Python, Language::Node] {
        let rig = Rig::start();
        let (sdk, told) = (Sdk::start(&rig, "alibaba", language, &[]), Receiver::start(0));
        for name in ["a.mp4", "b.mp4"] {
            rig.clip(name, 40.0, "");
        }
        let files =
            json!({"SourceType": "url", "SourceUrls": ["a.mp4", "b.mp4"], "FileIndex": 1, "CallbackUrl": told.url()});
        let id = sdk.create(CREATE, now(&rig, files));
        let (own, task) = (json!({"TaskId": id}), format!("/v1/tasks/{id}"));
        rig.sink.pictures("hidden-key", 25);
        let running = wait_for("four seconds", || {
            Some(describe(&sdk, &id)).filter(|now| now["CurrentOffset"].as_u64() > Some(3))
        });
        assert_has(&running, json!({"TaskStatus": 1, "CurrentFileIndex": 1, "RetCode": 0}));
        assert_has(
            &running["TaskInfo"],
            json!({"RepeatNumber": 0, "RetryCount": 3, "RetryInterval": 60, "DstUrl": target(&rig, "****")}),
        );
        assert_eq!(rig.get(&task)["source"]["plays"], 1);
        let back = json!({"RepeatNumber": 2, "CallbackUrl": running["TaskInfo"]["CallbackURL"], "SourceUrls": ["a.mp4", "b.mp4"]});
        sdk.call(UPDATE, with(own.clone(), back));
        assert_has(&rig.get(&task)["source"], json!({"plays": 3, "start_index": 1}));
        sdk.assert_refused(UPDATE, with(own.clone(), hour(2)), "InvalidParameter", "StartTime");

        sdk.call(STOP, own.clone());
        assert_has(&describe(&sdk, &id), json!({"TaskStatus": 3, "TaskInvalidReason": "TriggerByUser"}));
        sdk.assert_refused(STOP, own.clone(), "CodeTaskHasStopped", "");
        sdk.call(UPDATE, with(own.clone(), json!({"FileIndex": 0})));
        sdk.call(RESTART, own.clone());
        rig.reach(&task, "running");
        let again = describe(&sdk, &id);
        assert!(again["CurrentFileIndex"] == 0 && again["CurrentOffset"].as_u64() < Some(3), "{again}");
        sdk.call(DELETE, own.clone());
        sdk.assert_refused(RESTART, own, "CodeTaskNotExist", &id);

        let calls = told.until("its exit", |call| call["Event"] == "LivePullToPushExit");
        assert_eq!(statuses(&calls), "1 on air, 3 TriggerByUser, 1 on air, -1 TriggerByUser");
        assert_has(&calls[0], json!({"Event": "LivePullToPushRunning", "TaskId": id}));
        assert!(!format!("{calls:?} {running} {}", rig.log()).contains("hidden"));
        assert!(told.requests.lock().iter().all(|(head, _)| head[0].contains("token=hidden-token")));
        let methods = Vec::from_iter(rig.items("/v1/audit").into_iter().rev().map(|entry| entry["method"].clone()));
        assert_eq!(methods, ["POST", CREATE, UPDATE, STOP, UPDATE, RESTART, DELETE]);
    }
}

#[test]
fn a_task_whose_retries_run_out_says_which_side_failed() {
    let rig = Rig::start();
    let (sdk, origin) = (Sdk::python(&rig, "alibaba"), rig.live(""));
    let dead = format!("rtmp://127.0.0.1:{}/live/dead", free_port());
    let sides = [
        ("PullStreamFailed", json!({"SourceUrls": [dead]})),
        ("PushStreamFailed", json!({"SourceUrls": [origin.source()["url"]], "DstUrl": dead})),
    ];
    for (fault, side) in sides {
        let told = Receiver::start(0);
        let id = sdk.create(
            CREATE,
            now(&rig, with(side, json!({"RetryCount": 1, "RetryInterval": 1, "CallbackUrl": told.url()}))),
        );
        let calls = told.until("it to be offline", |call| call["TaskStatus"] == 3);
        assert_eq!(statuses(&calls), format!("2 {fault}, 3 RetryTimesOffline"));
        assert_has(&describe(&sdk, &id), json!({"TaskStatus": 3, "TaskInvalidReason": fault}));
    }
}

#[test]
fn files_play_once_unless_told_otherwise_and_their_end_is_an_exit() {
    let rig = Rig::start();
    let (sdk, told) = (Sdk::python(&rig, "alibaba"), Receiver::start(0));
    rig.clip("a.mp4", 2.0, "");
    let id =
        sdk.create(CREATE, now(&rig, json!({"SourceType": "url", "SourceUrls": ["a.mp4"], "CallbackUrl": told.url()})));
    let calls = told.until("its exit", |call| call["Event"] == "LivePullToPushExit");
    assert_eq!(Vec::from_iter(calls.iter().map(|call| &call["TaskStatus"])), [1, 3, -1]);
    assert_eq!((rig.sink.whole("hidden-key").video().len(), &describe(&sdk, &id)["TaskStatus"]), (50, &json!(3)));
    sdk.assert_refused(RESTART, json!({"TaskId": id}), "OperationConflict", "has ended");
}

#[test]
fn lists_match_parts_but_not_of_a_key_and_refusals_name_their_field() {
    let rig = Rig::start();
    let sdk = Sdk::python(&rig, "alibaba");
    let named = |at| later(&format!("hidden-{at}"), json!({"TaskName": format!("晚间 Show {at}"), "RepeatNumber": -1}));
    let ids = Vec::from_iter((0..12).map(|at| sdk.create(CREATE, named(at))));
    let second = sdk.call(LIST, json!({"PageNumber": 2}));
    assert_has(&second, json!({"Total": 12, "PageNumber": 2, "PageSize": 10}));
    assert_has(&second["TaskList"][1], json!({"TaskId": ids[0], "TaskStatus": 0}));
    for (filter, total) in [
        (json!({"TaskName": "间 show 1"}), 3),
        (json!({"TaskId": &ids[4][6..]}), 1),
        (json!({"DstUrl": "push.example/li", "PageSize": 5}), 12),
        (json!({"DstUrl": "live/hidden"}), 0),
        (json!({"DstUrl": "rtmp://push.example/live/hidden-3"}), 1),
    ] {
        assert_eq!(sdk.call(LIST, filter.clone())["Total"], total, "{filter}");
    }
    for (more, code, words) in [
        (json!({"SourceType": "vod"}), "UnsupportedParameter", "SourceType"),
        (json!({"ReqAuth": "on"}), "UnsupportedParameter", "ReqAuth"),
        (json!({"NotifyItemSwitch": "on"}), "UnsupportedParameter", "NotifyItemSwitch"),
        (json!({"OwnerId": 7}), "UnsupportedParameter", "OwnerId"),
        (json!({"DstUrl": ""}), "MissingDstUrl", ""),
        (json!({"SourceType": "url", "SourceUrls": ["a.mp4"], "FileIndex": 1}), "InvalidParameter", "FileIndex"),
        (json!({"EndTime": "tomorrow"}), "InvalidParameter", "EndTime"),
        (json!({"DstUrl": "rtmp://push.example/live/hidden-3"}), "OperationConflict", &ids[3]),
    ] {
        sdk.assert_refused(CREATE, later("key", more), code, words);
    }
    assert_eq!(sdk.send(STOP, json!({"TaskId": "none"}))["Status"], 400);
}
