//! Saved destinations.

use relaymeter::secret::reveal;
use serde_json::{Value, json};

use crate::sim::{Sim, Site, columns, on_both_stores, task};

on_both_stores!(a_change_reaches_every_user_or_none);

const SITE: &str = "/v1/destinations/site";

async fn with_a_destination(site: &Site) -> Sim {
    let sim = site.boot("2027-01-06 08:55").await;
    sim.post("/v1/destinations", json!({"id": "site", "url": "rtmp://site.example/live/first-key"})).await;
    sim
}

fn user(id: &str, more: Value) -> Value {
    let mut task = task(id, json!({"targets": [{"name": "out", "destination": "site"}]}));
    relaymeter::task::merge_patch(&mut task, &more);
    task
}

async fn key_of(sim: &Sim, id: &str) -> Value {
    let stored = sim.node.tasks().find(id).await.unwrap().unwrap();
    reveal(&sim.node.tasks().spec_of(&stored).unwrap())["targets"][0]["key"].clone()
}

async fn a_change_reaches_every_user_or_none(site: &Site) {
    let sim = with_a_destination(site).await;
    let schedule = json!({"id": "daily", "cron": "0 9 * * *", "timezone": "UTC", "duration_minutes": 5, "task": user("", json!({"id": null}))});
    for (path, body) in
        [("/v1/tasks", user("show", json!({"end_at": "2027-01-06T08:59:00Z"}))), ("/v1/schedules", schedule)]
    {
        for status in [201, 200] {
            assert_eq!(sim.send("POST", path, body.clone()).await.status, status, "{path}");
        }
    }
    sim.post("/v1/tasks", task("other", json!({"targets": [{"url": "rtmp://site.example/live/taken"}]}))).await;
    sim.go_to("2027-01-06 08:56").await;
    let refusal = sim.refusal("PATCH", SITE, json!({"key": "taken"})).await;
    assert!(refusal.starts_with("409 task \"daily-20270106T0900Z\" uses it, and cannot follow: "), "{refusal}");
    assert_eq!(key_of(&sim, "show").await, "first-key");

    let edited = sim.call("PATCH", SITE, json!({"key": "second-key"})).await;
    assert_eq!(columns(&json!([edited]), &["key", "tasks/1", "schedules/0"]), ["**** show daily"]);
    sim.call("PATCH", SITE, edited).await;
    sim.go_to("2027-01-07 08:56").await;
    for id in ["show", "daily-20270106T0900Z", "daily-20270107T0900Z"] {
        assert_eq!(key_of(&sim, id).await, "second-key", "{id}");
    }
    assert!(sim.refusal("DELETE", SITE, Value::Null).await.starts_with("409 task \"daily-20270107T0900Z\" uses it"));
    sim.call("DELETE", "/v1/schedules/daily", Value::Null).await;
    sim.call("DELETE", SITE, Value::Null).await;
    let refusal = sim.refusal("POST", "/v1/tasks/show/copy", json!({})).await;
    assert_eq!(refusal, "422 targets[0].destination: account \"default\" has none called \"site\"");
}

#[tokio::test]
async fn a_target_takes_its_address_from_one_place() {
    let site = Site::sqlite();
    let sim = with_a_destination(&site).await;
    sim.post("/v1/destinations", json!({"id": "spare", "url": "rtmp://spare.example/live", "key": "spare-key"})).await;
    let mut reply = sim.post("/v1/tasks", user("show", json!({}))).await;
    assert_eq!(sim.call("PATCH", "/v1/tasks/show", reply.clone()).await["version"], reply["version"]);
    let target = "/v1/tasks/show/targets/out";
    assert!(
        sim.refusal("PATCH", target, json!({"key": "own"})).await.starts_with("422 targets[0].key: comes from the")
    );
    reply["targets"][0]["destination"] = json!("spare");
    sim.call("PATCH", "/v1/tasks/show", reply).await;
    assert_eq!(key_of(&sim, "show").await, "spare-key");
    sim.call("PATCH", target, json!({"destination": null})).await;
    sim.call("PATCH", "/v1/destinations/spare", json!({"key": "later-key"})).await;
    assert_eq!(key_of(&sim, "show").await, "spare-key");
}

#[tokio::test]
async fn a_tenant_gets_no_others_destination_and_no_private_address() {
    let site = Site::sqlite();
    let sim = with_a_destination(&site).await;
    sim.post("/v1/accounts", json!({"id": "tenant"})).await;
    let token = sim.token("operator", Some("tenant")).await;
    for (path, body, status) in [
        ("/v1/tasks", user("theirs", json!({})), 422),
        ("/v1/destinations", json!({"id": "site", "url": "rtmp://tenant.example/a/b"}), 409),
        ("/v1/destinations", json!({"url": "rtmp://127.0.0.1:9/a/b"}), 422),
    ] {
        assert_eq!(sim.send_as(&token, "POST", path, body.clone()).await.status, status, "{body}");
    }
}
