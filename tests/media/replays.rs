//! Recording a show without its filler, and playing recordings.

use serde_json::json;

use crate::clips::{BLUE, RED, colour_changes};
use crate::peers::Mood;
use crate::recording::files;
use crate::rig::{Rig, id_of, playlist, with};

#[test]
fn a_recording_leaves_the_slate_out_is_named_by_local_time_and_plays_as_an_item() {
    let rig = Rig::start();
    rig.clip("slate.mp4", 1.0, BLUE);
    let main = rig.live(RED);
    let source = with(main.source(), json!({"backup": playlist(json!(["slate.mp4"]))}));
    let recording = json!({"formats": ["mp4"], "skip_backup": true, "timezone": "Asia/Tokyo"});
    let began = chrono::Utc::now();
    let task = rig
        .create(json!({"id": "show", "source": source, "targets": [rig.sink.target("out")], "recording": recording}));
    rig.await_air(&task, "main");
    for (mood, side) in [(Mood::Down, "backup"), (Mood::Up, "main")] {
        main.set(mood);
        rig.await_air(&task, side);
    }
    assert_eq!(rig.colours_aired(&task), "RBR");
    rig.until("both files", &format!("{task}/recordings"), |list| list["items"][1].is_object());
    let files = files(&rig, &task);
    assert_eq!(Vec::from_iter(files.iter().map(|file| colour_changes(file, (100, 100)))), ["R", "R"]);
    assert!(rig.usage(&task, "recording_time") < rig.usage(&task, "task_time") - 2.0);

    let name = files[0].file_name().unwrap().to_str().unwrap();
    let (local, _) = chrono::NaiveDateTime::parse_and_remainder(name, "show_%Y-%m-%d_%H-%M-%S").unwrap();
    assert_eq!((local - began.naive_utc() + chrono::Duration::minutes(1)).num_hours(), 9, "{name}");
    rig.relay(playlist(json!([{"recording": format!("{}/{name}", id_of(&task))}])), "replay");
    assert_eq!(colour_changes(&rig.save(&rig.sink.whole("replay")), (100, 100)), "R");
}

#[test]
fn an_item_becomes_the_latest_recording_of_a_schedule_once_a_run_has_ended() {
    let rig = Rig::start();
    rig.clip("red.mp4", 2.0, RED);
    rig.clip("blue.mp4", 1.0, BLUE);
    let run = json!({"source": playlist(json!(["red.mp4"])), "recording": {"formats": ["flv"]}});
    let schedule = json!({"id": "mass", "cron": "* * * * *", "timezone": "UTC", "duration_minutes": 1, "task": run});
    let items = json!(["blue.mp4", {"latest_recording": "mass"}]);
    let task = rig.relay(with(playlist(items), json!({"plays": "forever"})), "out");
    rig.await_air(&task, "main");
    rig.call("POST", "/v1/schedules", schedule);
    let is_replaying = || {
        let now = rig.items(&format!("{task}/playlist")).remove(0);
        now["url"].as_str().unwrap().ends_with(".flv").then_some(())
    };
    crate::support::wait_within(std::time::Duration::from_secs(150), "the replay", is_replaying);
    rig.sink.more_pictures("out", 25);
    assert!(rig.colours_aired(&task).starts_with("BR"));
}
