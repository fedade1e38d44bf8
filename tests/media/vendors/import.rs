//! Moving tasks over with `task import`, and keys on the command line.

use serde_json::{Value, json};

use super::{Sdk, alibaba, assert_has, hour, target, tencent};
use crate::rig::{Rig, with};

/// Whether it succeeded, and all that it printed.
fn run(rig: &Rig, arguments: &[&str]) -> (bool, String) {
    let output = rig.command().args(arguments).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn listed_tasks_are_shown_and_then_created_with_their_ids_and_states() {
    let rig = Rig::start();
    rig.clip("a.mp4", 30.0, "");
    let host = target(&rig, "").split('/').nth(2).unwrap().to_owned();
    let listed = |id: &str, more| {
        let entry = json!({
            "TaskId": id, "SourceType": "PullVodPushLive", "SourceUrls": ["a.mp4"], "DomainName": host, "AppName": "live",
            "StreamName": "hidden-key", "PushArgs": "", "Region": "ap-tokyo", "VodLoopTimes": -1, "VodRefreshType": "",
            "CreateTime": "2026-01-01T00:00:00Z", "CreateBy": "ann", "CallbackUrl": "", "CallbackEvents": [], "Status": "enable",
            "RecentPullInfo": null, "Comment": "晚间节目", "BackupSourceType": "", "BackupSourceUrl": "", "WatermarkList": [],
            "VodLocalMode": 0, "RecordTemplateId": "", "BackupToUrl": "", "TranscodeTemplateName": "",
        });
        with(with(entry, hour(0)), more)
    };
    let first =
        json!({"Response": {"TaskInfos": [listed("1001", json!({})), listed("1002", json!({"Status": "pause"}))]}});
    let second = json!({"TaskInfos": [listed("1003", hour(-5)), listed("1004", json!({"RecordTemplateId": "7"}))]});
    let info = alibaba::later(
        "hidden-other",
        json!({"TaskId": "f0-a1", "CallbackURL": "", "RepeatNumber": 0, "RetryCount": 5}),
    );
    let third = json!({"TaskList": [{"TaskId": "f0-a1", "TaskStatus": 0, "CurrentOffset": 0, "TaskInfo": info}]});
    // As PowerShell saves it.
    let text = format!("\u{feff}{first:#}\r\n{second:#}\r\n{third:#}\r\n");
    let file = rig.path("tasks.json");
    std::fs::write(&file, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    let import = |more: &[&str]| run(&rig, &[&["task", "import", file.to_str().unwrap()], more].concat());
    let results = |more: &[&str]| {
        let (succeeded, printed) = import(&[more, &["--json"]].concat());
        assert!(
            !succeeded && printed.contains("1004: RecordTemplateId: is not supported") && !printed.contains("hidden"),
            "{printed}"
        );
        let reply: Value = serde_json::Deserializer::from_str(&printed).into_iter().next().unwrap().unwrap();
        Vec::from_iter(reply["items"].as_array().unwrap().iter().map(|item| item["result"].as_str().unwrap())).join(" ")
    };
    assert_eq!(results(&["--dry-run"]), "new new ended refused new");
    assert!(import(&["--dry-run"]).1.contains("new, paused") && rig.items("/v1/tasks").is_empty());
    assert_eq!(results(&[]), "created created ended refused created");
    assert_eq!(results(&[]), "exists exists ended refused exists");

    rig.sink.more_pictures("hidden-key", 25);
    assert_has(&rig.get("/v1/tasks/1002"), json!({"state": "paused", "billable_seconds": 0.0, "name": "晚间节目"}));
    assert_eq!(rig.sink.count(), 1);
    let sdk = Sdk::python(&rig, "tencent");
    for (id, wish) in [("1001", "pause"), ("1002", "enable")] {
        sdk.call(tencent::MODIFY, json!({"TaskId": id, "Status": wish, "Operator": "bob"}));
    }
    rig.reach("/v1/tasks/1002", "running");
    assert_eq!(alibaba::describe(&Sdk::python(&rig, "alibaba"), "f0-a1")["TaskInfo"]["RetryCount"], 5);

    for (content, cause) in
        [("", "empty"), ("{\"items\": []}", "no TaskInfos or TaskList"), ("{\"TaskList\": [", "line 1")]
    {
        std::fs::write(&file, content).unwrap();
        assert!(matches!(import(&[]), (false, printed) if printed.contains(cause)), "{content}");
    }
}

#[test]
fn access_keys_are_issued_listed_and_revoked_on_the_command_line() {
    let rig = Rig::start();
    let (_, issued) = run(&rig, &["access-key", "create", "--role", "operator", "--name", "Scheduler"]);
    let [id, secret] = [0, 1].map(|line| issued.lines().nth(line).unwrap().split_whitespace().last().unwrap());
    let mut sdk = Sdk::python(&rig, "alibaba");
    (sdk.settings["id"], sdk.settings["secret"]) = (json!(id), json!(secret));
    sdk.call(alibaba::LIST, json!({}));
    let (_, listed) = run(&rig, &["access-key", "list"]);
    assert!(listed.contains("Scheduler") && !listed.contains(secret), "{listed}");
    assert!(run(&rig, &["access-key", "revoke", id]).0 && !run(&rig, &["access-key", "revoke", "none"]).0);
    sdk.assert_refused(alibaba::LIST, json!({}), "InvalidAccessKeyId.NotFound", "");
}
