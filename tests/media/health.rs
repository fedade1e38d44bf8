//! What a task and a probe say about a source.

use serde_json::{Value, json};

use crate::peers::Web;
use crate::rig::{Rig, live, looped};

#[track_caller]
fn assert_describes(health: &Value) {
    let expected = json!({
        "video_codec": "h264", "width": 320, "height": 180, "frame_rate": 25.0, "keyframe_interval_seconds": 1.0,
        "audio_codec": "aac", "sample_rate": 48_000, "channels": 2, "dropped_frames": 0,
    });
    expected.as_object().unwrap().iter().for_each(|(field, value)| assert_eq!(health[field], *value, "{field}"));
    assert!((400..750).contains(&health["bitrate_in_kbps"].as_u64().unwrap()), "{health}");
}

const STEADY: &str = "-b:v 500k -maxrate 500k -bufsize 100k -vf noise=alls=20:allf=t";

#[test]
fn a_task_shows_its_health_and_warns_of_rare_keyframes() {
    let rig = Rig::start();
    let origin = rig.live(STEADY);
    rig.clip("rare.mp4", 12.0, "-g 300");
    let (task, rare) = (rig.relay(origin.source(), "out"), rig.relay(looped("rare.mp4"), "rare"));
    rig.await_warning(&rare, "keyframes are over 4 s apart");
    let task = rig.until("a rate out", &task, |task| {
        task["health"]["bitrate_out_kbps"].as_u64().is_some_and(|kbps| (400..750).contains(&kbps))
    });
    assert_describes(&task["health"]);
    assert_eq!(task["warnings"], json!([]));
}

#[test]
fn a_probe_says_the_same_and_leaves_nothing_behind() {
    let rig = Rig::start();
    let (origin, web) = (rig.live(STEADY), Web::of_files(&rig.media));
    rig.clip("a.mp4", 4.0, STEADY);
    for source in [origin.source(), looped("a.mp4")] {
        assert_describes(&rig.call("POST", "/v1/probe", json!({"source": source}))["health"]);
    }
    std::fs::write(rig.media.join("page.html"), "<html>".repeat(200)).unwrap();
    for (path, words) in [("absent.flv", "404"), ("page.html", "unreadable")] {
        let reply = rig.send("POST", "/v1/probe", json!({"source": live(web.url(path))}));
        assert!(reply.status == 422 && reply.text().contains(words), "{}", reply.text());
    }
    assert!(rig.items("/v1/tasks").is_empty() && rig.bill_lines().is_empty());
}
