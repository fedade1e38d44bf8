//! Balances, prepaid packages and arrears.

use serde_json::{Value, json};

use crate::sim::{Sim, Site, columns, on_both_stores, task};

on_both_stores!(packages_are_used_in_order_and_do_not_advance_tiers, unpaid_accounts_are_suspended_and_then_reclaimed);

async fn packages_are_used_in_order_and_do_not_advance_tiers(site: &Site) {
    const TB: u64 = 1 << 40;
    let sim = site.boot("2027-01-05 10:00").await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "huawei-live-traffic", "timezone": "UTC"})).await;
    let deliver = async |id: &str, start: &str, terabytes: u64| {
        sim.import(&format!("{id},acme,,cdn_bytes,{start},,{},singapore,down,standard", terabytes * TB)).await
    };
    let buy = async |id: &str, more: Value| {
        let mut package = json!({"id": id, "charge": "delivery", "region": "singapore", "quantity": 2048});
        relaymeter::task::merge_patch(&mut package, &more);
        sim.post("/v1/accounts/acme/packages", package).await
    };
    buy("older", json!({})).await;
    sim.go_to("2027-01-06 23:00").await;
    buy("newer", json!({})).await;
    buy("night", json!({"hours": {"from": 0, "to": 6}})).await;
    buy("elsewhere", json!({"region": "europe"})).await;
    assert_eq!(buy("renewal", json!({"renews": "older"})).await["first_day"], "2028-01-05");
    deliver("a", "2027-01-06 03:00", 1).await;
    deliver("b", "2027-01-06 12:00", 14).await;
    sim.go_to("2027-02-01 23:00").await;
    let paid_by =
        async |day| columns(&sim.bill("acme", day).await["lines"], &["dimensions/package", "quantity", "unit_price"]);
    assert_eq!(paid_by("2027-01-06").await, ["night 1024 0", "older 2048 0", "newer 2048 0", "- 10240 0.03"]);
    deliver("c", "2027-02-01 03:00", 2).await;
    assert_eq!(paid_by("2027-02-01").await, ["night 1024 0", "- 1024 0.03"]);
}

/// An account that enforces its balance, with a running task, that has just closed a day that it cannot pay.
async fn in_debt(site: &Site, plan: &str) -> Sim {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post(
        "/v1/accounts",
        json!({"id": "acme", "plan": plan, "timezone": "UTC", "enforce_balance": true, "low_balance": "1"}),
    )
    .await;
    for _ in 0..2 {
        sim.post("/v1/accounts/acme/topups", json!({"id": "first", "amount": "10"})).await;
    }
    sim.import("a,acme,,snapshots,2027-01-06 09:00,,1000000\nb,default,,snapshots,2027-01-06 09:00,,1000000").await;
    sim.post("/v1/tasks", task("show", json!({"account": "acme"}))).await;
    sim.go_to("2027-01-07 00:01").await;
    assert_eq!(
        columns(&sim.get("/v1/accounts").await["items"], &["id", "balance", "stage"]),
        ["acme -7.6 grace", "default -17.6 good"]
    );
    assert_eq!(
        columns(&sim.get("/v1/events?account=acme&limit=2").await["items"], &["type"]),
        ["account.arrears", "account.low_balance"]
    );
    sim
}

async fn unpaid_accounts_are_suspended_and_then_reclaimed(site: &Site) {
    let sim = in_debt(site, "tencent-streamlive").await;
    let recording = site.dir.path().join("files/recordings/show/1.mp4");
    std::fs::create_dir_all(recording.parent().unwrap()).unwrap();
    std::fs::write(&recording, "").unwrap();
    for (time, state) in [
        ("2027-01-10 00:00", "running"),
        ("2027-01-10 00:01", "suspended"),
        ("2027-03-11 00:00", "suspended"),
        ("2027-03-11 00:01", "ended"),
    ] {
        sim.go_to(time).await;
        assert_eq!((sim.state("show").await.as_str(), recording.exists()), (state, state != "ended"), "{time}");
    }
    assert_eq!(sim.bill("acme", "2027-01-06").await["total"], "17.6");
}

#[tokio::test]
async fn the_other_form_refuses_new_streams_and_then_freezes() {
    let site = Site::sqlite();
    let sim = in_debt(&site, "huawei-live-traffic").await;
    sim.go_to("2027-01-23 00:00").await;
    sim.post("/v1/tasks", task("new", json!({"account": "acme"}))).await;
    let states = async || columns(&sim.get("/v1/tasks").await["items"], &["state"]).join(" ");
    assert_eq!(states().await, "suspended running");
    sim.go_to("2027-02-07 00:00").await;
    sim.post("/v1/accounts/acme/topups", json!({"id": "second", "amount": 100})).await;
    assert_eq!(states().await, "suspended suspended");
    assert_eq!(sim.post("/v1/accounts/acme/restore", Value::Null).await["stage"], "good");
    assert_eq!(states().await, "running running");
}
