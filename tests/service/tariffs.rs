//! The vendors' published worked examples, and the rules of `standard`.

use relaymeter::billing::Bill;
use relaymeter::billing::plan::Catalog;
use relaymeter::billing::rating::rate_all;
use relaymeter::metering::{Usage, UsageRecord};
use relaymeter::time::{DAY_MS, SECOND_MS};

use crate::sim::at;

const GIB: u64 = 1 << 30;
const TIB: u64 = 1 << 40;
/// The bytes of an hour at 1 Mbit/s.
const MBIT_HOUR: u64 = 450_000_000;

/// `what` is a task, a meter and dimensions. It starts on a day of 2027 (1 is 1 January) at 02:00 UTC.
fn used(what: &str, day: i64, seconds: i64, quantity: Option<u64>) -> UsageRecord {
    let mut words = what.split(' ');
    let (task, meter) = (words.next().unwrap().into(), words.next().unwrap().parse().unwrap());
    let dimensions =
        words.map(|pair| pair.split_once('=').unwrap()).map(|(name, value)| (name.into(), value.into())).collect();
    let start = at("2027-01-01 02:00") + (day - 1) * DAY_MS;
    let (id, account, end) = ("id".into(), "acme".into(), Some(start + seconds * SECOND_MS));
    UsageRecord { id, account, task, meter, start, end, quantity: quantity.map(Into::into), dimensions }
        .complete()
        .unwrap()
}

fn minutes(what: &str, minutes: i64) -> UsageRecord {
    used(what, 1, minutes * 60, None)
}

fn in_an_hour(what: &str, day: i64, quantity: u64) -> UsageRecord {
    used(what, day, 3600, Some(quantity))
}

fn rate(plan: &str, records: &[UsageRecord]) -> Vec<Bill> {
    let (catalog, mut usage) = (Catalog::shipped(), Usage::default());
    records.iter().for_each(|record| usage.add(record));
    let plan = catalog.get(plan).unwrap();
    rate_all("acme", plan, plan.timezone, &usage)
}

/// `totals` are those of the days that have lines, in order.
#[track_caller]
fn check(plan: &str, records: &[UsageRecord], totals: &str) {
    let bills = rate(plan, records);
    assert!(bills.iter().all(|bill| bill.complete));
    assert_eq!(bills.iter().map(|bill| bill.total.to_string()).collect::<Vec<_>>().join(" "), totals);
}

#[test]
fn relay_minutes_and_the_mean_of_daily_peaks() {
    check("alibaba-relay", &[minutes("a task_time", 120)], "0.036");
    check("alibaba-relay", &[minutes("a task_time", 63), minutes("a task_time", 30)], "0.0279");
    check("tencent-relay", &[minutes("a task_time", 100)], "0.2");
    check("tencent-relay", &[minutes("a task_time", 100), minutes("a local_time", 60)], "0.32");
    let peaks = (1..)
        .zip([10, 80, 70, 75, 60])
        .map(|(day, mbits)| in_an_hour("a relay_bytes party=third region=mainland-china", day, mbits * MBIT_HOUR));
    check("tencent-relay", &peaks.collect::<Vec<_>>(), "856.45");
    assert!(
        rate("alibaba-relay", &[used("a task_time", -500, 600, None)]).is_empty(),
        "usage before a plan's first day is free"
    );
}

#[test]
fn calls_and_mixing() {
    check("alibaba-rtc", &["a", "a", "b", "b", "c", "c"].map(|who| minutes(&format!("{who} call_time"), 35)), "0.0903");
    let (small, large) = ("call_time width=640 height=360", "call_time width=1280 height=720");
    let three_way = [("a", large), ("a", "call_time"), ("b", small), ("b", "call_time"), ("c", small), ("c", large)];
    check("alibaba-rtc", &three_way.map(|(who, what)| minutes(&format!("{who} {what}"), 10)), "0.12");
    let mixed = [
        ("a", small),
        ("a", small),
        ("b", large),
        ("b", small),
        ("c", large),
        ("c", small),
        ("m", "mix_time width=1280 height=720"),
    ];
    let mixed = mixed.map(|(who, what)| used(&format!("{who} {what}"), 1, 3700, None));
    check("alibaba-rtc", &[&mixed[..], &[minutes("a rtc_relay_time media=video", 20)]].concat(), "1.14134");
    check("alibaba-rtc", &[used("m mix_time width=480 height=640", 1, 3700, None)], "0.10602");
    check("alibaba-rtc", &[minutes("m mix_time", 35)], "0.02485");
}

fn transcode(codec: &str, preset: &str, (width, height): (u32, u32), length: i64) -> UsageRecord {
    minutes(&format!("t{width} transcode_time codec={codec} preset={preset} width={width} height={height}"), length)
}

#[test]
fn transcoding_by_class() {
    for (preset, total) in [("standard", "0.4545"), ("efficient", "1.49985")] {
        check(
            "tencent-streamlive",
            &[transcode("h264", preset, (1280, 720), 60), transcode("h264", preset, (640, 480), 30)],
            total,
        );
    }
    check("tencent-streamlive", &[transcode("h264", "standard", (1280, 480), 60)], "0.3636");
    check("tencent-streamlive", &[minutes("a audio_transcode_time", 300)], "0.609");
    let three = [
        transcode("h265", "efficient", (1720, 1080), 60),
        transcode("h264", "efficient", (1280, 960), 100),
        transcode("h264", "standard", (480, 480), 120),
    ];
    check("huawei-live-traffic", &three, "8.728");
    check("huawei-live-traffic", &[transcode("h265", "efficient", (2400, 800), 10)], "1.088");
    let channel = [("in", 1080), ("out", 1080), ("out", 720), ("out", 576), ("out", 480), ("out", 360)];
    check(
        "huawei-live-traffic",
        &channel
            .map(|(way, height)| minutes(&format!("c channel_time codec=h264 direction={way} height={height}"), 60)),
        "2.7993",
    );
}

fn delivered(direction: &str, day: i64, bytes: u64) -> UsageRecord {
    in_an_hour(&format!("a cdn_bytes region=singapore service=standard direction={direction}"), day, bytes)
}

#[test]
fn traffic_in_tiers() {
    check(
        "tencent-streamlive",
        &[in_an_hour("a relay_bytes party=third region=hong-kong", 1, 1_800_000_000_000)],
        "159.36",
    );
    let two_days = [
        delivered("down", 1, 6 * TIB),
        delivered("up", 1, TIB / 10),
        delivered("down", 2, 7 * TIB),
        delivered("up", 2, TIB),
    ];
    check("huawei-live-traffic", &two_days, "184.32 233.472");
    check("huawei-live-traffic", &[delivered("down", 1, 619 * GIB / 1024 + 115_343)], "0.018138");
    let fast = "a cdn_bytes region=asia-pacific-1 service=low_latency direction=down";
    check("huawei-live-traffic", &[in_an_hour(fast, 1, 6 * TIB), in_an_hour(fast, 2, 7 * TIB)], "1081.344 1163.264");
    check("huawei-live-peak", &[in_an_hour(fast, 1, 200 * MBIT_HOUR)], "206.8");
    check(
        "huawei-live-traffic",
        &[(1, 10), (2, 40), (3, 10)].map(|(day, size)| in_an_hour("a origin_bytes region=riyadh", day, size * TIB)),
        "1802.24 5570.56 1259.52",
    );
    let packaged = [("singapore", "in", 4500), ("riyadh", "in", 4500), ("singapore", "out", 270_000)];
    let packaged = packaged.map(|(region, way, mib)| {
        used(&format!("a package_bytes region={region} direction={way}"), 1, 7200, Some(mib << 20))
    });
    check("huawei-live-traffic", &packaged, "29.39413848");
}

#[test]
fn peaks_and_percentiles() {
    let peaks = [("down", 1, 200), ("up", 1, 2), ("down", 2, 300), ("up", 2, 10)];
    check("huawei-live-peak", &peaks.map(|(way, day, mbits)| delivered(way, day, mbits * MBIT_HOUR)), "16.4 25.42");
    // The 447th sample of January's 8,928, and the 433rd of April's 8,640.
    for (first_day, days, high_samples) in [(1, 31, 446), (91, 30, 432)] {
        let what = "a cdn_bytes region=singapore service=standard direction=down";
        let mut records: Vec<_> = (first_day..first_day + days).map(|day| used(what, day, 300, Some(1))).collect();
        records.extend([(high_samples, 900), (1, 500)].into_iter().zip([0, 5]).map(|((samples, mbits), day)| {
            let record = used(what, first_day + day, samples * 300, Some(samples as u64 * mbits * MBIT_HOUR / 12));
            UsageRecord { start: record.start + 600_000, end: record.end.map(|end| end + 600_000), ..record }
        }));
        let bills = rate("huawei-live-p95", &records);
        assert_eq!(
            (bills.len(), bills[0].complete, bills[0].lines[0].quantity.round_dp(6), bills[0].lines[0].amount),
            (1, false, 500.into(), None)
        );
    }
}

#[test]
fn recording_and_snapshots() {
    let recording =
        |task: &str, format: &str, day| used(&format!("{task} recording_time format={format}"), day, 3600, None);
    check(
        "huawei-live-traffic",
        &[recording("a", "mp4", 1), recording("a", "mp4", 2), recording("a", "flv", 2)],
        "10.58",
    );
    check("huawei-live-traffic", &["mp4", "flv", "hls"].map(|format| recording("a", format, 1)), "15.87");
    check(
        "standard",
        &[
            recording("a", "mp4", 1),
            recording("a", "mp4", 1),
            recording("a", "mp4", 2),
            recording("b", "mp4", 2),
            recording("c", "mp4", 3),
        ],
        "5.29 5.29",
    );
    for (plan, count, total) in [
        ("tencent-streamlive", 1800, "0.03168"),
        ("huawei-live-peak", 2300, "0.04048"),
        ("huawei-live-peak", 580, "0.010208"),
    ] {
        check(plan, &[in_an_hour("a snapshots", 1, count)], total);
    }
}

#[test]
fn standard_rounds_per_task_and_day_and_never_hides_usage() {
    let run = |task: &str, seconds| used(&format!("{task} task_time"), 1, seconds, None);
    check("standard", &[run("a", 61)], "0.0006");
    check("standard", &[run("a", 10), run("a", 10)], "0.0003");
    check("standard", &[run("a", 10), run("b", 10)], "0.0006");
    check("standard", &[run("a", 22 * 3600 + 1)], "0.396 0.0003");
    let unpriced = &rate("standard", &[minutes("a call_time", 5)])[0];
    assert_eq!(
        (unpriced.lines[0].quantity, unpriced.warnings.as_slice()),
        (5.into(), &["plan standard has no price for call_time".to_owned()][..])
    );
}
