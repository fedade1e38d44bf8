//! Measures the service, and the tools that people use instead, under the same load. `scripts/bench` runs it.

#[path = "../../tests/support/mod.rs"]
mod support;

mod clip;
mod compare;
mod contenders;
mod endpoints;
mod fan_out;
mod measure;
mod mix;
mod scale;
mod sources;
mod transcode;
mod viewers;
mod wire;

use std::path::PathBuf;
use std::sync::Arc;

use clap::{Parser, ValueEnum, value_parser};

use clip::Clip;
use endpoints::Load;

/// Measure the release build on loopback, with 720p H.264 and AAC at about 3 Mbit/s.
#[derive(Parser)]
#[command(bin_name = "scripts/bench")]
struct Options {
    #[arg(default_values = ["rest", "compare"])]
    benchmarks: Vec<Benchmark>,
    /// How many run, or watch, at once
    #[arg(long, value_parser = value_parser!(u16).range(2..=5000))]
    relays: Option<u16>,
    /// How many tasks wait for a later day
    #[arg(long)]
    stored: Option<usize>,
    /// How long one measurement lasts
    #[arg(long, value_parser = value_parser!(u32).range(1..=86_400))]
    seconds: Option<u32>,
    /// Runs of each contender
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Send every stream's frames at the same instants, as copies of one origin are, instead of spread out
    #[arg(long)]
    lockstep: bool,
    /// Of the video
    #[arg(long, default_value_t = 3000, value_parser = value_parser!(u32).range(50..=50_000))]
    kbps: u32,
    /// Have sources send this many milliseconds at a time, which spares the load generator
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(0..=250))]
    burst_ms: u32,
    /// In `hold`, use PostgreSQL, whose own CPU is not counted
    #[arg(long)]
    postgres: bool,
    /// In `sources`, measure only this kind
    #[arg(long, value_parser = ["HLS", "SRT", "RTSP", "MP4"], ignore_case = true)]
    source: Vec<String>,
    /// Measure this relaymeter instead of the one that is built
    #[arg(long, env = "RELAYMETER_BIN", value_name = "FILE")]
    binary: Option<PathBuf>,
    /// In `compare`, measure this other relaymeter in place of the other tools
    #[arg(long, value_name = "FILE")]
    against: Option<PathBuf>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Benchmark {
    /// CPU, memory and delay beside ffmpeg, MediaMTX and nginx-rtmp: 50 relays, 20 s a run
    Compare,
    /// CPU for one source to 50 targets beside nginx-rtmp, plain and over TLS: 20 s a run
    FanOut,
    /// CPU for HLS, SRT, RTSP and MP4 sources beside ffmpeg: 20 relays, 20 s a run
    Sources,
    /// CPU for 1080p to 720p and 360p beside ffmpeg with the same x264 settings: 20 s a run
    Transcode,
    /// CPU for four 720p inputs mixed to 720p, beside ffmpeg's xstack with the same x264 settings: 20 s a run
    Mix,
    /// CPU for 1,000 HLS viewers of one stream, and the delay of low latency, beside MediaMTX: 20 s a run
    Viewers,
    /// 1,000 relays for 600 s: dropped pictures, memory, and cost against a tenth of the load
    Hold,
    /// 1,000 tasks scheduled for the same second
    Burst,
    /// Request times under 1,000 relays, with 100,000 stored tasks
    Api,
    /// CPU over 30 s with 10,000 scheduled tasks
    Idle,
    /// The memory of each process, with no tasks
    Rest,
    /// Each of these
    All,
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    if let Some(binary) = &options.binary {
        contenders::use_binary(binary.canonicalize()?);
    }
    let against = options.against.as_ref().map(|binary| binary.canonicalize()).transpose()?;
    let load = Load {
        clip: Arc::new(Clip::generate(720, options.kbps)?),
        lockstep: options.lockstep,
        burst_ms: options.burst_ms,
    };
    let (cores, mbits) = (std::thread::available_parallelism()?, load.clip.bytes_per_second() * 8.0 / 1e6);
    println!("{cores} cores; {mbits:.2} Mbit/s a stream");
    let relays = |usual| options.relays.map_or(usual, usize::from);
    let seconds = |usual| f64::from(options.seconds.unwrap_or(usual));
    let is_wanted = |benchmark: &&Benchmark| {
        **benchmark != Benchmark::All && [**benchmark, Benchmark::All].iter().any(|it| options.benchmarks.contains(it))
    };
    for benchmark in Benchmark::value_variants().iter().filter(is_wanted) {
        println!("{benchmark:?}");
        match benchmark {
            Benchmark::Compare => match &against {
                Some(other) => compare::builds(&load, other, relays(50), options.rounds, seconds(20))?,
                None => compare::compare(&load, relays(50), options.rounds, seconds(20))?,
            },
            Benchmark::FanOut => fan_out::compare(&load, relays(50), options.rounds, seconds(20))?,
            Benchmark::Sources => sources::compare(&load, &options.source, relays(20), options.rounds, seconds(20))?,
            Benchmark::Transcode => transcode::compare(&load, options.rounds, seconds(20))?,
            Benchmark::Mix => mix::compare(&load, options.rounds, seconds(20))?,
            Benchmark::Viewers => viewers::compare(&load, relays(1000), options.rounds, seconds(20))?,
            Benchmark::Hold => scale::hold(&load, relays(1000), seconds(600), options.postgres)?,
            Benchmark::Burst => scale::burst(&load, relays(1000)),
            Benchmark::Api => scale::api(&load, relays(1000), options.stored.unwrap_or(100_000))?,
            Benchmark::Idle => scale::idle(&load, options.stored.unwrap_or(10_000), seconds(30)),
            Benchmark::Rest => scale::rest(),
            Benchmark::All => {}
        }
    }
    Ok(())
}
