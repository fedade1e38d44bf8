//! Correcting prices, usage without a price, and what a plan allows.

use std::process::Command;

use serde_json::{Value, json};

use crate::sim::{Site, columns, on_both_stores, task};
use crate::support::BINARY;

on_both_stores!(a_wrong_price_is_corrected_back_to_its_first_day);

fn peak_at(price: &str) -> String {
    format!(
        "charges.peak = {{ meter = 'task_time', measure = 'concurrency', unit = 'stream', cycle = 'month'{price} }}"
    )
}

fn assert_verifies(site: &Site) {
    let mut verify = Command::new(BINARY);
    verify.env_clear().arg("verify").arg("--data-dir").arg(site.dir.path());
    verify.envs(site.postgres.iter().map(|postgres| ("RELAYMETER_DATABASE_URL", &postgres.url)));
    let output = verify.output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

async fn a_wrong_price_is_corrected_back_to_its_first_day(site: &Site) {
    let sim = site.boot("2027-01-01 10:00").await;
    sim.plan("studio", "10", &peak_at(", price = '2500'")).await;
    sim.call("PUT", "/v1/plans/child", json!("extends = 'studio'")).await;
    for (id, plan) in [("acme", "studio"), ("kid", "child")] {
        sim.post("/v1/accounts", json!({"id": id, "plan": plan})).await;
        sim.import_minutes(id, "2027-01-01", 2).await;
    }
    sim.go_to("2027-01-20 10:00").await;
    sim.plan("studio", "1", &peak_at(", price = '250'")).await;
    let closed = sim.bill("acme", "2027-01-01").await;
    let preview = sim.get("/v1/repricings/preview?plan=studio").await["items"].clone();
    assert_eq!(columns(&preview, &["account", "days", "charges/minutes"]), ["acme 19 -18", "kid 19 -18"]);
    assert_eq!(sim.bill("acme", "2027-01-20").await["total"], "0");

    let request = json!({"id": "typo", "note": "A zero too many", "plan": "studio"});
    for status in [201, 200] {
        let reply = sim.send("POST", "/v1/repricings", request.clone()).await;
        assert_eq!((reply.status, &reply.json()["items"]), (status, &preview));
    }
    assert_eq!(sim.get("/v1/repricings/preview").await["items"], json!([]));
    sim.go_to("2027-02-02 10:00").await;
    assert_eq!(sim.bill("acme", "2027-01-01").await, closed);
    assert_eq!(
        columns(&sim.get("/v1/accounts").await["items"], &["id", "balance"]),
        ["acme -252", "default 0", "kid -252"]
    );
    assert_verifies(site);
}

#[tokio::test]
async fn days_before_an_accounts_first_keep_their_prices_until_they_are_repriced() {
    let site = Site::sqlite();
    let sim = site.boot("2027-04-30 10:00").await;
    sim.plan("studio", "10", &peak_at(", price = '30'")).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "studio"})).await;
    for day in ["2027-03-10", "2027-04-30"] {
        sim.import_minutes("acme", day, 6).await;
    }
    sim.go_to("2027-05-02 10:00").await;
    sim.plan("studio", "1", &peak_at(", price = '60'")).await;
    assert_verifies(&site);
    sim.import_minutes("acme", "2027-03-11", 1).await;
    assert_eq!(sim.get("/v1/accounts/acme").await["available"], "-190");
    let preview = sim.get("/v1/repricings/preview?account=acme").await;
    assert_eq!(columns(&preview["items"], &["charges/minutes", "charges/peak"]), ["-117 60"]);
    assert_eq!(sim.send("GET", "/v1/repricings/preview?from=%2B262142-12-31", Value::Null).await.status, 422);
}

#[tokio::test]
async fn unpriced_usage_is_listed_until_a_price_reaches_it() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-01 10:00").await;
    sim.plan("studio", "0", &peak_at("")).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "studio"})).await;
    sim.import_minutes("acme", "2027-01-01", 2).await;
    sim.import("shots,acme,,snapshots,2027-01-01 09:00,,40").await;
    sim.go_to("2027-02-02 10:00").await;
    let unpriced = async || columns(&sim.get("/v1/unpriced").await["items"], &["account", "usage", "quantity"]);
    assert_eq!(unpriced().await, ["acme peak 1", "acme snapshots 40"]);
    let shots = "charges.shots = { meter = 'snapshots', measure = 'sum', unit = 'item', price = '0.5' }";
    sim.plan("studio", "0", &format!("{}\n{shots}", peak_at(", price = '7'"))).await;
    sim.post("/v1/repricings", json!({"id": "late", "note": "As agreed", "account": "acme"})).await;
    assert_eq!((unpriced().await, &sim.get("/v1/accounts/acme").await["available"]), (vec![], &json!("-27")));
    sim.go_to("2027-02-04 10:00").await;
    assert_eq!((unpriced().await, &sim.get("/v1/accounts/acme").await["balance"]), (vec![], &json!("-27")));
    assert_verifies(&site);
}

#[tokio::test]
async fn days_of_the_first_rules_are_rated_by_those_until_they_are_repriced() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-01 10:00").await;
    // Under the first rules each price had a peak of its own: 62 + 31. Now each counts for its days: 2 + 30.
    sim.plan("before", "0", &peak_at(", price = '62'")).await;
    sim.plan("after", "0", &peak_at(", price = '31'")).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "before"})).await;
    sim.call("PATCH", "/v1/accounts/acme", json!({"plan": "after"})).await;
    sim.import_minutes("acme", "2027-01-01", 25 * 60).await;
    sim.go_to("2027-02-02 10:00").await;
    assert_eq!(sim.get("/v1/accounts/acme").await["balance"], "-32");
    site.sql("UPDATE bills SET rules = 1").await;
    let preview = sim.get("/v1/repricings/preview?account=acme").await["items"].clone();
    assert_eq!(columns(&preview, &["days"]), ["32"]);
    sim.import("late,acme,,snapshots,2027-01-01 09:00,,1").await;
    assert_eq!(sim.get("/v1/accounts/acme").await["available"], "-93");
    sim.post("/v1/repricings", json!({"id": "rules", "note": "One peak a month"})).await;
    assert_eq!(sim.get("/v1/accounts/acme").await["available"], "-32");
}

#[tokio::test]
async fn a_task_is_warned_or_refused_for_what_its_plan_does_not_price_or_include() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-01 10:00").await;
    for (id, keys) in [("loose", ""), ("strict", "refuse_unpriced = true"), ("basic", "features = ['playlists']")] {
        sim.plan(id, "1", keys).await;
        sim.post("/v1/accounts", json!({"id": id, "plan": id})).await;
    }
    let filmed = |account: &str| task(account, json!({"account": account, "snapshots": {}}));
    let warnings = sim.post("/v1/tasks", filmed("loose")).await["warnings"].to_string();
    assert!(warnings.contains("plan loose has no price for snapshots"), "{warnings}");
    for (account, refusal) in [
        ("strict", "403 plan strict has no price for snapshots, and refuses such usage"),
        ("basic", "403 plan basic does not include snapshots"),
    ] {
        assert_eq!(sim.refusal("POST", "/v1/tasks", filmed(account)).await, refusal);
        sim.post("/v1/tasks", task(account, json!({"account": account}))).await;
        assert_eq!(sim.refusal("PATCH", &format!("/v1/tasks/{account}"), json!({"snapshots": {}})).await, refusal);
    }
}

#[tokio::test]
async fn targets_and_an_operators_own_meters_are_billed_and_every_line_explains_itself() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-31 10:00").await;
    let keys = "monthly_minimum = '3100'
        fees.base = { price = '31', per = 'month' }
        fees.desk = { price = '2', per = 'day' }
        discounts.launch = { percent = 50, charges = ['captions'] }
        charges.targets = { meter = 'target_time', measure = 'duration', unit = 'minute', price = '0.5' }
        charges.captions = { meter = 'custom_count', where = { name = 'captions' }, measure = 'sum', unit = 'item', price = '3' }";
    sim.plan("list", "1", keys).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "list"})).await;
    let targets = ["a", "b", "down"].map(|key| json!({"name": key, "url": "rtmp://out.example/live", "key": key}));
    sim.post(
        "/v1/tasks",
        task("show", json!({"account": "acme", "targets": targets, "end_at": "2027-01-31T10:10:00Z"})),
    )
    .await;
    sim.post(
        "/v1/usage?account=acme",
        json!("id,meter,name,start,quantity\n1,custom_count,captions,2027-01-31T09:00:00Z,4"),
    )
    .await;
    sim.report_live("show", &["a", "b"]).await;
    sim.go_to("2027-02-01 10:00").await;
    let bill = sim.bill("acme", "2027-01-31").await;
    let mut lines = columns(&bill["lines"], &["charge", "amount"]);
    lines.sort();
    assert_eq!(
        lines,
        ["base 1", "captions 12", "desk 2", "launch -6", "minutes 10", "monthly_minimum 71", "targets 10"]
    );
    for id in columns(&bill["lines"], &["line_id"]) {
        let explained = sim.get(&format!("/v1/accounts/acme/bills/2027-01-31/lines/{id}")).await;
        assert!(explained["steps"].as_array().is_some_and(|steps| !steps.is_empty()), "{explained}");
    }
    assert_eq!(sim.send("GET", "/v1/exports/2027-01-31?format=focus", Value::Null).await.text().lines().count(), 8);
    assert_verifies(&site);
}
