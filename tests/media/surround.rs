//! Sound that platforms refuse.

use std::path::Path;

use serde_json::json;

use crate::clips::{assert_in_sync_within, pictures, run, stream};
use crate::rig::{Rig, playlist, with};

const SURROUND: &str = "-af pan=5.1|FL=c0|FR=c0|FC=c0|BL=c0|BR=c0";

fn format_of(path: &Path) -> String {
    let audio = stream(path, "audio");
    format!("{} {}", audio["sample_rate"].as_str().unwrap(), audio["channels"])
}

/// In decibels, once mixed down to stereo.
fn loudness(path: &Path) -> f64 {
    let mix = "-af aformat=s16:channel_layouts=stereo,volumedetect";
    let log = run(&format!("-v info -nostats -i {} -vn {mix} -f null -", path.display())).stderr;
    String::from_utf8_lossy(&log).split("mean_volume: ").last().unwrap().split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn it_is_converted_at_the_same_loudness_unless_the_target_asks_for_a_copy() {
    let rig = Rig::start();
    let cases = [
        ("slow.mp4", "-ar 8000".to_owned(), "8000 2"),
        ("aac.mp4", SURROUND.to_owned(), "48000 6"),
        ("opus.mkv", format!("{SURROUND} -c:a libopus"), "48000 2"),
        ("opus.ts", format!("{SURROUND} -c:a libopus"), "48000 2"),
        ("opus.mp4", format!("{SURROUND} -c:a libopus"), "48000 2"),
    ];
    let runs = cases.map(|(name, options, copied)| {
        let (clip, copy) = (rig.clip(name, 3.0, &options), rig.sink.target(&format!("copy-{name}")));
        let targets = json!([rig.sink.target(name), with(copy, json!({"copy_audio": true}))]);
        (rig.relay_to(playlist(json!([name])), targets), name, clip, copied)
    });
    for (task, name, clip, copied) in runs {
        let publish = rig.sink.whole(name);
        publish.assert_steady(100);
        let got = rig.save(&publish);
        assert_eq!((format_of(&got).as_str(), publish.headers(8), pictures(&got)), ("48000 2", 1, pictures(&clip)));
        assert!(
            (loudness(&got) - loudness(&clip)).abs() < 3.0,
            "{name}: {} dB for {}",
            loudness(&got),
            loudness(&clip)
        );
        assert_in_sync_within(&got, 0.08);
        assert_eq!(format_of(&rig.save(&rig.sink.whole(&format!("copy-{name}")))), copied);
        assert_eq!(rig.usage(&task, "audio_transcode_time"), 0.0);
    }
}
