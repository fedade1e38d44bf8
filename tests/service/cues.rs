//! Adding, listing and deleting cues.

use serde_json::{Value, json};

use crate::sim::{Site, columns, on_both_stores, task};

on_both_stores!(cues_come_round_survive_edits_and_restarts_and_keep_their_secrets);

const CUES: &str = "/v1/tasks/channel/cues";

fn show(more: Value) -> Value {
    let mut cue = json!({"source": {"kind": "live", "url": "rtmp://studio.example/live/show?token=the-secret"}});
    relaymeter::task::merge_patch(&mut cue, &more);
    cue
}

async fn cues_come_round_survive_edits_and_restarts_and_keep_their_secrets(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("channel", json!({}))).await;
    let repeat = json!({"cron": "0 19 * * *", "timezone": "Europe/Berlin", "duration_minutes": 30});
    let once = show(json!({"id": "once", "start_at": "2027-01-06T12:00:00Z", "end_at": "2027-01-06T13:00:00Z"}));
    sim.post(CUES, show(json!({"id": "news", "repeat": repeat}))).await;
    for status in [201, 200] {
        assert_eq!(sim.send("POST", CUES, once.clone()).await.status, status);
    }
    sim.call("PATCH", "/v1/tasks/channel", json!({"name": "Renamed"})).await;
    drop(sim);

    let sim = site.boot("2027-01-06 18:10").await;
    let listed = sim.get(CUES).await;
    let expected = ["news waiting 2027-01-06T18:30:00Z", "once ended null"];
    assert_eq!(columns(&listed["items"], &["id", "state", "turn_end_at"]), expected);
    for shown in [listed, sim.get("/v1/tasks/channel").await, sim.get("/v1/events").await, sim.get("/v1/audit").await] {
        assert!(!shown.to_string().contains("the-secret"), "{shown}");
    }
    sim.go_to("2027-01-06 19:00").await;
    assert_eq!(sim.get(CUES).await["items"][0]["turn_start_at"], "2027-01-07T18:00:00Z");
    sim.send("DELETE", &format!("{CUES}/news"), Value::Null).await;
    assert_eq!(columns(&sim.get(CUES).await["items"], &["id"]), ["once"]);
}

#[tokio::test]
async fn a_bad_cue_is_refused_with_its_cause() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("channel", json!({}))).await;
    sim.post(CUES, show(json!({"id": "taken"}))).await;
    let never = json!({"cron": "0 0 30 2 *", "timezone": "UTC", "duration_minutes": 5});
    for (cue, status, words) in [
        (json!({"end_at": "2027-01-06T09:00:00Z"}), "422", "has already passed"),
        (json!({"repeat": never}), "422", "matches no date"),
        (json!({"source": {"backup": {"kind": "image", "url": "a.png"}}}), "422", "own source is a cue's backup"),
        (json!({"source": {"kind": "ingest", "url": null, "key": "the-key-of-the-studio"}}), "422", "ingest is off"),
        (json!({"id": "taken", "name": "Other"}), "409", "already has another cue"),
    ] {
        let refusal = sim.refusal("POST", CUES, show(cue)).await;
        assert!(refusal.starts_with(status) && refusal.contains(words), "{refusal}");
    }
    assert_eq!(sim.get(CUES).await["items"].as_array().unwrap().len(), 1);
    assert!(sim.refusal("DELETE", &format!("{CUES}/other"), Value::Null).await.starts_with("404"));
}
