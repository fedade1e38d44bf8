//! 1080p to 720p and 360p beside ffmpeg, with the same x264 settings and the same kind of scaling.

use std::cell::RefCell;
use std::collections::BTreeSet;

use serde_json::json;

use crate::clip::Clip;
use crate::compare::{alternate, print_pair};
use crate::contenders::{self, Running, names};
use crate::endpoints::{Endpoints, Load};
use crate::measure::{sample, settle};
use crate::support::{Process, ffmpeg};

/// Each with its bitrate, the lowest last.
const RENDITIONS: [(u32, u32, u32); 2] = [(1280, 720, 2500), (640, 360, 800)];

pub fn compare(load: &Load, rounds: u32, seconds: f64) -> anyhow::Result<()> {
    let (load, names) = (Load { clip: Clip::generate(1080, 6000)?.into(), ..load.clone() }, names(RENDITIONS.len()));
    let ours = |endpoints: &Endpoints| {
        let mut task = endpoints.task("show", 0);
        let target = |(name, (width, height, kbps))| json!({"url": endpoints.url, "key": name, "transcode": {"width": width, "height": height, "bitrate_kbps": kbps}});
        task["targets"] = names.iter().zip(RENDITIONS).map(target).collect();
        contenders::relaymeter([task].into_iter())
    };
    let theirs = |Endpoints { url, .. }: &Endpoints| {
        let output = |(name, (width, height, kbps))| {
            format!(" -vf scale={width}:{height}:flags=bilinear {} -c:a copy -f flv {url}/{name}", x264_options(kbps))
        };
        let outputs = String::from_iter(names.iter().zip(RENDITIONS).map(output));
        Running::Peers { processes: vec![Process::spawn(&mut ffmpeg(&format!("-i {url}/show{outputs}")))], _dir: None }
    };
    beside_ffmpeg(&load, &names, RENDITIONS[1].2, (rounds, seconds), [&ours, &theirs])
}

/// For ffmpeg, what our `standard` preset sets.
pub fn x264_options(kbps: u32) -> String {
    format!(
        "-c:v libx264 -preset veryfast -b:v {kbps}k -maxrate {kbps}k -bufsize {kbps}k -g 60 -sc_threshold 0 -rc-lookahead 10"
    )
}

/// `starts` are ours and then ffmpeg's. Each encodes a stream of at least `kbps` for each of `names`.
pub fn beside_ffmpeg(
    load: &Load,
    names: &[String],
    kbps: u32,
    (rounds, seconds): (u32, f64),
    starts: [&dyn Fn(&Endpoints) -> Running; 2],
) -> anyhow::Result<()> {
    let seen_settings = RefCell::new(BTreeSet::new());
    let counted = alternate(&["relaymeter", "ffmpeg"], rounds, |contender| {
        let endpoints = Endpoints::start(load);
        endpoints.expect(names, 1);
        let running = starts[contender](&endpoints);
        settle(&endpoints);
        seen_settings
            .borrow_mut()
            .extend(endpoints.arrivals().iter().map(|target| x264_settings(&target.first_picture)));
        // With the sound beside it, a target gets more than this even while the encoder undershoots.
        sample(&endpoints, &running.processes(), seconds, f64::from(kbps) * 125.0)
    })?;
    let settings = seen_settings.into_inner();
    anyhow::ensure!(
        settings.len() == names.len() && !settings.contains(&None),
        "x264's settings differ: {settings:#?}"
    );
    print_pair(["relaymeter", "ffmpeg"], &counted, 1);
    Ok(())
}

/// x264 writes every setting into its first picture, as text.
fn x264_settings(picture: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(picture);
    Some(text.split_once("options: ")?.1.split('\0').next()?.to_owned())
}
