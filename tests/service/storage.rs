//! Metering stored files and their downloads, and the storage quota.

use serde_json::{Value, json};

use crate::sim::{Sim, Site, at, columns, on_both_stores, task};

on_both_stores!(files_are_billed_for_the_hours_that_they_are_kept_and_the_bytes_that_are_fetched);

const PRICES: &str = "
    charges.storage = { meter = 'storage_byte_hours', measure = 'sum', unit = 'byte-hour', unit_size = 1, price = '0.01' }
    charges.downloads = { meter = 'download_bytes', measure = 'sum', unit = 'byte', price = '1' }";

/// A task of the account has recorded 1,000 bytes by 10:00.
async fn recorded(site: &Site, account: Value) -> Sim {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.plan("files", "0", PRICES).await;
    sim.post("/v1/accounts", account).await;
    sim.post("/v1/tasks", task("show", json!({"account": "acme", "recording": {}}))).await;
    let file = site.dir.path().join("files/recordings/show/1.mp4");
    std::fs::create_dir_all(file.parent().unwrap()).unwrap();
    std::fs::write(&file, [0; 1000]).unwrap();
    std::fs::File::open(file).unwrap().set_modified(at("2027-01-06 10:00").utc().into()).unwrap();
    sim
}

async fn meter_at(sim: &Sim, time: &str) {
    sim.go_to(time).await;
    sim.node.stored_files().meter_storage().await.unwrap();
    sim.node.stored_files().meter_downloads().await.unwrap();
    sim.round().await;
}

async fn files_are_billed_for_the_hours_that_they_are_kept_and_the_bytes_that_are_fetched(site: &Site) {
    let sim = recorded(site, json!({"id": "acme", "plan": "files"})).await;
    for time in ["10:00", "11:00", "11:30", "12:00"] {
        meter_at(&sim, &format!("2027-01-06 {time}")).await;
    }
    let (path, bearer) = ("/v1/tasks/show/recordings/1.mp4", format!("Bearer {}", crate::support::TOKEN));
    sim.send_with("GET", path, &[("authorization", &bearer), ("range", "bytes=0-29")], Vec::new()).await;
    sim.send("GET", path, Value::Null).await;
    sim.call("DELETE", path, Value::Null).await;
    meter_at(&sim, "2027-01-06 13:00").await;
    sim.go_to("2027-01-07 10:00").await;
    let lines = columns(&sim.bill("acme", "2027-01-06").await["lines"], &["charge", "quantity"]);
    assert!(["downloads 1030", "storage 2000"].iter().all(|line| lines.iter().any(|own| own == line)), "{lines:?}");
}

#[tokio::test]
async fn an_upload_is_billed_for_its_hours_and_a_file_copied_in_by_hand_is_not() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.plan("files", "0", PRICES).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "files"})).await;
    let (folder, now) = (site.dir.path().join("media/accounts/acme"), sim.now());
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join("copied.mp4"), [0; 50]).unwrap();
    std::fs::write(folder.join("a.mp4"), [0; 1000]).unwrap();
    std::fs::File::open(folder.join("a.mp4")).unwrap().set_modified(now.utc().into()).unwrap();
    // As an upload leaves it, which needs real media.
    site.sql(&format!("INSERT INTO media_files VALUES ('acme', 'a.mp4', 1000, {0}, 0, {0}, 'null', NULL)", now.ms()))
        .await;
    for time in ["10:00", "11:00", "12:00"] {
        meter_at(&sim, &format!("2027-01-06 {time}")).await;
    }
    let lines = columns(&sim.bill("acme", "2027-01-06").await["lines"], &["charge", "quantity"]);
    assert_eq!(lines, ["storage 2000"]);
}

#[tokio::test]
async fn a_plan_that_does_not_name_these_meters_bills_as_it_did() {
    let site = Site::sqlite();
    let sim = recorded(&site, json!({"id": "acme"})).await;
    meter_at(&sim, "2027-01-06 10:00").await;
    sim.send("GET", "/v1/tasks/show/recordings/1.mp4", Value::Null).await;
    meter_at(&sim, "2027-01-06 11:00").await;
    let bill = sim.bill("acme", "2027-01-06").await;
    assert_eq!((columns(&bill["lines"], &["charge"]), &bill["complete"]), (vec!["task_duration".into()], &json!(true)));
}

#[tokio::test]
async fn a_full_quota_stops_recording_and_keeps_the_stream_on_air() {
    let site = Site::sqlite();
    let sim = recorded(&site, json!({"id": "acme", "quota": {"storage_bytes": 1000}})).await;
    let is_warned = async || {
        sim.report_live("show", &["out"]).await;
        sim.get("/v1/tasks/show").await["warnings"].to_string().contains("storage quota")
    };
    meter_at(&sim, "2027-01-06 10:01").await;
    assert_eq!((sim.state("show").await.as_str(), is_warned().await), ("running", true));
    assert_eq!(sim.get("/v1/accounts/acme").await["stored_bytes"], 1000);
    let refusal = sim.refusal("POST", "/v1/tasks", task("new", json!({"account": "acme", "snapshots": {}}))).await;
    assert_eq!(refusal, "403 the account's storage quota is used up; delete recordings first");
    sim.call("DELETE", "/v1/tasks/show/recordings/1.mp4", Value::Null).await;
    meter_at(&sim, "2027-01-06 10:02").await;
    assert!(!is_warned().await);
}
