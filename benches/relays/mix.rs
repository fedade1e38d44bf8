//! Four 720p inputs in a 720p grid beside ffmpeg's `xstack`, with the same x264 settings and the same kind of scaling.

use serde_json::json;

use crate::contenders::{self, Running, names};
use crate::endpoints::{Endpoints, Load};
use crate::support::{Process, ffmpeg};
use crate::transcode::{beside_ffmpeg, x264_options};

const KBPS: u32 = 2500;
const OUTPUT: &str = "mixed";
const FILTERS: &str = "sws_flags=bilinear;[0:v]scale=640:360[a];[1:v]scale=640:360[b];[2:v]scale=640:360[c];\
                       [3:v]scale=640:360[d];[a][b][c][d]xstack=inputs=4:layout=0_0|w0_0|0_h0|w0_h0;amix=inputs=4";

pub fn compare(load: &Load, rounds: u32, seconds: f64) -> anyhow::Result<()> {
    let names = names(4);
    let ours = |endpoints: &Endpoints| {
        let inputs =
            Vec::from_iter(names.iter().map(|name| json!({"name": name, "source": endpoints.task(name, 0)["source"]})));
        let mut task = endpoints.task(OUTPUT, 1);
        task["source"] = json!({"kind": "mix", "width": 1280, "height": 720, "bitrate_kbps": KBPS, "inputs": inputs});
        contenders::relaymeter([task].into_iter())
    };
    let theirs = |Endpoints { url, .. }: &Endpoints| {
        // Probing four live inputs in turn would leave it seconds behind, which it would then make up.
        let inputs: String =
            names.iter().map(|name| format!("-analyzeduration 100000 -fpsprobesize 0 -i {url}/{name} ")).collect();
        let codecs = format!("-r 30 {} -c:a aac -b:a 128k", x264_options(KBPS));
        let line = format!("{inputs} -filter_complex {FILTERS} {codecs} -f flv {url}/{OUTPUT}");
        Running::Peers { processes: vec![Process::spawn(&mut ffmpeg(&line))], _dir: None }
    };
    beside_ffmpeg(load, &[OUTPUT.to_owned()], KBPS, (rounds, seconds), [&ours, &theirs])
}
