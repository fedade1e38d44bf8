//! `task`, `token`, `doctor`, and finding the service.

use serde_json::Value;

use crate::support::{Process, Service, ffmpeg, free_port, wait_for};
use crate::{fails, json_of, ok, run};

const LATER: &str = "--source rtmp://origin.example/live/in --start 2099-01-06T10:00Z";

#[test]
fn a_task_is_created_followed_and_billed() {
    let service = Service::start();
    let clip = service.path("data/media/a.mp4");
    assert!(
        ffmpeg(&format!("-f lavfi -i testsrc2=s=160x90 -t 2 -pix_fmt yuv420p {}", clip.display()))
            .status()
            .unwrap()
            .success()
    );
    let task =
        json_of(&service, "task create --id show --playlist a.mp4 --plays forever --record --duration 4s --wait");
    assert_eq!(task["state"], "running");
    assert!(ok(&service, "task watch show").contains("state=ended"));
    let shown = ok(&service, "task show show");
    assert!(shown.contains("end_time") && shown.contains("a playlist of 1"), "{shown}");
    let export = ok(&service, "export yesterday --to today");
    assert!(export.contains("task_duration,show"), "{export}");
}

#[test]
fn commands_take_ids_or_filters_and_never_everything() {
    let service = Service::start();
    for (id, team) in [("a", "red"), ("b", "red"), ("c", "blue")] {
        ok(
            &service,
            &format!("task create --id {id} {LATER} --target yt=rtmp://out.example/live/key-{id} --label team={team}"),
        );
    }
    let paused = || json_of(&service, "task list --state paused")["items"].as_array().unwrap().len();
    fails(&service, "task pause", 2, "name a task");
    fails(&service, "task delete --label=", 2, "name a task");
    ok(&service, "task pause --label team=red");
    assert_eq!(paused(), 2);
    fails(&service, "task resume absent a", 3, "absent");
    assert_eq!(paused(), 1);
    ok(&service, "task delete b");
    assert_eq!(paused(), 0);
    assert!(!(ok(&service, "task show a") + &ok(&service, "task show a --json")).contains("key-a"));
}

#[test]
fn each_kind_of_failure_has_its_exit_code() {
    let service = Service::start();
    fails(&service, "task create --record", 2, "source");
    fails(&service, "task create --source rtmp://a.example/b/c --record --start 2099-01-06", 2, "timezone");
    fails(&service, "task show ../accounts", 3, "no task");
    ok(&service, &format!("task create --id a {LATER} --record"));
    fails(&service, &format!("task create --id a {LATER} --record flv"), 4, "taken");
    let viewer = json_of(&service, "token create --role viewer");
    let [token, id] = ["token", "id"].map(|field| viewer[field].as_str().unwrap());
    fails(&service, &format!("task stop a --token {token}"), 5, "");
    ok(&service, &format!("token revoke {id}"));
    fails(&service, &format!("task list --token {token}"), 5, "token");
    let nowhere = format!("127.0.0.1:{}", free_port());
    fails(&service, &format!("task list --url http://{nowhere}"), 5, "its own token");
    fails(&service, &format!("task list --url http://{nowhere} --token t"), 6, "cannot reach");
    fails(&service, &format!("task create --source rtmp://{nowhere}/a/b --record --attempts 0 --wait"), 7, "refused");
    fails(&service, "task watch a --until running --timeout 0.2s", 7, "in time");
}

#[test]
fn watching_misses_nothing_over_a_restart() {
    let mut service = Service::start();
    ok(&service, &format!("task create --id a {LATER} --record"));
    let [out, errors] = ["out", "errors"].map(|name| std::fs::File::create(service.path(name)).unwrap());
    let mut watch = Process::spawn(service.command().args(["task", "watch", "a", "--json"]).stdout(out).stderr(errors));
    wait_for("the watch", || {
        std::fs::read_to_string(service.path("errors")).unwrap().contains("scheduled").then_some(())
    });
    ok(&service, "task pause a");
    service.restart();
    ok(&service, "task stop a");
    assert!(watch.wait().success());
    let printed = std::fs::read_to_string(service.path("out")).unwrap();
    let states: Vec<_> = printed.lines().map(|line| line.parse::<Value>().unwrap()["data"]["state"].clone()).collect();
    assert_eq!(states, ["paused", "ended"]);
}

#[test]
fn the_doctor_names_what_is_wrong() {
    let service = Service::start();
    assert!(ok(&service, "doctor").contains("the service is ready"));
    let output =
        service.command().arg("doctor").env("RELAYMETER_SECRET_KEY", "another-key-of-some-length").output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stdout).contains("another secret key"));
    std::fs::create_dir_all(service.path("other/plans")).unwrap();
    std::fs::write(service.path("other/plans/own.toml"), "curency = 'USD'").unwrap();
    std::fs::write(service.path("other.toml"), format!("data_dir = 'other'\nlisten = '127.0.0.1:{}'", free_port()))
        .unwrap();
    let outcome = run(&service, "doctor --config other.toml");
    assert!(outcome.code == 1 && outcome.out.contains("curency") && outcome.out.contains("is free"), "{}", outcome.out);
    assert!(!service.path("other/relaymeter.db").exists());
    assert!(ok(&service, "completions bash").contains("top-up"));
}
