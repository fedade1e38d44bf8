//! Shows that borrow a channel's targets, and the slates around them.

use relaymeter::media::flv::Tag;
use relaymeter::time::Timestamp;
use serde_json::{Value, json};

use crate::clips::{BLUE, GREEN, RED, assert_in_sync, is_keyframe, pictures};
use crate::ingest::KEY;
use crate::peers::Mood;
use crate::rig::{Rig, broadcast, looped, playlist, with};
use crate::support::free_port;

fn with_ingest() -> (Rig, String) {
    let address = format!("127.0.0.1:{}", free_port());
    (Rig::start_with(&["--ingest-listen", &address]), format!("-f flv rtmp://{address}/live/{KEY}"))
}

fn red_channel(rig: &Rig) -> String {
    rig.clip("red.mp4", 2.0, RED);
    let task = rig.relay(looped("red.mp4"), "out");
    rig.await_air(&task, "main");
    task
}

#[test]
fn a_live_show_takes_over_falls_back_when_it_drops_and_is_billed_once() {
    let rig = Rig::start();
    let (show, task) = (rig.live(BLUE), red_channel(&rig));
    rig.call("POST", &format!("{task}/cues"), json!({"id": "show", "source": show.source()}));
    rig.await_air(&task, "cue");
    for (mood, side) in [(Mood::Down, "main"), (Mood::Up, "cue")] {
        show.set(mood);
        rig.await_air(&task, side);
    }
    assert_eq!(rig.items(&format!("{task}/cues"))[0]["state"], "on_air");
    rig.call("DELETE", &format!("{task}/cues/show"), Value::Null);
    rig.await_air(&task, "main");
    assert_eq!(rig.colours_aired(&task), "RBRBR");
    let timeline = rig.items(&format!("{task}/timeline"));
    assert_eq!(timeline.iter().filter(|phase| phase["state"] == "running").count(), 1);
    assert!((rig.usage(&task, "task_time") - rig.get(&task)["billable_seconds"].as_f64().unwrap()).abs() < 0.001);
}

#[test]
fn a_timed_playlist_cuts_in_on_time_and_in_sync_and_gives_the_air_back_when_it_finishes() {
    let rig = Rig::start();
    rig.clip("a.mp4", 4.0, "");
    rig.clip("b.mkv", 4.0, "-ar 44100");
    let task = rig.relay(looped("a.mp4"), "out");
    rig.await_air(&task, "main");
    let due = Timestamp::from(chrono::Utc::now()) + 3000;
    rig.call("POST", &format!("{task}/cues"), json!({"source": playlist(json!(["b.mkv"])), "start_at": due}));
    rig.await_air(&task, "cue");
    assert_eq!(rig.items(&format!("{task}/playlist"))[0]["url"], "b.mkv");
    rig.await_air(&task, "main");
    assert_eq!(rig.items(&format!("{task}/cues"))[0]["state"], "ended");
    let switches = rig.items("/v1/events?after=0&type=source.switched");
    let late_ms = switches[0]["timestamp"].as_str().unwrap().parse::<Timestamp>().unwrap() - due;
    assert!((0..1000).contains(&late_ms), "{late_ms}");
    rig.act(&task, "stop");
    let publish = rig.sink.whole("out");
    publish.assert_steady(400);
    assert_in_sync(&rig.save(&publish));
}

#[test]
fn cuts_leave_no_hole_among_reordered_pictures_and_do_not_run_ahead_of_real_time() {
    let rig = Rig::start();
    rig.clip("a.mp4", 60.0, "");
    let task = rig.relay(looped("a.mp4"), "out");
    for _ in 0..6 {
        rig.await_air(&task, "main");
        let cue = rig.call("POST", &format!("{task}/cues"), json!({"source": looped("a.mp4")}));
        rig.await_air(&task, "cue");
        rig.call("DELETE", &format!("{task}/cues/{}", cue["id"].as_str().unwrap()), Value::Null);
    }
    rig.act(&task, "stop");
    let publish = rig.sink.whole("out");
    let shown_ms = |tag: &Tag| tag.time_ms + u32::from_be_bytes([0, tag.body[2], tag.body[3], tag.body[4]]);
    let mut shown = Vec::from_iter(publish.video().iter().map(|tag| (shown_ms(tag), is_keyframe(tag))));
    shown.sort();
    // The stop may make one, and so may a busy machine, for which a cut does not wait.
    let holes = Vec::from_iter(shown.windows(2).filter(|pair| pair[1].0 - pair[0].0 > 60 && !pair[1].1));
    assert!(holes.len() <= 2, "{holes:?}");
    let real_ms = (publish.arrivals[publish.arrivals.len() - 1] - publish.arrivals[0]).as_millis() as u32;
    assert!(shown[shown.len() - 1].0 < real_ms + 3000, "{:?} in {real_ms} ms", shown.last());
}

#[test]
fn an_encoder_takes_over_whenever_it_publishes_even_after_the_controller_has_died() {
    let (rig, output) = with_ingest();
    let (clip, task) = (rig.clip("blue.flv", 3.0, BLUE), red_channel(&rig));
    rig.call("POST", &format!("{task}/cues"), json!({"source": {"kind": "ingest", "key": KEY}}));
    for _ in 0..2 {
        let _encoder = broadcast(&clip, &output);
        rig.await_air(&task, "cue");
        rig.await_air(&task, "main");
        crate::support::signal(rig.pid_of("controller", None), rustix::process::Signal::KILL);
    }
    rig.until("a controller", &task, |task| task["state"] == "running");
    assert_eq!(rig.colours_aired(&task), "RBRBR");
}

#[test]
fn a_recording_goes_on_through_a_show_that_reuses_the_id_of_a_finished_cue() {
    let (rig, output) = with_ingest();
    let clip = rig.clip("a.mp4", 3.0, "");
    let task = rig.create(json!({"source": looped("a.mp4"), "targets": [rig.sink.target("out")], "recording": {}}));
    for source in [playlist(json!(["a.mp4"])), json!({"kind": "ingest", "key": KEY})] {
        rig.await_air(&task, "main");
        rig.call("POST", &format!("{task}/cues"), json!({"id": "show", "source": source}));
        let _encoder = (source["kind"] == "ingest").then(|| broadcast(&clip, &output));
        rig.await_air(&task, "cue");
        rig.await_air(&task, "main");
    }
    rig.act(&task, "stop");
    let aired = rig.sink.whole("out").video().len();
    rig.until("the recording", &format!("{task}/recordings"), |list| list["items"][0].is_object());
    let recorded: usize = crate::recording::files(&rig, &task).iter().map(|file| pictures(file).len()).sum();
    assert!(recorded + 15 >= aired, "{recorded} of {aired} pictures");
}

#[test]
fn a_slate_airs_before_the_show_and_behind_a_channel_that_cannot_play() {
    let (rig, output) = with_ingest();
    rig.image("slate.png", "lime", "320x180");
    let channel = with(playlist(json!(["red.mp4"])), json!({"backup": {"kind": "image", "url": "slate.png"}}));
    let (show, red) = (rig.clip("blue.flv", 30.0, BLUE), rig.clip("made.mp4", 2.0, RED));
    let task = rig.relay(json!({"kind": "ingest", "key": KEY, "backup": channel, "backup_before_show": true}), "out");
    for level in [2, 1] {
        rig.until("the backup", &task, |task| task["backup_level"] == level);
        rig.sink.more_pictures("out", 25);
        std::fs::copy(&red, rig.media.join("next.mp4")).unwrap();
        std::fs::rename(rig.media.join("next.mp4"), rig.media.join("red.mp4")).unwrap();
    }
    let _encoder = broadcast(&show, &output);
    rig.await_air(&task, "main");
    assert_eq!(rig.colours_aired(&task), "GRB");
}

#[test]
fn a_target_republishes_by_plan_between_two_keyframes_and_spends_no_attempt() {
    let rig = Rig::start();
    rig.clip("a.mp4", 2.0, GREEN);
    let target = with(rig.sink.target("out"), json!({"republish_after_minutes": 1}));
    let task = rig.create(json!({"source": looped("a.mp4"), "targets": [target], "retry": {"attempts": 0}}));
    let patience = std::time::Duration::from_secs(120);
    crate::support::wait_within(patience, "a second publish", || (rig.sink.count() == 2).then_some(()));
    let (second, first) = (rig.sink.pictures("out", 25), rig.sink.publishes("out").remove(0));
    assert!(first.closed && first.video().len() % 25 == 0, "{} pictures", first.video().len());
    assert!(is_keyframe(&second.video()[0]));
    assert_eq!(rig.get(&task)["state"], "running");
    assert_eq!(rig.items(&format!("{task}/timeline")).iter().filter(|phase| phase["state"] == "retrying").count(), 0);
}
