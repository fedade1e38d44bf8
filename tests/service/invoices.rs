//! Invoices and credit notes.

use serde_json::{Value, json};

use crate::sim::{Sim, Site, at, columns, on_both_stores};

on_both_stores!(an_invoice_adds_up_never_changes_and_is_mended_by_credit_notes);

const ISSUE: &str = "/v1/accounts/acme/invoices";

fn january() -> Value {
    json!({"month": "2027-01"})
}

/// Three charges of 0.335, which round to 1.02 one by one and come to 1.005.
async fn month_of_acme(site: &Site, name: &str) -> Sim {
    let sim = site.boot("2027-01-30 10:00").await;
    let twin = "{ meter = 'task_time', measure = 'duration', unit = 'minute', price = '0.335' }";
    sim.plan("thirds", "0.335", &format!("charges.second = {twin}\ncharges.third = {twin}")).await;
    let issuer =
        json!({"name": "Relay Ltd", "address": ["1 Quay"], "tax_name": "VAT", "tax_percent": "19", "due_days": 14});
    sim.call("PUT", "/v1/issuer", issuer).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "thirds", "invoicing": {"name": name, "tax_id": "DE1"}}))
        .await;
    sim.import_minutes("acme", "2027-01-30", 1).await;
    sim
}

fn sums(invoice: &Value) -> String {
    columns(&json!([invoice]), &["number", "kind", "subtotal", "tax", "total"]).concat()
}

async fn an_invoice_adds_up_never_changes_and_is_mended_by_credit_notes(site: &Site) {
    let sim = month_of_acme(site, "Acme GmbH").await;
    assert!(sim.refusal("POST", ISSUE, january()).await.starts_with("409 account \"acme\" has not closed 2027-01-30"));
    sim.go_to("2027-02-02 10:00").await;
    let invoice = sim.post(ISSUE, january()).await;
    assert_eq!(sums(&invoice), "1 invoice 1.01 0.19 1.20");
    let mut amounts = columns(&invoice["lines"], &["amount"]);
    amounts.sort();
    assert_eq!(amounts, ["0.33", "0.34", "0.34"]);
    assert_eq!(
        columns(&json!([invoice]), &["seller/name", "buyer/name", "due_on"]),
        ["Relay Ltd Acme GmbH 2027-02-16"]
    );

    sim.call("PUT", "/v1/issuer", json!({"name": "Renamed", "tax_percent": "7"})).await;
    sim.import_minutes("acme", "2027-01-31", 100).await;
    sim.go_to("2027-02-03 10:00").await;
    assert_eq!([sim.post(ISSUE, january()).await, sim.get("/v1/invoices/1").await], [invoice.clone(), invoice]);

    let (path, balance) =
        ("/v1/invoices/1/credit-notes", async || sim.get("/v1/accounts/acme").await["balance"].clone());
    assert_eq!(balance().await, "-101.505");
    let again = json!({"month": "2027-01", "replaces": 1});
    assert!(sim.refusal("POST", ISSUE, again.clone()).await.starts_with("409 invoice 1 still stands"));
    for _ in 0..2 {
        let note = sim.post(path, json!({"id": "a", "amount": "0.50", "note": "Outage"})).await;
        assert_eq!(sums(&note), "2 credit_note -0.50 -0.10 -0.60");
    }
    let too_much = json!({"id": "b", "amount": "0.52", "note": "More"});
    assert_eq!(sim.refusal("POST", path, too_much).await, "422 amount: must be above 0 and at most 0.51");
    assert_eq!(
        sums(&sim.post(path, json!({"id": "b", "note": "Wrong rate"})).await),
        "3 credit_note -0.51 -0.09 -0.60"
    );
    assert_eq!(balance().await, "-100.495");
    assert_eq!(sums(&sim.post(ISSUE, again).await), "4 invoice 1.01 0.07 1.08");
    assert_eq!(balance().await, "-101.505");

    sim.go_to("2027-03-02 10:00").await;
    let february = sim.post(ISSUE, json!({"month": "2027-02"})).await;
    assert_eq!(sums(&february), "5 invoice 100.50 7.04 107.54");
    assert_eq!(february["lines"][0]["description"], "Correction of 2027-01: Minutes");
}

#[tokio::test]
async fn a_customers_text_stays_text_and_others_cannot_read_it() {
    let site = Site::sqlite();
    let sim = month_of_acme(&site, "<script>Acme</script>").await;
    sim.post("/v1/accounts/acme/credits", json!({"id": "a", "amount": "0.1", "reason": "=HYPERLINK(1)"})).await;
    sim.go_to("2027-02-02 10:00").await;
    sim.post(ISSUE, january()).await;
    let read = async |format| sim.send("GET", &format!("/v1/invoices/1?format={format}"), Value::Null).await.text();
    let (page, sheet) = (read("html").await, read("csv").await);
    assert!(page.contains("&lt;script&gt;Acme") && !page.contains("<script"), "{page}");
    assert!(sheet.contains(",'=HYPERLINK(1),") && sheet.trim_end().ends_with("total,,,,,,1.08"), "{sheet}");
    for (account, status, listed) in [("acme", 200, 1), ("default", 404, 0)] {
        let token = sim.token("viewer", Some(account)).await;
        assert_eq!(sim.send_as(&token, "GET", "/v1/invoices/1", Value::Null).await.status, status);
        let list = sim.send_as(&token, "GET", "/v1/invoices", Value::Null).await.json();
        assert_eq!(list["items"].as_array().unwrap().len(), listed);
    }
}

#[tokio::test]
async fn a_crash_leaves_no_gap_in_the_numbers() {
    let site = Site::sqlite();
    let sim = month_of_acme(&site, "Acme").await;
    sim.go_to("2027-02-02 10:00").await;
    site.sql("CREATE TRIGGER crash BEFORE INSERT ON audit BEGIN SELECT RAISE(ABORT, 'crashed'); END").await;
    assert_eq!(sim.send("POST", ISSUE, january()).await.status, 503);
    site.sql("DROP TRIGGER crash").await;
    assert_eq!(sim.post(ISSUE, january()).await["number"], 1);
}

#[tokio::test]
async fn nodes_that_issue_at_once_share_one_sequence() {
    let site = Site::postgres();
    let first = site.boot("2027-01-31 10:00").await;
    let accounts = Vec::from_iter((0..6).map(|number| format!("account-{number}")));
    for id in &accounts {
        first.post("/v1/accounts", json!({"id": id})).await;
    }
    first.go_to("2027-02-02 10:00").await;
    let config = relaymeter::config::Config { node_id: Some("second".into()), ..Default::default() };
    let second = site.boot_with(at("2027-02-02 10:00"), config).await;
    let issue_all = async |sim: &Sim| {
        let mut numbers = Vec::new();
        for id in &accounts {
            numbers.push(sim.post(&format!("/v1/accounts/{id}/invoices"), january()).await["number"].clone());
        }
        numbers
    };
    let (ours, theirs) = tokio::join!(issue_all(&first), issue_all(&second));
    assert_eq!([json!(ours), json!(theirs)], [json!([1, 2, 3, 4, 5, 6]), json!([1, 2, 3, 4, 5, 6])]);
}
