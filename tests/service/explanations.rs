//! A corrected line, its corrections and their explanations tell one story.

use serde_json::{Value, json};

use crate::sim::{Sim, Site, columns};

async fn explain(sim: &Sim, day: &str) -> Value {
    let line = sim.bill("acme", day).await["lines"][0]["line_id"].clone();
    sim.get(&format!("/v1/accounts/acme/bills/{day}/lines/{}", line.as_str().unwrap())).await
}

#[tokio::test]
async fn late_and_voided_usage_is_explained_on_every_bill_that_it_touches() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.plan("shots", "0", "charges.shots = { meter = 'snapshots', measure = 'sum', unit = 'item', price = '2' }")
        .await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "shots"})).await;
    sim.import("first,acme,,snapshots,2027-01-06 09:00,,20").await;
    sim.go_to("2027-01-07 10:00").await;
    sim.import("late,acme,,snapshots,2027-01-06 08:00,,10").await;
    let correction = explain(&sim, "2027-01-07").await;
    let story = [
        "Usage or prices of 2027-01-06 changed after it closed.",
        "As things stand now: The snapshots records add up to 30 item.",
        "At this price the bills have 20 on 2027-01-06, 10 on 2027-01-07 (this line): 30 item in all.",
        "10 item × 2 = 20.",
    ];
    assert_eq!(
        (&correction["steps"], columns(&correction["records"], &["counted"])),
        (&json!(story), vec!["10".into(), "20".into()])
    );
    let original = explain(&sim, "2027-01-06").await;
    assert_eq!(columns(&json!([original]), &["line/basis/measured", "current/measured", "record_count"]), ["20 30 2"]);
    assert!(original["steps"].to_string().contains("later bills correct it"));

    sim.go_to("2027-01-08 10:00").await;
    for id in ["first", "late"] {
        sim.post(&format!("/v1/accounts/acme/usage/{id}/void"), json!({"reason": "Not ours"})).await;
    }
    let taken_back = explain(&sim, "2027-01-08").await;
    assert_eq!(columns(&json!([taken_back]), &["current", "record_count"]), ["null 0"]);
    assert!(taken_back["steps"][2].as_str().unwrap().ends_with("-30 on 2027-01-08 (this line): 0 item in all."));
}
