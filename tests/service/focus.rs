//! The FOCUS export.

use serde_json::{Value, json};

use crate::sim::Site;

#[tokio::test]
async fn the_last_columns_give_the_meter_the_dimensions_and_the_tags() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "huawei-live-peak", "timezone": "UTC"})).await;
    sim.import("a,acme,a,cdn_bytes,2027-01-06 08:00,2027-01-06 08:10,750000000,singapore,down,standard,news").await;
    sim.post("/v1/accounts/acme/credits", json!({"id": "sorry", "amount": "0.5", "reason": "An outage"})).await;
    let file = sim.send("GET", "/v1/exports/2027-01-06?format=focus", Value::Null).await.body;
    let rows = csv::ReaderBuilder::new().has_headers(false).from_reader(&file[..]).into_records();
    let ends: Vec<Vec<String>> = rows.map(|row| row.unwrap().iter().skip(36).map(str::to_owned).collect()).collect();
    let [names, usage, credit] = &ends[..] else { panic!("{ends:?}") };
    assert_eq!(names, &["x_CorrectsDay", "SkuMeter", "SkuPriceDetails", "Tags"]);
    let object = |text: &str| serde_json::from_str::<Value>(text).unwrap();
    assert_eq!((usage[1].as_str(), &object(&usage[2])["x_Region"]), ("cdn_bytes", &json!("singapore")));
    assert_eq!(object(&usage[3])["relaymeter/plan"], sim.bill("acme", "2027-01-06").await["plan_version"]);
    assert_eq!(credit[1..3], ["", ""]);
}
