//! The rules on what media may import.

use std::path::Path;

use crate::testing::files_in;

/// From the bottom up.
const LAYERS: &[&str] = &[
    "fault",
    "work",
    "lazy_poll",
    "shards",
    "budget",
    "reserve",
    "shared_port",
    "frames",
    "gstreamer",
    "child",
    "stills",
    "context",
    "formats",
    "timing",
    "hub",
    "source",
    "output",
    "unreported",
    "protocols",
    "recording",
    "webrtc",
    "playback",
    "call",
    "ingest",
    "transcode",
    "mixer",
    "feed",
    "alarms",
    "objections",
    "health",
    "probe",
    "inspection",
    "conversion",
    "flaws",
    "requirements",
    "codec",
    "relay",
    "engine",
];
/// All that media may use of the rest of the crate.
const OUTSIDE: &[&str] = &["media", "stream", "net", "secret", "random", "limits", "program", "testing", "simulation"];

/// The first names of the paths after each prefix, also in a list such as `{a, b::c}`.
fn names_after<'a>(text: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    let lists = text.split(prefix).skip(1).map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    lists.flatten().map(|path| path.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap())
}

#[test]
fn imports_point_down_the_layers_and_never_at_tasks_meters_or_the_store() {
    let media = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/media");
    let mut listed = 0;
    for (height, layer) in LAYERS.iter().enumerate() {
        for file in files_in(&media.join(layer)) {
            let text = std::fs::read_to_string(&file).unwrap();
            let is_top = file == media.join(layer).join("mod.rs") || file.parent() == Some(&media);
            let siblings = names_after(&text, "\nuse super::").take(if is_top { usize::MAX } else { 0 });
            for name in names_after(&text, "crate::media::").chain(siblings) {
                assert!(LAYERS[..=height].contains(&name), "{} imports {name}", file.display());
            }
            for name in names_after(&text, "crate::") {
                assert!(OUTSIDE.contains(&name), "{} imports {name}", file.display());
            }
            listed += 1;
        }
    }
    assert_eq!(listed, files_in(&media).len() - ["mod.rs", "tests.rs"].len(), "a module is in no layer");
}
