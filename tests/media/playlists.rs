//! Files played one after another.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use crate::clips::{H265, assert_in_sync, pictures};
use crate::peers::Web;
use crate::rig::{Rig, broadcast, playlist, with};
use crate::support::wait_for;

/// A clip whose pictures are in no other.
pub fn tinted(rig: &Rig, name: &str, seconds: f64, tint: usize) -> Vec<String> {
    pictures(&rig.clip(name, seconds, &format!("-vf hue=h={}", tint * 40)))
}

#[test]
fn every_container_plays_whole_from_disk_and_from_the_web() {
    let rig = Rig::start();
    let (web, names) = (Web::of_files(&rig.media), ["a.mp4", "b.flv", "c.mkv", "d.ts"]);
    let expected: Vec<_> = names.iter().enumerate().flat_map(|(tint, name)| tinted(&rig, name, 2.0, tint)).collect();
    let task = rig.relay(playlist(json!(names)), "disk");
    rig.relay(playlist(json!(names.map(|name| web.url(name)))), "web");
    for key in ["disk", "web"] {
        let publish = rig.sink.whole(key);
        publish.assert_steady(200);
        assert!(publish.longest_wait() < Duration::from_millis(700), "{key}: {:?}", publish.longest_wait());
        let got = rig.save(&publish);
        assert_eq!(pictures(&got), expected, "{key}");
        assert_in_sync(&got);
    }
    assert_eq!(rig.reach(&task, "ended")["reason"], "playlist_finished");
    assert_eq!(rig.usage(&task, "local_time"), 0.0);
}

#[test]
fn h265_plays_from_every_container() {
    let rig = Rig::start();
    let names = ["a.mp4", "b.mkv", "c.ts"];
    let expected: Vec<_> = names.iter().flat_map(|name| pictures(&rig.clip(name, 1.0, H265))).collect();
    rig.relay(playlist(json!(names)), "out");
    assert_eq!(pictures(&rig.save(&rig.sink.whole("out"))), expected);
}

#[test]
fn a_late_index_is_found_with_or_without_ranges() {
    let rig = Rig::start();
    let clip = rig.clip("a.mp4", 2.0, crate::faults::HEAVY);
    let bytes = std::fs::read(&clip).unwrap();
    assert!(bytes.windows(4).position(|name| name == b"moov") > Some(1 << 20));
    let (ranged, plain) = (Web::of_files(&rig.media), Web::start(move |request| request.reply("200 OK", &bytes)));
    rig.relay(playlist(json!([ranged.url("a.mp4")])), "ranged");
    rig.relay(playlist(json!([plain.url("a.mp4")])), "plain");
    for key in ["ranged", "plain"] {
        assert_eq!(pictures(&rig.save(&rig.sink.whole(key))), pictures(&clip), "{key}");
    }
}

#[test]
fn a_start_offset_begins_at_the_keyframe_before_it() {
    let rig = Rig::start();
    let web = Web::of_files(&rig.media);
    let runs = ["a.mp4", "b.mkv", "c.flv", "d.ts"].map(|name| {
        let clip = rig.clip(name, 9.0, "");
        for (place, item) in [("disk", name.to_owned()), ("web", web.url(name))] {
            let start = json!({"start_index": 1, "start_offset_seconds": 7.5});
            rig.relay(with(playlist(json!(["unplayed.mp4", item])), start), &format!("{place}-{name}"));
        }
        (name, pictures(&clip))
    });
    for (name, all) in runs {
        for key in [format!("disk-{name}"), format!("web-{name}")] {
            let got = rig.save(&rig.sink.whole(&key));
            let shown = pictures(&got);
            assert!(shown == all[175..], "{key} showed {} pictures", shown.len());
        }
    }
}

#[test]
fn a_seek_never_outruns_the_demuxer() {
    let rig = Rig::start();
    let all = pictures(&rig.clip("a.mkv", 9.0, ""));
    // Many at once, since it is a race.
    let keys: Vec<_> = (0..16).map(|number| format!("out{number}")).collect();
    for key in &keys {
        rig.relay(with(playlist(json!(["a.mkv"])), json!({"start_offset_seconds": 7.5})), key);
    }
    for key in &keys {
        assert_eq!(pictures(&rig.save(&rig.sink.whole(key))).len(), all[175..].len(), "{key}");
    }
}

#[test]
fn the_place_is_kept_over_a_pause_and_a_restart_of_the_service() {
    let mut rig = Rig::start();
    let all = tinted(&rig, "long.mp4", 60.0, 0);
    tinted(&rig, "short.mp4", 1.0, 1);
    let task = rig.relay(playlist(json!(["short.mp4", "long.mp4"])), "out");
    let offset = |task: &Value| task["position"]["offset_seconds"].as_f64().unwrap_or(0.0);
    let place = |picture: Option<&String>| all.iter().position(|known| Some(known) == picture).map(|at| at as i64);
    let assert_goes_on = |rig: &Rig, number: usize| {
        wait_for("another publish", || (rig.sink.count() > number).then_some(()));
        let after = place(pictures(&rig.save(&rig.sink.pictures("out", 5))).first()).unwrap();
        let before = place(pictures(&rig.save(&rig.sink.publishes("out")[number - 1])).last()).unwrap();
        assert!((-5..=35).contains(&(before - after)), "it stopped at picture {before} and went on at {after}");
    };
    rig.until("progress", &task, |task| task["position"]["index"] == 1 && offset(task) > 2.0);
    rig.act(&task, "pause");
    rig.sink.whole("out");
    rig.act(&task, "resume");
    assert_goes_on(&rig, 1);
    rig.until("progress", &task, |task| offset(task) > 5.5);
    rig.service.process.signal(rustix::process::Signal::TERM);
    rig.service.process.wait();
    rig.service.restart();
    assert_goes_on(&rig, 2);
    rig.act(&task, "restart");
    wait_for("another publish", || (rig.sink.count() > 3).then_some(()));
    assert_eq!(pictures(&rig.save(&rig.sink.pictures("out", 5)))[0], pictures(&rig.media.join("short.mp4"))[0]);
}

#[test]
fn bad_and_slow_items_leave_no_gap() {
    let rig = Rig::start();
    let expected = [tinted(&rig, "a.mp4", 4.0, 0), tinted(&rig, "b.mp4", 1.0, 1)].concat();
    let whole = std::fs::read(rig.media.join("a.mp4")).unwrap();
    std::fs::write(rig.media.join("cut.mp4"), &whole[..whole.len() / 2]).unwrap();
    std::fs::write(rig.media.join("text.mp4"), "not a video\n".repeat(100)).unwrap();
    std::fs::write(rig.path("outside.mp4"), whole).unwrap();
    std::os::unix::fs::symlink(rig.path("outside.mp4"), rig.media.join("link.mp4")).unwrap();
    let dir = rig.media.clone();
    let slow = Web::start(move |request| {
        if request.header("range").is_none() {
            std::thread::sleep(Duration::from_millis(1500));
        }
        request.reply_from(&dir)
    });
    let items = json!(["a.mp4", slow.url("absent.mp4"), "cut.mp4", "text.mp4", "link.mp4", slow.url("b.mp4")]);
    let task = rig.relay(playlist(items), "out");
    let publish = rig.sink.whole("out");
    assert_eq!(pictures(&rig.save(&publish)), expected);
    assert!(publish.longest_wait() < Duration::from_millis(700), "{:?}", publish.longest_wait());
    rig.reach(&task, "ended");
    let skipped: Vec<_> = rig.events(&task, "playlist.item_skipped").iter().map(|data| data["index"].clone()).collect();
    assert_eq!(skipped, [1, 2, 3, 4]);

    let all_bad = with(playlist(json!(["cut.mp4", "text.mp4"])), json!({"plays": "forever"}));
    assert!(rig.failure(all_bad, rig.sink.target("never")).contains("no item can be played"));
}

#[test]
fn a_truncated_item_plays_as_far_as_it_goes() {
    let rig = Rig::start();
    let last = tinted(&rig, "last.mp4", 1.0, 1);
    for (name, options) in [("a.mp4", "-movflags faststart"), ("b.flv", ""), ("c.mkv", ""), ("d.ts", "")] {
        let path = rig.clip(name, 2.0, options);
        let whole = std::fs::read(&path).unwrap();
        std::fs::write(path, &whole[..whole.len() / 2]).unwrap();
        rig.relay(playlist(json!([name, "last.mp4"])), name);
    }
    for name in ["a.mp4", "b.flv", "c.mkv", "d.ts"] {
        let shown = pictures(&rig.save(&rig.sink.whole(name)));
        assert!(shown.len() > 45 && shown.ends_with(&last), "{name} showed {} pictures", shown.len());
    }
}

/// Servers hang up on a connection that was opened ahead and then left waiting.
#[test]
fn a_download_that_is_cut_goes_on_where_it_stopped() {
    let rig = Rig::start();
    let (expected, dir) = (tinted(&rig, "a.flv", 2.0, 0), rig.media.clone());
    let web = Web::start(move |request| {
        if request.header("range").is_some() {
            return request.reply_from(&dir);
        }
        let bytes = std::fs::read(dir.join("a.flv"))?;
        request.begin(&format!("200 OK\r\ncontent-length: {}", bytes.len()))?;
        request.socket.write_all(&bytes[..bytes.len() / 2])
    });
    rig.relay(playlist(json!([web.url("a.flv")])), "out");
    assert_eq!(pictures(&rig.save(&rig.sink.whole("out"))), expected);
}

#[test]
fn local_mode_is_metered_and_fetches_anew_what_its_server_gives_no_version_of() {
    let rig = Rig::start();
    let web = Web::of_files(&rig.media);
    let pass = [tinted(&rig, "a.mp4", 1.0, 0), tinted(&rig, "b.flv", 1.0, 1)].concat();
    let source = with(playlist(json!([web.url("a.mp4"), web.url("b.flv")])), json!({"local": true, "plays": 2}));
    let task = rig.relay(source, "out");
    assert_eq!(pictures(&rig.save(&rig.sink.whole("out"))), [&pass[..], &pass].concat());
    assert_eq!((web.requests_for("a.mp4"), web.requests_for("b.flv")), (2, 2));
    rig.reach(&task, "ended");
    assert!(rig.await_usage(&task, "local_time", 3.0) <= rig.usage(&task, "task_time"));
}

#[test]
fn the_cache_keeps_to_its_size() {
    let rig = Rig::configured("cache_mib = 1");
    let web = Web::of_files(&rig.media);
    rig.clip("a.mp4", 0.3, crate::faults::HEAVY);
    rig.clip("large.mp4", 2.0, crate::faults::HEAVY);
    let items = ["a.mp4?1", "a.mp4?2", "a.mp4?3", "a.mp4?4", "a.mp4?5", "large.mp4"].map(|name| web.url(name));
    let task = rig.relay(with(playlist(json!(items)), json!({"local": true})), "out");
    rig.reach(&task, "ended");
    let skipped = rig.events(&task, "playlist.item_skipped");
    assert!(skipped.len() == 1 && skipped[0].to_string().contains("larger than the whole cache"), "{skipped:?}");
    let files = std::fs::read_dir(rig.path("data/cache")).unwrap().flatten();
    assert!(files.map(|file| file.metadata().unwrap().len()).sum::<u64>() <= 1 << 20);
}

#[test]
fn edits_apply_after_the_item_or_at_once() {
    let rig = Rig::start();
    let (first, new) = (tinted(&rig, "first.mp4", 5.0, 0), tinted(&rig, "new.mp4", 1.0, 1));
    tinted(&rig, "old.mp4", 1.0, 2);
    for (when, items) in [("after_item", json!(["first.mp4", "new.mp4"])), ("now", json!(["new.mp4"]))] {
        let task = rig.relay(playlist(json!(["first.mp4", "old.mp4"])), when);
        rig.sink.pictures(when, 5);
        rig.call("PATCH", &task, json!({"source": {"items": items, "apply_edits": when}}));
    }
    assert_eq!(pictures(&rig.save(&rig.sink.whole("after_item"))), [&first[..], &new].concat());
    let publish = rig.sink.whole("now");
    publish.assert_steady(250);
    let shown = pictures(&rig.save(&publish));
    assert!(shown.ends_with(&new) && shown.len() < first.len(), "{} pictures", shown.len());
}

#[test]
fn local_time_stops_when_a_live_source_takes_over() {
    let rig = Rig::start();
    rig.clip("a.mp4", 20.0, "");
    let origin = rig.live("-s 160x90");
    let task = rig.relay(with(playlist(json!(["a.mp4"])), json!({"local": true})), "out");
    rig.await_usage(&task, "local_time", 0.5);
    rig.call("PATCH", &task, json!({"source": origin.source()}));
    rig.until("the live source", &task, |task| task["health"]["width"] == 160);
    let played = rig.usage(&task, "local_time");
    rig.await_usage(&task, "task_time", rig.usage(&task, "task_time") + 2.0);
    assert_eq!(rig.usage(&task, "local_time"), played);
}

#[test]
fn a_live_item_has_no_place_to_go_back_to() {
    let rig = Rig::start();
    let (origin, web, list) = (rig.live(""), Web::of_files(&rig.media), rig.media.join("live.m3u8"));
    let _packager = broadcast(&rig.clip("a.mp4", 40.0, ""), &format!("-f hls -hls_flags temp_file {}", list.display()));
    wait_for("a segment", || list.exists().then_some(()));
    for (key, item) in [("flv", origin.source()["url"].clone()), ("hls", json!(web.url("live.m3u8")))] {
        rig.relay(with(playlist(json!([item])), json!({"start_offset_seconds": 3600})), key);
    }
    ["flv", "hls"].into_iter().for_each(|key| _ = rig.sink.pictures(key, 25));
}

#[test]
fn an_outage_in_the_last_item_is_retried_and_not_taken_for_its_end() {
    let rig = Rig::start();
    let (expected, dir) = (tinted(&rig, "a.flv", 4.0, 0), rig.media.clone());
    let requests = AtomicUsize::new(0);
    let web = Web::start(move |request| match requests.fetch_add(1, Ordering::Relaxed) {
        0 => {
            let bytes = std::fs::read(dir.join("a.flv"))?;
            request.begin(&format!("200 OK\r\ncontent-length: {}", bytes.len()))?;
            request.socket.write_all(&bytes[..bytes.len() / 2])
        }
        1 | 2 => request.reply("503 Service Unavailable", b""),
        _ => request.reply_from(&dir),
    });
    let task = rig.relay(playlist(json!([web.url("a.flv")])), "out");
    assert!(pictures(&rig.save(&rig.sink.whole("out"))).ends_with(&expected[50..]));
    assert_eq!(rig.reach(&task, "ended")["reason"], "playlist_finished");
    assert!(rig.seconds_in(&task, "retrying") > 0.0);
}

#[test]
fn an_item_of_sound_alone_keeps_the_last_picture_up() {
    let rig = Rig::start();
    let last = tinted(&rig, "last.mp4", 2.0, 1);
    tinted(&rig, "first.mp4", 2.0, 0);
    rig.clip("song.m4a", 16.0, "-vn");
    let small = with(rig.sink.target("small"), json!({"transcode": {"height": 90}}));
    let task = rig.create(json!({
        "source": playlist(json!(["first.mp4", "song.m4a", "last.mp4"])), "targets": [rig.sink.target("out"), small],
        "recording": {"formats": ["mp4", "hls"]},
    }));
    rig.await_warning(&task, "the last picture is being repeated");
    let ended = rig.reach(&task, "ended");
    assert!(["mp4", "hls"].iter().all(|format| ended["recorders"][format]["last_error"].is_null()), "{ended}");
    let (publish, files) = (rig.sink.whole("out"), crate::recording::files(&rig, &task));
    publish.assert_steady(2200);
    assert!(files.len() == 2 && files.iter().chain([&rig.save(&publish)]).all(|file| pictures(file).ends_with(&last)));
    let transcoded = rig.sink.whole("small");
    transcoded.assert_steady(200);
    assert!(transcoded.video().len() > 480, "{} pictures", transcoded.video().len());
}

#[test]
fn a_transport_stream_may_change_its_program() {
    let rig = Rig::start();
    let parts = [(0, 256), (1, 512)].map(|(tint, pid)| {
        let numbers =
            format!("-mpegts_start_pid {pid} -mpegts_pmt_start_pid {} -mpegts_service_id {}", pid + 99, tint + 1);
        rig.clip(&format!("{tint}.ts"), 2.0, &format!("-vf hue=h={} {numbers} -tables_version {tint}", tint * 40))
    });
    std::fs::write(rig.media.join("both.ts"), parts.each_ref().map(|part| std::fs::read(part).unwrap()).concat())
        .unwrap();
    rig.relay(playlist(json!(["both.ts"])), "out");
    let publish = rig.sink.whole("out");
    assert_eq!(pictures(&rig.save(&publish)), parts.map(|part| pictures(&part)).concat());
    publish.assert_steady(400);
}
