//! Backup sources and still images.

use std::time::Duration;

use serde_json::{Value, json};

use crate::clips::{BLUE, RED, colour_changes, shape, stream};
use crate::peers::{Mood, Web};
use crate::rig::{Rig, playlist, with};

fn check(rig: &Rig, backup: Value, outage: Mood) {
    let main = rig.live(RED);
    let task = rig.relay(with(main.source(), json!({"backup": backup, "timeout_seconds": 2})), "out");
    rig.sink.pictures("out", 25);
    for (mood, on_air) in [(outage, "backup"), (Mood::Up, "main")] {
        main.set(mood);
        rig.until(on_air, &task, |task| task["on_air"] == on_air);
        rig.sink.more_pictures("out", 40);
    }
    rig.act(&task, "stop");
    let publish = rig.sink.whole("out");
    publish.assert_steady(400);
    assert_eq!(colour_changes(&rig.save(&publish), (100, 100)), "RBR");
    let judged_down = Duration::from_secs(if outage == Mood::Frozen { 2 } else { 0 });
    assert!(publish.longest_wait() < judged_down + Duration::from_secs(1), "{:?}", publish.longest_wait());
    assert!(rig.items(&format!("{task}/timeline")).iter().all(|item| item["state"] != "retrying"));
    assert_eq!(rig.events(&task, "source.switched").len(), 2);
}

#[test]
fn a_live_backup_covers_a_frozen_source_until_it_returns() {
    let rig = Rig::start();
    let backup = rig.live(BLUE);
    check(&rig, backup.source(), Mood::Frozen);
}

#[test]
fn a_clip_repeats_until_the_source_returns() {
    let rig = Rig::start();
    rig.clip("slate.mp4", 1.0, BLUE);
    check(&rig, playlist(json!(["slate.mp4"])), Mood::Down);
}

#[test]
fn an_image_covers_for_the_source() {
    let rig = Rig::start();
    rig.image("slate.png", "blue", "320x180");
    check(&rig, json!({"kind": "image", "url": "slate.png"}), Mood::Down);
}

#[test]
fn a_backup_that_cannot_be_opened_is_named_and_tried_again_before_it_is_needed() {
    let rig = Rig::start();
    let main = rig.live(RED);
    let task = rig.relay(with(main.source(), json!({"backup": playlist(json!(["slate.mp4"]))})), "out");
    rig.await_warning(&task, "the backup is not ready");
    std::fs::rename(rig.clip("made.mp4", 1.0, BLUE), rig.media.join("slate.mp4")).unwrap();
    rig.until("the warning to go", &task, |task| !task["warnings"].to_string().contains("backup"));
    main.set(Mood::Down);
    rig.until("the backup", &task, |task| task["on_air"] == "backup");
    assert_eq!(colour_changes(&rig.save(&rig.sink.more_pictures("out", 10)), (100, 100)), "RB");
    assert!(rig.events(&task, "playlist.item_skipped").is_empty());
}

#[test]
fn an_image_is_a_source_with_silent_sound() {
    let rig = Rig::start();
    let web = Web::of_files(&rig.media);
    rig.image("a.png", "red", "320x180");
    rig.image("b.jpg", "blue", "180x320");
    rig.relay(json!({"kind": "image", "url": "a.png"}), "png");
    rig.relay(json!({"kind": "image", "url": web.url("b.jpg")}), "jpeg");
    for (key, size, colour) in [("png", "h264 320x180", "R"), ("jpeg", "h264 180x320", "B")] {
        let publish = rig.sink.pictures(key, 75);
        publish.assert_steady(50);
        let got = rig.save(&publish);
        assert_eq!((shape(&got).as_str(), colour_changes(&got, (90, 90)).as_str()), (size, colour));
        assert_eq!(stream(&got, "audio")["codec_name"], "aac");
    }
    std::fs::write(rig.media.join("bad.png"), "not a picture").unwrap();
    let reason = rig.failure(json!({"kind": "image", "url": "bad.png"}), rig.sink.target("never"));
    assert!(reason.contains("not a readable PNG or JPEG"), "{reason}");
}
