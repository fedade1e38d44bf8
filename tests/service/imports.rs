//! Usage files as people save them, and large ones.

use std::io::Write;

use serde_json::{Value, json};

use crate::sim::{Sim, Site, columns, on_both_stores};
use crate::support::{Reply, TOKEN};

on_both_stores!(a_large_import_counts_whole_or_not_at_all);

async fn upload(sim: &Sim, options: &str, content_type: &str, body: &[u8]) -> Reply {
    let headers = [("authorization", &format!("Bearer {TOKEN}")[..]), ("content-type", content_type)];
    sim.send_with("POST", &format!("/v1/usage?account=default&timezone=UTC{options}"), &headers, body.to_vec()).await
}

async fn used(sim: &Sim, query: &str, fields: &[&str]) -> Vec<String> {
    columns(&sim.get(&format!("/v1/accounts/default/usage?from=2027-01-06&{query}")).await["items"], fields)
}

async fn a_large_import_counts_whole_or_not_at_all(site: &Site) {
    let sim = site.boot("2027-01-07 10:00").await;
    let row = |id: u32, quantity: u32| format!("{id},default,,snapshots,2027-01-06 09:00,,{quantity}\n");
    let rows = |quantity_of_last| (1..3000).map(|id| row(id, 1)).chain([row(0, quantity_of_last)]).collect::<String>();
    sim.import(&row(0, 1)).await;
    let clashing = format!("id,account,task,meter,start,end,quantity\n{}", rows(2));
    assert_eq!(upload(&sim, "", "text/csv", clashing.as_bytes()).await.status, 409);
    assert_eq!(used(&sim, "step=day", &["quantity"]).await, ["1"]);
    assert_eq!(columns(&json!([sim.import(&rows(1)).await]), &["added", "repeated"]), ["2999 1"]);
    assert_eq!(used(&sim, "step=day", &["quantity"]).await, ["3000"]);
}

#[tokio::test]
async fn the_encoding_is_the_declared_one_or_else_is_guessed_and_named() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-07 10:00").await;
    let sheet =
        encoding_rs::GBK.encode("id,task,meter,start,quantity\n1,晚间新闻直播节目,snapshots,2027-01-06 09:00,1").0;
    for (options, content_type, is_guess) in
        [("", "text/csv", true), ("&encoding=gbk", "text/csv", false), ("", "text/csv; charset=\"GBK\"", false)]
    {
        let reply = upload(&sim, options, content_type, &sheet).await.json();
        assert_eq!((&reply["encoding"], reply["warnings"] != Value::Null), (&json!("GBK"), is_guess), "{reply}");
    }
    assert_eq!(used(&sim, "step=day&group_by=task", &["group"]).await, ["晚间新闻直播节目"]);
    assert!(upload(&sim, "&encoding=klingon", "text/csv", &sheet).await.text().contains("must be an encoding such as"));
}

/// Numbers are cells of their own kind, as a spreadsheet keeps them.
fn workbook(rows: &[&str]) -> Vec<u8> {
    let cell = |text: &str| match text.parse::<f64>() {
        Ok(_) => format!("<c><v>{text}</v></c>"),
        Err(_) => format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#),
    };
    let rows: String =
        rows.iter().map(|row| format!("<row>{}</row>", row.split(',').map(cell).collect::<String>())).collect();
    let kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |what: &str, to: &str| {
        format!(r#"<Relationships><Relationship Id="r" Type="{kind}/{what}" Target="{to}"/></Relationships>"#)
    };
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, text) in [
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml")),
        ("xl/_rels/workbook.xml.rels", link("worksheet", "worksheets/sheet1.xml")),
        (
            "xl/workbook.xml",
            format!(r#"<workbook xmlns:r="{kind}"><sheets><sheet name="Usage" r:id="r"/></sheets></workbook>"#),
        ),
        ("xl/worksheets/sheet1.xml", format!("<worksheet><sheetData>{rows}</sheetData></worksheet>")),
    ] {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[tokio::test]
async fn a_workbook_reads_with_its_title_units_date_serials_and_total() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-07 10:00").await;
    let rows = [
        "Traffic in January",
        "id,meter,party,start,quantity",
        ",,,date,GB",
        "1,relay_bytes,third,46393.375,1.5",
        "2,relay_bytes,third,46393.5,2",
        "Total,,,,3.5",
    ];
    let reply = upload(&sim, "", "application/octet-stream", &workbook(&rows)).await.json();
    assert_eq!(reply["added"], 2, "{reply}");
    assert_eq!(
        used(&sim, "step=hour", &["start", "quantity"]).await,
        ["2027-01-06T09:00:00Z 1500000000", "2027-01-06T12:00:00Z 2000000000"]
    );
    let refusal = upload(&sim, "", "application/octet-stream", &workbook(&rows)[..200]).await.text();
    assert!(refusal.contains("no readable .xlsx workbook"), "{refusal}");
}
