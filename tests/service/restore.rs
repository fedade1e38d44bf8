//! The hold, which keeps a restored copy away from all that it shares with its original.

use std::process::Output;

use relaymeter::config::Config;
use serde_json::{Value, json};

use crate::events::receiver;
use crate::sim::{Sim, Site, at, columns, on_both_stores, task};
use crate::support::{Service, free_port};

on_both_stores!(
    held_tasks_stay_off_air_and_unbilled_across_restarts_until_the_hold_is_lifted,
    held_tasks_obey_commands_and_end_on_time,
    webhooks_wait_for_the_hold_and_new_events_get_ids_that_the_original_has_not_used,
);

/// Crashes the node, and starts it again as `serve --hold` does.
async fn restored(site: &Site, original: Sim, now: &str) -> Sim {
    drop(original);
    let sim = site.boot(now).await;
    sim.node.begin_hold().await.unwrap();
    sim.round().await;
    sim
}

fn is_held(task: &Value) -> bool {
    task["reason"].as_str().is_some_and(|reason| reason.starts_with("held: "))
}

async fn held_tasks(sim: &Sim) -> Vec<String> {
    let tasks = sim.get("/v1/tasks").await;
    let held: Vec<_> = tasks["items"].as_array().unwrap().iter().rev().filter(|task| is_held(task)).collect();
    held.iter().for_each(|task| assert_eq!(sim.media.connection(task["id"].as_str().unwrap()), None, "{task}"));
    columns(&json!(held), &["id"])
}

async fn held_tasks_stay_off_air_and_unbilled_across_restarts_until_the_hold_is_lifted(site: &Site) {
    const RUN: &str = "daily-20270106T1200Z";
    let sim = site.boot("2027-01-06 10:00").await;
    for (id, start) in [("one", None), ("two", None), ("later", Some("2027-01-06T18:00:00Z"))] {
        sim.post("/v1/tasks", task(id, json!({"start_at": start}))).await;
    }
    let template = task("daily", json!({"id": null}));
    let daily =
        json!({"id": "daily", "cron": "0 12 * * *", "timezone": "UTC", "duration_minutes": 300, "task": template});
    sim.post("/v1/schedules", daily).await;
    sim.go_to("2027-01-06 10:01").await;
    assert_eq!(sim.get("/v1/hold").await, json!({"held": false, "since": null}));

    let sim = restored(site, sim, "2027-01-06 11:00").await;
    assert_eq!(sim.get("/v1/hold").await, json!({"held": true, "since": at("2027-01-06 11:00")}));
    assert!(is_held(&sim.post("/v1/tasks", task("new", json!({}))).await));
    sim.go_to("2027-01-06 12:01").await;
    assert_eq!(held_tasks(&sim).await, ["one", "two", "later", "new", RUN]);

    sim.call("DELETE", "/v1/hold/tasks/one", Value::Null).await;
    assert_eq!(sim.state("one").await, "running");
    sim.go_to("2027-01-06 12:02").await;
    drop(sim);
    let sim = site.boot("2027-01-06 13:00").await;
    sim.go_to("2027-01-06 13:00:01").await;
    assert_eq!(held_tasks(&sim).await, ["two", "later", "new", RUN]);
    let figures = async || columns(&sim.get("/v1/tasks").await["items"], &["state", "billable_seconds"]);
    assert_eq!(
        figures().await,
        ["scheduled 0.0", "scheduled 0.0", "scheduled 0.0", "interrupted 60.0", "running 120.0"]
    );

    sim.call("DELETE", "/v1/hold", Value::Null).await;
    assert_eq!(sim.get("/v1/hold").await["held"], false);
    assert_eq!(held_tasks(&sim).await, [""; 0]);
    sim.go_to("2027-01-06 13:00:11").await;
    assert_eq!(figures().await, ["running 10.0", "running 10.0", "scheduled 0.0", "running 70.0", "running 130.0"]);
}

async fn held_tasks_obey_commands_and_end_on_time(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    for (id, end) in [("short", Some("2027-01-06T12:00:00Z")), ("stopped", None), ("paused", None), ("tried", None)] {
        sim.post("/v1/tasks", task(id, json!({"end_at": end}))).await;
    }
    let sim = restored(site, sim, "2027-01-06 11:00").await;
    sim.act("stopped", "stop").await;
    for action in ["pause", "resume", "restart"] {
        assert_eq!(is_held(&sim.act("paused", action).await), action != "pause", "{action}");
    }
    sim.call("PATCH", "/v1/tasks/paused", json!({"name": "Edited"})).await;
    assert_eq!(held_tasks(&sim).await, ["short", "paused", "tried"]);
    sim.act("paused", "pause").await;
    sim.call("DELETE", "/v1/hold/tasks/tried", Value::Null).await;
    assert_eq!(sim.send("DELETE", "/v1/hold/tasks/none", Value::Null).await.status, 404);
    sim.go_to("2027-01-06 12:30").await;

    // A copy of a held store must not air what its original was allowed to.
    let sim = restored(site, sim, "2027-01-06 13:00").await;
    assert_eq!(held_tasks(&sim).await, ["tried"]);
    sim.call("DELETE", "/v1/hold", Value::Null).await;
    assert_eq!(
        columns(&sim.get("/v1/tasks").await["items"], &["id", "state", "reason"]),
        ["tried running null", "paused paused null", "stopped ended stopped", "short ended end_time"]
    );
}

async fn webhooks_wait_for_the_hold_and_new_events_get_ids_that_the_original_has_not_used(site: &Site) {
    let (sim, (url, received)) = (site.boot("2027-01-06 10:00").await, receiver(0).await);
    let hook = sim.post("/v1/webhooks", json!({"url": url, "events": ["task.state_changed"]})).await;
    sim.post("/v1/tasks", task("show", json!({"start_at": "2999-01-01T00:00:00Z"}))).await;
    sim.act("show", "pause").await;
    let sim = restored(site, sim, "2027-01-06 11:00").await;
    sim.act("show", "stop").await;
    let send = async || sim.node.webhooks().send_due_events(hook["id"].as_str().unwrap()).await.unwrap();
    send().await;
    assert!(received.lock().is_empty());

    sim.call("DELETE", "/v1/hold", Value::Null).await;
    send().await;
    let id_of = |body: &str| serde_json::from_str::<Value>(body).unwrap()["id"].as_i64().unwrap();
    let ids: Vec<_> = received.lock().iter().map(|(_, body)| id_of(body)).collect();
    assert!(ids.len() == 2 && ids[0] < 10 && ids[1] > at("2027-01-06 11:00").ms(), "{ids:?}");
}

#[tokio::test]
async fn no_file_is_removed_or_exported_and_no_account_is_reclaimed_until_the_hold_is_lifted() {
    let site = Site::sqlite();
    let sim = site.boot("2099-01-06 10:00").await;
    sim.call(
        "PUT",
        "/v1/plans/strict",
        json!("extends = \"standard\"\n[arrears]\nsuspend_after_hours = 1\nreclaim_after_hours = 2"),
    )
    .await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "strict", "timezone": "UTC", "enforce_balance": true})).await;
    sim.import("a,acme,,snapshots,2099-01-06 09:00,,1000000").await;
    sim.post("/v1/tasks", task("expired", json!({"recording": {"retention_days": 2}}))).await;
    sim.post("/v1/tasks", task("unpaid", json!({"account": "acme", "recording": {}}))).await;
    sim.go_to("2099-01-07 00:01").await;
    let files = ["expired", "unpaid"].map(|id| site.dir.path().join(format!("files/recordings/{id}/1.mp4")));
    for file in &files {
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        std::fs::write(file, "12345").unwrap();
    }
    let export = site.dir.path().join("exports/default/2099-01-07.csv");

    let sim = restored(&site, sim, "2099-01-08 10:00").await;
    let upkeep = async |now| {
        sim.go_to(now).await;
        sim.node.stored_files().sweep().await.unwrap();
        (files.each_ref().map(|file| file.exists()), export.exists())
    };
    sim.post("/v1/accounts/acme/topups", json!({"id": "too-little", "amount": "0.01"})).await;
    assert_eq!(sim.send("DELETE", "/v1/tasks/expired/recordings/1.mp4", Value::Null).await.status, 409);
    assert_eq!(upkeep("2099-01-08 10:01").await, ([true, true], false));
    assert_eq!(sim.bill("default", "2099-01-07").await["status"], "open");

    sim.call("DELETE", "/v1/hold", Value::Null).await;
    assert_eq!(upkeep("2099-01-08 10:02").await, ([false, false], true));
    assert_eq!(sim.get("/v1/accounts/acme").await["stage"], "reclaimed");
}

#[tokio::test]
async fn a_cluster_with_tasks_on_air_is_not_held_by_a_node_that_joins_it() {
    let site = Site::postgres();
    let first = site.boot("2027-01-06 10:00").await;
    first.post("/v1/tasks", task("show", json!({}))).await;
    let second = site.boot_with(first.now(), Config { node_id: Some("second".into()), ..Config::default() }).await;
    let refusal = second.node.begin_hold().await.unwrap_err().to_string();
    assert!(refusal.contains("tasks running on node"), "{refusal}");
    assert_eq!(first.get("/v1/hold").await["held"], false);
}

fn run(service: &Service, arguments: &str) -> Output {
    service.command().args(arguments.split(' ')).output().unwrap()
}

#[track_caller]
fn printed(service: &Service, arguments: &str) -> String {
    let output = run(service, arguments);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

pub fn unreachable_task(id: &str) -> Value {
    let url = format!("rtmp://127.0.0.1:{}/live", free_port());
    task(id, json!({"source": {"url": format!("{url}/in")}, "targets": [{"url": url, "key": id}]}))
}

#[test]
fn a_backup_served_with_hold_waits_beside_its_original_and_a_reload_does_not_hold_it_again() {
    let original = Service::start();
    let [one, two] = ["one", "two"].map(|id| original.create(unreachable_task(id)));
    original.reach(&two, "retrying");
    assert!(printed(&original, "backup copy").contains("relaymeter serve --hold --data-dir copy"));

    let folder = original.path("copy").display().to_string();
    let copy = Service::start_with(&["--hold", "--data-dir", &folder]);
    let command = |arguments: &str| printed(&copy, &format!("{arguments} --data-dir {folder}"));
    assert!(is_held(&copy.get(&one)) && is_held(&copy.get(&two)) && !is_held(&original.get(&one)));
    assert!(command("doctor").contains("the store is held since"));

    assert_eq!(run(&copy, &format!("hold lift one typo --data-dir {folder}")).status.code(), Some(3));
    assert!(is_held(&copy.get(&one)));
    command("hold lift one");
    copy.until("an attempt", &one, |task| task["node"].is_string() && !is_held(task));
    assert!(is_held(&copy.get(&two)) && command("hold show").contains("yes"));
    command("hold lift --all");
    copy.until("an attempt", &two, |task| task["node"].is_string() && !is_held(task));
    command("reload");
    assert!(copy.get("/v1/hold")["held"] == false && !command("doctor").contains("is held"));
}

#[test]
fn a_stopped_store_can_be_held_and_then_uploads_nothing() {
    let endpoint = format!("http://127.0.0.1:{}", free_port());
    let mut service = Service::start_in(&crate::files::bucket_at(&endpoint), &[]);
    let show = service.create(unreachable_task("show"));
    assert!(String::from_utf8_lossy(&run(&service, "hold begin").stderr).contains("stop the service first"));
    service.process.signal(rustix::process::Signal::TERM);
    service.process.wait();
    printed(&service, "hold begin");
    std::fs::create_dir_all(service.path("data/files/recordings/show")).unwrap();
    std::fs::write(service.path("data/files/recordings/show/1.m3u8"), "#EXTM3U").unwrap();

    service.restart();
    assert!(is_held(&service.get(&show)));
    // Nothing listens at the bucket's address, so a round that tried to upload would fail.
    let uploads = |readiness: &Value| readiness["duties"]["uploads"].clone();
    service.until("a round's pause", "/readyz", |now| uploads(now)["seconds_since_success"].as_u64() >= Some(2));
    service.until("a quiet round", "/readyz", |now| uploads(now)["seconds_since_success"].as_u64() < Some(2));
    service.call("DELETE", "/v1/hold", Value::Null);
    service.until("an upload to be tried", "/readyz", |now| uploads(now)["state"] == "failing");
}
