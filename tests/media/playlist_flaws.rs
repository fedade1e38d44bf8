//! Items and pictures that are missing, damaged or unfit.

use std::time::Duration;

use serde_json::{Value, json};

use crate::clips::{colour_changes, pictures};
use crate::playlists::tinted;
use crate::rig::{Rig, looped, playlist, with};

fn told(rig: &Rig, task: &str) -> String {
    Value::from(rig.events(task, "task.warning")).to_string()
}

#[test]
fn an_item_that_a_copied_target_cannot_take_is_skipped() {
    let rig = Rig::start();
    let pass = tinted(&rig, "a.mp4", 2.0, 0);
    rig.clip("vp9.webm", 1.0, "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -c:a libopus");
    let source = with(playlist(json!(["a.mp4", "vp9.webm"])), json!({"plays": 2}));
    let task = rig.relay(source.clone(), "out");
    let whole = rig.relay_to(source, json!([with(rig.sink.target("small"), json!({"transcode": {"height": 90}}))]));
    rig.await_warning(&task, "item 1 (vp9.webm): it is skipped");
    assert_eq!(pictures(&rig.save(&rig.sink.whole("out"))), [&pass[..], &pass].concat());
    assert_eq!(rig.reach(&task, "ended")["reason"], "playlist_finished");
    let skipped = rig.events(&task, "playlist.item_skipped");
    assert!(skipped.len() == 2 && skipped[0]["reason"].to_string().contains("transcode"), "{skipped:?}");
    assert!(rig.sink.whole("small").video().len() > 140 && rig.events(&whole, "playlist.item_skipped").is_empty());
}

#[test]
fn a_file_that_is_cut_short_is_named() {
    let rig = Rig::start();
    let tasks =
        [("a.mp4", "-movflags faststart"), ("b.flv", ""), ("c.mkv", ""), ("d.ts", "")].map(|(name, options)| {
            let path = rig.clip(name, 2.0, options);
            let whole = std::fs::read(&path).unwrap();
            std::fs::write(rig.media.join(format!("cut-{name}")), &whole[..whole.len() / 2 + 1]).unwrap();
            [name.to_owned(), format!("cut-{name}")].map(|name| rig.relay(playlist(json!([name])), &name))
        });
    for [whole, cut] in tasks {
        for task in [&whole, &cut] {
            rig.reach(task, "ended");
        }
        assert_eq!(told(&rig, &whole), "[]");
        assert!(told(&rig, &cut).contains("the file is cut short"), "{}", told(&rig, &cut));
    }
}

#[test]
fn a_damaged_start_is_named_and_leaves_no_dead_air() {
    let rig = Rig::start();
    let first = tinted(&rig, "first.mp4", 1.0, 1);
    let path = rig.clip("a.ts", 8.0, "-g 150");
    let (all, mut bytes) = (pictures(&path), std::fs::read(&path).unwrap());
    bytes[3 * 188..20 * 188].fill(0);
    std::fs::write(path, bytes).unwrap();
    let task = rig.relay(playlist(json!(["first.mp4", "a.ts"])), "out");
    let publish = rig.sink.whole("out");
    publish.assert_steady(500);
    assert!(publish.longest_wait() < Duration::from_secs(1), "{:?}", publish.longest_wait());
    assert!(pictures(&rig.save(&publish)) == [&first[..], &all[150..]].concat());
    assert!(rig.reach(&task, "ended")["billable_seconds"].as_f64() < Some(6.0));
    assert!(told(&rig, &task).contains("its start has no picture"), "{}", told(&rig, &task));
}

#[test]
fn a_clip_of_one_frame_loops_at_its_own_rate_with_few_events() {
    let rig = Rig::start();
    rig.clip("still.mp4", 0.04, "-an -bf 0");
    let task = rig.relay(looped("still.mp4"), "out");
    let publish = rig.sink.pictures("out", 126);
    publish.assert_steady(45);
    assert!((publish.video()[125].time_ms - publish.video()[0].time_ms).abs_diff(5000) < 100);
    let events = rig.events(&task, "playlist.item_started").len();
    assert!(events <= 3, "{events} events");
}

#[test]
fn missing_files_are_named_when_the_task_is_saved_and_until_they_arrive() {
    let rig = Rig::start();
    rig.clip("a.mp4", 1.0, "");
    let marked = json!({"transcode": {"watermarks": [{"image": "logo.png", "width_percent": 20}]}});
    let body = json!({
        "source": playlist(json!(["a.mp4", "late.mp4"])), "targets": [with(rig.sink.target("out"), marked)],
        "start_at": "2099-01-01T00:00:00Z",
    });
    let task = rig.create(body);
    let warnings = rig.get(&task)["warnings"].to_string();
    assert!(warnings.contains("item 1 (late.mp4)") && warnings.contains("watermark (logo.png)"), "{warnings}");
    assert_eq!(rig.events(&task, "task.warning").len(), 2);
    rig.image("logo.png", "red", "32x32");
    rig.clip("late.mp4", 1.0, "");
    assert_eq!(rig.get(&task)["warnings"], json!([]));
}

#[test]
fn every_item_is_checked_at_the_start_and_by_the_probe() {
    let rig = Rig::start();
    rig.clip("long.mp4", 30.0, "-s 160x90");
    rig.clip("song.m4a", 1.0, "-vn");
    std::fs::write(rig.media.join("text.mp4"), "not a video\n".repeat(100)).unwrap();
    let source = playlist(json!(["long.mp4", "long.mp4", "long.mp4", "song.m4a", "absent.mp4", "text.mp4"]));
    let items = rig.call("POST", "/v1/probe", json!({"source": source}))["items"].as_array().unwrap().clone();
    assert_eq!(
        Vec::from_iter(items.iter().map(|item| item["error"].is_string())),
        [false, false, false, false, true, true]
    );
    assert!(items[0]["health"]["width"] == 160 && items[3]["warnings"].to_string().contains("no video"), "{items:?}");
    let task = rig.relay(source, "out");
    let shown = rig.until("both warnings", &task, |task| {
        task["state"] == "running"
            && ["item 4", "item 5"].iter().all(|item| task["warnings"].to_string().contains(item))
    });
    assert_eq!(shown["position"]["index"], 0);
}

#[test]
fn a_mistyped_logo_or_list_is_refused_and_the_target_stays_on_air() {
    let rig = Rig::start();
    rig.clip("a.mp4", 2.0, "-vf drawbox=c=blue:t=fill");
    rig.image("logo.png", "red", "32x32");
    let marked = |image| json!({"transcode": {"height": 90, "watermarks": [{"image": image, "width_percent": 20}]}});
    let task = rig.relay_to(looped("a.mp4"), json!([with(rig.sink.target("out"), marked("logo.png"))]));
    rig.sink.pictures("out", 10);
    for (path, edit, field) in [
        (format!("{task}/targets/out"), marked("lgoo.png"), "targets[0].transcode.watermarks[0].image"),
        (task.clone(), json!({"source": {"items": ["b.mp4"]}}), "source.items"),
    ] {
        let reply = rig.send("PATCH", &path, edit);
        assert_eq!((reply.status, &reply.json()["field"]), (422, &json!(field)), "{}", reply.text());
    }
    let publish = rig.sink.more_pictures("out", 60);
    assert_eq!((rig.sink.count(), colour_changes(&rig.save(&publish), (10, 10)).as_str()), (1, "R"));
}
