//! HLS viewers of one stream, beside MediaMTX.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use bytes::Bytes;
use serde_json::json;
use tokio::runtime::Runtime;
use tokio::time::{interval, sleep};
use url::Url;

use crate::clip::{FRAME_RATE, Stamp};
use crate::compare::{alternate, median};
use crate::contenders::{self, Running};
use crate::endpoints::{Endpoints, Load};
use crate::measure::{SETTLE, Sample, cost_of, percentile};
use crate::support::free_port;

const NAMES: [&str; 2] = ["relaymeter", "MediaMTX"];
const SEGMENT: Duration = Duration::from_secs(2);

/// A server with the stream `tv`, and the address of its multivariant playlist.
fn start(name: &str, endpoints: &Endpoints, low_latency: bool) -> (Running, String) {
    if name == NAMES[0] {
        let (service, mut task) = (contenders::service(), endpoints.task("tv", 0));
        task["playback"] = json!({"access": "public", "low_latency": low_latency});
        service.create(task);
        let url = format!("{}/play/tv/index.m3u8", service.url);
        return (Running::Ours(service), url);
    }
    // Its fMP4 has sound and pictures apart, which would double the requests.
    let (port, variant) = (free_port(), if low_latency { "lowLatency" } else { "mpegts" });
    let settings = format!(
        "rtmp: no\nhlsAddress: 127.0.0.1:{port}\nhlsAlwaysRemux: yes\nhlsVariant: {variant}\nhlsSegmentDuration: 2s\n\
         paths:\n  tv: {{source: '{}/tv'}}\n",
        endpoints.url
    );
    let (server, dir) = contenders::start_mediamtx(&settings, port);
    (Running::Peers { processes: vec![server], _dir: Some(dir) }, format!("http://127.0.0.1:{port}/tv/index.m3u8"))
}

/// With a connection of its own.
struct Viewer {
    client: reqwest::Client,
    playlist: Url,
}

impl Viewer {
    async fn join(index: &str) -> anyhow::Result<Self> {
        #[allow(deprecated, reason = "ring is the only provider that the service is built with")]
        let tls = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let tls = tls.with_safe_default_protocol_versions()?.with_root_certificates(rustls::RootCertStore::empty());
        let client =
            reqwest::Client::builder().tls_backend_preconfigured(tls.with_no_client_auth()).no_proxy().build()?;
        let viewer = Self { client, playlist: index.parse()? };
        for _ in 0..100 {
            if let Ok(text) = viewer.text("").await {
                let playlist = viewer.playlist.join(newest(&text).context("no variant")?)?;
                return Ok(Self { playlist, ..viewer });
            }
            sleep(Duration::from_millis(200)).await;
        }
        anyhow::bail!("{index} never came")
    }

    async fn open(&self, name: &str) -> anyhow::Result<reqwest::Response> {
        Ok(self.client.get(self.playlist.join(name)?).send().await?.error_for_status()?)
    }

    async fn text(&self, name: &str) -> anyhow::Result<String> {
        Ok(self.open(name).await?.text().await?)
    }

    /// Asks for the playlist once for each segment's length, and fetches all that is new.
    async fn watch(self, received: &AtomicU64) -> anyhow::Result<()> {
        let (mut rounds, mut last) = (interval(SEGMENT), None::<String>);
        loop {
            rounds.tick().await;
            let text = self.text("").await?;
            let last = last.get_or_insert(newest(&text).context("no segment")?.to_owned());
            let names = text.lines().filter(|line| is_address(line)).skip_while(|name| name != last).skip(1);
            for name in Vec::from_iter(names) {
                let mut segment = self.open(name).await?;
                while let Some(chunk) = segment.chunk().await? {
                    received.fetch_add(chunk.len() as u64, Ordering::Relaxed);
                }
                name.clone_into(last);
            }
        }
    }

    /// The part that the playlist says is to come next, as soon as it has. Also how far players must stay behind.
    async fn next_part(&self) -> anyhow::Result<(Bytes, f64)> {
        let text = self.text("").await?;
        let after = |label: &str| text.split_once(label).and_then(|(_, rest)| rest.split(['"', ',', '\n']).next());
        let (name, hold_back) = after("TYPE=PART,URI=\"").zip(after("PART-HOLD-BACK=")).context("no parts")?;
        Ok((self.open(name).await?.bytes().await?, hold_back.parse()?))
    }
}

fn is_address(line: &str) -> bool {
    !line.is_empty() && !line.starts_with('#')
}

fn newest(playlist: &str) -> Option<&str> {
    playlist.lines().rfind(|line| is_address(line))
}

fn runtime() -> Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

fn serve(name: &str, load: &Load, viewers: usize, seconds: f64) -> Sample {
    let endpoints = Endpoints::start(load);
    let ((running, index), runtime) = (start(name, &endpoints, false), runtime());
    runtime.block_on(Viewer::join(&index)).unwrap();
    let received: Vec<Arc<AtomicU64>> = (0..viewers).map(|_| Arc::default()).collect();
    for (at, received) in received.iter().cloned().enumerate() {
        let index = index.clone();
        runtime.spawn(async move {
            sleep(SEGMENT.mul_f64(at as f64 / viewers as f64)).await;
            Viewer::join(&index).await?.watch(&received).await
        });
    }
    std::thread::sleep(2 * SEGMENT + SETTLE);
    received.iter().for_each(|bytes| bytes.store(0, Ordering::Relaxed));
    let (cpu_percent, memory_mib) =
        cost_of(&running.processes(), || std::thread::sleep(Duration::from_secs_f64(seconds)));
    // One segment may be on its way, and another not yet asked for.
    let least = (seconds - 2.0 * SEGMENT.as_secs_f64()) * endpoints.bytes_per_second();
    let short_targets = received.iter().filter(|bytes| (bytes.load(Ordering::Relaxed) as f64) < least).count();
    Sample { cpu_percent, memory_mib, delays_ms: Vec::new(), short_targets }
}

/// For each part, how far behind the source a player would be that joined then, and at least so far that it never stalls.
async fn delays(index: &str, endpoints: &Endpoints, seconds: f64) -> anyhow::Result<Vec<f64>> {
    let (viewer, began, mut delays) = (Viewer::join(index).await?, Instant::now(), Vec::new());
    while began.elapsed().as_secs_f64() < seconds {
        let (part, hold_back) = viewer.next_part().await?;
        let ages = Vec::from_iter(Stamp::all_in(&part).map(|stamp| endpoints.age_of(&stamp).as_secs_f64()));
        let ([oldest, ..], [.., newest]) = (&ages[..], &ages[..]) else { continue };
        delays.push(oldest.max(newest - 1.0 / f64::from(FRAME_RATE) + hold_back));
    }
    Ok(delays)
}

pub fn compare(load: &Load, viewers: usize, rounds: u32, seconds: f64) -> anyhow::Result<()> {
    let names = &NAMES[..if contenders::has_mediamtx() { 2 } else { 1 }];
    let counted = alternate(names, rounds, |at| serve(names[at], load, viewers, seconds))?;
    println!("\n  {:24}runs  % of a core   MiB  low latency: p50 s   worst s", format!("{viewers} viewers, medians"));
    let mut costs = Vec::new();
    for (name, runs) in names.iter().zip(&counted) {
        let endpoints = Endpoints::start(load);
        let (_running, index) = start(name, &endpoints, true);
        let delays = runtime().block_on(delays(&index, &endpoints, seconds))?;
        let (usual, worst) = (percentile(&delays, 50), delays.iter().copied().fold(0.0, f64::max));
        let (cpu, mib) = (median(runs, |run| run.cpu_percent), median(runs, |run| run.memory_mib));
        println!("  {name:24}{:4}{cpu:13.1}{mib:6.0}{usual:20.2}{worst:10.2}", runs.len());
        costs.push(cpu);
    }
    if let [ours, theirs] = costs[..] {
        println!("\n  against MediaMTX: CPU {:.2}x", ours / theirs);
    }
    Ok(())
}
