//! One track that stops, pauses or changes while the other goes on.

use std::time::Duration;

use relaymeter::media::flv::{AUDIO, VIDEO};
use serde_json::{Value, json};

use crate::clips::{assert_in_sync_within, colour_changes, colours, stream};
use crate::peers::{Live, Publish};
use crate::rig::{Rig, playlist, with};

fn copied_and_transcoded(rig: &Rig, key: &str) -> Value {
    json!([rig.sink.target(key), with(rig.sink.target(&format!("small-{key}")), json!({"transcode": {"height": 90}}))])
}

/// A minute of a live source whose track of this kind stops after three seconds.
fn losing(rig: &Rig, kind: u8) -> Live {
    let tags = rig.tags(60.0, "-vf drawbox=c=red:t=fill,scale=160:90").into_iter();
    Live::start(tags.filter(|tag| tag.kind != kind || tag.time_ms < 3000).collect(), 60_000)
}

#[track_caller]
fn assert_sound_is_unbroken(publish: &Publish) {
    let (sound, last_picture) = (publish.audio(), publish.video().pop().unwrap().time_ms);
    let holes = sound.windows(2).map(|pair| (pair[0].time_ms, pair[1].time_ms)).filter(|(from, to)| to - from > 50);
    assert_eq!(holes.collect::<Vec<_>>(), [], "{}", publish.key);
    assert!(sound[sound.len() - 1].time_ms + 250 > last_picture, "{}: the sound ends early", publish.key);
}

#[test]
fn video_that_stops_is_a_failure_so_the_backup_airs() {
    let rig = Rig::start();
    let (main, backup) = (losing(&rig, VIDEO), rig.live("-vf drawbox=c=blue:t=fill,scale=160:90"));
    let task = rig.relay(with(main.source(), json!({"timeout_seconds": 2, "backup": backup.source()})), "out");
    rig.until("the backup", &task, |task| task["on_air"] == "backup");
    rig.await_warning(&task, "the video has stopped");
    assert!(colour_changes(&rig.save(&rig.sink.more_pictures("out", 10)), (50, 50)).starts_with("RB"));
}

#[test]
fn health_shows_video_that_stops_and_transcoding_is_not_billed_on() {
    let rig = Rig::start();
    let main = losing(&rig, VIDEO);
    let task = rig.relay_to(with(main.source(), json!({"timeout_seconds": 50})), copied_and_transcoded(&rig, "out"));
    rig.await_warning(&task, "the video has stopped");
    rig.until("no frame rate", &task, |task| task["health"]["frame_rate"] == 0.0);
    rig.await_usage(&task, "task_time", rig.usage(&task, "task_time") + 2.0);
    let billed = rig.usage(&task, "transcode_time");
    assert!(billed > 0.0 && billed < 3.5, "{billed} s");
}

#[test]
fn silence_fills_every_hole() {
    let rig = Rig::start();
    let origin = losing(&rig, AUDIO);
    let live = rig.relay_to(origin.source(), copied_and_transcoded(&rig, "live"));
    rig.clip("short-sound.mp4", 3.0, "-af atrim=0:1");
    rig.clip("mute.mp4", 1.0, "-an");
    rig.clip("late-sound.mkv", 2.0, "-af atrim=start=0.7");
    let items = json!(["short-sound.mp4", "mute.mp4", "late-sound.mkv", "short-sound.mp4"]);
    rig.relay_to(playlist(items), copied_and_transcoded(&rig, "list"));
    ["list", "small-list"].into_iter().for_each(|key| assert_sound_is_unbroken(&rig.sink.whole(key)));
    ["live", "small-live"].into_iter().for_each(|key| assert_sound_is_unbroken(&rig.sink.pictures(key, 200)));
    rig.await_warning(&live, "silent audio is being added");
}

#[test]
fn a_target_keeps_one_audio_format_free_of_charge_and_a_rendition_can_pin_it() {
    let rig = Rig::start();
    for (name, options) in [("a.mp4", "-ar 44100"), ("b.mp4", "-ar 48000 -ac 1"), ("c.mp4", "-ar 32000")] {
        rig.clip(name, 2.0, options);
    }
    let pinned = json!({"transcode": {"height": 90, "sample_rate": 48_000, "channels": 1}});
    let targets = json!([
        rig.sink.target("out"),
        with(rig.sink.target("pinned"), pinned),
        with(rig.sink.target("as-it-is"), json!({"copy_audio": true})),
    ]);
    let task = rig.relay_to(playlist(json!(["a.mp4", "b.mp4", "c.mp4", "a.mp4"])), targets);
    for (key, rate, channels) in [("out", "44100", 2), ("pinned", "48000", 1)] {
        let publish = rig.sink.whole(key);
        assert_sound_is_unbroken(&publish);
        let got = rig.save(&publish);
        let audio = stream(&got, "audio");
        assert_eq!(
            (publish.headers(AUDIO), &audio["sample_rate"], &audio["channels"]),
            (1, &json!(rate), &json!(channels))
        );
        assert_in_sync_within(&got, 0.08);
    }
    assert_eq!(rig.sink.whole("as-it-is").headers(AUDIO), 4);
    assert_eq!(rig.usage(&task, "audio_transcode_time"), 0.0);
}

#[test]
fn a_rendition_has_steady_pictures_through_items_of_sound_alone() {
    let rig = Rig::start();
    rig.clip("song.m4a", 3.0, "-vn");
    rig.clip("red.mp4", 2.0, "-vf drawbox=c=red:t=fill");
    let transcode = json!({"transcode": {"width": 160, "height": 90, "frame_rate": 25}});
    let items = json!(["song.m4a", "red.mp4", "song.m4a", "red.mp4"]);
    rig.relay_to(playlist(items), json!([with(rig.sink.target("out"), transcode)]));
    let publish = rig.sink.whole("out");
    publish.assert_steady(45);
    let arrivals = publish.tags.iter().zip(&publish.arrivals).filter(|(tag, _)| tag.kind == VIDEO);
    let arrivals: Vec<_> = arrivals.map(|(_, at)| *at).collect();
    let longest_wait = arrivals.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
    assert!(longest_wait < Duration::from_millis(1500), "{longest_wait:?}");
    let shown = colours(&rig.save(&publish), (80, 45));
    let (black, red) = (shown.matches('K').count(), shown.matches('R').count());
    assert!(shown.starts_with('K') && black.abs_diff(75) < 15 && red.abs_diff(175) < 15, "{shown}");
}
