//! `account`, `bill`, `export` and `estimate`.

use serde_json::json;

use crate::support::Service;
use crate::{fails, json_of, ok};

#[test]
fn a_long_range_is_one_file() {
    let service = Service::start();
    let today = chrono::Utc::now().date_naive();
    ok(&service, "account create acme");
    let usage = json!([{"id": "1", "task": "t", "meter": "task_time", "start": format!("{today}T00:00:00Z"), "end": format!("{today}T02:00:00Z")}]);
    service.call("POST", "/v1/usage?account=acme", usage);
    let range = format!("export {} --to {}", today - chrono::Days::new(100), today + chrono::Days::new(40));
    let csv = ok(&service, &range);
    assert!(csv.lines().count() == 2 && csv.contains("0.036"), "{csv}");
    assert_eq!(json_of(&service, &range)["items"][0]["amount"], "0.036");
    ok(&service, &format!("{range} --output all.focus.csv"));
    assert!(std::fs::read_to_string(service.path("all.focus.csv")).unwrap().contains("BilledCost"));
    fails(&service, &format!("{range} --final --output all.csv"), 4, "has not closed");
    assert!(!service.path("all.csv").exists());
    fails(&service, "export --output all.xlsx", 2, ".csv or .json");

    let month = today.format("%Y-%m");
    assert!(ok(&service, &format!("bill {month} --account acme")).contains("total 0.036 USD"));
    let compared = json_of(&service, &format!("estimate --usage {today} --account acme"));
    assert!(
        compared["items"].as_array().unwrap().iter().any(|plan| plan["plan"] == "standard" && plan["total"] == "0.036")
    );
}

#[test]
fn a_top_up_counts_once_and_a_coming_plan_is_shown() {
    let service = Service::start();
    ok(&service, "account create acme --most-tasks 3");
    for _ in 0..2 {
        assert_eq!(json_of(&service, "account top-up acme 12.5 --id invoice-1")["balance"], "12.5");
    }
    fails(&service, "account top-up acme 13 --id invoice-1", 4, "invoice-1");
    assert!(ok(&service, "account edit acme --plan alibaba-relay").contains("alibaba-relay in"));
    assert_eq!(json_of(&service, "account show acme")["quota"]["tasks"], 3);
    for command in ["account show", "task list --account", "estimate --duration 1h --bitrate 1 --account"] {
        fails(&service, &format!("{command} nobody"), 3, "nobody");
    }
}

#[test]
fn an_estimate_needs_no_service() {
    let mut service = Service::start();
    service.process.kill();
    let estimate =
        json_of(&service, "estimate --start 2099-01-06T10:00Z --duration 2h --bitrate 3000 --plan alibaba-relay");
    assert_eq!(estimate["items"][0]["total"], "0.036");
    fails(&service, "estimate --bitrate 3000", 2, "--duration");
    // Across the plan's midnight, each day's part would be rounded up.
    let morning =
        [("LD_PRELOAD", "/usr/$LIB/faketime/libfaketime.so.1"), ("FAKETIME", "@2030-01-06 02:00:30"), ("TZ", "UTC")];
    let arguments = "estimate --duration 2h --bitrate 3000 --plan alibaba-relay --json".split(' ');
    let output = service.command().envs(morning).args(arguments).output().unwrap();
    let from_now: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(from_now["items"][0]["total"], "0.036");
}

#[test]
fn estimates_and_rating_find_an_operators_own_plans() {
    let service = Service::start();
    ok(&service, "account create acme --plan alibaba-relay");
    let estimate = &json_of(&service, "estimate --start 2099-01-06T10:00Z --duration 2h --bitrate 3000 --account acme")
        ["items"][0];
    assert_eq!([&estimate["plan"], &estimate["total"]], ["alibaba-relay", "0.036"]);
    fails(&service, "estimate --duration 2h --bitrate 3000 --account acme --compare", 2, "one task under one plan");

    let usage = "id,task,meter,start,end\n1,t,task_time,2027-01-06T10:00Z,2027-01-06T12:00Z\n";
    std::fs::write(service.path("usage.csv"), usage).unwrap();
    std::fs::create_dir_all(service.path("other/plans")).unwrap();
    std::fs::write(service.path("other/plans/mine.toml"), "extends = \"alibaba-relay\"\n").unwrap();
    assert!(ok(&service, "rate --plan mine --data-dir other usage.csv").contains("0.036"));
    let unknown = format!("rate --plan yours --data-dir other --url {} usage.csv", service.url);
    fails(&service, &unknown, 2, "other/plans");
}
