//! Recordings and snapshots.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::clips::{H265, assert_in_sync, assert_run_of, colours, pictures, shape, stream};
use crate::rig::{Rig, id_of, looped, playlist};
use crate::support::{TOKEN, send, wait_for};

const FORMATS: [&str; 3] = ["mp4", "flv", "hls"];

/// Downloads a task's recordings, oldest first, with the segments of those that are HLS.
pub fn files(rig: &Rig, task: &str) -> Vec<PathBuf> {
    let listed = rig.items(&format!("{task}/recordings"));
    let files = listed.iter().map(|file| rig.download(file["url"].as_str().unwrap()));
    let fetch_segments = |file: &PathBuf| {
        let text = if has_format(file, "hls") { std::fs::read_to_string(file).unwrap() } else { String::new() };
        for segment in text.lines().filter(|line| !line.starts_with('#')) {
            rig.download(&format!("{task}/recordings/{segment}"));
        }
    };
    files.inspect(fetch_segments).collect()
}

fn has_format(file: &std::path::Path, format: &str) -> bool {
    file.extension().unwrap() == if format == "hls" { "m3u8" } else { format }
}

fn of_format(files: &[PathBuf], format: &str) -> Vec<PathBuf> {
    files.iter().filter(|file| has_format(file, format)).cloned().collect()
}

#[test]
fn every_format_is_recorded_at_once_and_cut_at_its_length() {
    let rig = Rig::start();
    let clip = rig.clip("a.mp4", 8.0, "");
    let recording = json!({"formats": FORMATS, "segment_seconds": 6});
    let task = rig.create(json!({"source": playlist(json!(["a.mp4"])), "recording": recording}));
    rig.reach(&task, "ended");
    let (files, all) = (files(&rig, &task), pictures(&clip));
    for format in FORMATS {
        let parts = of_format(&files, format);
        let shown: Vec<_> = parts.iter().map(|part| pictures(part)).collect();
        assert!(shown == [&all[..150], &all[150..]], "{format}: {:?}", shown.iter().map(Vec::len).collect::<Vec<_>>());
        parts.iter().for_each(|part| assert_in_sync(part));
    }
    assert!(rig.await_usage(&task, "recording_time", 15.0) <= 3.0 * rig.usage(&task, "task_time"));

    let name = files[0].file_name().unwrap().display();
    let headers = [("authorization", &*format!("Bearer {TOKEN}")), ("range", "bytes=10-19")];
    let part = send("GET", &format!("{}{task}/recordings/{name}", rig.url), &headers, b"");
    assert_eq!((part.status, &part.body[..]), (206, &std::fs::read(&files[0]).unwrap()[10..20]));
}

#[test]
fn the_last_file_of_a_stopped_task_is_announced() {
    let rig = Rig::start();
    rig.clip("a.mp4", 4.0, "");
    let task = rig.create(json!({"source": looped("a.mp4"), "recording": {"formats": FORMATS}}));
    rig.until("all recorders", &task, |task| FORMATS.iter().all(|format| task["recorders"][format]["state"] == "live"));
    rig.act(&task, "stop");
    crate::support::wait_for("three files", || (rig.events(&task, "recording.finished").len() == 3).then_some(()));
}

#[test]
fn h265_is_recorded() {
    let rig = Rig::start();
    let clip = rig.clip("a.mp4", 2.0, H265);
    let task = rig.create(json!({"source": playlist(json!(["a.mp4"])), "recording": {"formats": FORMATS}}));
    rig.reach(&task, "ended");
    let files = files(&rig, &task);
    assert_eq!(files.len(), 3);
    for mut file in files {
        if has_format(&file, "flv") {
            file = rig.save(&crate::peers::Publish { tags: crate::clips::read_tags(&file), ..Default::default() });
        }
        assert_eq!(pictures(&file), pictures(&clip), "{file:?}");
    }
}

#[test]
fn a_change_of_format_gives_new_headers_new_files_and_a_warning() {
    let rig = Rig::start();
    let clips = [rig.clip("a.mp4", 2.0, ""), rig.clip("b.mp4", 3.0, "-s 160x90 -ar 44100 -ac 1")];
    let (source, targets) = (playlist(json!(["a.mp4", "b.mp4"])), json!([rig.sink.target("out")]));
    let task = rig.create(json!({"source": source, "targets": targets, "recording": {"formats": FORMATS}}));
    rig.await_warning(&task, "format changed");
    let publish = rig.sink.whole("out");
    assert_eq!((publish.headers(9), publish.headers(8), publish.video().len()), (2, 1, 125));
    rig.reach(&task, "ended");
    let files = files(&rig, &task);
    for format in FORMATS {
        let parts = of_format(&files, format);
        assert_eq!(parts.len(), 2, "{format}");
        for (part, clip) in parts.iter().zip(&clips) {
            assert_eq!(pictures(part), pictures(clip), "{part:?}");
            assert_eq!(stream(part, "audio")["sample_rate"], stream(clip, "audio")["sample_rate"]);
        }
    }
}

#[test]
fn a_recording_plays_after_the_service_is_killed() {
    let mut rig = Rig::start();
    let clip = rig.clip("a.mp4", 30.0, "");
    let targets = json!([rig.sink.target("out")]);
    let task = rig.create(json!({"source": looped("a.mp4"), "targets": targets, "recording": {"formats": FORMATS}}));
    rig.sink.pictures("out", 150);
    rig.service.process.kill();
    let relayed = rig.sink.whole("out").video().len();
    let files = std::fs::read_dir(rig.path(&format!("data/files/recordings/{}", id_of(&task)))).unwrap();
    let files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    for format in ["mp4", "flv"] {
        assert_run_of(&pictures(&clip), &pictures(&of_format(&files, format)[0]), relayed - 60);
    }
    // A player takes a list with no end mark for a live one, and would wait for more.
    let list = &of_format(&files, "hls")[0];
    std::fs::write(list, std::fs::read_to_string(list).unwrap() + "#EXT-X-ENDLIST\n").unwrap();
    assert_run_of(&pictures(&clip), &pictures(list), relayed - 110);
}

#[test]
fn an_hls_recording_downloads_as_one_file() {
    let rig = Rig::start();
    let clip = rig.clip("a.mp4", 9.0, "");
    let task = rig.create(json!({"source": playlist(json!(["a.mp4"])), "recording": {"formats": ["hls"]}}));
    rig.reach(&task, "ended");
    let file = rig.download(rig.items(&format!("{task}/recordings"))[0]["download_url"].as_str().unwrap());
    assert_eq!(pictures(&file), pictures(&clip));
}

#[test]
fn a_recorder_that_cannot_write_is_not_billed_and_tries_again() {
    let rig = Rig::start();
    let (origin, obstacle) = (rig.live(""), rig.path("data/files/recordings/blocked"));
    std::fs::create_dir_all(obstacle.parent().unwrap()).unwrap();
    std::fs::write(&obstacle, "a file where the folder should be").unwrap();
    let task = rig.create(json!({
        "id": "blocked", "source": origin.source(), "targets": [rig.sink.target("out")],
        "recording": {"formats": ["mp4"]}, "retry": {"attempts": 3, "interval_seconds": 1},
    }));
    rig.sink.pictures("out", 75);
    let failing = rig.until("the failure", &task, |task| task["degraded"] == true);
    assert!(failing["state"] == "running" && failing["recorders"]["mp4"]["last_error"].is_string(), "{failing}");
    assert_eq!(rig.usage(&task, "recording_time"), 0.0);
    std::fs::remove_file(obstacle).unwrap();
    rig.await_usage(&task, "recording_time", 0.5);
    assert_eq!(rig.sink.count(), 1);
}

#[test]
fn snapshots_are_taken_at_their_interval_and_counted() {
    let rig = Rig::start();
    let tasks = [("h264", ""), ("h265", H265)].map(|(name, options)| {
        rig.clip(&format!("{name}.mp4"), 6.0, &format!("{options} -vf drawbox=c=red:t=fill"));
        let (source, targets) = (playlist(json!([format!("{name}.mp4")])), json!([rig.sink.target(name)]));
        rig.create(json!({"source": source, "targets": targets, "snapshots": {"interval_seconds": 2}}))
    });
    for task in tasks {
        rig.reach(&task, "ended");
        let snapshots = rig.items(&format!("{task}/snapshots"));
        assert_eq!((snapshots.len(), rig.await_usage(&task, "snapshots", 1.0)), (3, 3.0));
        let picture = rig.download(snapshots[0]["url"].as_str().unwrap());
        assert_eq!((shape(&picture).as_str(), colours(&picture, (99, 99)).as_str()), ("mjpeg 320x180", "R"));
    }
}

#[test]
fn a_preview_that_is_asked_for_between_two_items_takes_the_next_keyframe() {
    let rig = Rig::start();
    // Each pass begins as soon as the one picture of the last has left.
    rig.clip("slide.mp4", 1.0, "-an -r 1 -bf 0 -vf drawbox=c=red:t=fill");
    let task = rig.relay(looped("slide.mp4"), "out");
    rig.sink.pictures("out", 2);
    let preview = format!("{task}/preview");
    wait_for("a preview", || (rig.send("GET", &preview, Value::Null).status == 200).then_some(()));
    assert_eq!(colours(&rig.download(&preview), (99, 99)), "R");
}
