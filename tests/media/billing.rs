//! Time and bytes that must not be billed.

use std::net::TcpStream;

use relaymeter::media::rtmp::amf::Amf;
use serde_json::{Value, json};

use crate::peers::{Encoder, Server};
use crate::rig::Rig;
use crate::support::{free_port, wait_for};

const KEY: &str = "the-ingest-key-of-the-test";

fn with_ingest() -> (Rig, String) {
    let address = format!("127.0.0.1:{}", free_port());
    (Rig::start_with(&["--ingest-listen", &address]), address)
}

fn billed_states(rig: &Rig, task: &str) -> Vec<Value> {
    let timeline = rig.items(&format!("{task}/timeline")).into_iter();
    timeline.filter(|entry| entry["billable"] == true).map(|entry| entry["state"].clone()).collect()
}

#[test]
fn dead_targets_that_fail_out_of_step_use_up_the_retries() {
    let (rig, mute) = (Rig::start(), Server::mute());
    let origin = rig.live("");
    let targets = [mute.port, free_port()].map(|port| json!({"url": format!("rtmp://127.0.0.1:{port}/live/key")}));
    let slow = Server::start(|_, _| {
        std::thread::sleep(std::time::Duration::from_millis(1700));
        Ok(())
    });
    let targets = [&targets[..], &[json!({"url": format!("rtmp://127.0.0.1:{}/live/key", slow.port)})]].concat();
    let retry = json!({"attempts": 1, "interval_seconds": 1});
    let task = rig.create(json!({"source": origin.source(), "targets": targets, "retry": retry}));
    let failed = rig.reach(&task, "failed");
    let billed = failed["billable_seconds"].as_f64().unwrap();
    assert!((billed - rig.seconds_in(&task, "starting") - 1.0).abs() < 0.002, "{billed} s");

    let last_event =
        |name| rig.events(&task, "target.state_changed").into_iter().rfind(|event| event["target"] == name);
    let event = wait_for("the last event", || last_event("target-2").filter(|event| event["state"] == "failed"));
    assert!(event["error"].to_string().contains("refused"), "{event}");
}

#[test]
fn a_rendition_whose_target_is_dead_is_free() {
    let rig = Rig::start();
    let dead = json!({"url": format!("rtmp://127.0.0.1:{}/live/key", free_port()), "transcode": {"height": 90}});
    let origin = rig.live("");
    let task = rig.relay_to(origin.source(), json!([rig.sink.target("out"), dead]));
    rig.until("the refusal", &task, |task| task["targets"][1]["last_error"].to_string().contains("refused"));
    rig.await_usage(&task, "task_time", rig.usage(&task, "task_time") + 2.0);
    assert_eq!(rig.usage(&task, "transcode_time"), 0.0);
}

#[test]
fn each_goodbye_stops_billing_and_a_dropped_connection_does_not() {
    let (rig, address) = with_ingest();
    let tags = rig.tags(2.0, "");
    let (source, retry) = (json!({"kind": "ingest", "key": KEY}), json!({"attempts": "until_end"}));
    let task = rig.create(json!({"source": source, "targets": [rig.sink.target("out")], "retry": retry}));
    for goodbye in [Some("FCUnpublish"), Some("deleteStream"), Some("closeStream"), None] {
        let mut encoder = Encoder::publish(&address, KEY);
        encoder.send(&tags);
        rig.reach(&task, "running");
        match goodbye {
            Some(name) => encoder.command(name, &[Amf::Null]),
            None => drop(encoder),
        }
        let left = rig.reach(&task, "retrying")["reason"] == "publisher_left";
        let is_billed = billed_states(&rig, &task).contains(&json!("retrying"));
        assert_eq!((left, is_billed), (goodbye.is_some(), goodbye.is_none()), "{goodbye:?}");
    }
    assert_eq!(rig.sink.count(), 1);
}

#[test]
fn time_lost_to_the_nodes_lack_of_descriptors_is_free() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
    let rig = Rig::start_with(&["--workers", "1"]);
    let origin = rig.live("");
    let retry = json!({"attempts": 0});
    let task = rig.create(json!({"source": origin.source(), "targets": [rig.sink.target("out")], "retry": retry}));
    rig.reach(&task, "running");
    rig.act(&task, "pause");
    let billed = billed_states(&rig, &task);

    // Enough for a connection, and too few to spare.
    let (pid, maximum) = (rig.pid_of("worker", None), getrlimit(Resource::Nofile).maximum);
    let limit = |current| prlimit(Pid::from_raw(pid as i32), Resource::Nofile, Rlimit { current, maximum }).unwrap();
    let usual = limit(Some(std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64 + 12));
    // A lookup that fails for lack of a descriptor does not say so, and looks like this.
    rig.call("PATCH", &task, json!({"source": {"url": format!("rtmp://127.0.0.1:{}/live/in", free_port())}}));
    rig.act(&task, "resume");
    let reason = rig.reach(&task, "interrupted")["reason"].to_string();
    assert!(reason.contains("out of file descriptors"), "{reason}");
    assert_eq!(billed_states(&rig, &task), billed);

    limit(usual.current);
    rig.call("PATCH", &task, json!({"source": origin.source()}));
    rig.reach(&task, "running");
}

#[test]
fn idle_connections_to_ingest_keep_no_encoder_out() {
    let (mut rig, address) = with_ingest();
    rig.service.restart_limited("-n 128");
    let task = rig.relay_to(json!({"kind": "ingest", "key": KEY}), json!([rig.sink.target("out")]));
    let tags = rig.tags(2.0, "");
    let _idle: Vec<_> = (0..200).map(|_| TcpStream::connect(&address).unwrap()).collect();
    let mut encoder = Encoder::publish(&address, KEY);
    encoder.send(&tags);
    rig.reach(&task, "running");
    assert!(!rig.log().contains("no publish within"), "the encoder had to wait for the idle ones to time out");
}
