//! The service's processes dying and hanging.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::peers::{Encoder, Mood};
use crate::rig::{Rig, id_of, looped};
use crate::support::{Postgres, free_port, is_running, signal, wait_for};

const KEY: &str = "the-ingest-key-of-the-test";

/// One that is on air, with the key `name`.
fn relay(rig: &Rig, name: &str) -> String {
    let task = rig.create(json!({"id": name, "source": looped("a.flv"), "targets": [rig.sink.target(name)]}));
    rig.reach(&task, "running");
    task
}

fn start(flags: &[&str]) -> Rig {
    let rig = Rig::start_with(flags);
    rig.clip("a.flv", 4.0, "");
    rig
}

fn states(rig: &Rig, task: &str) -> Vec<String> {
    let timeline = rig.items(&format!("{task}/timeline"));
    timeline
        .iter()
        .map(|entry| entry["state"].as_str().unwrap().to_owned())
        .filter(|state| state != "scheduled")
        .collect()
}

#[track_caller]
fn await_publishes(rig: &Rig, key: &str, count: usize) {
    wait_for(&format!("publish {count} of {key}"), || (rig.sink.publishes(key).len() >= count).then_some(()));
    rig.sink.pictures(key, 1);
}

fn a_dead_or_hung_controller_costs_no_frame_and_no_usage(flags: &[&str]) {
    let rig = start(flags);
    let task = relay(&rig, "out");
    for blow in [Signal::KILL, Signal::STOP] {
        let controller = rig.pid_of("controller", None);
        signal(controller, blow);
        wait_for("the controller's end", || (!is_running(controller)).then_some(()));
        assert_eq!(rig.get(&task)["state"], "running", "a request waits for the next controller");
        assert_ne!(rig.pid_of("controller", None), controller);
        rig.sink.more_pictures("out", 10);
    }
    rig.act(&task, "stop");
    rig.assert_untouched_and_billed_once(&task, "out");
}

#[test]
fn a_dead_or_hung_controller_costs_no_frame_and_no_usage_on_sqlite() {
    a_dead_or_hung_controller_costs_no_frame_and_no_usage(&[]);
}

#[test]
fn a_dead_or_hung_controller_costs_no_frame_and_no_usage_on_postgres() {
    let postgres = Postgres::start();
    a_dead_or_hung_controller_costs_no_frame_and_no_usage(&["--database-url", &postgres.url]);
}

#[test]
fn workers_keep_end_times_and_retries_with_no_controller() {
    let rig = start(&[]);
    let origin = rig.live("");
    let retry = json!({"attempts": 2, "interval_seconds": 1});
    let failing =
        rig.create(json!({"source": origin.source(), "targets": [rig.sink.target("failing")], "retry": retry}));
    let ending = relay(&rig, "ending");
    rig.reach(&failing, "running");
    let end_at = relaymeter::time::Timestamp::from(chrono::Utc::now()) + 3000;
    rig.call("PATCH", &ending, json!({"end_at": end_at}));

    // With the supervisor stopped, no other controller comes.
    let controller = rig.pid_of("controller", None);
    rig.process.signal(Signal::STOP);
    signal(controller, Signal::KILL);
    origin.set(Mood::Down);
    rig.sink.whole("ending");
    rig.sink.whole("failing");
    rig.process.signal(Signal::CONT);

    assert_eq!(rig.reach(&ending, "ended")["reason"], "end_time");
    assert_eq!(rig.items(&format!("{ending}/timeline")).pop().unwrap()["start"], json!(end_at));
    rig.assert_untouched_and_billed_once(&ending, "ending");
    rig.reach(&failing, "failed");
    assert_eq!(states(&rig, &failing)[..3], ["starting", "running", "retrying"]);
    let timeline = rig.items(&format!("{failing}/timeline"));
    let billed_retries = timeline.iter().filter(|entry| entry["state"] == "retrying" && entry["billable"] == true);
    assert_eq!(billed_retries.map(Rig::seconds_of).sum::<f64>(), 2.0);
}

#[test]
fn a_dead_or_hung_worker_costs_only_its_own_tasks_and_the_gap_is_free() {
    let rig = start(&["--workers", "3"]);
    let [killed, stopped, spared] = ["killed", "stopped", "spared"].map(|name| relay(&rig, name));
    for (task, blow) in [(&killed, Signal::KILL), (&stopped, Signal::STOP)] {
        let key = id_of(task);
        rig.sink.pictures(key, 75);
        signal(rig.pid_of("worker", Some(task)), blow);
        await_publishes(&rig, key, 2);
        rig.reach(task, "running");
        rig.act(task, "stop");
        rig.sink.until("the end", key, |publish| publish.closed);

        assert_eq!(states(&rig, task), ["starting", "running", "interrupted", "running", "ended"]);
        let timeline = rig.items(&format!("{task}/timeline"));
        let gap = timeline.iter().find(|entry| entry["state"] == "interrupted").unwrap();
        assert_eq!(gap["billable"], false);
        let publishes = rig.sink.publishes(key);
        let off_air = publishes[1].arrivals[0] - *publishes[0].arrivals.last().unwrap();
        assert!(Rig::seconds_of(gap) > off_air.as_secs_f64() - 0.5, "{gap} for {off_air:?} off air");
        let (metered, received) =
            (rig.usage(task, "relay_bytes"), publishes.iter().map(|publish| publish.bytes).sum::<u64>());
        assert!(metered <= received as f64, "{metered} of {received} bytes");
        let sent = rig.get(task)["targets"][0]["bytes_sent"].as_f64().unwrap();
        assert!(sent - metered < 4000.0, "more than the second greeting was free: {metered} of {sent} bytes");
    }
    assert_eq!(rig.processes("worker").len(), 3);
    assert!(rig.send("GET", "/metrics", Value::Null).text().contains("relaymeter_worker_deaths_total 2\n"));
    rig.act(&spared, "stop");
    rig.assert_untouched_and_billed_once(&spared, "spared");
}

#[test]
fn usage_that_no_controller_has_heard_of_outlasts_a_kill_of_every_process() {
    let mut rig = start(&[]);
    let task = relay(&rig, "out");
    let controller = rig.pid_of("controller", None);
    rig.process.signal(Signal::STOP);
    signal(controller, Signal::KILL);
    let seen = rig.sink.more_pictures("out", 100);
    rig.sink.more_pictures("out", 50);
    rig.service.restart();

    rig.act(&task, "stop");
    let lasted = *seen.arrivals.last().unwrap() - seen.arrivals[0];
    let first_run =
        rig.items(&format!("{task}/timeline")).into_iter().find(|entry| entry["state"] == "running").unwrap();
    assert!(Rig::seconds_of(&first_run) >= lasted.as_secs_f64(), "{first_run} for {lasted:?}");
    rig.sink.until("the end", "out", |publish| publish.closed);
    let received: u64 = rig.sink.publishes("out").iter().map(|publish| publish.bytes).sum();
    assert!((seen.bytes..=received).contains(&(rig.usage(&task, "relay_bytes") as u64)));
}

#[test]
fn a_task_that_keeps_killing_its_worker_gets_its_own_and_then_fails() {
    let rig = start(&["--workers", "1"]);
    let (culprit, innocent) = (relay(&rig, "culprit"), relay(&rig, "innocent"));
    for death in 1..=5 {
        await_publishes(&rig, "culprit", death);
        await_publishes(&rig, "innocent", death.min(3));
        let worker = wait_for("its worker", || rig.process_of("worker", Some(&culprit)));
        assert_eq!((&worker["isolated"], worker["tasks"] == json!(["culprit"])), (&json!(death > 2), death > 2));
        signal(worker["pid"].as_u64().unwrap() as u32, Signal::USR1);
    }
    let reason = rig.reach(&culprit, "failed")["reason"].clone();
    assert_eq!(
        reason,
        "its worker process died 5 times in a row; the last, which ran no other task, was killed by SIGUSR1"
    );
    rig.sink.more_pictures("innocent", 10);
    assert_eq!(rig.sink.publishes("innocent").len(), 3);

    rig.act(&innocent, "stop");
    rig.act(&culprit, "resume");
    rig.reach(&culprit, "running");
    wait_for("isolated workers to exit", || (rig.processes("worker").len() == 1).then_some(()));
}

#[test]
fn an_encoder_outlasts_the_controller_and_is_isolated_if_its_workers_keep_dying() {
    let address = format!("127.0.0.1:{}", free_port());
    let rig = Rig::start_with(&["--ingest-listen", &address]);
    let (task, tags) =
        (rig.relay(json!({"kind": "ingest", "key": KEY, "timeout_seconds": 60}), "out"), rig.tags(4.0, ""));
    let (first_half, second_half) = tags.split_at(tags.len() / 2);
    let mut encoder = Encoder::publish(&address, KEY);
    encoder.send(first_half);
    rig.reach(&task, "running");
    signal(rig.pid_of("controller", None), Signal::KILL);
    encoder.send(second_half);
    rig.sink.pictures("out", 95).assert_steady(60);
    for death in 1..=2 {
        signal(rig.pid_of("worker", Some(&task)), Signal::KILL);
        assert_eq!(rig.reach(&task, "scheduled")["reason"], "waiting_for_publisher");
        encoder = Encoder::publish(&address, KEY);
        encoder.send(&tags);
        rig.reach(&task, "running");
        assert_eq!(rig.process_of("worker", Some(&task)).unwrap()["isolated"], death == 2);
    }
}

#[test]
fn on_a_full_node_a_dead_workers_task_gets_its_room_back() {
    let rig = Rig::configured("capacity = 1");
    rig.clip("a.flv", 4.0, "");
    let task = relay(&rig, "out");
    let waiting = rig.relay(looped("a.flv"), "waiting");
    signal(rig.pid_of("worker", Some(&task)), Signal::KILL);
    await_publishes(&rig, "out", 2);
    rig.call("POST", "/v1/reload", Value::Null);
    rig.act(&task, "move");
    await_publishes(&rig, "out", 3);
    assert_eq!(rig.get(&waiting)["state"], "scheduled");
}

#[test]
fn a_stop_between_two_controllers_is_still_a_clean_one() {
    let mut rig = start(&[]);
    let task = relay(&rig, "out");
    let controller = rig.pid_of("controller", None);
    rig.process.signal(Signal::STOP);
    signal(controller, Signal::KILL);
    wait_for("the controller's end", || (!is_running(controller)).then_some(()));
    rig.process.signal(Signal::TERM);
    rig.process.signal(Signal::CONT);
    assert!(rig.service.process.wait().success());
    rig.service.restart();
    assert!(rig.items(&format!("{task}/timeline")).iter().any(|entry| entry["reason"] == "service_stopped"));
}

#[test]
fn nothing_outlives_serve_and_a_signal_to_all_is_a_clean_stop() {
    let mut rig = start(&[]);
    let task = relay(&rig, "out");
    for blow in [Signal::KILL, Signal::TERM] {
        rig.reach(&task, "running");
        let pids: Vec<_> = ["controller", "worker"]
            .iter()
            .flat_map(|role| rig.processes(role))
            .map(|process| process["pid"].as_u64().unwrap() as u32)
            .collect();
        if blow == Signal::TERM {
            pids.iter().for_each(|pid| signal(*pid, blow));
        }
        rig.process.signal(blow);
        assert_eq!(rig.service.process.wait().success(), blow == Signal::TERM);
        wait_for("every process to end", || pids.iter().all(|pid| !is_running(*pid)).then_some(()));
        rig.service.restart();
    }
    let timeline = rig.items(&format!("{task}/timeline"));
    assert!(timeline.iter().any(|entry| entry["reason"] == "service_stopped"), "{timeline:?}");
    assert!(!rig.log().contains("has died"));
}
