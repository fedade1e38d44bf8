//! Passthrough relays beside their peers, in alternating rounds.

use std::path::Path;

use crate::contenders::{self, Running, names};
use crate::endpoints::{Endpoints, Load};
use crate::measure::{Sample, percentile, sample, settle};

struct Contender {
    name: &'static str,
    start: fn(&Endpoints, &[String]) -> Running,
}

impl Contender {
    fn run(&self, load: &Load, relays: usize, seconds: f64) -> Sample {
        let (endpoints, names) = (Endpoints::start(load), names(relays));
        endpoints.expect(&names, 1);
        let running = (self.start)(&endpoints, &names);
        settle(&endpoints);
        sample(&endpoints, &running.processes(), seconds, endpoints.bytes_per_second())
    }
}

fn ours(endpoints: &Endpoints, names: &[String], latency: &str) -> Running {
    contenders::relaymeter(names.iter().map(|name| {
        let mut task = endpoints.task(name, 1);
        task["latency"] = latency.into();
        task
    }))
}

/// Each contender's runs in which every target got everything. The order turns round each time, against drift.
pub fn alternate(names: &[&str], rounds: u32, run: impl Fn(usize) -> Sample) -> anyhow::Result<Vec<Vec<Sample>>> {
    let mut counted: Vec<Vec<Sample>> = names.iter().map(|_| Vec::new()).collect();
    for round in 1..=rounds {
        for at in (0..names.len()).map(|step| if round % 2 == 1 { step } else { names.len() - 1 - step }) {
            let (sample, name) = (run(at), names[at]);
            if sample.short_targets > 0 {
                println!("  round {round}, {name}: not counted; {} targets were short", sample.short_targets);
                continue;
            }
            println!("  round {round}, {name}: {:.1}% of a core, {:.0} MiB", sample.cpu_percent, sample.memory_mib);
            counted[at].push(sample);
        }
    }
    if let Some(at) = counted.iter().position(Vec::is_empty) {
        anyhow::bail!("no run of {} counted; try fewer relays, or a quieter machine", names[at]);
    }
    Ok(counted)
}

pub fn median(runs: &[Sample], figure: impl Fn(&Sample) -> f64) -> f64 {
    percentile(&runs.iter().map(figure).collect::<Vec<_>>(), 50)
}

/// Prints the medians of our runs and then of a peer's, in which each ran `count` of something.
pub fn print_pair(names: [&str; 2], counted: &[Vec<Sample>], count: usize) {
    let cpu = [0, 1].map(|at| median(&counted[at], |run| run.cpu_percent) / count as f64);
    for ((name, runs), cpu) in names.iter().zip(counted).zip(cpu) {
        let [p50, p99] = [50, 99].map(|percent| median(runs, |run| percentile(&run.delays_ms, percent)));
        let mib = median(runs, |run| run.memory_mib);
        // Stamps are lost in encoding, and a file has none.
        let delay = if p50.is_nan() { String::new() } else { format!(", delay p50 {p50:.1} ms and p99 {p99:.1} ms") };
        println!("  {name}: {cpu:.3}% of a core each, {mib:.0} MiB in all{delay}");
    }
    println!("  CPU: {:.2}x", cpu[0] / cpu[1]);
}

pub fn compare(load: &Load, relays: usize, rounds: u32, seconds: f64) -> anyhow::Result<()> {
    let mut all = vec![
        Contender { name: "relaymeter", start: |ends, names| ours(ends, names, "normal") },
        Contender { name: "relaymeter, low latency", start: |ends, names| ours(ends, names, "low") },
        Contender { name: "ffmpeg", start: |ends, names| contenders::ffmpeg(ends, names, "-c copy") },
        Contender { name: "nginx-rtmp", start: contenders::nginx },
    ];
    if contenders::has_mediamtx() {
        all.push(Contender { name: "MediaMTX", start: contenders::mediamtx });
    } else {
        println!("  MediaMTX is left out: it is not on PATH. conda-forge has it as `mediamtx`.");
    }
    let alone_mib: Vec<f64> = all.iter().map(|contender| contender.run(load, 1, 1.0).memory_mib).collect();
    let names: Vec<_> = all.iter().map(|contender| contender.name).collect();
    let counted = alternate(&names, rounds, |at| all[at].run(load, relays, seconds))?;

    println!("\n  {:24}runs  % core/relay     MiB/added  delay p50 ms  delay p99 ms", "medians");
    let mut costs = Vec::new();
    for ((name, runs), alone_mib) in names.iter().zip(&counted).zip(alone_mib) {
        let cpu = median(runs, |run| run.cpu_percent) / relays as f64;
        let mib = (median(runs, |run| run.memory_mib) - alone_mib) / (relays - 1) as f64;
        let [p50, p99] = [50, 99].map(|percent| median(runs, |run| percentile(&run.delays_ms, percent)));
        println!("  {name:24}{:4}{cpu:14.3}{mib:14.2}{p50:14.2}{p99:14.2}", runs.len());
        costs.push((cpu, mib));
    }
    let (cpu, mib) = costs[0];
    let group_mib = load.clip.bytes_per_group() / f64::from(1 << 20);
    println!("  our memory beyond a group of pictures, which is {group_mib:.2} MiB: {:.2} MiB", mib - group_mib);
    for (name, theirs) in names.iter().zip(&costs).skip(2) {
        let [normal, low] = [cpu, costs[1].0].map(|ours| ours / theirs.0);
        println!("  against {name}: CPU {normal:.2}x, or {low:.2}x with low latency; memory {:.2}x", mib / theirs.1);
    }
    Ok(())
}

/// Two builds of the service under the same load.
pub fn builds(load: &Load, other: &Path, relays: usize, rounds: u32, seconds: f64) -> anyhow::Result<()> {
    let counted = alternate(&["this build", "the other build"], rounds, |at| {
        let (endpoints, names) = (Endpoints::start(load), names(relays));
        endpoints.expect(&names, 1);
        let service = if at == 0 { contenders::service() } else { contenders::service_of(other, &[]) };
        names.iter().for_each(|name| _ = service.create(endpoints.task(name, 1)));
        settle(&endpoints);
        sample(&endpoints, &[service.process.0.id()], seconds, endpoints.bytes_per_second())
    })?;
    let [cpu, their_cpu] = [0, 1].map(|at| median(&counted[at], |run| run.cpu_percent) / relays as f64);
    let [mib, their_mib] = [0, 1].map(|at| median(&counted[at], |run| run.memory_mib));
    println!("  medians: {cpu:.3}% of a core for each relay, against {their_cpu:.3}%: {:.2}x", cpu / their_cpu);
    println!("  {mib:.0} MiB in all, against {their_mib:.0} MiB");
    let [ms, their_ms] = [0, 1].map(|at| median(&counted[at], |run| percentile(&run.delays_ms, 50)));
    println!("  a median delay of {ms:.1} ms, against {their_ms:.1} ms");
    Ok(())
}
