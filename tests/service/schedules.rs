//! Runs that follow their schedule until they start.

use serde_json::{Value, json};

use crate::sim::{Sim, Site, at, columns, on_both_stores, task};

on_both_stores!(
    a_run_that_is_called_off_is_never_billed_and_comes_back,
    a_run_follows_its_schedule_unless_it_was_edited_or_has_started,
    a_run_that_will_be_refused_is_not_shown_as_coming
);

const RUN: &str = "daily-20270106T1005Z";

fn schedule(id: &str, cron: &str, minutes: u32) -> Value {
    let template = task("template", json!({"id": null}));
    json!({"id": id, "cron": cron, "timezone": "UTC", "duration_minutes": minutes, "task": template})
}

/// At 10:01, with `daily`'s run at 10:05 already a task.
async fn shortly_before_a_run(site: &Site) -> Sim {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/schedules", schedule("daily", "5 10 * * *", 2)).await;
    sim.go_to("2027-01-06 10:01").await;
    assert_eq!(tasks(&sim, &["id"]).await, [RUN]);
    sim
}

async fn edit(sim: &Sim, patch: Value) {
    sim.call("PATCH", "/v1/schedules/daily", patch).await;
    sim.node.schedules().make_runs().await.unwrap();
}

async fn tasks(sim: &Sim, fields: &[&str]) -> Vec<String> {
    columns(&sim.get("/v1/tasks").await["items"], fields)
}

async fn a_run_that_is_called_off_is_never_billed_and_comes_back(site: &Site) {
    let sim = shortly_before_a_run(site).await;
    edit(&sim, json!({"enabled": false})).await;
    assert_eq!(tasks(&sim, &["id"]).await, [""; 0]);
    edit(&sim, json!({"enabled": true})).await;
    assert_eq!(tasks(&sim, &["id"]).await, [RUN]);
    edit(&sim, json!({"cron": "8 10 * * *"})).await;
    assert_eq!(tasks(&sim, &["id"]).await, ["daily-20270106T1008Z"]);

    // By now a node has taken the run, to start it on time.
    sim.go_to("2027-01-06 10:07:59").await;
    assert_eq!(tasks(&sim, &["node"]).await, ["node"]);
    edit(&sim, json!({"enabled": false})).await;
    edit(&sim, json!({"enabled": true})).await;
    assert_eq!(tasks(&sim, &["start_at"]).await, ["2027-01-06T10:08:00Z"]);
    sim.call("DELETE", "/v1/schedules/daily", Value::Null).await;
    for time in ["2027-01-06 10:08", "2027-01-06 10:15"] {
        sim.go_to(time).await;
    }
    assert_eq!((tasks(&sim, &["id"]).await.len(), &sim.bill("default", "2027-01-06").await["lines"]), (0, &json!([])));
}

async fn a_run_follows_its_schedule_unless_it_was_edited_or_has_started(site: &Site) {
    let sim = shortly_before_a_run(site).await;
    let shown = async || tasks(&sim, &["name", "end_at", "state"]).await;
    edit(&sim, json!({"task": {"name": "first"}})).await;
    sim.act(RUN, "pause").await;
    edit(&sim, json!({"task": {"name": "second"}, "duration_minutes": 4})).await;
    assert_eq!(shown().await, ["second 2027-01-06T10:09:00Z paused"]);
    sim.act(RUN, "resume").await;
    sim.call("PATCH", &format!("/v1/tasks/{RUN}"), json!({"name": "own"})).await;
    edit(&sim, json!({"task": {"name": "third"}})).await;
    edit(&sim, json!({"enabled": false})).await;
    assert_eq!(shown().await, ["own 2027-01-06T10:09:00Z scheduled"]);

    edit(&sim, json!({"enabled": true})).await;
    sim.go_to("2027-01-07 10:06").await;
    sim.call("DELETE", "/v1/schedules/daily", Value::Null).await;
    assert_eq!(shown().await[0], "third 2027-01-07T10:09:00Z running");
}

async fn a_run_that_will_be_refused_is_not_shown_as_coming(site: &Site) {
    let sim = site.boot("2027-01-06 10:30").await;
    let forecast = async |id: &str| {
        let view = sim.get(&format!("/v1/schedules/{id}")).await;
        let coming: Vec<_> =
            view["next_runs"].as_array().unwrap().iter().map(|run| &run.as_str().unwrap()[11..16]).collect();
        (coming.join(" "), columns(&view["refused_runs"], &["reason"]).first().cloned().unwrap_or_default())
    };
    sim.post("/v1/schedules", schedule("hourly", "0 * * * *", 90)).await;
    assert_eq!(
        forecast("hourly").await,
        ("11:00 13:00 15:00".into(), "target out is still used by the run before it".into())
    );
    sim.call("PATCH", "/v1/schedules/hourly", json!({"duration_minutes": 30})).await;
    let window = json!({"id": "rival", "start_at": "2027-01-06T11:00:00Z", "end_at": "2027-01-06T11:10:00Z"});
    sim.post("/v1/tasks", task("template", window)).await;
    sim.post("/v1/schedules", schedule("earlier", "50 12 * * *", 20)).await;
    let (coming, reason) = forecast("hourly").await;
    assert!(coming == "12:00 14:00 15:00" && reason.contains("also used by task \"rival\""), "{coming}: {reason}");

    for minutes in (0..=270).step_by(5) {
        sim.go_to(&(at("2027-01-06 10:30") + minutes * 60_000).utc().format("%F %R").to_string()).await;
    }
    let made = tasks(&sim, &["id"]).await;
    let hourly: Vec<_> = made.iter().rev().filter_map(|id| id.strip_prefix("hourly-20270106T")).collect();
    assert_eq!(hourly, ["1200Z", "1400Z", "1500Z"], "the forecast came true");
    sim.call("PATCH", "/v1/accounts/default", json!({"quota": {"tasks": 0}})).await;
    assert_eq!(forecast("hourly").await, (String::new(), "the account's quota is 0 tasks that have not ended".into()));
}

#[tokio::test]
async fn an_unreadable_schedule_hurts_only_itself() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    for id in ["broken", "daily"] {
        sim.post("/v1/schedules", schedule(id, "5 10 * * *", 2)).await;
    }
    site.sql("UPDATE schedules SET sealed_schedule = 'damaged' WHERE id = 'broken'").await;
    let error = sim.node.schedules().make_runs().await.unwrap_err().to_string();
    assert!(error.starts_with("schedule broken: "), "{error}");
    assert_eq!(tasks(&sim, &["id"]).await, [RUN]);
    assert_eq!(
        columns(&sim.get("/v1/schedules").await["items"], &["id", "error"]),
        ["broken it is damaged, or needs a newer release", "daily -"]
    );
    sim.call("DELETE", "/v1/schedules/broken", Value::Null).await;
    sim.node.schedules().make_runs().await.unwrap();
}
