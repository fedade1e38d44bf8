//! The library, playlists, cues and playback.

use serde_json::json;

use crate::support::{Service, ffmpeg};
use crate::{fails, json_of, ok};

const LATER: &str = "--target out=rtmp://out.example/app/key --start 2099-01-01T10:00Z";

#[test]
fn a_folder_is_uploaded_converted_and_made_a_channel_with_a_cue() {
    let service = Service::start();
    std::fs::create_dir(service.path("shows")).unwrap();
    let mut clip = ffmpeg("-f lavfi -i testsrc2=s=160x90 -t 2 -c:v libx264");
    assert!(clip.arg(service.path("shows/a.mp4")).status().unwrap().success());
    std::fs::write(service.path("shows/notes.txt"), "not media").unwrap();
    fails(&service, "media upload shows", 2, "notes.txt");
    fails(&service, "media upload shows/a.mp4 --to shows", 2, "already");
    ok(&service, "media convert shows/ --size 128x72 --frame-rate 10 --wait");
    assert!(ok(&service, "media list converted").contains("128×72"));
    ok(&service, "media download shows/a.mp4");
    assert_eq!(std::fs::read(service.path("a.mp4")).unwrap(), std::fs::read(service.path("shows/a.mp4")).unwrap());

    ok(&service, &format!("task create --id tv --playlist converted/ --shuffle --alarm black=5 {LATER}"));
    assert_eq!(json_of(&service, "task playlist tv")["items"][0]["url"], "converted/shows/a.mp4");
    ok(&service, "cue add tv --id news --source rtmp://in.example/a/b --start 2099-01-01T11:00Z --duration 10m");
    assert_eq!(json_of(&service, "cue list tv")["items"][0]["turn_end_at"], "2099-01-01T11:10:00Z");
    ok(&service, "cue delete tv news");
    assert_eq!(json_of(&service, "cue list tv")["items"], json!([]));
    fails(&service, "task skip tv", 4, "no playlist on air");
}

#[test]
fn a_mix_is_made_and_its_inputs_are_changed_one_at_a_time() {
    let service = Service::start();
    let inputs = "host=rtmp://in.example/a/b?key=secret guest=rtmp://in.example/a/c";
    ok(&service, &format!("task create --id talk --mix {inputs} --mix-size 1280x720 --layout pip {LATER}"));
    ok(&service, "input add talk logo --source rtmp://in.example/a/d --label Studio --volume 0.5");
    ok(&service, "input edit talk guest --mute yes --hidden yes");
    fails(&service, "input edit talk guest --volume 9", 2, "must be from 0 to 4");
    fails(&service, "task edit talk --layout boxes", 2, "box");
    assert!(!ok(&service, "input list talk").contains("secret"));
    let listed = &json_of(&service, "input remove talk host")["items"];
    assert_eq!(
        [&listed[0]["mute"], &listed[0]["place"], &listed[1]["volume"]],
        [&json!(true), &json!(null), &json!(0.5)]
    );
    assert_eq!(listed[1]["place"]["width"], 100.0);
}

#[test]
fn playback_is_set_by_options_and_shared_by_links() {
    let service = Service::start();
    ok(&service, &format!("task create --id tv --source rtmp://in.example/a/b {LATER}"));
    fails(&service, "task links tv", 2, "has no playback");
    let task = json_of(&service, "task edit tv --playback hls,flv --playback-window 10m --playback-rendition 360");
    assert_eq!(
        (&task["playback"]["window_seconds"], &task["playback"]["renditions"][0]["height"]),
        (&json!(600), &json!(360))
    );
    let link = json_of(&service, "task links tv --valid-for 2d")["hls"].take();
    assert_eq!(
        crate::support::send("GET", link.as_str().unwrap(), &[], b"").json()["detail"],
        "the stream is not on air"
    );
    fails(&service, "task links tv --valid-for 400d", 2, "within 366 days");
    ok(&service, "task edit tv --playback-access public");
    assert_eq!(json_of(&service, "task links tv")["player"], format!("{}/play/tv/", service.url));
}

#[test]
fn a_players_list_becomes_a_task() {
    let service = Service::start();
    std::fs::write(service.path("list.m3u"), "#EXTM3U\n#EXTINF:5,News\nhttps://files.example/a.mp4\n").unwrap();
    let task = json_of(&service, &format!("task create --m3u list.m3u {LATER}"));
    assert_eq!(task["source"]["items"], json!([{"url": "https://files.example/a.mp4", "title": "News"}]));
}
