//! What `doctor` says of nodes and their processes.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::restore::unreachable_task;
use crate::support::{Service, wait_for};

/// Waits for a row of a node that has this result and all these words.
#[track_caller]
fn await_row(service: &Service, result: &str, words: &[&str]) {
    wait_for(&format!("doctor to say {words:?}"), || {
        let output = service.command().args(["doctor", "--json"]).output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let says = |row: &Value| row["result"] == result && words.iter().all(|word| row.to_string().contains(word));
        report["items"].as_array().unwrap().iter().any(says).then_some(())
    });
}

fn worker_with_a_task(service: &Service, except: i64) -> i64 {
    wait_for("a worker with the task", || {
        let node = service.items("/v1/nodes").remove(0);
        let mut processes = node["processes"].as_array()?.iter();
        processes.find(|each| each["role"] == "worker" && each["tasks"][0] == "show" && each["pid"] != except)?["pid"]
            .as_i64()
    })
}

#[test]
fn doctor_shows_processes_outdated_and_isolated_workers_and_a_silent_or_lost_node() {
    let mut service = Service::start_with(&["--node-id", "first"]);
    service.create(unreachable_task("show"));
    let mut worker = worker_with_a_task(&service, 0);
    await_row(&service, "ok", &["node first", "controller", env!("CARGO_PKG_VERSION")]);
    await_row(&service, "ok", &[&format!("worker {worker}"), "with 1 task"]);
    service.call("POST", "/v1/reload", Value::Null);
    await_row(&service, "warning", &[&format!("worker {worker}"), "outdated"]);
    for _ in 0..2 {
        kill_process(Pid::from_raw(worker as i32).unwrap(), Signal::KILL).unwrap();
        worker = worker_with_a_task(&service, worker);
    }
    await_row(&service, "warning", &["isolated: workers keep dying with show"]);

    service.process.kill();
    await_row(&service, "warning", &["node first", "silent since"]);
    let second = Service::start_with(&["--node-id", "second", "--data-dir", service.path("data").to_str().unwrap()]);
    await_row(&service, "warning", &["node first", "lost since"]);
    drop(second);
}
