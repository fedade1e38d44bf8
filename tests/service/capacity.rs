//! How much a node takes on, and that a task which does not fit is left alone.

use relaymeter::config::Config;
use serde_json::json;

use crate::sim::{Site, at, task};
use crate::support::Service;

const EPOCH: &str = "SELECT CAST(epoch AS TEXT) FROM tasks";

#[test]
fn capacity_follows_the_limits_of_the_process() {
    let mut service = Service::start_in(&[("RELAYMETER_CAPACITY", "5000")], &[]);
    let capacity = |service: &Service| service.items("/v1/nodes")[0]["capacity"].as_u64().unwrap();
    service.restart_limited("-d 1048576");
    let by_memory = capacity(&service);
    assert!((1..=512).contains(&by_memory), "{by_memory}");
    service.restart_limited("-n 128");
    assert_eq!(capacity(&service), 14);
    assert!(service.log().contains("limited by open files"));
}

#[tokio::test]
async fn a_task_that_is_heavier_than_its_row_says_is_not_claimed() {
    let site = Site::sqlite();
    let sim = site.boot_with(at("2027-01-06 10:00"), Config { capacity: Some(10), ..Config::default() }).await;
    let mut heavy = task("heavy", json!({"start_at": "2027-01-06T10:01:00Z"}));
    heavy["targets"][0]["transcode"] = json!({"height": 720});
    sim.post("/v1/tasks", heavy).await;
    site.sql("UPDATE tasks SET weight = 1").await;
    for _ in 0..10 {
        sim.go_to("2027-01-06 10:02").await;
    }
    assert_eq!(site.select(EPOCH).await, "0");
    assert_eq!(site.select("SELECT CAST(weight AS TEXT) FROM tasks").await, "121");
    assert!(sim.get("/v1/tasks/heavy").await["reason"].as_str().unwrap().contains("capacity of 121"));
}

#[tokio::test]
async fn a_task_that_is_given_back_at_once_is_not_claimed_without_end() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("show", json!({"start_at": "2027-01-06T11:00:00Z"}))).await;
    // Whatever the cause, the row keeps asking for a node that then finds nothing to do.
    site.sql(
        "CREATE TRIGGER restless AFTER UPDATE OF boot ON tasks WHEN NEW.boot IS NULL BEGIN UPDATE tasks SET wake_ms = 0; END;
         UPDATE tasks SET wake_ms = 0",
    )
    .await;
    for _ in 0..30 {
        sim.round().await;
    }
    assert_eq!(site.select(EPOCH).await, "5");
    sim.go_to("2027-01-06 11:00").await;
    assert_eq!(sim.state("show").await, "running");
}
