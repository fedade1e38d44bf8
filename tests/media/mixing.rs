//! Several inputs in one picture and one sound, read back from the target.

use std::path::{Path, PathBuf};

use relaymeter::media::flv::VIDEO;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::clips::{self, BLUE, GREEN, RED, check_sync, colour_changes, colours, is_keyframe, shape};
use crate::peers::Mood;
use crate::rig::{Rig, broadcast, looped, playlist, with};
use crate::support::{free_port, wait_for};

const LEFT: (u32, u32) = (80, 70);
const RIGHT: (u32, u32) = (240, 70);

fn input(name: &str, source: Value) -> Value {
    json!({"name": name, "source": source})
}

fn mix(inputs: Value) -> Value {
    json!({"kind": "mix", "width": 320, "height": 180, "frame_rate": 25, "inputs": inputs})
}

fn live_inputs(rig: &Rig, task: &str) -> Vec<Value> {
    let inputs = rig.items(&format!("{task}/inputs")).into_iter();
    inputs.filter(|input| input["live"] == true).map(|input| input["name"].clone()).collect()
}

/// Waits for some more pictures, and saves the stream from so many keyframes back.
fn newest_groups(rig: &Rig, count: usize) -> PathBuf {
    let mut publish = rig.sink.more_pictures("out", 15);
    let from_ms = publish.tags.iter().rev().filter(|tag| is_keyframe(tag)).take(count).last().unwrap().time_ms;
    publish.tags.retain(|tag| tag.is_header() || tag.time_ms >= from_ms);
    rig.save(&publish)
}

/// Waits until the newest picture has these colours at these places.
#[track_caller]
fn await_colours(rig: &Rig, places: &[(u32, u32)], expected: &str) {
    wait_for(&format!("{expected} at {places:?}"), || {
        let got = newest_groups(rig, 1);
        let newest = places.iter().filter_map(|place| colours(&got, *place).pop());
        newest.eq(expected.chars()).then_some(())
    });
}

/// A tone's amplitude in the last half second, where 1 is full scale.
fn level(path: &Path, hertz: f64) -> f64 {
    let bytes = clips::run(&format!("-i {} -vn -af pan=mono|c0=c0 -f f32le -", path.display())).stdout;
    let samples = bytes.rchunks(4).take(24_000).map(|sample| f64::from(f32::from_le_bytes(sample.try_into().unwrap())));
    let samples = Vec::from_iter(samples);
    // In short stretches, since the join of a loop shifts the phase.
    let amplitude = |stretch: &[f64]| {
        let angle = |at: usize| std::f64::consts::TAU * hertz * at as f64 / 48_000.0;
        let sum =
            |wave: fn(f64) -> f64| stretch.iter().enumerate().map(|(at, value)| value * wave(angle(at))).sum::<f64>();
        2.0 * sum(f64::sin).hypot(sum(f64::cos)) / stretch.len() as f64
    };
    let mut amplitudes = Vec::from_iter(samples.chunks(2400).map(amplitude));
    amplitudes.sort_by(f64::total_cmp);
    amplitudes[amplitudes.len() / 2]
}

#[track_caller]
fn assert_one_steady_publish(rig: &Rig, task: &str) {
    rig.act(task, "stop");
    // A busy machine leaves pictures out, but only for a moment.
    rig.sink.whole("out").assert_steady(400);
}

#[test]
fn layouts_put_each_input_in_its_place_and_change_on_air() {
    let rig = Rig::start();
    let (red, blue) = (rig.live(RED), rig.live(BLUE));
    rig.clip("green.mp4", 2.0, GREEN);
    let inputs = json!([input("red", red.source()), input("blue", blue.source())]);
    let task = rig.relay(with(mix(inputs), json!({"background_color": "#ffffff"})), "out");
    // Pictures keep their shape, so the background shows above them.
    await_colours(&rig, &[LEFT, RIGHT, (80, 20)], "RBW");

    rig.call("PATCH", &task, json!({"source": {"layout": "pip"}}));
    await_colours(&rig, &[(80, 20), RIGHT, (274, 154)], "RRB");

    rig.call("POST", &format!("{task}/inputs"), input("green", looped("green.mp4")));
    rig.call("PATCH", &task, json!({"source": {"layout": "grid"}}));
    await_colours(&rig, &[(80, 44), (240, 44), (80, 134), (240, 134)], "RBGW");

    for (name, corner) in [("red", 0), ("blue", 25), ("green", 50)] {
        let area = json!({"x": corner, "y": corner, "width": 50, "height": 50});
        rig.call("PATCH", &format!("{task}/inputs/{name}"), json!({"box": area}));
    }
    rig.call("PATCH", &task, json!({"source": {"layout": "boxes"}}));
    await_colours(&rig, &[(40, 22), (120, 68), (200, 112), (280, 22)], "RBGW");

    rig.call("DELETE", &format!("{task}/inputs/blue"), Value::Null);
    await_colours(&rig, &[(120, 68), (200, 68)], "RW");
    assert_one_steady_publish(&rig, &task);
    assert_eq!(rig.sink.whole("out").headers(VIDEO), 1);
}

#[test]
fn an_input_that_is_late_frozen_or_lost_shows_its_placeholder_and_stalls_nothing() {
    let rig = Rig::start();
    let (red, blue) = (rig.live(RED), rig.live(BLUE));
    blue.set(Mood::Down);
    let task = rig.relay(mix(json!([input("red", red.source()), input("blue", blue.source())])), "out");
    await_colours(&rig, &[LEFT, RIGHT], "R?");
    rig.await_warning(&task, "input blue");
    assert_eq!(live_inputs(&rig, &task), ["red"]);
    for (mood, expected) in [(Mood::Up, "RB"), (Mood::Frozen, "R?"), (Mood::Up, "RB"), (Mood::Down, "R?")] {
        blue.set(mood);
        await_colours(&rig, &[LEFT, RIGHT], expected);
    }
    let states = rig.items(&format!("{task}/timeline"));
    assert_eq!(states.iter().filter(|phase| phase["state"] == "running").count(), 1, "{states:?}");

    red.set(Mood::Down);
    rig.reach(&task, "retrying");
    blue.set(Mood::Up);
    rig.reach(&task, "running");
    await_colours(&rig, &[LEFT, RIGHT], "?B");
}

#[test]
fn a_mix_whose_inputs_all_fail_names_each() {
    let rig = Rig::start();
    let origin = rig.live("");
    origin.set(Mood::Down);
    let reason =
        rig.failure(mix(json!([input("one", origin.source()), input("two", origin.source())])), rig.sink.target("out"));
    assert!(["input one", "input two", "404"].iter().all(|words| reason.contains(words)), "{reason}");
}

#[test]
fn playlists_that_have_finished_are_not_played_and_billed_again() {
    let rig = Rig::start();
    rig.clip("a.mp4", 2.0, RED);
    let (clip, lost) = (input("clip", playlist(json!(["a.mp4"]))), rig.live(""));
    let finite = rig.relay(mix(json!([clip])), "finite");
    assert_eq!(rig.reach(&finite, "ended")["reason"], "playlist_finished");

    lost.set(Mood::Down);
    let retry = json!({"attempts": 2, "interval_seconds": 1});
    let source = mix(json!([clip, input("lost", lost.source())]));
    let task = rig.create(json!({"source": source, "targets": [rig.sink.target("out")], "retry": retry}));
    rig.reach(&task, "failed");
    assert!(rig.items(&format!("{task}/timeline")).iter().filter(|phase| phase["state"] == "running").count() <= 1);
}

#[test]
fn an_encoders_arrival_or_a_new_input_ends_the_wait_for_a_retry() {
    let address = format!("127.0.0.1:{}", free_port());
    let rig = Rig::start_with(&["--ingest-listen", &address]);
    let (clip, red) = (rig.clip("blue.flv", 60.0, BLUE), rig.live(RED));
    // With nothing but encoders it would wait, and not retry.
    let dead = input("dead", json!({"kind": "live", "url": format!("rtmp://127.0.0.1:{}/live/in", free_port())}));
    let source = mix(json!([input("guest", json!({"kind": "ingest", "key": "a-long-enough-ingest-key"})), dead]));
    let retry = json!({"attempts": 3, "interval_seconds": 600});
    let task =
        rig.create(json!({"source": source, "targets": [rig.sink.target("out")], "retry": retry, "playback": {}}));
    rig.reach(&task, "retrying");
    let encoder = broadcast(&clip, &format!("-f flv rtmp://{address}/live/a-long-enough-ingest-key"));
    rig.reach(&task, "running");
    // Nobody watches, so these are the encoder's.
    rig.await_usage(&task, "cdn_bytes", 1.0);
    drop(encoder);
    rig.reach(&task, "retrying");
    rig.call("POST", &format!("{task}/inputs"), input("red", red.source()));
    wait_for("the new input", || {
        (rig.get(&task)["state"] == "running" && live_inputs(&rig, &task) == ["red"]).then_some(())
    });
}

#[test]
fn sound_alone_is_mixed_by_volume_and_mute() {
    let rig = Rig::start();
    let tone = |hertz: u32| rig.live(&format!("-af aeval=0.25*sin(2*PI*{hertz}*t):c=same"));
    let (low, high) = (tone(500), tone(2000));
    let inputs = json!([input("low", low.source()), with(input("high", high.source()), json!({"volume": 0.5}))]);
    let task = rig.relay(json!({"kind": "mix", "inputs": inputs}), "out");
    let await_levels = |expected: [f64; 2]| {
        wait_for(&format!("levels of {expected:?}"), || {
            let heard = rig.sink.publishes("out").first().map_or(0, |publish| publish.audio().len());
            let got = rig.save(&rig.sink.until("more sound", "out", |publish| publish.audio().len() > heard + 30));
            [500.0, 2000.0]
                .into_iter()
                .zip(expected)
                .all(|(hertz, wanted)| (level(&got, hertz) - wanted).abs() < 0.02)
                .then_some(())
        });
    };
    await_levels([0.25, 0.125]);
    rig.call("PATCH", &format!("{task}/inputs/low"), json!({"mute": true}));
    rig.call("PATCH", &format!("{task}/inputs/high"), json!({"volume": 2}));
    await_levels([0.0, 0.5]);
    rig.act(&task, "stop");
    let publish = rig.sink.whole("out");
    publish.assert_steady(30);
    assert!(publish.video().is_empty());
}

#[test]
fn an_input_keeps_its_sync_and_the_time_on_air_is_metered() {
    let rig = Rig::start();
    let origin = rig.live("");
    let task = rig.relay(mix(json!([input("only", origin.source())])), "out");
    rig.sink.pictures("out", 250);
    // A busy machine is late with single pictures, but an offset would show in every stretch.
    wait_for("six seconds in sync", || {
        let got = newest_groups(&rig, 4);
        assert_eq!(shape(&got), "h264 320x180");
        check_sync(&got, 0.08).inspect_err(|times| eprintln!("{times}")).ok()
    });
    rig.act(&task, "stop");
    rig.reach(&task, "ended");
    let (metered, running) = (rig.await_usage(&task, "mix_time", 9.0), rig.seconds_in(&task, "running"));
    assert!(metered <= running + 0.001, "{metered} s of {running}");
}

#[test]
fn a_label_is_text_and_a_background_image_fills_the_picture() {
    let rig = Rig::start();
    let red = rig.live(RED);
    rig.image("green.png", "lime", "64x64");
    let half = json!({"box": {"x": 0, "y": 0, "width": 50, "height": 50}, "label": "<b>Ana & \"Zoë\" ! %s"});
    let settings = json!({"layout": "boxes", "background_image": "green.png"});
    let task = rig.relay(with(mix(json!([with(input("red", red.source()), half)])), settings), "out");
    await_colours(&rig, &[(80, 20), (2, 88), (2, 178), (318, 2)], "RKGG");
    let got = rig.save(&rig.sink.more_pictures("out", 1));
    let strip = clips::run(&format!("-i {} -vf crop=100:10:0:80 -pix_fmt gray -f rawvideo -", got.display())).stdout;
    assert!(strip.iter().rev().take(1000).filter(|light| **light > 140).count() > 20, "the label has no letters");
    rig.call("PATCH", &format!("{task}/inputs/red"), json!({"label": null}));
    await_colours(&rig, &[(2, 88)], "R");
    assert_one_steady_publish(&rig, &task);
}

#[test]
fn an_encoder_joins_and_leaves_beside_an_image() {
    let address = format!("127.0.0.1:{}", free_port());
    let rig = Rig::start_with(&["--ingest-listen", &address]);
    rig.image("red.png", "red", "320x180");
    let clip = rig.clip("blue.flv", 60.0, BLUE);
    let guest = json!({"kind": "ingest", "key": "a-long-enough-ingest-key"});
    let task = rig
        .relay(mix(json!([input("slide", json!({"kind": "image", "url": "red.png"})), input("guest", guest)])), "out");
    await_colours(&rig, &[LEFT, RIGHT], "R?");
    let encoder = broadcast(&clip, &format!("-f flv rtmp://{address}/live/a-long-enough-ingest-key"));
    await_colours(&rig, &[LEFT, RIGHT], "RB");
    assert!(!rig.get(&task).to_string().contains("a-long-enough-ingest-key"));
    drop(encoder);
    await_colours(&rig, &[LEFT, RIGHT], "R?");
    assert_one_steady_publish(&rig, &task);
}

#[test]
fn the_target_outlives_the_mixs_codec_process() {
    let rig = Rig::start();
    let red = rig.live(RED);
    let task = rig.relay(mix(json!([input("red", red.source())])), "out");
    await_colours(&rig, &[LEFT], "R");
    let first = rig.pid_of("codec", Some(&task));
    kill_process(Pid::from_raw(first as i32).unwrap(), Signal::KILL).unwrap();
    wait_for("another codec process", || (rig.pid_of("codec", Some(&task)) != first).then_some(()));
    rig.sink.more_pictures("out", 50);
    await_colours(&rig, &[LEFT], "R");
    rig.act(&task, "stop");
    let publish = rig.sink.whole("out");
    assert!(publish.video().windows(2).all(|pair| pair[0].time_ms < pair[1].time_ms));
    assert!(colour_changes(&rig.save(&publish), LEFT).chars().all(|colour| "R?".contains(colour)));
}

#[test]
fn a_node_without_room_says_so_and_refuses_another_input() {
    let rig = Rig::configured("capacity = 40");
    let red = rig.live(RED);
    let inputs = |count| Value::from_iter((0..count).map(|at| input(&format!("in{at}"), red.source())));
    let large = rig.relay(mix(inputs(16)), "large");
    let waiting = rig.until("a reason", &large, |task| task["reason"].is_string());
    assert!(waiting["state"] == "scheduled" && waiting["reason"].to_string().contains("capacity"), "{waiting}");
    rig.act(&large, "stop");

    let task = rig.relay(mix(inputs(1)), "out");
    rig.reach(&task, "running");
    let refusal = rig.send("PATCH", &task, json!({"source": {"inputs": inputs(16)}}));
    assert!(refusal.status >= 400 && refusal.text().contains("no node has more than"), "{}", refusal.text());
    assert_eq!(rig.get(&task)["state"], "running");
}
