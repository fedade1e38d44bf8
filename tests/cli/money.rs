//! `plan`, `import` and `invoice`.

use crate::support::Service;
use crate::{fails, json_of, ok};

const PLAN: &str = "currency = 'EUR'
charges.minutes = { meter = 'task_time', measure = 'duration', unit = 'minute', price =\u{a0}'1' }";

fn service_with_a_plan() -> Service {
    let service = Service::start();
    let usage = "id,task,meter,start,end\n1,Передача новостей,task_time,2020-01-06 10:00,2020-01-06 10:10\n";
    std::fs::write(service.path("usage.csv"), encoding_rs::WINDOWS_1251.encode(usage).0).unwrap();
    std::fs::write(service.path("studio.toml"), PLAN).unwrap();
    ok(&service, "plan put studio.toml");
    ok(&service, "account create acme --plan studio");
    service
}

#[test]
fn an_uploaded_plan_rates_a_file_in_a_named_encoding() {
    let service = service_with_a_plan();
    let options = "usage.csv --encoding windows-1251 --timezone UTC";
    let rated = ok(&service, &format!("rate --plan studio {options}"));
    assert!(rated.contains("Передача новостей") && rated.contains("total 10 EUR"), "{rated}");
    assert_eq!(
        json_of(&service, "estimate --start 2099-01-06T10:00Z --duration 5m --bitrate 1 --plan studio")["items"][0]["total"],
        "5"
    );
    assert_eq!(ok(&service, &format!("import {options} --account acme")), "Added 1; 0 had been sent before.\n");
    assert_eq!(json_of(&service, "account show acme")["available"], "-10");
    fails(&service, "rate --plan studio usage.csv --encoding utf-8", 2, "is not UTF-8");
}

#[test]
fn an_open_month_gets_no_invoice_and_a_suspended_account_no_task() {
    let service = service_with_a_plan();
    let month = chrono::Utc::now().format("%Y-%m");
    fails(&service, &format!("invoice issue {month} --account acme"), 4, "has not closed");
    fails(&service, "invoice show 1", 3, "invoice 1");
    ok(&service, "account suspend acme --note Unpaid");
    let create = "task create --account acme --source rtmp://a.example/live/in --target rtmp://b.example/live/key";
    fails(&service, create, 5, "has been suspended");
}
