//! The service alone: many relays for long, many tasks at once, many stored, and nothing to do.

use std::time::{Duration, Instant, SystemTime};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use serde_json::{Value, json};

use crate::contenders::{self, names};
use crate::endpoints::{Endpoints, Load};
use crate::measure::{SETTLE, percentile, print_memory, sample, sample_with_slack, settle};
use crate::support::{Postgres, Service, wait_within};

const HOLD_STEPS: usize = 10;
/// On a full machine a stream may be this much further behind at the end of a step than at its start.
const HOLD_SLACK_SECONDS: f64 = 1.0;
const SECRET_KEY: &str = "a-secret-key-for-the-benchmark-alone";
const API_ROUNDS: usize = 500;
const CREATORS: usize = 4;

fn task_at(endpoints: &Endpoints, name: &str, start: DateTime<Utc>) -> Value {
    let mut task = endpoints.task(name, 1);
    task["start_at"] = json!(start);
    task
}

fn next_year() -> DateTime<Utc> {
    Utc::now() + TimeDelta::days(365)
}

fn schedule(endpoints: &Endpoints, service: &Service, names: &[String], start: DateTime<Utc>) {
    std::thread::scope(|scope| {
        for share in names.chunks(names.len().div_ceil(CREATORS).max(1)) {
            scope.spawn(move || share.iter().for_each(|name| _ = service.create(task_at(endpoints, name, start))));
        }
    });
}

fn service_with_stored(endpoints: &Endpoints, count: usize) -> Service {
    let (service, names): (_, Vec<_>) = (contenders::service(), (0..count).map(|n| format!("stored{n}")).collect());
    schedule(endpoints, &service, &names, next_year());
    service
}

fn missed_pictures(endpoints: &Endpoints) -> u64 {
    endpoints.arrivals().iter().map(|target| target.missed_pictures).sum()
}

/// Holds the relays, after a tenth as many for comparison.
pub fn hold(load: &Load, relays: usize, seconds: f64, on_postgres: bool) -> anyhow::Result<()> {
    let mut costs = Vec::new();
    for (count, steps) in [(relays.div_ceil(10), 1), (relays, HOLD_STEPS)] {
        let (endpoints, names) = (Endpoints::start(load), names(count));
        endpoints.expect(&names, 1);
        let postgres = on_postgres.then(Postgres::start);
        let store = postgres
            .iter()
            .flat_map(|own| [("RELAYMETER_DATABASE_URL", &*own.url), ("RELAYMETER_SECRET_KEY", SECRET_KEY)]);
        let service = contenders::service_with(&Vec::from_iter(store));
        schedule(&endpoints, &service, &names, Utc::now());
        settle(&endpoints);
        let lengths = (seconds / HOLD_STEPS as f64, HOLD_SLACK_SECONDS);
        let step = |_| sample_with_slack(&endpoints, &[service.process.0.id()], lengths, endpoints.bytes_per_second());
        let samples: Vec<_> = (0..steps).map(step).collect();
        let cost = samples.iter().map(|step| step.cpu_percent).sum::<f64>() / (steps * count) as f64;
        let memory: Vec<_> = samples.iter().map(|step| format!("{:.0}", step.memory_mib)).collect();
        let delays_ms: Vec<_> = samples.iter().flat_map(|step| step.delays_ms.iter().copied()).collect();
        println!("  {count} relays: {cost:.3}% of a core each; {} pictures dropped", missed_pictures(&endpoints));
        println!("    delay p50 {:.1} ms, p99 {:.1} ms", percentile(&delays_ms, 50), percentile(&delays_ms, 99));
        println!("    MiB over time: {}", memory.join(" "));
        let short = samples.iter().map(|step| step.short_targets).max().unwrap_or(0);
        anyhow::ensure!(short == 0, "the run does not count: {short} targets did not receive the full stream");
        costs.push(cost);
    }
    println!("  cost per relay, the larger load against the smaller: {:.2}x", costs[1] / costs[0]);
    Ok(())
}

pub fn burst(load: &Load, tasks: usize) {
    let (endpoints, service, names) = (Endpoints::start(load), contenders::service(), names(tasks));
    endpoints.expect(&names, 1);
    // Leaves time to create them all first.
    let lead = Duration::from_secs(5 + tasks as u64 / 100);
    let start = (Utc::now() + lead).trunc_subsecs(0);
    schedule(&endpoints, &service, &names, start);
    let all_plays = || Some(endpoints.plays()).filter(|plays| plays.len() >= tasks);
    let plays = wait_within(lead + Duration::from_secs(60), "every task to connect", all_plays);
    let late = |play: SystemTime| (DateTime::<Utc>::from(play) - start).as_seconds_f64();
    let (first, last) = (late(plays[0]), late(plays[tasks - 1]));
    println!("  {tasks} tasks due in one second asked for their source after {first:.3} to {last:.3} s");
    settle(&endpoints);
    let on_air = endpoints.arrivals().iter().filter_map(|target| target.first_picture_at).max();
    println!(
        "  the last had a picture at its target after {:.3} s, of which the source took up to 2",
        late(on_air.unwrap())
    );
}

pub fn api(load: &Load, relays: usize, stored: usize) -> anyhow::Result<()> {
    let (endpoints, running) = (Endpoints::start(load), names(relays));
    let service = service_with_stored(&endpoints, stored);
    endpoints.expect(&running, 1);
    schedule(&endpoints, &service, &running, Utc::now());
    settle(&endpoints);

    println!("  with {relays} relays and {stored} stored tasks:");
    let time =
        |operation: &str, method: &str, request: &dyn Fn(usize) -> (String, Value), afterwards: &dyn Fn(usize)| {
            let milliseconds = (0..API_ROUNDS).map(|round| {
                let ((path, body), began) = (request(round), Instant::now());
                service.call(method, &path, body);
                let taken = began.elapsed();
                afterwards(round);
                taken.as_secs_f64() * 1000.0
            });
            let milliseconds: Vec<_> = milliseconds.collect();
            let [p50, p99] = [50, 99].map(|percent| percentile(&milliseconds, percent));
            println!("  {operation:24}p50 {p50:6.1} ms   p99 {p99:6.1} ms");
        };
    let bare = |path: String| (format!("/v1/tasks{path}"), Value::Null);
    let create = |round| ("/v1/tasks".to_owned(), task_at(&endpoints, &format!("timed{round}"), next_year()));
    time("create", "POST", &create, &drop);
    time("read", "GET", &|round| bare(format!("/timed{round}")), &drop);
    time("list 100", "GET", &|_| bare(String::new()), &drop);
    time("list 100 running", "GET", &|_| bare("?state=running".to_owned()), &drop);
    time("search for one", "GET", &|round| bare(format!("?q=stored{}", stored * round / API_ROUNDS)), &drop);
    time("search for none", "GET", &|round| bare(format!("?q=nothing{round}")), &drop);
    time("pause a scheduled task", "POST", &|round| bare(format!("/timed{round}/pause")), &drop);
    anyhow::ensure!(missed_pictures(&endpoints) == 0, "the run does not count: pictures were dropped");
    let resume = |round: usize| _ = service.act(&format!("/v1/tasks/{}", running[round % relays]), "resume");
    time("pause a running task", "POST", &|round| bare(format!("/{}/pause", running[round % relays])), &resume);
    Ok(())
}

/// What each process of a service with no tasks takes.
pub fn rest() {
    let service = contenders::service();
    std::thread::sleep(SETTLE);
    print_memory(service.process.0.id());
}

pub fn idle(load: &Load, stored: usize, seconds: f64) {
    let endpoints = Endpoints::start(load);
    let service = service_with_stored(&endpoints, stored);
    std::thread::sleep(SETTLE);
    let rest = sample(&endpoints, &[service.process.0.id()], seconds, 0.0);
    println!("  {stored} scheduled tasks: {:.2}% of a core, {:.0} MiB", rest.cpu_percent, rest.memory_mib);
}
