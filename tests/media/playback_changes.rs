//! Playback through outages, cues, changes of format and the service's own restarts.

use rustix::process::Signal;
use serde_json::json;

use crate::clips::{self, BLUE, RED, assert_run_of, pictures};
use crate::peers::{Mood, Viewer, listed};
use crate::playback::watch;
use crate::rig::{Rig, looped};
use crate::support::{signal, wait_for};

/// Keeps every segment, and checks each playlist against the one before as a strict player does.
struct Follower {
    viewer: Viewer,
    /// Each with its number, its count of discontinuities, its header's name and its own.
    listed: Vec<(u64, u64, String, String)>,
    target: Option<String>,
    /// One for each stretch between discontinuities.
    files: Vec<Vec<u8>>,
}

impl Follower {
    fn of(rig: &Rig) -> Self {
        Self { viewer: Viewer::of(&rig.url), listed: Vec::new(), target: None, files: Vec::new() }
    }

    /// Waits for this many more segments.
    fn follow(&mut self, count: usize) {
        let wanted = self.listed.len() + count;
        wait_for("more segments", || {
            self.reload();
            (self.listed.len() >= wanted).then_some(())
        });
    }

    fn reload(&mut self) {
        let text = self.viewer.get("/play/tv/original.m3u8?viewer=1").text();
        let (mut number, mut breaks, mut header) = (0, 0, "");
        for line in text.lines() {
            match line.split_once(':').unwrap_or((line, "")) {
                ("#EXT-X-TARGETDURATION", value) => assert_eq!(self.target.get_or_insert(value.to_owned()), value),
                ("#EXTINF", value) => {
                    let [length, target] = [value.trim_end_matches(','), self.target.as_ref().unwrap()]
                        .map(|text| text.parse::<f64>().unwrap());
                    assert!(length > 0.0 && length.round() <= target, "{text}");
                }
                ("#EXT-X-MEDIA-SEQUENCE", value) => number = value.parse().unwrap(),
                ("#EXT-X-DISCONTINUITY-SEQUENCE", value) => breaks = value.parse().unwrap(),
                ("#EXT-X-DISCONTINUITY", _) => breaks += 1,
                ("#EXT-X-MAP", value) => header = value.split('"').nth(1).unwrap(),
                (name, _) if !name.starts_with('#') => {
                    self.take((number, breaks, header.to_owned(), name.to_owned()));
                    number += 1;
                }
                _ => {}
            }
        }
    }

    fn take(&mut self, segment: (u64, u64, String, String)) {
        if let Some(known) = self.listed.iter().find(|known| known.0 == segment.0) {
            return assert_eq!(*known, segment);
        }
        assert!(self.listed.last().is_none_or(|last| last.0 + 1 == segment.0), "{segment:?} after {:?}", self.listed);
        if self.listed.last().is_none_or(|last| last.1 != segment.1) {
            self.files.push(self.viewer.get(&format!("/play/tv/{}", segment.2)).body);
        }
        self.files.last_mut().unwrap().extend(self.viewer.get(&format!("/play/tv/{}", segment.3)).body);
        self.listed.push(segment);
    }
}

#[test]
fn a_playlist_stays_valid_through_an_outage_and_a_cue_of_another_size() {
    let rig = Rig::start();
    let origin = rig.live(RED);
    rig.clip("news.flv", 3.0, &format!("{BLUE},scale=160:120 -ar 44100"));
    let task = rig.show(origin.source(), json!({"window_seconds": 4}));
    let mut follower = Follower::of(&rig);
    follower.follow(2);
    origin.set(Mood::Down);
    rig.reach(&task, "retrying");
    follower.reload();
    origin.set(Mood::Up);
    follower.follow(3);
    rig.call("POST", &format!("{task}/cues"), json!({"source": {"kind": "playlist", "items": ["news.flv"]}}));
    let (file, mut seen) = (rig.path("stretch.mp4"), Vec::new());
    follower.follow(9);
    for stretch in &follower.files {
        std::fs::write(&file, stretch).unwrap();
        assert_eq!(clips::run(&format!("-xerror -i {} -f null -", file.display())).stderr, b"");
        seen.push(format!("{} {}", clips::colour_changes(&file, (100, 100)), clips::shape(&file)));
    }
    seen.dedup();
    assert_eq!(seen, ["R h264 320x180", "B h264 160x120", "R h264 320x180"]);
    assert!(listed(&follower.viewer.get("/play/tv/original.m3u8?viewer=1").text()).len() < 8);
}

#[test]
fn no_viewer_reconnects_or_loses_a_picture_at_a_reload_or_the_controllers_death() {
    let rig = Rig::start();
    let clip = rig.clip("a.flv", 30.0, "");
    let task = rig.show(looped("a.flv"), json!({}));
    let (mut follower, mut stream) = (Follower::of(&rig), Viewer::of(&rig.url));
    stream.get("/play/tv/live.flv");
    let mut streamed = stream.read(10_000);
    follower.follow(1);
    rig.reload();
    follower.follow(2);
    signal(rig.pid_of("controller", None), Signal::KILL);
    follower.follow(2);
    watch(&mut Viewer::of(&rig.url), "");
    streamed.extend(stream.read(100_000));
    rig.act(&task, "stop");
    streamed.extend(stream.read(u64::MAX));
    assert_eq!(follower.files.len(), 1);
    for (name, bytes) in [("got.mp4", &follower.files[0]), ("got.flv", &streamed)] {
        std::fs::write(rig.path(name), bytes).unwrap();
        assert_run_of(&pictures(&clip), &pictures(&rig.path(name)), 100);
    }
    wait_for("the end of the playlist", || {
        follower.viewer.get("/play/tv/original.m3u8?viewer=1").text().ends_with("#EXT-X-ENDLIST\n").then_some(())
    });
}

#[test]
fn a_player_goes_on_with_the_same_address_after_its_workers_death() {
    let rig = Rig::start();
    rig.clip("a.flv", 4.0, "");
    let task = rig.show(looped("a.flv"), json!({}));
    let number = |playlist: &str| playlist.split("#EXT-X-MEDIA-SEQUENCE:").nth(1)?.lines().next()?.parse::<u64>().ok();
    let before = watch(&mut Viewer::of(&rig.url), "");
    signal(rig.pid_of("worker", Some(&task)), Signal::KILL);
    let after = wait_for("the playlist", || {
        Some(Viewer::of(&rig.url).ask("/play/tv/original.m3u8?viewer=1").ok()?.text())
            .filter(|text| number(text) > number(&before))
    });
    assert!(listed(&after).iter().all(|name| !before.contains(name)), "{before}{after}");
}
