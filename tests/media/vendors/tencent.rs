//! Tencent's operations, defaults and callbacks.

use serde_json::{Value, json};

use super::{Language, Receiver, Sdk, assert_has, hour, target};
use crate::clips::colours;
use crate::rig::{Rig, with};
use crate::support::wait_for;

pub const CREATE: &str = "CreateLivePullStreamTask";
pub const MODIFY: &str = "ModifyLivePullStreamTask";
pub const LIST: &str = "DescribeLivePullStreamTasks";
const DELETE: &str = "DeleteLivePullStreamTask";
const RESTART: &str = "RestartLivePullStreamTask";
const ORIGIN: &str = "rtmp://origin.example/live/in?sign=hidden-sign";

/// A task that is not due for an hour.
pub fn later(key: &str, more: Value) -> Value {
    let parts = json!({"DomainName": "push.example", "AppName": "live", "StreamName": key});
    let task = json!({"SourceType": "PullLivePushLive", "SourceUrls": [ORIGIN], "Operator": "ann"});
    with(with(with(task, parts), hour(1)), more)
}

fn now(rig: &Rig, more: Value) -> Value {
    let whole = json!({"DomainName": "", "AppName": "", "StreamName": "", "ToUrl": target(rig, "hidden-key")});
    later("", with(with(whole, hour(0)), more))
}

fn of(id: &str, more: Value) -> Value {
    with(json!({"TaskId": id, "Operator": "bob"}), more)
}

fn info(sdk: &Sdk, id: &str) -> Value {
    sdk.call(LIST, json!({"TaskId": id}))["TaskInfos"][0].clone()
}

fn status(sdk: &Sdk, id: &str) -> Value {
    sdk.call("DescribeLivePullStreamTaskStatus", json!({"TaskId": id}))["TaskStatusInfo"].clone()
}

#[test]
fn a_live_task_is_relayed_paused_restarted_and_deleted_from_python_and_node() {
    for language in [Language::Python, Language::Node] {
        let rig = Rig::start();
        let (sdk, origin, told) = (Sdk::start(&rig, "tencent", language, &[]), rig.live(""), Receiver::start(0));
        let id =
            sdk.create(CREATE, now(&rig, json!({"SourceUrls": [origin.source()["url"]], "CallbackUrl": told.url()})));
        let task = format!("/v1/tasks/{id}");
        rig.sink.pictures("hidden-key", 25);
        assert_eq!(rig.reach(&task, "running")["retry"]["attempts"], "until_end");
        assert_has(&status(&sdk, &id), json!({"RunStatus": "active", "FileUrl": origin.source()["url"]}));

        sdk.call(MODIFY, of(&id, json!({"BackupToUrl": target(&rig, "hidden-second")})));
        rig.sink.pictures("hidden-second", 25);
        assert_eq!(rig.sink.count(), 2);
        sdk.call(MODIFY, of(&id, json!({"Status": "pause", "BackupToUrl": ""})));
        assert_has(
            &info(&sdk, &id),
            json!({"Status": "pause", "CreateBy": "ann", "UpdateBy": "bob", "BackupToUrl": ""}),
        );
        assert_eq!(status(&sdk, &id)["RunStatus"], "inactive");
        sdk.assert_refused(RESTART, of(&id, json!({})), "FailedOperation", "paused");
        sdk.call(MODIFY, of(&id, json!({"Status": "enable"})));
        rig.reach(&task, "running");
        sdk.call(RESTART, of(&id, json!({})));
        wait_for("a new connection", || (rig.sink.count() == 4).then_some(()));
        rig.reach(&task, "running");
        sdk.call(DELETE, of(&id, json!({})));
        sdk.assert_refused(DELETE, of(&id, json!({})), "InvalidParameter.TaskNotExist", &id);
        assert!(rig.usage(&task, "task_time") > 1.0);

        let calls = told.until("its exit", |call| call["msg"].as_str().unwrap().contains("stopped"));
        let names = Vec::from_iter(calls.iter().map(|call| call["callback_event"].as_str().unwrap())).join(" ");
        let reset = "ResetTaskConfig";
        assert_eq!(names, format!("TaskStart {reset} {reset} TaskExit {reset} TaskStart TaskExit TaskStart TaskExit"));
        assert_has(
            &calls[0],
            json!({"event_type": 314, "task_id": id, "source_urls": json!([origin.source()["url"]]).to_string()}),
        );
        assert!(calls[0]["event_time"].as_str().unwrap().parse::<u32>().is_ok());
        let everything = format!("{calls:?} {} {}", rig.log(), rig.get("/v1/audit"));
        assert!(!everything.contains("hidden") && !everything.contains(sdk.settings["secret"].as_str().unwrap()));
        let audit = rig.items("/v1/audit");
        assert_has(
            &audit[0],
            json!({"method": DELETE, "path": task, "token": sdk.settings["id"], "account": "default"}),
        );
        assert_eq!((audit.len(), &audit[5]["created"]), (7, &json!(task)));
    }
}

#[test]
fn files_start_at_an_index_from_one_loop_as_counted_and_tell_of_each_in_order() {
    let rig = Rig::start();
    let (sdk, told) = (Sdk::python(&rig, "tencent"), Receiver::start(1));
    for name in ["a.mp4", "b.mp4"] {
        rig.clip(name, 2.0, "");
    }
    let files = json!({
        "SourceType": "PullVodPushLive", "SourceUrls": ["a.mp4", "b.mp4"], "FileIndex": 2, "VodLoopTimes": "2",
        "CallbackUrl": told.url(), "CallbackEvents": ["VodSourceFileStart", "VodSourceFileFinish", "TaskExit"],
    });
    let id = sdk.create(CREATE, now(&rig, files));
    let second_pass = wait_for("its second pass", || Some(status(&sdk, &id)).filter(|now| now["LoopedTimes"] == 1));
    assert!(second_pass["FileUrl"] != second_pass["NextFileUrl"], "{second_pass}");
    let calls = told.until("its exit", |call| call["callback_event"] == "TaskExit");
    let line = |call: &Value| {
        let details: Value = serde_json::from_str(call["msg"].as_str().unwrap()).unwrap();
        let name = call["callback_event"].as_str().unwrap().trim_start_matches("VodSourceFile").to_owned();
        format!("{name} {}", details["url"].as_str().or(details["message"].as_str()).unwrap())
    };
    assert_eq!(
        Vec::from_iter(calls.iter().map(line)).join(", "),
        "Start b.mp4, Finish b.mp4, Start a.mp4, Finish a.mp4, Start b.mp4, Finish b.mp4, TaskExit playlist_finished"
    );
    assert_eq!(rig.sink.whole("hidden-key").video().len(), 150);
}

#[test]
fn a_new_list_cuts_now_and_a_restart_goes_on_or_starts_over_by_the_refresh_type() {
    let rig = Rig::start();
    let sdk = Sdk::python(&rig, "tencent");
    for name in ["a.mp4", "b.mp4", "c.mp4"] {
        rig.clip(name, 40.0, "");
    }
    let told = Receiver::start(0);
    let id = sdk.create(
        CREATE,
        now(&rig, json!({"SourceType": "PullVodPushLive", "SourceUrls": ["a.mp4"], "CallbackUrl": told.url()})),
    );
    let plays = |name: &str, from: u64| {
        let is_there = |now: &Value| {
            now["FileUrl"] == name && now["RunStatus"] == "active" && now["OffsetTime"].as_u64() >= Some(from)
        };
        wait_for(name, || Some(status(&sdk, &id)).filter(is_there))["OffsetTime"].as_u64().unwrap()
    };
    plays("a.mp4", 0);
    assert_has(&info(&sdk, &id), json!({"VodLoopTimes": -1, "VodRefreshType": "ImmediateNewSource"}));
    sdk.call(MODIFY, of(&id, json!({"SourceUrls": ["b.mp4", "c.mp4"], "FileIndex": 2, "OffsetTime": 10})));
    assert!(plays("c.mp4", 10) < 20 && rig.sink.count() == 1);
    told.until("the old file's end", |call| {
        call["callback_event"] == "VodSourceFileFinish" && call["msg"].as_str().unwrap().contains("a.mp4")
    });
    sdk.call(MODIFY, of(&id, json!({"VodRefreshType": "ContinueBreakPoint", "FileIndex": 1, "OffsetTime": 0})));
    plays("b.mp4", 4);
    sdk.call(RESTART, of(&id, json!({})));
    assert!(plays("b.mp4", 0) >= 3);
    sdk.call(MODIFY, of(&id, json!({"VodRefreshType": "ImmediateNewSource"})));
    sdk.call(RESTART, of(&id, json!({})));
    assert!(plays("b.mp4", 0) < 3);
}

#[test]
fn a_picture_gets_watermarks_from_each_corner_and_a_dead_source_raises_an_alarm() {
    let rig = Rig::start();
    let (sdk, told) = (Sdk::python(&rig, "tencent"), Receiver::start(0));
    rig.image("slate.png", "blue", "320x180");
    rig.image("red.png", "red", "40x40");
    let mark = |more| with(json!({"PictureUrl": "red.png", "XPosition": 5, "YPosition": 10}), more);
    let marks =
        [json!({"Location": 1}), json!({"Location": 2, "Height": 20}), json!({"Location": 3, "Width": 10})].map(mark);
    let picture = json!({"SourceType": "PullPicPushLive", "SourceUrls": ["slate.png"], "WatermarkList": marks});
    let id = sdk.create(CREATE, now(&rig, picture));
    let got = rig.save(&rig.sink.pictures("hidden-key", 5));
    let seen =
        [(30, 30), (290, 30), (290, 150), (30, 150), (312, 30), (290, 170)].map(|place| colours(&got, place).remove(0));
    assert_eq!(String::from_iter(seen), "BRRRBB");
    assert_has(&info(&sdk, &id)["WatermarkList"][1], json!({"Location": 2, "Height": 20, "Width": 0, "XPosition": 5}));
    sdk.call(MODIFY, of(&id, json!({"WatermarkList": []})));
    assert_eq!(rig.get(&format!("/v1/tasks/{id}"))["targets"][0]["transcode"], Value::Null);

    let dead = format!("rtmp://127.0.0.1:{}/live/in", crate::support::free_port());
    sdk.create(
        CREATE,
        now(&rig, json!({"SourceUrls": [dead], "ToUrl": target(&rig, "other"), "CallbackUrl": told.url()})),
    );
    let alarm = &told.until("an alarm", |call| call["callback_event"] == "TaskAlarm")[0];
    assert!(alarm["msg"].as_str().unwrap().contains("PullFileFailed"), "{alarm}");
}

#[test]
fn masked_values_that_are_sent_back_keep_the_real_ones() {
    let rig = Rig::start();
    let (sdk, origin) = (Sdk::python(&rig, "tencent"), rig.live(""));
    let url = format!("{}?sign=hidden-sign", origin.source()["url"].as_str().unwrap());
    let [first, second] = ["hidden-key?sign=hidden-push", "hidden-second"].map(|key| target(&rig, key));
    let more = json!({
        "SourceUrls": [url], "ToUrl": first, "BackupToUrl": second, "CallbackUrl": "http://127.0.0.1:9/?token=hidden",
        "BackupSourceType": "PullLivePushLive", "BackupSourceUrl": url, "Comment": "晚间节目\nsecond line",
    });
    let id = sdk.create(CREATE, now(&rig, more));
    rig.sink.pictures("hidden-key?sign=hidden-push", 10);
    sdk.call(MODIFY, of(&id, json!({"BackupVodUrl": "filler.mp4"})));
    let shown = info(&sdk, &id);
    assert_has(&shown, json!({"StreamName": "****", "PushArgs": "sign=****", "Comment": "晚间节目\nsecond line"}));
    assert!(!shown.to_string().contains("hidden"), "{shown}");
    let names =
        ["SourceUrls", "BackupToUrl", "CallbackUrl", "BackupSourceType", "BackupSourceUrl", "StartTime", "EndTime"];
    let back =
        with(Value::from_iter(names.map(|name| (name, shown[name].clone()))), json!({"ToUrl": target(&rig, "****")}));
    sdk.call(MODIFY, of(&id, back));
    sdk.call(MODIFY, of(&id, json!({"ToUrl": target(&rig, "****?sign=****")})));
    rig.sink.more_pictures("hidden-second", 50);
    assert_eq!(rig.sink.count(), 2);
    sdk.call(MODIFY, of(&id, json!({"ToUrl": target(&rig, "****?sign=renewed")})));
    rig.sink.pictures("hidden-key?sign=renewed", 10);
    sdk.assert_refused(
        MODIFY,
        of(&id, json!({"ToUrl": target(&rig, "new?sign=****")})),
        "InvalidParameter.InvalidToUrl",
        "mask",
    );
    let spare = json!({"url": target(&rig, "").trim_end_matches('/').to_owned() + "?backup=1", "key": "hidden-key"});
    rig.call("PATCH", &format!("/v1/tasks/{id}/targets/main"), spare);
    assert_eq!(info(&sdk, &id)["PushArgs"], "backup=1");
    sdk.assert_refused(
        MODIFY,
        of(&id, json!({"ToUrl": "rtmp://other.example/live/****"})),
        "InvalidParameter.InvalidToUrl",
        "mask",
    );

    let backup = || rig.get(&format!("/v1/tasks/{id}"))["source"]["backup"].clone();
    assert_eq!([&backup()["kind"], &backup()["backup"]["items"][0]], ["live", "filler.mp4"]);
    sdk.call(MODIFY, of(&id, json!({"BackupSourceType": ""})));
    assert_eq!([&backup()["items"][0], &info(&sdk, &id)["BackupSourceUrl"]], ["filler.mp4", ""]);
    sdk.call(MODIFY, of(&id, json!({"BackupVodUrl": ""})));
    assert_eq!(backup(), Value::Null);
}

#[test]
fn own_ids_make_repeats_harmless_and_lists_page_by_last_update() {
    let rig = Rig::start();
    let mut sdk = Sdk::python(&rig, "tencent");
    let mine = later("own", json!({"SpecifyTaskId": "my show/1", "PushArgs": "a=1&b=2", "VodLoopTimes": "0"}));
    let id = sdk.create(CREATE, mine.clone());
    assert_eq!(sdk.create(CREATE, mine.clone()), id);
    sdk.assert_refused(CREATE, with(mine.clone(), json!({"Comment": "other"})), "FailedOperation", "SpecifyTaskId");
    // The same calls with their parameters in the query.
    sdk.settings["method"] = json!("GET");
    let marks = json!({"WatermarkList": [{"PictureUrl": "a b&c.png", "Width": 10}]});
    let others = Vec::from_iter((0..11).map(|at| sdk.create(CREATE, later(&format!("key-{at}"), marks.clone()))));
    assert_eq!(info(&sdk, &others[0])["WatermarkList"][0]["PictureUrl"], "a b&c.png");
    rig.relay(json!({"kind": "image", "url": "native.png"}), "native");
    sdk.call(MODIFY, of("", json!({"SpecifyTaskId": "my show/1", "Comment": "Changed"})));
    let (first, second) = (sdk.call(LIST, json!({})), sdk.call(LIST, json!({"PageNum": 2})));
    assert_has(&first, json!({"PageNum": 1, "PageSize": 10, "TotalNum": 12, "TotalPage": 2}));
    let shown = json!({"TaskId": id, "DomainName": "push.example", "AppName": "live", "Region": "ap-guangzhou", "VodLoopTimes": 0});
    assert_has(&first["TaskInfos"][0], shown);
    assert_eq!([&first["TaskInfos"][1]["TaskId"], &second["TaskInfos"][1]["TaskId"]], [&others[10], &others[0]]);

    sdk.assert_refused(
        DELETE,
        of(&others[0], json!({"SpecifyTaskId": "my show/1"})),
        "InvalidParameter",
        "another task",
    );
    sdk.call(DELETE, of("", json!({"SpecifyTaskId": "my show/1"})));
    assert_eq!(sdk.call(LIST, json!({"SpecifyTaskId": "my show/1"}))["TotalNum"], 0);
    assert_ne!(sdk.create(CREATE, mine), id);
}

#[test]
fn refusals_have_tencents_codes_and_name_its_fields() {
    let rig = Rig::start_with(&["--region", "ap-guangzhou"]);
    let mut sdk = Sdk::start(&rig, "tencent", Language::Node, &[]);
    for (more, code, words) in [
        (json!({"RecordTemplateId": "7"}), "UnsupportedOperation", "RecordTemplateId"),
        (json!({"TranscodeTemplateName": "hd"}), "UnsupportedOperation", "TranscodeTemplateName"),
        (json!({"Colour": "red"}), "UnknownParameter", "Colour"),
        (json!({"ExtraCmd": "other"}), "InvalidParameter", "ExtraCmd"),
        (json!({"Operator": ""}), "MissingParameter", "Operator"),
        (json!({"FileIndex": 2}), "InvalidParameter", "FileIndex: is only for files"),
        (json!({"SourceUrls": [ORIGIN, ORIGIN]}), "InvalidParameter.InvalidSourceUrl", "one URL"),
        (json!({"SourceUrls": ["gopher://a/b"]}), "InvalidParameter.InvalidSourceUrl", "SourceUrls: has no supported"),
        (json!({"ToUrl": "rtmp://a.example/b/c"}), "InvalidParameter.InvalidToUrl", "empty DomainName"),
        (json!({"BackupToUrl": "ftp://a/b"}), "InvalidParameter.InvalidBackupToUrl", "scheme"),
        (json!({"BackupSourceUrl": ORIGIN}), "InvalidParameter", "BackupSourceType"),
        (json!({"CallbackEvents": ["Lunch"]}), "InvalidParameter", "CallbackEvents"),
        (hour(-3), "InvalidParameter.InvalidTaskTime", "EndTime: has already passed"),
    ] {
        sdk.assert_refused(CREATE, later("key", more), code, words);
    }
    sdk.assert_refused("DescribeLiveDomains", json!({}), "InvalidAction", CREATE);
    let region = |more| rig.get(&format!("/v1/tasks/{}", sdk.create(CREATE, more)))["region"].clone();
    assert_eq!(region(later("here", json!({}))), "ap-guangzhou");
    assert_eq!(region(later("anywhere", json!({"ExtraCmd": "ignore_region"}))), Value::Null);

    let theirs = sdk.create(CREATE, later("theirs", json!({})));
    rig.call("POST", "/v1/accounts", json!({"id": "acme", "quota": {"tasks": 1}}));
    sdk.use_new_key(&rig, json!({"role": "operator", "account": "acme"}));
    sdk.assert_refused(DELETE, of(&theirs, json!({})), "InvalidParameter.TaskNotExist", "");
    for (field, code) in [("BackupToUrl", "InvalidParameter.InvalidBackupToUrl"), ("CallbackUrl", "InvalidParameter")] {
        let scheme = if field == "CallbackUrl" { "http" } else { "rtmp" };
        sdk.assert_refused(CREATE, later("key", json!({field: format!("{scheme}://127.0.0.1:9/a/b")})), code, field);
    }
    let own = sdk.create(CREATE, later("key", json!({"BackupToUrl": "rtmp://push.example/live/second"})));
    rig.call("PATCH", "/v1/accounts/acme", json!({"quota": {"targets_per_task": 1}}));
    sdk.call(MODIFY, of(&own, json!({"Status": "pause"})));
    assert_eq!(info(&sdk, &own)["Status"], "pause");
    sdk.assert_refused(CREATE, later("more", json!({})), "InvalidParameter.TaskNumMoreThanLimit", "quota");
    sdk.use_new_key(&rig, json!({"role": "viewer", "account": "acme"}));
    assert_has(&sdk.call(LIST, json!({})), json!({"TotalNum": 1, "LimitTaskNum": 1}));
    sdk.assert_refused(CREATE, later("more", json!({})), "UnauthorizedOperation", "viewer");
}
