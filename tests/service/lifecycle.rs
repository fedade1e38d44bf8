//! Which time is billed, through the production lifecycle, ledger and rating.

use relaymeter::config::Config;
use relaymeter::media::{Metered, Report, Sent};
use relaymeter::metering::{Meter, Series};
use serde_json::json;

use crate::sim::{Site, at, columns, on_both_stores, task};

on_both_stores!(
    two_scheduled_hours_bill_120_minutes_though_the_end_is_noticed_late,
    retries_are_billed_and_failure_and_pauses_are_not,
    a_crash_bills_up_to_the_last_heartbeat_and_missed_days_close,
    a_clock_gap_is_not_billed,
    a_batch_whose_answer_was_lost_counts_once,
);

async fn two_scheduled_hours_bill_120_minutes_though_the_end_is_noticed_late(site: &Site) {
    let sim = site.boot("2027-01-06 09:00").await;
    sim.post(
        "/v1/tasks",
        task("show", json!({"start_at": "2027-01-06T18:00:00+08:00", "end_at": "2027-01-06T20:00:00+08:00"})),
    )
    .await;
    sim.go_to("2027-01-06 10:00:02").await;
    sim.go_to("2027-01-06 12:07").await;
    let ended = sim.get("/v1/tasks/show").await;
    assert_eq!((&ended["reason"], &ended["billable_seconds"]), (&json!("end_time"), &json!(7198.0)));
    sim.go_to("2027-01-07 00:01").await;
    let bill = sim.bill("default", "2027-01-06").await;
    assert_eq!(columns(&bill["lines"], &["charge", "task", "quantity", "amount"]), ["task_duration show 120 0.036"]);
    assert_eq!((&bill["status"], &bill["total"]), (&json!("closed"), &json!("0.036")));
}

async fn retries_are_billed_and_failure_and_pauses_are_not(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("show", json!({"end_at": "2027-01-06T12:00:00Z"}))).await;
    sim.go_to("2027-01-06 11:00").await;
    sim.media.set_source("show", false);
    for time in ["11:00", "11:01", "11:02", "11:03:20", "11:10"] {
        sim.go_to(&format!("2027-01-06 {time}")).await;
    }
    sim.media.set_source("show", true);
    sim.act("show", "restart").await;
    sim.go_to("2027-01-06 11:40").await;
    sim.act("show", "pause").await;
    sim.go_to("2027-01-06 12:30").await;
    let timeline = columns(&sim.get("/v1/tasks/show/timeline").await["items"], &["state", "start", "billable"]);
    let expected = [
        "running 10:00:00 true",
        "retrying 11:00:00 true",
        "retrying 11:03:00 false",
        "failed 11:03:20 false",
        "running 11:10:00 true",
        "paused 11:40:00 false",
        "ended 12:00:00 false",
    ];
    assert_eq!(
        timeline.iter().map(|entry| entry.replace("2027-01-06T", "").replace('Z', "")).collect::<Vec<_>>(),
        expected
    );
    assert_eq!(columns(&sim.bill("default", "2027-01-06").await["lines"], &["quantity", "amount"]), ["93 0.0279"]);
}

#[tokio::test]
async fn retries_can_be_followed_and_keep_their_first_reason() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("show", json!({}))).await;
    sim.go_to("2027-01-06 11:00").await;
    sim.media.fail("show", "the camera hung up");
    let outage_at = async |time: &str| {
        sim.go_to(&format!("2027-01-06 {time}")).await;
        let fields = ["state", "reason", "outage/first_reason", "outage/attempts", "outage/next_try_at"];
        columns(&json!([sim.get("/v1/tasks/show").await]), &fields).concat()
    };
    assert_eq!(outage_at("11:00").await, "retrying the camera hung up the camera hung up 0 2027-01-06T11:01:00Z");
    assert_eq!(outage_at("11:01").await, "retrying the source is down the camera hung up 1 2027-01-06T11:02:00Z");
    outage_at("11:02").await;
    assert_eq!(outage_at("11:03").await, "failed the source is down the camera hung up 3 null");
    sim.call("PATCH", "/v1/tasks/show", json!({"name": "Edited"})).await;
    assert_eq!(outage_at("11:04").await, "failed the source is down the camera hung up 3 null");
    sim.media.set_source("show", true);
    sim.act("show", "resume").await;
    assert_eq!(outage_at("11:05").await, "running null - - -");
}

async fn a_crash_bills_up_to_the_last_heartbeat_and_missed_days_close(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("show", json!({}))).await;
    sim.go_to("2027-01-06 10:10").await;
    sim.clock.advance_to(at("2027-01-06 10:10:01"));
    drop(sim);
    let sim = site.boot("2027-01-09 08:00").await;
    assert_eq!(sim.state("show").await, "interrupted");
    sim.go_to("2027-01-09 08:00").await;
    sim.go_to("2027-01-09 08:05").await;
    assert_eq!(sim.get("/v1/tasks/show").await["billable_seconds"], 900.0);
    let days = columns(&sim.get("/v1/accounts/default/statements/2027-01").await["days"], &["status", "total"]);
    assert_eq!(days[5..9], ["closed 0.003", "closed 0", "closed 0", "open 0.0015"]);
    let exported = std::fs::read_to_string(site.dir.path().join("exports/default/2027-01-06.csv")).unwrap();
    assert!(exported.contains(",closed,USD,") && exported.contains(",10,minute,0.0003,0.003,"), "{exported}");
}

async fn a_clock_gap_is_not_billed(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("long", json!({}))).await;
    sim.post("/v1/tasks", task("short", json!({"end_at": "2027-01-06T10:30:00Z"}))).await;
    sim.go_to("2027-01-06 10:10").await;
    sim.clock.skip_to(at("2027-01-06 11:00"));
    sim.go_to("2027-01-06 11:05").await;
    assert_eq!(
        columns(&sim.bill("default", "2027-01-06").await["lines"], &["task", "quantity"]),
        ["long 15", "short 10"]
    );
    assert_eq!(
        columns(&sim.get("/v1/tasks").await["items"], &["id", "state", "billable_seconds"]),
        ["short ended 600.0", "long running 900.0"]
    );
}

async fn a_batch_whose_answer_was_lost_counts_once(site: &Site) {
    let config = Config { first_party_hosts: vec!["ours.example".into()], ..Config::default() };
    let sim = site.boot_with(at("2027-01-06 10:00"), config).await;
    sim.post("/v1/tasks", task("show", json!({"recording": {}}))).await;
    sim.go_to("2027-01-06 10:00:02").await;
    let sent = |host: &str| Sent { target: host.into(), host: host.into(), bytes: 75_000_000 };
    let recording = Metered { series: Series::of(Meter::RecordingTime, [("format", "mp4")]), instance: 0 };
    sim.media.report(
        "show",
        Report {
            sent: vec![sent("ours.example"), sent("theirs.example")],
            metered: [recording].into(),
            ..Report::default()
        },
    );
    sim.settle().await;
    sim.node.lease().beat_unanswered().await;
    sim.go_to("2027-01-06 10:01").await;
    let lines = columns(&sim.bill("default", "2027-01-06").await["lines"], &["charge", "quantity", "amount"]);
    assert_eq!(lines, ["recording 1 5.29", "task_duration 1 0.0003", "third_party_bandwidth 2 0.164"]);
}

#[tokio::test]
async fn a_task_that_fits_nowhere_waits_unbilled_and_says_why() {
    let site = Site::sqlite();
    let sim = site.boot_with(at("2027-01-06 10:00"), Config { capacity: Some(1), ..Config::default() }).await;
    for (id, more) in [
        ("first", json!({})),
        ("second", json!({})),
        ("abroad", json!({"region": "tokyo", "end_at": "2027-01-06T10:20:00Z"})),
    ] {
        sim.post("/v1/tasks", task(id, more)).await;
    }
    sim.go_to("2027-01-06 10:10").await;
    assert_eq!(
        columns(&sim.get("/v1/tasks?state=scheduled").await["items"], &["billable_seconds", "reason"]),
        [
            "0.0 waiting_for_node: no node in region tokyo has a free capacity of 1",
            "0.0 waiting_for_node: no node has a free capacity of 1"
        ]
    );
    let heavier = sim.send("PATCH", "/v1/tasks/first/targets/out", json!({"transcode": {"height": 720}})).await;
    assert!(heavier.status == 409 && heavier.text().contains("capacity of 121"), "{}", heavier.text());
    sim.act("first", "stop").await;
    sim.go_to("2027-01-06 10:30").await;
    assert_eq!((sim.state("second").await, sim.state("abroad").await), ("running".into(), "ended".into()));
}

#[tokio::test]
async fn a_task_that_keeps_bringing_the_process_down_is_failed() {
    let site = Site::sqlite();
    site.boot("2027-01-06 10:00").await.post("/v1/tasks", task("poison", json!({}))).await;
    for minute in 1..=8 {
        let time = format!("2027-01-06 10:0{minute}");
        let sim = site.boot(&time).await;
        sim.go_to(&time).await;
        assert_eq!(sim.state("poison").await, if minute < 8 { "running" } else { "failed" });
    }
}
