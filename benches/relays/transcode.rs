//! 720p to 360p beside ffmpeg, with the same x264 settings and the same kind of scaling.

use std::cell::RefCell;
use std::collections::BTreeSet;

use serde_json::json;

use crate::compare::{alternate, median};
use crate::contenders::{self, Running, names};
use crate::endpoints::{Endpoints, Load};
use crate::measure::{sample, settle};

const KBPS: u32 = 800;

pub fn compare(load: &Load, relays: usize, rounds: u32, seconds: f64) -> anyhow::Result<()> {
    let (names, codecs) = (names(relays), format!("-vf scale=640:360:flags=bilinear {} -c:a copy", x264_options(KBPS)));
    let ours = |endpoints: &Endpoints| {
        contenders::relaymeter(names.iter().map(|name| {
            let mut task = endpoints.task(name, 1);
            task["targets"][0]["transcode"] = json!({"width": 640, "height": 360, "bitrate_kbps": KBPS});
            task
        }))
    };
    let theirs = |endpoints: &Endpoints| contenders::ffmpeg(endpoints, &names, &codecs);
    beside_ffmpeg(load, &names, KBPS, (rounds, seconds), [&ours, &theirs])
}

/// For ffmpeg, what our `standard` preset sets.
pub fn x264_options(kbps: u32) -> String {
    format!(
        "-c:v libx264 -preset veryfast -b:v {kbps}k -maxrate {kbps}k -bufsize {kbps}k -g 60 -sc_threshold 0 -rc-lookahead 10"
    )
}

/// `starts` are ours and then ffmpeg's. Each encodes a stream of `kbps` for each of `names`.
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
        seen_settings.borrow_mut().insert(x264_settings(&endpoints.arrivals()[0].first_picture));
        // With the sound beside it, a target gets more than this even while the encoder undershoots.
        sample(&endpoints, &running.processes(), seconds, f64::from(kbps) * 125.0)
    })?;
    let settings = seen_settings.into_inner();
    anyhow::ensure!(settings.len() == 1 && !settings.contains(&None), "x264's settings differ: {settings:#?}");
    let [ours, theirs] = [0, 1].map(|at| median(&counted[at], |run| run.cpu_percent) / names.len() as f64);
    println!("  medians: {ours:.1}% of a core for each, against ffmpeg's {theirs:.1}%: {:.2}x", ours / theirs);
    Ok(())
}

/// x264 writes every setting into its first picture, as text.
fn x264_settings(picture: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(picture);
    Some(text.split_once("options: ")?.1.split('\0').next()?.to_owned())
}
