//! What must hold of the books for any usage. The cases come from a fixed seed.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use relaymeter::billing::plan::Catalog;
use relaymeter::billing::rating::rate_all;
use relaymeter::billing::total_of;
use relaymeter::metering::import::{Defaults, read_usage};
use relaymeter::metering::{Meter, Series, Usage};
use relaymeter::node::books::Books;
use relaymeter::time::{HOUR_MS, MINUTE_MS, Span};
use rust_decimal::Decimal;
use serde_json::json;

use crate::sim::{Site, at, columns};
use crate::support::decimal;

const HEADER: &str = "id,account,task,meter,start,end,quantity,region,direction,service,party,format\n";
const PLANS: [&str; 4] = ["standard", "tencent-relay", "huawei-live-traffic", "huawei-live-peak"];
/// When batches are sent: before, while and after their days close.
const SENDING_TIMES: [&str; 4] = ["2027-01-31 12:00", "2027-02-01 12:00", "2027-02-02 12:00", "2027-02-03 12:00"];

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, max_shrink_iters: 20, ..Config::default() }
}

/// Rows around the end of January, each with the batches that it is sent in.
fn rows() -> impl Strategy<Value = Vec<(String, Vec<usize>)>> {
    let row = (
        0..5usize,
        0..3u8,
        0..96 * HOUR_MS,
        1..30 * HOUR_MS,
        0..8_000_000_000_000u64,
        prop::collection::vec(0..4usize, 1..3),
    );
    prop::collection::vec(row, 1..14).prop_map(|rows| {
        let written = rows.into_iter().enumerate().map(|(id, (kind, task, offset, length, bytes, batches))| {
            let (meter, rest) = [
                ("task_time", String::new()),
                ("recording_time", ",,,,,mp4".into()),
                ("relay_bytes", format!("{bytes},singapore,,,third")),
                ("cdn_bytes", format!("{bytes},europe,down,low_latency")),
                ("cdn_bytes", format!("{},europe,up,low_latency", bytes / 40)),
            ][kind]
                .clone();
            let start = at("2027-01-28 00:00") + offset;
            (format!("{id},acme,{task},{meter},{start},{},{rest}\n", start + length), batches)
        });
        written.collect()
    })
}

fn rated_at_once<'a>(plan: &str, rows: impl Iterator<Item = &'a str>) -> Vec<relaymeter::billing::Bill> {
    let (catalog, mut usage) = (Catalog::shipped(), Usage::default());
    read_usage((HEADER.to_owned() + &rows.collect::<String>()).as_bytes(), Defaults::default())
        .unwrap()
        .iter()
        .for_each(|(_, record)| usage.add(record));
    let plan = catalog.get(plan).unwrap();
    rate_all("acme", plan, plan.timezone, &usage)
}

async fn check_books(plan: &str, rows: &[(String, Vec<usize>)]) {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-29 12:00").await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": plan})).await;
    sim.post("/v1/accounts/acme/topups", json!({"id": "paid", "amount": "500"})).await;
    for (batch, time) in SENDING_TIMES.into_iter().enumerate() {
        sim.go_to(time).await;
        let sent = rows.iter().filter(|(_, batches)| batches.contains(&batch)).map(|(row, _)| row.as_str());
        sim.post("/v1/usage", json!(HEADER.to_owned() + &sent.collect::<String>())).await;
    }
    sim.go_to("2027-02-28 12:00").await;
    let mut books = Books::open(&sim.node.store, &sim.node.plans, "acme").await.unwrap();
    let posted = books.bills("2027-01-01".parse().unwrap(), "2027-02-28".parse().unwrap()).await.unwrap();
    for right in rated_at_once(plan, rows.iter().map(|(row, _)| row.as_str())) {
        let for_that_day = posted
            .iter()
            .flat_map(|bill| bill.lines.iter().filter(|line| line.corrects_day.unwrap_or(bill.day) == right.day));
        assert_eq!(total_of(for_that_day), right.total, "{}", right.day);
    }
    for month in ["2027-01-01", "2027-02-01"] {
        assert_eq!(books.differences(month.parse().unwrap()).await.unwrap(), []);
    }
    let closed: Decimal = posted.iter().filter(|bill| bill.day < books.account.open_day).map(|bill| bill.total).sum();
    assert_eq!(decimal(&sim.get("/v1/accounts/acme").await["balance"]), Decimal::from(500) - closed);
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn however_usage_is_batched_bills_and_corrections_equal_the_month_rated_at_once(plan in prop::sample::select(&PLANS[..]), rows in rows()) {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(check_books(plan, &rows));
    }

    #[test]
    fn the_order_and_repetition_of_records_change_no_bill(plan in prop::sample::select(&PLANS[..]), rows in rows()) {
        let mut mixed: Vec<_> = rows.iter().flat_map(|(row, batches)| batches.iter().map(move |batch| (batch, row.as_str()))).rev().collect();
        mixed.sort_by_key(|(batch, _)| **batch);
        prop_assert_eq!(rated_at_once(plan, mixed.into_iter().map(|(_, row)| row)), rated_at_once(plan, rows.iter().map(|(row, _)| row.as_str())));
    }

    #[test]
    fn days_of_23_and_25_hours_lose_and_double_nothing(before in 1..3000i64, after in 1..3000i64) {
        let changes = [("Europe/Berlin", "2027-03-28 01:00"), ("Europe/Berlin", "2027-10-31 01:00"), ("America/Santiago", "2027-09-05 04:00"), ("Australia/Lord_Howe", "2027-04-03 15:00")];
        for (zone, change) in changes {
            let mut usage = Usage::default();
            usage.add_time(Series::of(Meter::TaskTime, []), "show", Span::new(at(change) - before * MINUTE_MS, at(change) + after * MINUTE_MS));
            let bills = rate_all("acme", Catalog::shipped().get("standard").unwrap(), zone.parse().unwrap(), &usage);
            prop_assert!(bills.windows(2).all(|pair| pair[0].end == pair[1].start));
            prop_assert_eq!(bills.iter().map(|bill| bill.lines[0].quantity).sum::<Decimal>(), Decimal::from(before + after));
        }
    }
}

/// Cuts the close off after each of its awaits in turn, until one close gets through.
async fn a_crash_during_a_close_bills_the_day_exactly_once(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.import("a,default,show,task_time,2027-01-06 08:00,2027-01-06 09:00\nb,default,show,task_time,2026-12-01 08:00,2026-12-01 09:00").await;
    sim.post("/v1/accounts/default/credits", json!({"id": "c", "amount": "0.001", "reason": "goodwill"})).await;
    sim.clock.advance_to(at("2027-01-07 00:20"));
    let mut crashes = 0;
    loop {
        let books = sim.node.books();
        let (mut close, mut polls) = (Box::pin(books.keep()), 0);
        let cut_short = std::future::poll_fn(|context| {
            polls += 1;
            // With little of tokio's budget left, the close must pause even if the store answers at once.
            (0..120).for_each(|_| _ = std::pin::pin!(tokio::task::coop::consume_budget()).poll(context));
            if polls > crashes { std::task::Poll::Ready(None) } else { close.as_mut().poll(context).map(Some) }
        });
        match tokio::time::timeout(Duration::from_secs(60), cut_short).await.unwrap() {
            Some(outcome) => break outcome.unwrap(),
            None => crashes += 1 + crashes / 30,
        }
    }
    assert!(crashes > 5);
    assert_eq!(columns(&sim.get("/v1/events?type=bill.closed").await["items"], &["data/total"]), ["0.035"]);
    assert_eq!(
        (&sim.get("/v1/accounts/default").await["balance"], &sim.bill("default", "2027-01-07").await["total"]),
        (&json!("-0.035"), &json!("0"))
    );
    assert!(site.dir.path().join("exports/default/2027-01-06.focus.csv").exists());
}
crate::sim::on_both_stores!(a_crash_during_a_close_bills_the_day_exactly_once);
