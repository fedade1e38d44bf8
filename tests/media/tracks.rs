//! Tracks and programs that are left out or chosen, and timed messages that are passed on.

use relaymeter::media::flv::{SCRIPT, Tag};
use relaymeter::media::rtmp::amf::Amf;
use serde_json::{Value, json};

use crate::clips::{pictures, run, write_tags};
use crate::peers::Publish;
use crate::rig::{Rig, playlist, with};

fn is_loud(publish: &Publish) -> bool {
    publish.audio().iter().filter(|tag| tag.body.len() > 60).count() > 20
}

fn warnings_told(rig: &Rig, task: &str) -> String {
    rig.reach(task, "ended");
    Value::from(rig.events(task, "task.warning")).to_string()
}

#[test]
fn a_second_audio_track_is_named_and_can_be_chosen() {
    let rig = Rig::start();
    let (clip, quiet) = (rig.clip("a.mp4", 2.0, ""), rig.clip("quiet.m4a", 2.0, "-vn -af volume=0"));
    let runs = ["two.mp4", "two.mkv", "two.ts"].map(|name| {
        let tracks = "-map 0:v -map 1:a -map 0:a -c copy -metadata:s:a:1 language=deu";
        run(&format!("-i {} -i {} {tracks} {}", clip.display(), quiet.display(), rig.media.join(name).display()));
        let choosing = |number: u8| with(playlist(json!([name])), json!({"tracks": {"audio": number}}));
        let sources = [("first", playlist(json!([name]))), ("second", choosing(1)), ("absent", choosing(7))];
        (name, sources.map(|(key, source)| rig.relay(source, &format!("{key}-{name}"))))
    });
    for (name, tasks) in runs {
        let loud = ["first", "second", "absent"].map(|key| is_loud(&rig.sink.whole(&format!("{key}-{name}"))));
        assert_eq!(loud, [false, true, false], "{name}");
        let [first, second, absent] = tasks.map(|task| warnings_told(&rig, &task));
        assert!(first.contains("to relay 1 (aac") && first.contains("set tracks.audio"), "{name}: {first}");
        assert!(!second.contains("track") && absent.contains("there is no audio track 7"), "{second} {absent}");
    }
}

#[test]
fn subtitles_are_named_by_the_task_its_events_and_the_probe() {
    let rig = Rig::start();
    let (clip, words) = (rig.clip("a.mp4", 3.0, ""), rig.path("words.srt"));
    std::fs::write(&words, "1\n00:00:00,500 --> 00:00:01,500\nGood evening\n").unwrap();
    for (name, codec) in [("s.mp4", "mov_text"), ("s.mkv", "srt")] {
        let file = rig.media.join(name);
        run(&format!("-i {} -i {} -c copy -c:s {codec} {}", clip.display(), words.display(), file.display()));
        let task = rig.relay(playlist(json!([name])), name);
        rig.await_warning(&task, "subtitle tracks are left out");
        let probe = rig.call("POST", "/v1/probe", json!({"source": playlist(json!([name]))}));
        assert!(probe["warnings"].to_string().contains("subtitle"), "{probe}");
        assert!(warnings_told(&rig, &task).contains("burn them into the picture"));
        assert_eq!(pictures(&rig.save(&rig.sink.whole(name))), pictures(&clip));
    }
}

#[test]
fn other_programs_are_named_and_can_be_chosen() {
    let rig = Rig::start();
    let clips = [rig.clip("a.mp4", 2.0, ""), rig.clip("b.mp4", 2.0, "-vf hue=h=90")];
    let programs = "-map 0 -map 1 -c copy -program program_num=4:st=0:st=1 -program program_num=9:st=2:st=3";
    let file = rig.media.join("both.ts");
    run(&format!("-i {} -i {} {programs} {}", clips[0].display(), clips[1].display(), file.display()));
    let choosing = |number: u16| with(playlist(json!(["both.ts"])), json!({"tracks": {"program": number}}));
    let task = rig.relay(playlist(json!(["both.ts"])), "first");
    rig.relay(choosing(9), "chosen");
    for (key, clip) in ["first", "chosen"].into_iter().zip(&clips) {
        assert!(pictures(&rig.save(&rig.sink.whole(key))) == pictures(clip), "{key}");
    }
    let told = warnings_told(&rig, &task);
    assert!(told.contains("to relay 9") && told.contains("set tracks.program"), "{told}");
    let reason = rig.failure(choosing(5), rig.sink.target("never"));
    assert!(reason.contains("there is no program 5"), "{reason}");
}

#[test]
fn captions_and_cue_points_keep_their_time_on_every_pass_and_through_conversion() {
    let rig = Rig::start();
    let message = |time_ms, name: &str| {
        let body = Amf::encode(&[name.into(), Amf::object([("text", "Good evening".into())])]).freeze();
        Tag { kind: SCRIPT, time_ms, body }
    };
    let messages = [message(500, "onTextData"), message(1300, "onCuePoint")];
    let mut tags = rig.tags(2.0, "-c:a libmp3lame -ar 44100");
    tags.extend(messages.clone());
    tags.sort_by_key(|tag| tag.time_ms);
    write_tags(&rig.media.join("a.flv"), &tags);
    let targets =
        json!([rig.sink.target("copied"), with(rig.sink.target("small"), json!({"transcode": {"height": 90}}))]);
    rig.relay_to(with(playlist(json!(["a.flv"])), json!({"plays": 2})), targets);
    for key in ["copied", "small"] {
        let publish = rig.sink.whole(key);
        let got: Vec<_> = publish.tags.iter().filter(|tag| messages.iter().any(|sent| sent.body == tag.body)).collect();
        let video = publish.video();
        let times = Vec::from_iter(got.iter().map(|tag| tag.time_ms - video[0].time_ms));
        let pass_ms = (video[video.len() - 1].time_ms - video[0].time_ms + 40) / 2;
        let expected = [500, 1300, pass_ms + 500, pass_ms + 1300];
        let is_on_time = |(got, meant): (&u32, u32)| got.abs_diff(meant) <= 120;
        assert!(times.len() == 4 && times.iter().zip(expected).all(is_on_time), "{key}: {times:?} for {expected:?}");
    }
}

#[test]
fn each_target_chooses_its_sound_by_number_or_language() {
    let rig = Rig::start();
    let (clip, quiet) = (rig.clip("a.mp4", 3.0, ""), rig.clip("quiet.m4a", 3.0, "-vn -af volume=0"));
    let choices = [("usual", json!(null)), ("number", json!(1)), ("language", json!("de")), ("absent", json!("fr"))];
    let tasks = ["two.mp4", "two.mkv", "two.ts"].map(|name| {
        let tracks = "-map 0:v -map 1:a -map 0:a -c copy -metadata:s:a:1 language=deu";
        run(&format!("-i {} -i {} {tracks} {}", clip.display(), quiet.display(), rig.media.join(name).display()));
        let target = |(key, audio): &(&str, Value)| {
            with(rig.sink.target(&format!("{key}-{name}")), json!({"name": key, "audio": audio}))
        };
        (name, rig.relay_to(playlist(json!([name])), choices.iter().map(target).collect()))
    });
    for (name, task) in tasks {
        let loud = choices.each_ref().map(|(key, _)| is_loud(&rig.sink.whole(&format!("{key}-{name}"))));
        assert_eq!(loud, [false, true, true, false], "{name}");
        assert!(warnings_told(&rig, &task).contains("fr"), "{name}");
    }
}
