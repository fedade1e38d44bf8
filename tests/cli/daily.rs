//! Editing and copying tasks, schedules and recordings.

use serde_json::json;

use crate::support::Service;
use crate::{fails, json_of, ok};

const TASK: &str = "--source rtmp://in.example/a/b --target out=rtmp://out.example/app/key --label desk=news";

#[test]
fn a_task_is_edited_and_copied_by_its_options() {
    let service = Service::start();
    ok(&service, &format!("task create --id show {TASK} --record --start 2099-01-01T10:00Z --duration 1h"));
    let edited = json_of(&service, r#"task edit show --name Late --duration 2h --patch {"recording":null}"#);
    let shown = ["/name", "/end_at", "/recording", "/labels/desk", "/targets/0/name"].map(|at| edited.pointer(at));
    assert_eq!(json!(shown), json!(["Late", "2099-01-01T12:00:00Z", null, "news", "out"]));
    fails(&service, "task copy show", 4, "is also used by task \"show\"");
    assert_eq!(
        json_of(&service, "task copy show --id next --start 2099-01-08T10:00Z")["end_at"],
        "2099-01-08T12:00:00Z"
    );
}

#[test]
fn a_schedule_is_made_edited_and_deleted() {
    let service = Service::start();
    let options = format!("schedule create --id mass {TASK} --timezone Europe/Berlin --duration 90m");
    assert!(
        service.command().args(options.split(' ')).args(["--cron", "0 10 1 1 *"]).output().unwrap().status.success()
    );
    let edited = json_of(&service, "schedule edit mass --duration 2h --name Mass");
    assert_eq!(
        json!([edited["duration_minutes"], edited["task"]["name"], edited["timezone"]]),
        json!([120, "Mass", "Europe/Berlin"])
    );
    assert_eq!(json_of(&service, "schedule disable mass")["next_runs"], json!([]));
    assert_eq!(ok(&service, "schedule delete mass"), "Deleted mass.\n");
    fails(&service, "schedule show mass", 3, "mass");
}

#[test]
fn a_recording_is_saved_as_one_file_and_overwrites_nothing() {
    let service = Service::start();
    ok(&service, &format!("task create --id show {TASK} --start 2099-01-01T10:00Z"));
    std::fs::create_dir_all(service.path("data/files/recordings/show")).unwrap();
    for (name, text) in [("7.m3u8", ""), ("7-0.ts", "first "), ("7-1.ts", "second")] {
        std::fs::write(service.path(&format!("data/files/recordings/show/{name}")), text).unwrap();
    }
    assert!(ok(&service, "recording list show").contains("7.m3u8"));
    ok(&service, "recording download show 7.m3u8");
    assert_eq!(std::fs::read_to_string(service.path("show-7.ts")).unwrap(), "first second");
    fails(&service, "recording download show 7.m3u8", 1, "exists already");
    ok(&service, "recording delete show 7.m3u8");
    assert_eq!(json_of(&service, "recording list show")["items"], json!([]));
}
