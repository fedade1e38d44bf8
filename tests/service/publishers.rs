//! Real encoders, as their tasks change and as nodes come and go.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Postgres, Process, Service, ffmpeg, free_port, wait_for};

struct IngestNode {
    service: Service,
    address: String,
}

impl IngestNode {
    fn start(flags: &[&str]) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        Self { service: Service::start_with(&[flags, &["--ingest-listen", &address]].concat()), address }
    }

    /// Returns the task's path.
    fn create(&self, key: &str) -> String {
        self.service.create(json!({"source": {"kind": "ingest", "key": key}, "recording": {"formats": ["flv"]}}))
    }

    fn publish(&self, key: &str) -> Process {
        let show = "-re -f lavfi -i testsrc2=s=64x64:r=10 -c:v libx264 -preset ultrafast -tune zerolatency -g 5 -f flv";
        Process::spawn(&mut ffmpeg(&format!("{show} rtmp://{}/live/{key}", self.address)))
    }
}

#[test]
fn an_encoder_is_disconnected_once_no_task_has_its_key() {
    let node = IngestNode::start(&[]);
    let service = &node.service;
    let [mut deleted, mut stopped, mut rekeyed, mut paused] = ["d", "s", "r", "p"].map(|letter| {
        let key = letter.repeat(24);
        (node.create(&key), node.publish(&key))
    });
    for (task, _) in [&deleted, &stopped, &rekeyed, &paused] {
        service.reach(task, "running");
    }
    service.act(&paused.0, "pause");
    service.call("DELETE", &deleted.0, Value::Null);
    service.act(&stopped.0, "stop");
    service.call("PATCH", &rekeyed.0, json!({"source": {"key": "n".repeat(24)}}));
    for (_, encoder) in [&mut deleted, &mut stopped, &mut rekeyed] {
        encoder.wait();
    }
    service.act(&paused.0, "resume");
    service.reach(&paused.0, "running");
    assert!(paused.1.0.try_wait().unwrap().is_none());
}

#[test]
fn a_draining_node_leaves_the_task_of_its_encoder_alone() {
    let node = IngestNode::start(&["--node-id", "a"]);
    let (service, key) = (&node.service, "k".repeat(24));
    let (task, _encoder) = (node.create(&key), node.publish(&key));
    let number = |query: &str| -> u32 {
        let output = Command::new("sqlite3").arg(service.path("data/relaymeter.db")).arg(query).output().unwrap();
        String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
    };
    service.reach(&task, "running");
    service.call("POST", "/v1/nodes/a/drain", Value::Null);
    service.until("the task to be given up", &task, |task| task["state"] != "running");
    let (epoch, batch) = (number("SELECT epoch FROM tasks"), number("SELECT MAX(batch) FROM boots"));
    // An idle node commits once a second, and one in a loop commits with every claim.
    wait_for("more heartbeats", || (number("SELECT MAX(batch) FROM boots") >= batch + 4).then_some(()));
    assert_eq!(number("SELECT epoch FROM tasks"), epoch);
    service.until("its reason", &task, |task| task["reason"].as_str().unwrap().starts_with("waiting_for_node"));
    service.call("DELETE", "/v1/nodes/a/drain", Value::Null);
    service.reach(&task, "running");
}

#[test]
fn a_second_encoder_is_refused_on_any_node_until_the_first_has_gone() {
    let postgres = Postgres::start();
    let [a, b] = ["a", "b"].map(|id| IngestNode::start(&["--database-url", &postgres.url, "--node-id", id]));
    let key = "k".repeat(24);
    let (task, mut first) = (a.create(&key), a.publish(&key));
    a.service.reach(&task, "running");
    assert!(!b.publish(&key).wait().success());
    assert!(b.service.log().contains("another encoder is publishing"));
    assert_eq!(a.service.get(&task)["node"], "a");

    first.kill();
    let _second = b.publish(&key);
    a.service.until("the task to follow", &task, |task| task["node"] == "b" && task["state"] == "running");
}
