//! Files and bodies that are damaged, or far larger once read than they look.

use serde_json::json;

use crate::sim::{Sim, Site};
use crate::support::TOKEN;

async fn check(sim: &Sim, request: &str, body: impl Into<Vec<u8>>, status: u16, words: &str) {
    let (method, path) = request.split_once(' ').unwrap();
    let reply = sim.send_with(method, path, &[("authorization", &format!("Bearer {TOKEN}"))], body.into()).await;
    assert!(reply.status == status && reply.text().contains(words), "{}: {:.300}", reply.status, reply.text());
}

#[tokio::test]
async fn a_usage_file_is_refused_where_it_goes_wrong_without_the_rest_being_read() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    let import = "POST /v1/usage?account=default";
    // Each file ends in a fault that a reader of the whole file would name instead.
    let wide = format!("id,meter,start{}\n{}1,a,b,unnamed", ",".repeat(2000), "1,a,b\n".repeat(1000));
    check(&sim, import, wide, 422, "row 21, column meter").await;
    check(&sim, import, format!("{}{{", "{}\n".repeat(1000)), 422, "row 20, column meter").await;

    let rows = |count: u32, more: &str| -> String {
        (0..count).map(|id| format!("{id},snapshots,2027-01-06T09:00:00Z,1{more}\n")).collect()
    };
    let long = format!("id,meter,start,quantity\n{},,,,unnamed", rows(50_001, ""));
    check(&sim, import, long, 422, "at most 50000 records; split it before row 50002").await;
    let labels: String = (0..48).map(|number| format!(",label.{number:x>90}")).collect();
    let labelled = format!("id,meter,start,quantity{labels}\n{}", rows(15_000, &",a".repeat(48)));
    check(&sim, import, labelled, 422, "at most 128 MiB of dimensions and labels").await;

    let open_quote = format!("id,meter,start\n\"{}", "1,a,b\n".repeat(200_000));
    check(&sim, import, open_quote, 422, "row 2 is over 1 MiB").await;
    check(&sim, import, json!([{"id": vec![0; 200_000]}]).to_string(), 422, "row 1: is over 256 KiB").await;
}

#[tokio::test]
async fn a_stray_byte_is_named_and_garbles_nothing() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    let damaged = |text: &str| text.bytes().map(|byte| if byte == b'#' { 0xff } else { byte }).collect::<Vec<_>>();
    let account = r#"{"id": "a", "name": "Zürich #"}"#;
    check(&sim, "POST /v1/accounts", damaged(account), 400, "0xFF at offset 29 (line 1, column 29)").await;
    check(&sim, "POST /v1/usage", damaged("[\n{\"id\": \"#\"}]"), 422, "0xFF at offset 10 (line 2, column 9)").await;
    check(&sim, "POST /v1/usage", damaged("id,meter,start\nü#,,"), 422, "0xFF at offset 17 (line 2, column 2)").await;
    check(&sim, "POST /v1/accounts", format!("\u{feff}{account}"), 201, "Zürich #").await;
}
