use chrono::Datelike;
use proptest::prelude::*;
use rust_decimal::Decimal;

use super::*;
use crate::billing::package::Package;
use crate::billing::plan::Catalog;
use crate::billing::total_of;
use crate::metering::{Count, Meter, Series};
use crate::time::MINUTE_MS;

const MINUTES: &str = "meter = 'task_time', measure = 'duration', unit = 'minute'";

fn day(number: u32) -> NaiveDate {
    NaiveDate::from_ymd_opt(2031, 4, number).unwrap()
}

/// April, with each plan in force from its day.
fn month(plans: &[(u32, String)]) -> Vec<BillingDay> {
    let files = plans.iter().map(|(from, text)| (format!("p{from}"), format!("currency = 'EUR'\n{text}")));
    let catalog = Catalog::with(files).unwrap();
    let days = calendar::days(day(1), day(30)).map(|date| {
        let (from, _) = plans.iter().rfind(|(from, _)| *from <= date.day()).unwrap();
        let plan = catalog.get(&format!("p{from}")).unwrap();
        BillingDay::new(date, &Calendar::new(Term::new(day(1), plan, None)), plan)
    });
    days.collect()
}

/// Each is a day, a task and its minutes. Each minute also records, sends a gigabyte, and stores a gigabyte for an hour.
fn usage(runs: &[(u32, u32, i64)]) -> Usage {
    let mut usage = Usage::default();
    for (number, task, minutes) in runs {
        let start = calendar::midnight(day(*number), Tz::UTC);
        for series in [Series::of(Meter::TaskTime, []), Series::of(Meter::RecordingTime, [("format", "mp4")])] {
            usage.add_time(series, &task.to_string(), Span::new(start, start + minutes * MINUTE_MS));
        }
        for series in [Series::of(Meter::RelayBytes, [("party", "third")]), Series::of(Meter::StorageByteHours, [])] {
            *usage.counters.entry(series).or_default().entry(start).or_default() +=
                Count::whole(minutes * 1_000_000_000);
        }
    }
    usage
}

fn minutes_package(quantity: i64) -> Allowances {
    let (id, charge, unit) = ("p".to_owned(), "c".to_owned(), "minute".to_owned());
    let (first_day, last_day, quantity) = (day(1), day(30), quantity.into());
    let package = Package { id, charge, region: None, quantity, unit, first_day, last_day, hours: None, renews: None };
    Allowances::new(&[package], |_| Decimal::ZERO)
}

fn total(rated: &RatedMonth) -> Decimal {
    total_of(rated.daily.values().flatten().chain(&rated.monthly))
}

fn charge(keys: &str) -> String {
    format!("charges.c = {{ {keys} }}")
}

#[track_caller]
fn check(plans: &[(u32, String)], runs: &[(u32, u32, i64)], expected: &str) {
    let rated = rate_month(&month(plans), &usage(runs), Allowances::default());
    assert_eq!(total(&rated), expected.parse().unwrap(), "{rated:#?}");
}

#[test]
fn a_new_price_restarts_no_peak_tier_or_allowance() {
    let changing = |keys: &str, old: &str, new: &str| {
        [(1, charge(&format!("{keys}, {old}"))), (16, charge(&format!("{keys}, {new}")))]
    };
    let runs = [(5, 1, 100), (20, 1, 100)];
    let recording = "meter = 'recording_time', unit = 'stream'";
    let (old, new) = ("price = '5.29'", "price = '4.50'");
    check(&changing(&format!("{recording}, measure = 'concurrency_increase'"), old, new), &runs, "5.29");
    check(&changing(&format!("{recording}, measure = 'concurrency', cycle = 'month'"), old, new), &runs, "4.895");
    let tiers = |first, second| format!("tiers = [{{ up_to = 100, price = '{first}' }}, {{ price = '{second}' }}]");
    let counting = format!("{MINUTES}, accumulate = 'month'");
    check(&changing(&counting, &tiers("0.1", "0.02"), &tiers("0.09", "0.01")), &runs, "11");
    check(&changing(&counting, &tiers("0", "1"), &tiers("0", "0.5")), &runs, "50");
    check(&changing(&format!("{MINUTES}, cycle = 'month'"), &tiers("0", "1"), &tiers("0", "0.5")), &runs, "75");
    let in_hours = "meter = 'task_time', measure = 'duration', accumulate = 'month', unit = 'hour', \
                    tiers = [{ up_to = 2, price = '0' }, { price = '6' }]";
    check(
        &[(1, charge(&format!("{counting}, {}", tiers("0", "1")))), (16, charge(in_hours))],
        &[(5, 1, 90), (20, 1, 90)],
        "6",
    );
}

#[test]
fn the_first_rules_still_give_what_they_gave() {
    let rule = |price| {
        charge(&format!(
            "meter = 'recording_time', unit = 'stream', measure = 'concurrency_increase', price = '{price}'"
        ))
    };
    let (days, used) = (month(&[(1, rule("5.29")), (16, rule("4.5"))]), usage(&[(5, 1, 100), (20, 1, 100)]));
    assert_eq!(total(&rate_month_by_first_rules(&days, &used, Allowances::default())).to_string(), "9.79");
}

#[test]
fn a_monthly_price_that_comes_late_stands_for_the_days_that_had_none() {
    let keys = format!("{MINUTES}, cycle = 'month'");
    check(&[(1, charge(&keys)), (20, charge(&format!("{keys}, price = '2'")))], &[(5, 1, 10)], "20");
}

#[test]
fn a_price_that_comes_late_for_one_group_stands_for_its_earlier_days() {
    let peak =
        "meter = 'recording_time', measure = 'concurrency', unit = 'stream', cycle = 'month', group_by = ['format']";
    let priced =
        |format: &str| charge(&format!("{peak}, prices = [{{ where = {{ format = '{format}' }}, price = '20' }}]"));
    check(&[(1, priced("hls")), (16, priced("mp4"))], &[(20, 1, 10)], "20");
}

#[test]
fn days_before_an_accounts_first_have_no_say_in_a_monthly_price() {
    let peak = |price| {
        charge(&format!(
            "meter = 'task_time', measure = 'concurrency', unit = 'stream', cycle = 'month', price = '{price}'"
        ))
    };
    let days = month(&[(1, peak(3000)), (21, peak(30)), (26, peak(10))]);
    let rated = rate_month_within(&days, &usage(&[(22, 1, 10)]), Allowances::default(), &(day(21)..=day(30)));
    assert_eq!(total(&rated), 20.into());
}

#[test]
fn a_dated_discount_is_taken_from_the_price_of_its_own_days() {
    let fee = |price| {
        format!(
            "fees.base = {{ price = '{price}', per = 'month' }}\ndiscounts.a = {{ percent = 100, until = 2031-04-15 }}"
        )
    };
    check(&[(1, fee(300)), (16, fee(30))], &[], "15");
}

#[test]
fn what_is_free_anyway_takes_nothing_from_a_package() {
    for (price, billed, prepaid) in [
        ("tiers = [{ up_to = 100, price = '0' }, { price = '1' }]", 10, 50),
        ("tiering = 'volume', tiers = [{ up_to = 200, price = '0' }, { price = '1' }]", 0, 0),
        ("price = '0'", 0, 0),
    ] {
        let days = month(&[(1, charge(&format!("{MINUTES}, {price}")))]);
        let rated = rate_month(&days, &usage(&[(1, 1, 60), (2, 1, 80), (2, 2, 80)]), minutes_package(50));
        let from_package = rated.daily.values().flatten().filter(|line| line.dimensions.contains_key("package"));
        let used: Decimal = from_package.map(|line| line.quantity).sum();
        assert_eq!((total(&rated), used), (billed.into(), prepaid.into()), "{price}");
    }
}

#[test]
fn fees_discounts_and_the_minimum_follow_their_days() {
    let (minutes, runs) = (charge(&format!("{MINUTES}, price = '1'")), [(5, 1, 10), (20, 1, 20)]);
    let fees = "fees.base = { price = '30', per = 'month' }\nfees.support = { price = '0.5', per = 'day' }";
    let with = |more: &str| [(1, format!("{minutes}\n{more}"))];
    check(&with(fees), &runs, "75");
    check(&[(1, minutes.clone()), (21, format!("{minutes}\n{fees}"))], &runs, "45");
    check(&with("discounts.a = { percent = 10 }\ndiscounts.b = { percent = 50 }"), &runs, "13.5");
    check(&with("discounts.a = { percent = 10, from = 2031-04-05, until = 2031-04-19 }"), &runs, "29");
    check(
        &with(&format!("{fees}\ndiscounts.a = {{ percent = 50, charges = ['base'], from = 2031-04-21 }}")),
        &runs,
        "70",
    );
    check(&with("monthly_minimum = '100'\ndiscounts.a = { percent = 10 }"), &runs, "100");
    check(&with("monthly_minimum = '29'"), &runs, "30");
    let days = month(&with(&format!("{fees}\nmonthly_minimum = '300'")));
    let rated = rate_month_within(&days, &usage(&runs), Allowances::default(), &(day(4)..=day(21)));
    assert_eq!((total(&rated), rated.monthly[0].amount), (180.into(), Some(18.into())));
}

#[test]
fn a_gigabyte_kept_for_the_whole_month_is_one_gigabyte_month() {
    let storage =
        charge("meter = 'storage_byte_hours', measure = 'sum', unit = 'GB-month', cycle = 'month', price = '2'");
    check(&[(1, storage)], &[(1, 1, 720)], "2");
}

const SHAPES: [&str; 8] = [
    "meter = 'task_time', measure = 'duration', unit = 'minute', accumulate = 'month'",
    "meter = 'task_time', measure = 'duration', unit = 'minute', cycle = 'month', amount_decimals = 2",
    "meter = 'task_time', measure = 'duration', unit = 'minute', cycle = 'hour', tiering = 'volume', accumulate = 'month'",
    "meter = 'recording_time', measure = 'concurrency', unit = 'stream', cycle = 'month'",
    "meter = 'recording_time', measure = 'concurrency_increase', unit = 'stream'",
    "meter = 'relay_bytes', measure = 'mean_daily_peak', unit = 'Mbit/s', cycle = 'month', amount_decimals = 0",
    "meter = 'relay_bytes', measure = 'percentile', percentile = 100, unit = 'Gbit/s', cycle = 'month', tiering = 'volume'",
    "meter = 'relay_bytes', measure = 'sum', unit = 'GB', cycle = 'month'",
];

proptest! {
    #![proptest_config(crate::testing::seeded(100))]

    #[test]
    fn lowering_a_price_on_any_day_never_raises_the_month(
        shape in prop::sample::select(&SHAPES[..]),
        limit in 1..200_u32,
        prices in [(0..1000_i64, 0..=100_i64), (0..1000_i64, 0..=100_i64), (0..1000_i64, 0..=100_i64)],
        (from, days) in (2..=30_u32, 1..30_u32),
        runs in prop::collection::vec((1..=30_u32, 0..3_u32, 1..200_i64), 1..12),
    ) {
        let plan = |is_lowered: bool| {
            let [first, second, fee] = prices.map(|(cents, kept)| Decimal::new(if is_lowered { cents * kept / 100 } else { cents }, 2));
            let tiers = format!("tiers = [{{ up_to = {limit}, price = '{first}' }}, {{ price = '{second}' }}]");
            format!("{}\nfees.base = {{ price = '{fee}', per = 'month' }}", charge(&format!("{shape}, {tiers}")))
        };
        let cost = |plans: &[(u32, String)]| total(&rate_month(&month(plans), &usage(&runs), Allowances::default()));
        let lowered = cost(&[(1, plan(false)), (from, plan(true)), (from + days, plan(false))]);
        prop_assert!(lowered <= cost(&[(1, plan(false))]));
    }
}
