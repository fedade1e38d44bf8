//! Converting a library's files to one format.

use std::path::PathBuf;

use relaymeter::media::flv::{AUDIO, VIDEO};
use serde_json::{Value, json};

use crate::clips::{assert_in_sync, colour_changes, is_keyframe, pictures, run, shape, stream};
use crate::rig::{Rig, playlist, with};

fn begin(rig: &Rig, id: &str, path: &str, more: Value) {
    let format = json!({"width": 256, "height": 144, "frame_rate": 20, "keyframe_interval_seconds": 1});
    rig.call("POST", "/v1/conversions", with(json!({"id": id, "path": path, "format": format}), more));
}

#[track_caller]
fn result(rig: &Rig, id: &str) -> PathBuf {
    let has_ended = |conversion: &Value| conversion["state"] == "done" || conversion["state"] == "failed";
    let ended = rig.until("the conversion", &format!("/v1/conversions/{id}"), has_ended);
    assert_eq!(ended["state"], "done", "{ended}");
    rig.media.join(ended["output"].as_str().unwrap())
}

fn loudness(file: &std::path::Path) -> f64 {
    let log = run(&format!("-v info -nostats -i {} -af ebur128 -f null -", file.display())).stderr;
    String::from_utf8(log).unwrap().rsplit(" I:").next().unwrap().split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn unlike_files_come_out_alike_in_sync_and_equally_loud_and_play_as_one_stream() {
    let rig = Rig::start();
    rig.upload("loud.mov", 4.0, "-r 30 -ar 44100");
    rig.upload("quiet.ts", 4.0, "-s 160x90 -ac 1 -af volume=0.1");
    for (id, path) in [("loud", "loud.mov"), ("quiet", "quiet.ts")] {
        begin(&rig, id, path, json!({"loudness_lufs": -16}));
    }
    for id in ["loud", "quiet"] {
        let file = result(&rig, id);
        assert_eq!((shape(&file).as_str(), &stream(&file, "audio")["sample_rate"]), ("h264 256x144", &json!("48000")));
        assert!((loudness(&file) + 16.0).abs() <= 1.0, "{id}: {} LUFS", loudness(&file));
        assert!((79..=82).contains(&pictures(&file).len()), "{id}: {}", pictures(&file).len());
        assert_in_sync(&file);
        let billed = rig.usage(&format!("conversion:{id}"), "transcode_time");
        assert!((3.9..=4.1).contains(&billed), "{id}: {billed}");
    }
    let task = rig.relay(playlist(json!([{"folder": "converted"}])), "out");
    let publish = rig.sink.whole("out");
    publish.assert_steady(120);
    assert_eq!((publish.headers(VIDEO), publish.headers(AUDIO), rig.usage(&task, "transcode_time")), (1, 1, 0.0));
    assert!(publish.video().iter().take(80).step_by(20).all(is_keyframe));
}

#[test]
fn a_still_a_silent_film_and_a_sound_all_get_both_tracks() {
    let rig = Rig::start();
    rig.image("card.png", "red", "320x180");
    rig.upload("mute.mp4", 2.0, "-an -vf drawbox=c=red:t=fill");
    rig.upload("talk.m4a", 2.0, "-vn");
    begin(&rig, "card", "card.png", json!({"seconds": 2}));
    begin(&rig, "mute", "mute.mp4", json!({}));
    begin(&rig, "talk", "talk.m4a", json!({"picture": "card.png"}));
    for id in ["card", "mute", "talk"] {
        let file = result(&rig, id);
        assert_eq!((shape(&file).as_str(), colour_changes(&file, (100, 100)).as_str()), ("h264 256x144", "R"), "{id}");
        let seconds: f64 = stream(&file, "audio")["duration"].as_str().unwrap().parse().unwrap();
        assert!((seconds - 2.0).abs() < 0.2, "{id}: {seconds}");
    }
}

#[test]
fn a_conversion_that_fails_or_is_called_off_leaves_no_file_and_is_free() {
    let rig = Rig::start();
    std::fs::write(rig.media.join("bad.mp4"), "not media").unwrap();
    rig.image("card.png", "red", "320x180");
    begin(&rig, "long", "card.png", json!({"seconds": 3600}));
    begin(&rig, "bad", "bad.mp4", json!({}));
    rig.reach("/v1/conversions/long", "running");
    rig.call("DELETE", "/v1/conversions/long", Value::Null);
    assert!(rig.reach("/v1/conversions/bad", "failed")["error"].is_string());
    assert_eq!(rig.items("/v1/media").len(), 2);
    assert_eq!(["conversion:long", "conversion:bad"].map(|name| rig.usage(name, "transcode_time")), [0.0; 2]);
}
