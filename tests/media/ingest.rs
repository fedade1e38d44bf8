//! Encoders that publish to the service.

use rustix::process::Signal;
use serde_json::json;

use crate::clips::H265;
use crate::peers::Encoder;
use crate::rig::{Rig, broadcast, looped};
use crate::support::{Postgres, free_port};

pub const KEY: &str = "the-ingest-key-of-the-test";

pub fn start() -> (Rig, String, String) {
    start_with(&[])
}

fn start_with(flags: &[&str]) -> (Rig, String, String) {
    let address = format!("127.0.0.1:{}", free_port());
    let rig = Rig::start_with(&[&["--ingest-listen", &address], flags].concat());
    let task = rig.relay(json!({"kind": "ingest", "key": KEY}), "out");
    (rig, task, format!("rtmp://{address}/live"))
}

#[test]
fn one_publisher_with_the_key_is_relayed_until_a_successor_replaces_it() {
    let (rig, task, app) = start();
    rig.call("PATCH", &task, json!({"retry": {"interval_seconds": 3600}}));
    let clip = rig.clip("a.flv", 40.0, "");
    let publish = |key: &str| broadcast(&clip, &format!("-f flv {app}/{key}"));
    assert!(!publish("some-other-key-altogether").wait().success());
    assert_eq!(rig.get(&task)["state"], "scheduled");
    let first = publish(KEY);
    rig.reach(&task, "running");
    assert!(!publish(KEY).wait().success());
    rig.assert_relays(&clip, "out");

    first.signal(Signal::STOP);
    rig.sink.until("silence", "out", |publish| publish.arrivals.last().unwrap().elapsed().as_millis() > 2200);
    let _second = publish(KEY);
    rig.sink.more_pictures("out", 25).assert_steady(400);
    assert_eq!(rig.sink.count(), 1);
}

#[test]
fn a_silent_publisher_is_waited_for_like_an_absent_one() {
    let (rig, task, app) = start();
    rig.call("PATCH", &task, json!({"source": {"timeout_seconds": 2}, "retry": {"attempts": 0}}));
    let encoder = broadcast(&rig.clip("a.flv", 40.0, ""), &format!("-f flv {app}/{KEY}"));
    rig.reach(&task, "running");
    encoder.signal(Signal::STOP);
    assert_eq!(rig.reach(&task, "scheduled")["reason"], "waiting_for_publisher");
    encoder.signal(Signal::CONT);
    rig.reach(&task, "running");
}

#[test]
fn a_task_follows_its_publisher_to_another_node() {
    let (postgres, settings) = (Postgres::start(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&settings, "secret_key = \"the same on both of the nodes of this test\"").unwrap();
    let shared = ["--database-url", &postgres.url, "--config", settings.path().to_str().unwrap()];
    let (rig, task, app) = start_with(&[&shared[..], &["--node-id", "first"]].concat());
    rig.call("PATCH", &task, json!({"source": {"timeout_seconds": 60}}));
    let address = format!("127.0.0.1:{}", free_port());
    let _other = Rig::start_with(&[&shared[..], &["--node-id", "second", "--ingest-listen", &address]].concat());
    let clip = rig.clip("a.flv", 40.0, "");
    let lost = broadcast(&clip, &format!("-f flv {app}/{KEY}"));
    assert_eq!(rig.reach(&task, "running")["node"], "first");
    lost.signal(Signal::STOP);
    let _again = broadcast(&clip, &format!("-f flv rtmp://{address}/live/{KEY}"));
    rig.until("the move", &task, |task| task["node"] == "second" && task["state"] == "running");
}

#[test]
fn an_encoder_comes_back_while_the_store_is_down() {
    let postgres = Postgres::start();
    let (rig, task, app) = start_with(&["--database-url", &postgres.url]);
    let clip = rig.clip("a.flv", 30.0, "");
    let first = broadcast(&clip, &format!("-f flv {app}/{KEY}"));
    rig.reach(&task, "running");
    drop((postgres, first));
    rig.sink
        .until("silence", "out", |publish| publish.arrivals.last().is_some_and(|at| at.elapsed().as_millis() > 500));
    let _second = broadcast(&clip, &format!("-f flv {app}/{KEY}"));
    rig.sink.more_pictures("out", 25);
    assert_eq!(rig.sink.count(), 1);
}

#[test]
fn time_may_pass_24_bits_with_frames_larger_than_a_chunk() {
    let (rig, _, app) = start();
    let clip = rig.clip("a.flv", 10.0, "-qp 10");
    let _encoder = broadcast(&clip, &format!("-output_ts_offset 16775 -f flv {app}/{KEY}"));
    assert!(rig.assert_relays(&clip, "out").video().iter().any(|tag| tag.body.len() > 4096));
}

#[test]
fn h265_is_taken_with_either_signal() {
    let (rig, task, app) = start();
    let clip = rig.clip("a.mp4", 4.0, H265);
    for signal in ["enhanced", "codec_id_12"] {
        let before = rig.sink.publishes("out").pop().map_or(0, |publish| publish.video().len());
        let encoder = rig.relay_to(looped("a.mp4"), json!([{"url": app, "key": KEY, "h265": signal}]));
        if before == 0 {
            rig.assert_relays(&clip, "out");
        } else {
            rig.sink.pictures("out", before.min(50) + 50);
            rig.reach(&encoder, "running");
            rig.sink.more_pictures("out", 25);
        }
        rig.until("H.265 in its health", &task, |task| task["health"]["video_codec"] == "h265");
        rig.act(&encoder, "stop");
    }
}

#[test]
fn an_encoder_may_wait_for_every_answer_name_the_instance_and_add_options() {
    let address = format!("127.0.0.1:{}", free_port());
    let rig = Rig::start_with(&["--ingest-listen", &address]);
    let tags = rig.tags(2.0, "");
    let cases = [
        ("live/_definst_", "KEY", "KEY"),
        ("live?user=ann", "KEY?x=1", "KEY"),
        ("live", "_definst_/KEY", "KEY"),
        ("live", "KEY?own", "KEY?own"),
        ("live", "KEY?own?x=1", "KEY?own"),
    ];
    for (number, (app, sent, saved)) in cases.into_iter().enumerate() {
        let (name, key) = (format!("out{number}"), format!("{KEY}-{number}"));
        rig.relay(json!({"kind": "ingest", "key": saved.replace("KEY", &key)}), &name);
        let mut encoder = Encoder::publish_in(&address, app, &sent.replace("KEY", &key));
        encoder.send(&tags);
        rig.sink.pictures(&name, 25);
    }
}
