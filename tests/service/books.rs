//! Closed days, corrections, plan changes, and looking behind a bill.

use relaymeter::media::{Report, Sent};
use serde_json::{Value, json};

use crate::sim::{Sim, Site, columns, on_both_stores, task};
use crate::support::decimal;

on_both_stores!(
    late_and_voided_usage_is_corrected_under_the_old_price,
    a_batch_is_taken_whole_or_not_at_all,
    lines_are_explained_and_split,
    packing_old_samples_changes_nothing_that_is_shown,
    a_new_label_takes_the_cost_from_then_on_and_adds_none
);

/// A node with the account `acme`, on a plan `ours` of this text.
async fn acme_on(site: &Site, plan: &str) -> Sim {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.call("PUT", "/v1/plans/ours", json!(plan)).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "ours"})).await;
    sim
}

async fn late_and_voided_usage_is_corrected_under_the_old_price(site: &Site) {
    let priced = |price: &str| format!("extends = \"standard\"\ncharges.task_duration.price = \"{price}\"");
    let sim = acme_on(site, &priced("1")).await;
    sim.import("a,acme,show,task_time,2027-01-06 08:00,2027-01-06 08:10").await;
    sim.go_to("2027-01-07 10:00").await;
    let closed = sim.bill("acme", "2027-01-06").await;
    sim.call("PUT", "/v1/plans/ours", json!(priced("2"))).await;
    sim.import("b,acme,show,task_time,2027-01-06 23:57,2027-01-07 00:01").await;
    sim.post("/v1/accounts/acme/credits", json!({"id": "sorry", "amount": "0.5", "reason": "=1+1"})).await;
    let open = sim.bill("acme", "2027-01-07").await;
    assert_eq!(
        columns(&open["lines"], &["kind", "corrects_day", "amount"]),
        ["usage null 2", "correction 2027-01-06 3", "credit null -0.5"]
    );
    assert_eq!(sim.send("GET", "/v1/exports/2027-01-07?final=true", Value::Null).await.status, 409);

    sim.go_to("2027-01-08 10:00").await;
    sim.post("/v1/accounts/acme/usage/a/void", json!({"reason": "sent by mistake"})).await;
    sim.go_to("2027-01-09 10:00").await;
    assert_eq!(
        (sim.bill("acme", "2027-01-06").await, &sim.bill("acme", "2027-01-07").await["lines"]),
        (closed, &open["lines"])
    );
    assert_eq!(
        columns(&sim.bill("acme", "2027-01-08").await["lines"], &["corrects_day", "amount"]),
        ["2027-01-06 -10"]
    );
    assert_eq!(
        (
            &sim.get("/v1/accounts/acme/statements/2027-01").await["total"],
            &sim.get("/v1/accounts/acme").await["balance"]
        ),
        (&json!("4.5"), &json!("-4.5"))
    );
    let csv = sim.send("GET", "/v1/exports/2027-01-06?to=2027-01-08&final=true", Value::Null).await.text();
    assert!(csv.lines().count() == 6 && csv.contains(",'=1+1\r\n"), "{csv}");
    assert_eq!(sim.send("DELETE", "/v1/plans/ours", Value::Null).await.status, 409);
}

async fn a_batch_is_taken_whole_or_not_at_all(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let row = |id: &str, account: &str, count: u32| json!({"id": id, "account": account, "meter": "snapshots", "start": "2027-01-06T09:00:00Z", "quantity": count});
    assert_eq!(sim.post("/v1/usage", json!([row("a", "default", 1000)])).await, json!({"added": 1, "repeated": 0}));
    for (second, status, cause) in
        [(row("a", "default", 7), 409, "row 2, column id"), (row("c", "nobody", 7), 422, "row 2, column account")]
    {
        let reply = sim.send("POST", "/v1/usage", json!([row("b", "default", 1000), second])).await;
        assert!(reply.status == status && reply.text().contains(cause), "{}", reply.text());
    }
    assert_eq!(sim.post("/v1/usage", json!([row("a", "default", 1000)])).await, json!({"added": 0, "repeated": 1}));
    assert_eq!(sim.bill("default", "2027-01-06").await["total"], "0.0176");
}

async fn lines_are_explained_and_split(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "huawei-live-peak", "timezone": "UTC"})).await;
    sim.import(
        "a,acme,a,cdn_bytes,2027-01-06 08:00,2027-01-06 08:10,750000000,singapore,down,standard,news\n\
         b,acme,b,cdn_bytes,2027-01-06 08:05,2027-01-06 08:10,750000000,singapore,down,standard,sport\n\
         c,acme,c,cdn_bytes,2027-01-06 09:00,2027-01-06 09:05,750000000,singapore,down,standard,music",
    )
    .await;
    let line = sim.bill("acme", "2027-01-06").await["lines"][0].clone();
    let explained =
        sim.get(&format!("/v1/accounts/acme/bills/2027-01-06/lines/{}", line["line_id"].as_str().unwrap())).await;
    assert_eq!(columns(&explained["records"], &["id", "counted"]), ["a 375000000", "b 750000000"]);
    assert_eq!(explained["steps"][1], "30 Mbit/s × 0.082 = 2.46.");
    let split = sim.get("/v1/accounts/acme/costs?label=team&from=2027-01-06").await;
    assert_eq!(columns(&split["items"], &["value"]), ["news", "sport"]);
    assert_eq!(
        split["items"].as_array().unwrap().iter().map(|share| decimal(&share["amount"])).sum::<rust_decimal::Decimal>(),
        decimal(&line["amount"])
    );
    assert_eq!(decimal(&split["items"][0]["amount"]).round_dp(7).normalize().to_string(), "0.82");
    let usage = sim.get("/v1/accounts/acme/usage?from=2027-01-06&step=5m&label=team=news&group_by=task").await;
    assert_eq!(
        columns(&usage["items"], &["start", "group", "quantity"]),
        ["2027-01-06T08:00:00Z a 375000000", "2027-01-06T08:05:00Z a 375000000"]
    );
    let compared = columns(
        &sim.get("/v1/accounts/acme/comparison?from=2027-01-06").await["items"],
        &["plan", "total", "complete"],
    );
    for row in ["huawei-live-peak 2.46 true", "standard 0.0675 true", "tencent-relay 0 false"] {
        assert!(compared.contains(&row.into()), "{compared:?}");
    }
}

#[tokio::test]
async fn a_plan_or_zone_changes_on_the_right_day() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "huawei-live-p95"})).await;
    let change = async |id: &str, body| sim.send("PATCH", &format!("/v1/accounts/{id}"), body).await;
    assert_eq!(change("acme", json!({"plan": "huawei-live-peak", "effective_day": "2027-01-20"})).await.status, 422);
    let terms = change("acme", json!({"plan": "huawei-live-peak"})).await.json()["terms"].clone();
    assert_eq!(columns(&terms, &["effective_day", "plan"])[1], "2027-02-01 huawei-live-peak");
    assert_eq!(change("acme", sim.get("/v1/accounts/acme").await).await.json()["terms"], terms);

    sim.post("/v1/tasks", task("show", json!({"end_at": "2027-01-08T10:00:00Z"}))).await;
    assert_eq!(change("default", json!({"plan": "tencent-relay"})).await.status, 409, "the currency is fixed");
    change("default", json!({"plan": "alibaba-relay"})).await;
    sim.go_to("2027-01-09 10:00").await;
    let rows =
        columns(&sim.get("/v1/exports/2027-01-06?to=2027-01-08&format=json").await["items"], &["start", "quantity"]);
    assert_eq!(rows, ["2027-01-06T00:00:00Z 840", "2027-01-07T00:00:00Z 960", "2027-01-07T16:00:00Z 1080"]);
}

#[tokio::test]
async fn an_estimate_prices_the_schedule_and_bitrate() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    let estimate = sim
        .post(
            "/v1/estimate",
            json!({"task": task("show", json!({"recording": {}})), "duration_minutes": 120, "bitrate_kbps": 3000}),
        )
        .await;
    assert_eq!(
        columns(&estimate["charges"], &["charge", "amount"]),
        ["recording 5.29", "task_duration 0.036", "third_party_bandwidth 0.246"]
    );
    let more = json!({"recording": {"formats": ["mp4", "hls"]}, "playback": {}});
    let body = json!({"task": task("show", more), "duration_minutes": 120, "bitrate_kbps": 3000});
    let estimate = sim.post("/v1/estimate", body).await;
    let (charges, notes) = (columns(&estimate["charges"], &["charge", "amount"]), estimate["notes"].to_string());
    assert!(
        ["recording 10.58", "delivery 0.081"].iter().all(|line| charges.iter().any(|own| own == line)),
        "{charges:?}"
    );
    assert!(notes.contains("Each recording format counts as a stream") && notes.contains("one viewer"), "{notes}");
}

#[tokio::test]
async fn changes_of_plan_and_zone_leave_each_other_alone() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/accounts", json!({"id": "acme"})).await;
    let coming = async |change| {
        let account = sim.call("PATCH", "/v1/accounts/acme", change).await;
        columns(&account["terms"], &["effective_day", "plan", "timezone"]).split_off(1)
    };
    let planned = coming(json!({"plan": "alibaba-relay", "effective_day": "2027-02-01"})).await;
    assert_eq!(planned, ["2027-02-01 alibaba-relay Asia/Shanghai"]);
    assert_eq!(
        coming(json!({"timezone": "Europe/Berlin"})).await,
        ["2027-01-07 standard Europe/Berlin", "2027-02-01 alibaba-relay Europe/Berlin"]
    );
    assert!(coming(json!({"plan": "standard", "timezone": "UTC", "effective_day": "2027-01-07"})).await.is_empty());
    assert_eq!(coming(json!({"plan": "alibaba-relay"})).await, ["2027-01-07 alibaba-relay UTC"], "UTC was chosen");
}

#[tokio::test]
async fn a_charge_that_two_plans_share_goes_on_through_a_change() {
    let site = Site::sqlite();
    let shared = r#"
        currency = "USD"
        charges.streams = { meter = "task_time", measure = "concurrency", unit = "stream", cycle = "month", price = "5" }
        [charges.stills]
        meter = "snapshots"
        measure = "sum"
        unit = "item"
        accumulate = "month"
        tiers = [{ up_to = 10, price = "1" }, { price = "0.1" }]"#;
    let sim = acme_on(&site, shared).await;
    sim.call("PUT", "/v1/plans/new", json!(shared)).await;
    sim.call("PATCH", "/v1/accounts/acme", json!({"plan": "new"})).await;
    for day in ["2027-01-06", "2027-01-07"] {
        sim.go_to(&format!("{day} 10:00")).await;
        sim.import(&format!(
            "a{day},acme,show,task_time,{day} 08:00,{day} 08:10\nb{day},acme,show,snapshots,{day} 08:00,{day} 08:05,10"
        ))
        .await;
    }
    let statement = sim.get("/v1/accounts/acme/statements/2027-01").await;
    assert_eq!(columns(&statement["charges"], &["charge", "amount"]), ["stills 11"]);
    assert_eq!(columns(&statement["estimates"], &["charge", "amount"]), ["streams 5"]);
}

#[tokio::test]
async fn tasks_reach_a_volume_tier_together() {
    let site = Site::sqlite();
    let plan = r#"
        currency = "USD"
        [charges.minutes]
        meter = "task_time"
        measure = "duration"
        unit = "minute"
        tiering = "volume"
        tiers = [{ up_to = 100, price = "1" }, { price = "0.5" }]"#;
    let sim = acme_on(&site, plan).await;
    for task in ["a", "b"] {
        sim.import(&format!("{task},acme,{task},task_time,2027-01-06 08:00,2027-01-06 09:00")).await;
    }
    assert_eq!(columns(&sim.bill("acme", "2027-01-06").await["lines"], &["task", "amount"]), ["a 30", "b 30"]);
}

async fn a_new_label_takes_the_cost_from_then_on_and_adds_none(site: &Site) {
    let plan = "extends = \"standard\"\ncharges.task_duration = { price = \"1\", round_per = \"record\" }";
    let sim = acme_on(site, plan).await;
    sim.post("/v1/tasks", task("show", json!({"account": "acme", "labels": {"team": "news"}}))).await;
    sim.go_to("2027-01-06 10:02:30").await;
    sim.call("PATCH", "/v1/tasks/show", json!({"labels": {"team": "sport"}})).await;
    sim.go_to("2027-01-06 10:10").await;
    sim.act("show", "stop").await;
    let split = sim.get("/v1/accounts/acme/costs?label=team&from=2027-01-06").await;
    assert_eq!(columns(&split["items"], &["value", "amount"]), ["news 2.5", "sport 7.5"]);
}

#[tokio::test]
async fn one_accounts_trouble_stops_no_others_close_or_export() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    for id in ["blocked", "damaged"] {
        sim.post("/v1/accounts", json!({"id": id})).await;
    }
    site.sql("UPDATE accounts SET calendar = 'damaged' WHERE id = 'damaged'").await;
    let exports = site.dir.path().join("exports");
    std::fs::create_dir_all(&exports).unwrap();
    std::fs::write(exports.join("blocked"), "a file where the folder should be").unwrap();

    sim.clock.advance_to(crate::sim::at("2027-01-08 10:00"));
    let error = sim.node.books().keep().await.unwrap_err().to_string();
    let path = exports.join("blocked/2027-01-06.csv");
    assert!(error.contains(&format!("exporting account blocked: cannot write {}", path.display())), "{error}");
    assert!(error.contains("closing account damaged: "), "{error}");
    assert!(exports.join("default/2027-01-07.csv").exists());
    let whole = sim.send("GET", "/v1/exports/2027-01-07?final=true", Value::Null).await;
    assert!(whole.status == 409 && whole.text().contains("damaged"), "{}", whole.text());
    std::fs::remove_file(exports.join("blocked")).unwrap();
    assert!(!sim.node.books().keep().await.unwrap_err().to_string().contains("blocked") && path.exists());
}

async fn packing_old_samples_changes_nothing_that_is_shown(site: &Site) {
    let sim = site.boot("2027-01-06 23:00").await;
    for team in ["news", "sport"] {
        sim.post("/v1/tasks", task(team, json!({"labels": {"team": team}, "end_at": "2027-01-07T01:00:00Z"}))).await;
    }
    for step in (1..22).filter(|step| step % 7 != 0) {
        sim.clock.advance_to(crate::sim::at("2027-01-06 23:01") + step * 300_000);
        for (team, bytes) in [("news", step * 1_000_000), ("sport", 30_000_000 - step * step)] {
            let sent = vec![Sent { target: "out".into(), host: "out.example".into(), bytes: bytes as u64 }];
            sim.media.report(team, Report { sent, ..Report::default() });
        }
        sim.round().await;
    }
    sim.go_to("2027-02-01 10:00").await;
    let shown = async || {
        let (range, mut pages) = ("from=2027-01-06&to=2027-01-31", Vec::new());
        let bill = sim.bill("default", "2027-01-07").await;
        let peak = format!("bills/2027-01-07/lines/{}", bill["lines"][2]["line_id"].as_str().unwrap());
        for page in [
            peak,
            format!("costs?label=team&{range}"),
            "usage?from=2027-01-06&to=2027-01-07&step=5m&meter=relay_bytes&group_by=task".into(),
        ] {
            pages.push(sim.get(&format!("/v1/accounts/default/{page}")).await);
        }
        let mut books = sim.node.books().open("default").await.unwrap();
        assert!(books.differences("2027-01-01".parse().unwrap()).await.unwrap().is_empty());
        pages
    };
    let before = shown().await;
    assert_eq!((&before[0]["record_count"], before[2]["items"].as_array().unwrap().len()), (&json!(2), 36));
    sim.node.books().pack_samples().await.unwrap();
    assert_eq!(shown().await, before);
    site.sql("DELETE FROM samples").await;
    assert_eq!(shown().await, before, "nothing was left unpacked");
}
