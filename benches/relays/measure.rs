//! What processes cost over a stretch of time, and whether they delivered everything meanwhile.

use std::time::{Duration, Instant};

use crate::clip::FRAME_RATE;
use crate::endpoints::{Arrivals, Endpoints};
use crate::support::wait_for;

pub const SETTLE: Duration = Duration::from_secs(3);
/// Media that may be in flight at either end of a measurement.
const SLACK_SECONDS: f64 = 0.3;
/// Linux reports times in hundredths of a second, whatever its own tick is.
const TICKS_PER_SECOND: f64 = 100.0;

pub struct Sample {
    /// Of one core.
    pub cpu_percent: f64,
    pub memory_mib: f64,
    pub delays_ms: Vec<f64>,
    /// Targets that did not receive every picture, or the whole bitrate. A run counts only if there are none.
    pub short_targets: usize,
}

/// Waits until every target that is expected has media, and start-up bursts are over.
pub fn settle(endpoints: &Endpoints) {
    let all_have_media = || endpoints.arrivals().iter().all(|target| target.pictures > 0).then_some(());
    wait_for("media at every target", all_have_media);
    std::thread::sleep(SETTLE);
}

/// Counts `processes` with all their descendants. `bytes_per_second` is the least that each target must receive.
pub fn sample(endpoints: &Endpoints, processes: &[u32], seconds: f64, bytes_per_second: f64) -> Sample {
    sample_with_slack(endpoints, processes, (seconds, SLACK_SECONDS), bytes_per_second)
}

pub fn sample_with_slack(
    endpoints: &Endpoints,
    processes: &[u32],
    (seconds, slack_seconds): (f64, f64),
    bytes_per_second: f64,
) -> Sample {
    let (before, began, mut delays_ms) = (endpoints.arrivals(), Instant::now(), Vec::new());
    let (mut after, mut elapsed) = (Vec::new(), 0.0);
    let (cpu_percent, memory_mib) = cost_of(processes, || {
        delays_ms = endpoints.delays_during(|| std::thread::sleep(Duration::from_secs_f64(seconds)));
        (after, elapsed) = (endpoints.arrivals(), began.elapsed().as_secs_f64());
    });
    let is_short = |(before, after): &(&Arrivals, Arrivals)| {
        let falls_short = |count: u64, rate: f64| (count as f64) < (elapsed - slack_seconds) * rate;
        after.missed_pictures > before.missed_pictures
            || falls_short(after.pictures - before.pictures, FRAME_RATE.into())
            || falls_short(after.media_bytes - before.media_bytes, bytes_per_second)
    };
    let short_targets = before.iter().zip(after).filter(is_short).count();
    Sample { cpu_percent, memory_mib, delays_ms, short_targets }
}

/// The percent of a core that they take while `work` runs, and their MiB after it.
pub fn cost_of(processes: &[u32], work: impl FnOnce()) -> (f64, f64) {
    let (began, before) = (Instant::now(), cpu_seconds(processes));
    work();
    (100.0 * (cpu_seconds(processes) - before) / began.elapsed().as_secs_f64(), memory_mib(processes))
}

pub fn percentile(values: &[f64], percent: usize) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(sorted.len() * percent / 100).copied().unwrap_or(f64::NAN)
}

/// A file of `/proc`, which is empty once its process has gone.
fn about(process: u32, file: &str) -> String {
    std::fs::read_to_string(format!("/proc/{process}/{file}")).unwrap_or_default()
}

/// The fields of `stat` that follow the name, from the state on.
fn stat(process: u32) -> Vec<String> {
    about(process, "stat").rsplit(')').next().unwrap_or_default().split_whitespace().map(str::to_owned).collect()
}

/// These processes and their descendants, parents first.
fn family(processes: &[u32]) -> Vec<u32> {
    let all =
        std::fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let parents: Vec<(u32, u32)> = all.filter_map(|child| Some((child, stat(child).get(1)?.parse().ok()?))).collect();
    let (mut family, mut at) = (processes.to_vec(), 0);
    while let Some(&member) = family.get(at) {
        family.extend(parents.iter().filter(|(_, parent)| *parent == member).map(|(child, _)| child));
        at += 1;
    }
    family
}

/// User and system time, with that of children that have ended.
fn cpu_seconds(processes: &[u32]) -> f64 {
    let ticks = family(processes).into_iter().flat_map(|process| stat(process).into_iter().skip(11).take(4));
    ticks.filter_map(|ticks| ticks.parse::<f64>().ok()).sum::<f64>() / TICKS_PER_SECOND
}

/// Proportional set size, so that libraries shared by many processes count once.
fn memory_mib(processes: &[u32]) -> f64 {
    family(processes).into_iter().map(|process| mib_of(process, "Pss")).sum()
}

fn mib_of(process: u32, field: &str) -> f64 {
    let rollup = about(process, "smaps_rollup");
    let kib =
        rollup.split_once(&format!("\n{field}:")).and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    kib.unwrap_or(0.0) / 1024.0
}

/// Prints the memory of a service's processes, one to a line.
pub fn print_memory(service: u32) {
    println!("  {:24}RSS MiB  PSS MiB", "at rest");
    for process in family(&[service]) {
        let command = about(process, "cmdline");
        let role = command.split('\0').skip(1).find(|word| *word != "internal").unwrap_or_default();
        println!("  {role:24}{:7.1}{:9.1}", mib_of(process, "Rss"), mib_of(process, "Pss"));
    }
}
