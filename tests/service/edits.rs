//! Edits change only what they name, and never overwrite one that the client has not seen.

use serde_json::{Value, json};

use crate::sim::{Site, columns, on_both_stores, task};
use crate::support::TOKEN;

on_both_stores!(a_stale_edit_of_an_account_or_a_schedule_is_refused);

async fn a_stale_edit_of_an_account_or_a_schedule_is_refused(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let template = task("template", json!({"id": null}));
    sim.post(
        "/v1/schedules",
        json!({"id": "daily", "cron": "0 9 * * *", "timezone": "UTC", "duration_minutes": 5, "task": template}),
    )
    .await;
    for (path, patch, time) in [
        ("/v1/accounts/default", json!({"name": "Ours"}), "2027-01-07 09:01"),
        ("/v1/schedules/daily", json!({"task": {"targets": [{"name": "out", "key": "new"}]}}), "2027-01-08 09:01"),
    ] {
        let read = sim.send("GET", path, Value::Null).await;
        let headers =
            [("authorization", &format!("Bearer {TOKEN}")[..]), ("if-match", read.headers["etag"].to_str().unwrap())];
        // Runs, bills and payments are no edits.
        sim.go_to(time).await;
        sim.post("/v1/accounts/default/topups", json!({"id": &time[..10], "amount": "1"})).await;
        for status in [200, 412] {
            assert_eq!(sim.send_with("PATCH", path, &headers, patch.to_string().into()).await.status, status, "{path}");
        }
        sim.call("PATCH", path, sim.get(path).await).await;
    }
}

#[tokio::test]
async fn a_booked_change_of_plan_stays_until_it_is_replaced() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    let booked_after = async |patch: Value| {
        let account = sim.call("PATCH", "/v1/accounts/default", patch).await;
        columns(&account["terms"], &["effective_day", "plan"]).split_off(1)
    };
    let booking = |day: &str| json!({"plan": "alibaba-relay", "effective_day": day, "replace_booked": true});
    assert_eq!(booked_after(booking("2027-02-01")).await, ["2027-02-01 alibaba-relay"]);
    assert_eq!(booked_after(json!({"name": "Renamed"})).await, ["2027-02-01 alibaba-relay"]);
    assert_eq!(booked_after(booking("2027-03-01")).await, ["2027-03-01 alibaba-relay"]);
    assert_eq!(sim.send("PATCH", "/v1/accounts/default", booking("2020-01-01")).await.status, 422);
    assert_eq!(booked_after(json!({})).await, ["2027-03-01 alibaba-relay"]);
    assert_eq!(booked_after(json!({"replace_booked": true})).await, [""; 0]);
}
