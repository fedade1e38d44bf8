//! Passthrough relays beside their peers, in alternating rounds.

use std::path::Path;

use crate::contenders::{self, Running, names};
use crate::endpoints::{Endpoints, Load};
use crate::measure::{Sample, percentile, sample, settle};

const FAN_OUT: usize = 3;

struct Contender {
    name: &'static str,
    targets: usize,
    start: fn(&Endpoints, &[String]) -> Running,
}

impl Contender {
    fn run(&self, load: &Load, relays: usize, seconds: f64) -> Sample {
        let (endpoints, names) = (Endpoints::start(load), names(relays));
        endpoints.expect(&names, self.targets);
        let running = (self.start)(&endpoints, &names);
        settle(&endpoints);
        sample(&endpoints, &running.processes(), seconds, endpoints.bytes_per_second())
    }
}

fn ours<const TARGETS: usize>(endpoints: &Endpoints, names: &[String]) -> Running {
    contenders::relaymeter(names.iter().map(|name| endpoints.task(name, TARGETS)))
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

pub fn compare(load: &Load, relays: usize, rounds: u32, seconds: f64) -> anyhow::Result<()> {
    let mut all = vec![
        Contender { name: "relaymeter", targets: 1, start: ours::<1> },
        Contender { name: "relaymeter, 3 targets", targets: FAN_OUT, start: ours::<FAN_OUT> },
        Contender { name: "ffmpeg", targets: 1, start: |ends, names| contenders::ffmpeg(ends, names, "-c copy") },
        Contender { name: "nginx-rtmp", targets: 1, start: contenders::nginx },
    ];
    if contenders::has_mediamtx() {
        all.push(Contender { name: "MediaMTX", targets: 1, start: contenders::mediamtx });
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
    println!("\n  each further target: {:.2}x the CPU of the first", (costs[1].0 - cpu) / (FAN_OUT - 1) as f64 / cpu);
    for (name, theirs) in names.iter().zip(costs).skip(2) {
        println!("  against {name}: CPU {:.2}x, memory {:.2}x", cpu / theirs.0, mib / theirs.1);
    }
    Ok(())
}

/// Two builds of the service under the same load.
pub fn builds(load: &Load, other: &Path, relays: usize, rounds: u32, seconds: f64) -> anyhow::Result<()> {
    let counted = alternate(&["this build", "the other build"], rounds, |at| {
        let (endpoints, names) = (Endpoints::start(load), names(relays));
        endpoints.expect(&names, 1);
        let service = if at == 0 { contenders::service() } else { contenders::service_of(other) };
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
