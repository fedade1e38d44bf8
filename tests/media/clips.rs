//! Making clips, and judging what came out with ffmpeg's decoders.

use std::path::Path;
use std::process::Command;

use bytes::BytesMut;
use relaymeter::media::flv::{FileReader, Tag, file_header, write_file_tag};
use serde_json::Value;

use crate::support::ffmpeg;

/// Every picture differs. In each odd second the picture lights up and a tone sounds, which shows the sync.
const INPUTS: &str = "-f lavfi -i testsrc2=s=320x180:r=25,drawbox=y=20:c=black:t=fill:enable='lt(mod(t,2),1)' \
                      -f lavfi -i aevalsrc='0.5*sin(2*PI*440*t)*gte(mod(t,2),1)':s=48000:c=stereo";
const CODECS: &str = "-c:v libx264 -preset ultrafast -bf 2 -g 25 -threads 1 -pix_fmt yuv420p -c:a aac -aac_coder fast";
pub const RED: &str = "-vf drawbox=c=red:t=fill";
pub const GREEN: &str = "-vf drawbox=c=lime:t=fill";
pub const BLUE: &str = "-vf drawbox=c=blue:t=fill";
pub const H265: &str = "-c:v libx265 -x265-params log-level=none:keyint=25:open-gop=0:pools=none";

/// Runs ffmpeg to its end.
#[track_caller]
pub fn run(arguments: &str) -> std::process::Output {
    let output = ffmpeg(&format!("-v error {arguments}")).output().unwrap();
    assert!(output.status.success(), "ffmpeg {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    output
}

/// H.264 with B-frames and a keyframe every second, and AAC, unless `options` say otherwise.
#[track_caller]
pub fn make(path: &Path, seconds: f64, options: &str) {
    run(&format!("{INPUTS} -t {seconds} {CODECS} {options} {}", path.display()));
}

pub fn read_tags(path: &Path) -> Vec<Tag> {
    let mut reader = FileReader::default();
    reader.feed(&std::fs::read(path).unwrap());
    std::iter::from_fn(|| reader.next_tag().unwrap()).collect()
}

pub fn tag_bytes(tag: &Tag) -> BytesMut {
    let mut bytes = BytesMut::new();
    write_file_tag(&mut bytes, tag.kind, tag.time_ms, [&tag.body, &[]]);
    bytes
}

pub fn write_tags(path: &Path, tags: &[Tag]) {
    let has = |kind| tags.iter().any(|tag| tag.kind == kind);
    let bytes: Vec<u8> = file_header(has(9), has(8)).into_iter().chain(tags.iter().flat_map(tag_bytes)).collect();
    std::fs::write(path, bytes).unwrap();
}

/// A track's frames, without its headers and its end mark.
pub fn frames(tags: &[Tag], kind: u8) -> Vec<Tag> {
    tags.iter().filter(|tag| tag.kind == kind && !tag.is_header() && tag.body.len() > 5).cloned().collect()
}

pub fn is_keyframe(tag: &Tag) -> bool {
    tag.kind == 9 && !tag.is_header() && tag.body[0] >> 4 & 7 == 1
}

/// A digest of each decoded picture, in the order shown.
#[track_caller]
pub fn pictures(path: &Path) -> Vec<String> {
    let output = run(&format!("-i {} -an -fps_mode passthrough -autoscale 0 -f framemd5 -", path.display()));
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit(' ').next().unwrap().to_owned()).collect()
}

/// `got` is at least `least` pictures of a looped `source`, none missing. A capture may end between reordered ones.
#[track_caller]
pub fn assert_run_of(source: &[String], got: &[String], least: usize) {
    let places: Vec<_> = got.iter().map(|picture| source.iter().position(|known| known == picture)).collect();
    let whole = &places[..places.len().saturating_sub(3)];
    let follows = |pair: &[Option<usize>]| pair[0].is_some() && pair[0].map(|at| (at + 1) % source.len()) == pair[1];
    let shown: Vec<i64> = places.iter().map(|place| place.map_or(-1, |at| at as i64)).collect();
    assert!(got.len() >= least && whole.windows(2).all(follows), "the source's pictures came as {shown:?}");
}

/// Each time that the picture lights up, the tone starts within 50 ms.
#[track_caller]
pub fn assert_in_sync(path: &Path) {
    assert_in_sync_within(path, 0.05);
}

#[track_caller]
pub fn assert_in_sync_within(path: &Path, seconds: f64) {
    check_sync(path, seconds).unwrap();
}

#[track_caller]
pub fn check_sync(path: &Path, seconds: f64) -> Result<(), String> {
    let filters = "-vf blackdetect=d=0.2:pic_th=0.8 -af silencedetect=n=0.1:d=0.2";
    let log = run(&format!("-v info -nostats -copyts -i {} {filters} -f null -", path.display())).stderr;
    let log = String::from_utf8_lossy(&log);
    let times = |label: &str| -> Vec<f64> {
        log.split(label).skip(1).map(|rest| rest.split_whitespace().next().unwrap().parse().unwrap()).collect()
    };
    // The filters also report the end of the file, where the tracks may stop apart.
    let (lights, tones) = (times("black_end:"), times("silence_end:"));
    let is_real =
        |light: &&f64| times("black_start:").iter().any(|dark| dark > light) || Some(*light) == lights.first();
    let matched = |light: &f64| tones.iter().any(|tone| (tone - light).abs() <= seconds);
    let is_in_sync = !lights.is_empty() && lights.iter().filter(is_real).all(matched);
    is_in_sync.then_some(()).ok_or_else(|| format!("light at {lights:?}, tone at {tones:?}"))
}

/// ffprobe's description of the first `video` or `audio` stream; null if there is none.
pub fn stream(path: &Path, kind: &str) -> Value {
    let output = Command::new("ffprobe").args(["-v", "fatal", "-show_streams", "-of", "json"]).arg(path).output();
    let all: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    let mut streams = all["streams"].as_array().into_iter().flatten();
    streams.find(|stream| stream["codec_type"] == kind).cloned().unwrap_or_default()
}

/// The codec and size of the video, as in `h264 320x180`.
pub fn shape(path: &Path) -> String {
    let video = stream(path, "video");
    format!("{} {}x{}", video["codec_name"].as_str().unwrap_or("none"), video["width"], video["height"])
}

/// For each picture, the primary colour nearest to the pixel's: a letter of `RGB`, `W`hite, `K` for black, or `?`.
pub fn colours(path: &Path, (x, y): (u32, u32)) -> String {
    let crop = format!("-vf format=rgb24,crop=1:1:{x}:{y} -fps_mode passthrough");
    let pixels = run(&format!("-i {} -an {crop} -f rawvideo -", path.display())).stdout;
    let name = |pixel: &[u8]| match pixel {
        [200..=255, ..60, ..60] => 'R',
        [..60, 200..=255, ..60] => 'G',
        [..60, ..60, 200..=255] => 'B',
        [200..=255, 200..=255, 200..=255] => 'W',
        [..40, ..40, ..40] => 'K',
        _ => '?',
    };
    pixels.chunks(3).map(name).collect()
}

/// The colours that a pixel goes through, each named once for as long as it stays.
pub fn colour_changes(path: &Path, place: (u32, u32)) -> String {
    let mut colours: Vec<char> = colours(path, place).chars().collect();
    colours.dedup();
    colours.into_iter().collect()
}
