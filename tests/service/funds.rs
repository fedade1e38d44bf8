//! Credit limits, suspension, adjustments and budgets.

use serde_json::{Value, json};

use crate::sim::{Sim, Site, columns, on_both_stores, task};

on_both_stores!(a_credit_limit_stops_tasks_and_a_top_up_starts_them, every_payment_can_be_undone_once);

const ACME: &str = "/v1/accounts/acme";

/// At 10:00 on 6 January, on a plan of one euro a minute.
async fn acme(site: &Site, plan: &str, settings: Value) -> Sim {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.plan("euro", "1", plan).await;
    let mut account = json!({"id": "acme", "plan": "euro"});
    relaymeter::task::merge_patch(&mut account, &settings);
    sim.post("/v1/accounts", account).await;
    sim
}

async fn watch_until(sim: &Sim, time: &str) {
    sim.go_to(time).await;
    sim.node.watch_spending().await.unwrap();
    sim.round().await;
}

async fn funds(sim: &Sim) -> String {
    columns(&json!([sim.get(ACME).await]), &["balance", "available"]).concat()
}

async fn events(sim: &Sim, kind: &str, fields: &[&str]) -> Vec<String> {
    let mut all = sim.get("/v1/events?account=acme").await["items"].as_array().unwrap().clone();
    all.retain(|event| event["type"] == kind);
    all.reverse();
    columns(&json!(all), fields)
}

async fn a_credit_limit_stops_tasks_and_a_top_up_starts_them(site: &Site) {
    let sim = acme(site, "", json!({"credit_limit": "1"})).await;
    sim.post(&format!("{ACME}/topups"), json!({"id": "a", "amount": "5"})).await;
    sim.post("/v1/tasks", task("show", json!({"account": "acme"}))).await;
    sim.post("/v1/tasks", task("other", json!({}))).await;
    watch_until(&sim, "2027-01-06 10:06:00").await;
    assert_eq!([sim.state("show").await, funds(&sim).await], ["running", "5 -1"]);
    watch_until(&sim, "2027-01-06 10:06:03").await;
    assert_eq!([sim.state("show").await, sim.state("other").await], ["suspended", "running"]);
    assert_eq!(sim.get("/v1/tasks/show").await["reason"], "credit_limit");
    watch_until(&sim, "2027-01-06 12:00").await;
    assert_eq!(funds(&sim).await, "5 -1.05");

    let more = json!({"recording": {}});
    for (method, path, body) in
        [("POST", "/v1/tasks", task("new", json!({"account": "acme"}))), ("PATCH", "/v1/tasks/show", more)]
    {
        assert_eq!(sim.refusal(method, path, body).await, "402 account \"acme\" is over its credit limit; top it up");
    }
    sim.call("PATCH", "/v1/tasks/show", json!({"name": "Costs nothing"})).await;
    sim.post(&format!("{ACME}/credits"), json!({"id": "b", "amount": "3", "reason": "Goodwill"})).await;
    sim.round().await;
    assert_eq!([sim.state("show").await, funds(&sim).await], ["running", "5 1.95"]);
    assert_eq!(events(&sim, "account.credit_limit", &["data/over"]).await, ["true", "false"]);
}

#[tokio::test]
async fn monthly_charges_count_against_the_limit_before_they_are_billed() {
    let site = Site::sqlite();
    let peak = "charges.peak = { meter = 'task_time', measure = 'concurrency', unit = 'stream', cycle = 'month', price = '100' }";
    let sim = acme(&site, peak, json!({"credit_limit": "0"})).await;
    sim.post(&format!("{ACME}/topups"), json!({"id": "a", "amount": "10"})).await;
    sim.post("/v1/tasks", task("show", json!({"account": "acme"}))).await;
    watch_until(&sim, "2027-01-06 10:00:03").await;
    assert_eq!([sim.state("show").await, funds(&sim).await], ["suspended", "10 -90.05"]);
    sim.go_to("2027-01-08 10:00").await;
    assert_eq!(funds(&sim).await, "9.95 -90.05");
    let statement = sim.get(&format!("{ACME}/statements/2027-01")).await;
    assert_eq!(
        (&statement["total"], columns(&statement["estimates"], &["amount"])),
        (&json!("0.05"), vec!["100".into()])
    );
    assert!(!sim.send("GET", "/v1/exports/2027-01-06?to=2027-01-31", Value::Null).await.text().contains("peak"));
}

#[tokio::test]
async fn a_suspension_outlasts_top_ups_and_restarts_until_it_is_lifted() {
    let site = Site::sqlite();
    let sim = acme(&site, "", json!({})).await;
    let clerk = sim.token("billing", None).await;
    sim.post("/v1/tasks", task("show", json!({"account": "acme"}))).await;
    let template = task("", json!({"id": null}));
    sim.post("/v1/schedules", json!({"id": "yearly", "account": "acme", "cron": "0 0 1 6 *", "timezone": "UTC", "duration_minutes": 5, "task": template})).await;
    sim.go_to("2027-01-06 10:02").await;
    assert_eq!(
        sim.send_as(&clerk, "POST", &format!("{ACME}/suspend"), json!({"note": "Chargeback"})).await.status,
        200
    );
    sim.post(&format!("{ACME}/topups"), json!({"id": "a", "amount": "50"})).await;
    drop(sim);
    let sim = site.boot("2027-01-06 11:00").await;
    sim.go_to("2027-01-06 11:05").await;
    assert_eq!([sim.state("show").await, funds(&sim).await], ["suspended", "50 48"]);
    assert!(sim.refusal("POST", "/v1/tasks", task("new", json!({"account": "acme"}))).await.starts_with("402 "));
    for (minutes, status) in [(6, 402), (4, 200)] {
        assert_eq!(
            sim.send("PATCH", "/v1/schedules/yearly", json!({"duration_minutes": minutes})).await.status,
            status
        );
    }
    assert_eq!(sim.send_as(&clerk, "POST", &format!("{ACME}/restore"), Value::Null).await.status, 200);
    sim.round().await;
    assert_eq!(sim.state("show").await, "running");
}

#[tokio::test]
async fn a_restricted_account_cannot_edit_its_way_to_more() {
    let site = Site::sqlite();
    let sim = acme(&site, "arrears = { refuse_new_after_hours = 0 }", json!({"enforce_balance": true})).await;
    sim.post("/v1/tasks", task("show", json!({"account": "acme", "end_at": "2027-01-09T00:00:00Z"}))).await;
    sim.go_to("2027-01-07 01:00").await;
    assert_eq!(sim.get(ACME).await["stage"], "restricted");
    let target = json!({"url": "rtmp://more.example/live", "key": "k"});
    for (method, path, body) in [
        ("PATCH", "/v1/tasks/show", json!({"end_at": "2027-02-01T00:00:00Z"})),
        ("PATCH", "/v1/tasks/show", json!({"source": {"url": "rtmp://origin.example/live/another"}})),
        ("PATCH", "/v1/tasks/show", json!({"snapshots": {}})),
        ("PATCH", "/v1/tasks/show", json!({"region": "dearer"})),
        ("POST", "/v1/tasks/show/targets", target),
    ] {
        let refusal = sim.refusal(method, path, body.clone()).await;
        assert!(refusal.starts_with("402 account \"acme\" is in arrears"), "{body}: {refusal}");
    }
    sim.call("PATCH", "/v1/tasks/show", json!({"end_at": "2027-01-08T00:00:00Z"})).await;
    assert_eq!(sim.state("show").await, "running");
}

async fn every_payment_can_be_undone_once(site: &Site) {
    let sim = acme(site, "", json!({})).await;
    let path = format!("{ACME}/adjustments");
    let reversal = |id: &str, of: &str| json!({"id": id, "reverses": of, "note": "Mistake"});
    sim.post(&format!("{ACME}/topups"), json!({"id": "wire", "amount": "1000", "paid_on": "2026-12-30"})).await;
    sim.post(&format!("{ACME}/credits"), json!({"id": "sorry", "amount": "7", "reason": "Outage"})).await;
    sim.post(&path, json!({"id": "refund", "amount": "-30", "note": "Paid back"})).await;
    assert_eq!(funds(&sim).await, "970 977");
    for status in [201, 200] {
        assert_eq!(sim.send("POST", &path, reversal("undo-wire", "wire")).await.status, status);
    }
    sim.post(&path, reversal("undo-sorry", "sorry")).await;
    assert_eq!(funds(&sim).await, "-30 -30");
    for (body, refusal) in [
        (reversal("again", "wire"), "409 \"wire\" has been reversed already, by \"undo-wire\""),
        (reversal("undo-wire", "refund"), "409 the adjustment \"undo-wire\" exists with other content; use a new id"),
        (reversal("lost", "nothing"), "422 reverses: is no top-up, credit or adjustment of this account"),
        (json!({"id": "bare", "note": "?"}), "422 amount: give either this or reverses"),
    ] {
        assert_eq!(sim.refusal("POST", &path, body).await, refusal);
    }
    sim.post(&path, reversal("redo-wire", "undo-wire")).await;
    sim.go_to("2027-01-08 10:00").await;
    assert_eq!(funds(&sim).await, "970 970");
    assert_eq!(columns(&sim.bill("acme", "2027-01-06").await["lines"], &["amount"]), ["-7", "7"]);
    let payments = columns(&sim.get(&format!("{ACME}/payments")).await["items"], &["id", "day", "reversed_by"]);
    assert_eq!((payments.len(), payments[0].as_str()), (6, "wire 2026-12-30 undo-wire"));
}

#[tokio::test]
async fn a_budget_tells_of_each_threshold_once_a_month_and_the_forecast_repeats_recent_days() {
    let site = Site::sqlite();
    let sim = acme(&site, "", json!({})).await;
    let own = sim.token("billing", Some("acme")).await;
    for (patch, status) in [(json!({"budget": {"amount": "100"}}), 200), (json!({"credit_limit": "9"}), 403)] {
        assert_eq!(sim.send_as(&own, "PATCH", ACME, patch).await.status, status);
    }
    for day in ["2027-01-06", "2027-01-07", "2027-01-08", "2027-01-09"] {
        sim.go_to(&format!("{day} 12:00")).await;
        sim.import_minutes("acme", day, 30).await;
        watch_until(&sim, &format!("{day} 12:05")).await;
    }
    let forecast = json!([sim.get(&format!("{ACME}/forecast")).await]);
    assert_eq!(columns(&forecast, &["spent", "forecast", "budget"]), ["120 780 100"]);
    sim.go_to("2027-02-01 12:00").await;
    sim.import_minutes("acme", "2027-02-01", 50).await;
    watch_until(&sim, "2027-02-01 12:05").await;
    let told = events(&sim, "account.budget_reached", &["data/month", "data/threshold", "data/spent"]).await;
    assert_eq!(told, ["2027-01 50 60", "2027-01 100 120", "2027-02 50 50"]);
}
