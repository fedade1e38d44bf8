//! HLS, SRT, RTSP and a looped MP4, each to RTMP, beside `ffmpeg -c copy`. MediaMTX is the origin, and is not counted.

use serde_json::json;
use tempfile::TempDir;

use crate::compare::{alternate, print_pair};
use crate::contenders::{self, Running, names, start_mediamtx};
use crate::endpoints::{Endpoints, Load};
use crate::measure::{sample_with_slack, settle};
use crate::support::{Process, ffmpeg, free_port, send, wait_for};

/// HLS comes a segment at a time.
const SLACK_SECONDS: f64 = 2.0;

/// With no `kinds`, all are measured.
pub fn compare(load: &Load, kinds: &[String], relays: usize, rounds: u32, seconds: f64) -> anyhow::Result<()> {
    anyhow::ensure!(contenders::has_mediamtx(), "MediaMTX must be on PATH; conda-forge has it as `mediamtx`");
    let (media, names, [hls, rtsp, srt]) = (TempDir::new()?, names(relays), [(); 3].map(|()| free_port()));
    let (dir, clip) = (media.path().display().to_string(), media.path().join("clip.flv"));
    std::fs::write(&clip, &load.clip.file)?;
    // Long enough for the opening of a file to count about as it does in a real list.
    anyhow::ensure!(
        ffmpeg(&format!("-stream_loop 7 -i {} -c copy {dir}/clip.mp4", clip.display())).status()?.success()
    );
    let feed = Endpoints::start(load);
    let settings = format!(
        "rtmp: no\nhlsAddress: 127.0.0.1:{hls}\nhlsVariant: mpegts\nhlsAlwaysRemux: yes\nhlsSegmentDuration: 2s\n\
         rtspAddress: 127.0.0.1:{rtsp}\nrtspTransports: [tcp]\nsrtAddress: 127.0.0.1:{srt}\n\
         paths:\n  show: {{source: '{}/show'}}\n",
        feed.url
    );
    let (_origin, list) = (start_mediamtx(&settings, hls), format!("http://127.0.0.1:{hls}/show/main_stream.m3u8"));
    wait_for("four segments", || (send("GET", &list, &[], b"").text().matches("#EXTINF").count() >= 4).then_some(()));
    let sources = [
        ("HLS", format!("http://127.0.0.1:{hls}/show/index.m3u8"), ""),
        ("SRT", format!("srt://127.0.0.1:{srt}?streamid=read:show"), ""),
        ("RTSP", format!("rtsp://127.0.0.1:{rtsp}/show"), "-rtsp_transport tcp"),
        ("MP4", format!("{dir}/clip.mp4"), "-re -stream_loop -1"),
    ];
    let is_wanted = |kind: &str| kinds.is_empty() || kinds.iter().any(|wanted| wanted.eq_ignore_ascii_case(kind));
    for (kind, address, options) in sources.into_iter().filter(|(kind, ..)| is_wanted(kind)) {
        println!("  {kind}");
        let ours = |endpoints: &Endpoints| {
            let service = contenders::service_with(&[("RELAYMETER_MEDIA_DIR", &dir)]);
            for name in &names {
                let mut task = endpoints.task(name, 1);
                task["source"] = match kind {
                    "MP4" => json!({"kind": "playlist", "items": ["clip.mp4"], "plays": "forever"}),
                    _ => json!({"kind": "live", "url": address}),
                };
                service.create(task);
            }
            Running::Ours(service)
        };
        let theirs = |Endpoints { url, .. }: &Endpoints| {
            let relay =
                |name| Process::spawn(&mut ffmpeg(&format!("{options} -i {address} -c copy -f flv {url}/{name}")));
            Running::Peers { processes: names.iter().map(relay).collect(), _dir: None }
        };
        let counted = alternate(&["relaymeter", "ffmpeg"], rounds, |at| {
            let endpoints = Endpoints::start(load);
            endpoints.expect(&names, 1);
            let running = if at == 0 { ours(&endpoints) } else { theirs(&endpoints) };
            settle(&endpoints);
            sample_with_slack(&endpoints, &running.processes(), (seconds, SLACK_SECONDS), endpoints.bytes_per_second())
        })?;
        print_pair(["relaymeter", "ffmpeg"], &counted, relays);
    }
    Ok(())
}
