//! Lists and files that change while they play, and playlists as backups.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::clips::{colour_changes, pictures};
use crate::ingest::{self, KEY};
use crate::peers::{Mood, Web};
use crate::playlists::tinted;
use crate::rig::{Rig, broadcast, playlist, with};
use crate::support::wait_for;

fn started_items(rig: &Rig, task: &str) -> Vec<Value> {
    rig.events(task, "playlist.item_started").iter().map(|data| data["index"].clone()).collect()
}

#[test]
fn what_is_on_disk_at_its_turn_airs() {
    let rig = Rig::start();
    let (first, new) = (tinted(&rig, "first.mp4", 4.0, 0), tinted(&rig, "new.mp4", 1.0, 1));
    let new_bytes = std::fs::read(rig.media.join("new.mp4")).unwrap();
    tinted(&rig, "replaced.mp4", 2.0, 2);
    tinted(&rig, "overwritten.mp4", 2.0, 3);
    let names = ["replaced.mp4", "overwritten.mp4", "arrives.mp4"];
    let tasks = names.map(|name| rig.relay(playlist(json!(["first.mp4", name])), name));
    names.iter().for_each(|key| _ = rig.sink.pictures(key, 25));
    std::fs::rename(rig.media.join("new.mp4"), rig.media.join(names[0])).unwrap();
    names[1..].iter().for_each(|name| std::fs::write(rig.media.join(name), &new_bytes).unwrap());
    for (name, task) in names.iter().zip(tasks) {
        assert!(pictures(&rig.save(&rig.sink.whole(name))) == [&first[..], &new].concat(), "{name}");
        assert!(rig.events(&task, "playlist.item_skipped").is_empty(), "{name}");
    }
}

#[test]
fn a_local_copy_is_checked_on_each_pass_and_by_each_new_task() {
    let rig = Rig::start();
    for colour in ["red", "blue", "lime"] {
        rig.clip(&format!("{colour}.mp4"), 2.0, &format!("-vf drawbox=c={colour}:t=fill"));
    }
    let (colour, downloads) = (Arc::new(Mutex::new("red")), Arc::new(Mutex::new(0)));
    let (served, counted, dir) = (colour.clone(), downloads.clone(), rig.media.clone());
    let web = Web::start(move |request| {
        let colour = *served.lock();
        if request.header("if-none-match") == Some(&format!("\"{colour}\"")) {
            return request.begin("304 Not Modified");
        }
        *counted.lock() += 1;
        request.reply(&format!("200 OK\r\netag: \"{colour}\""), &std::fs::read(dir.join(format!("{colour}.mp4")))?)
    });
    let source = with(playlist(json!([web.url("news.mp4")])), json!({"local": true, "plays": "forever"}));
    let task = rig.relay(source.clone(), "first");
    rig.sink.pictures("first", 125);
    assert_eq!(*downloads.lock(), 1);
    *colour.lock() = "blue";
    assert_eq!(colour_changes(&rig.save(&rig.sink.more_pictures("first", 110)), (100, 100)), "RB");
    rig.act(&task, "stop");
    *colour.lock() = "lime";
    rig.relay(source, "second");
    assert_eq!(colour_changes(&rig.save(&rig.sink.pictures("second", 10)), (100, 100)), "G");
}

#[test]
fn a_fragmented_mp4_goes_on_where_it_was_paused_after_a_start_offset() {
    let rig = Rig::start();
    let clip = rig.clip("a.mp4", 50.0, "-s 160x90 -movflags frag_keyframe+empty_moov");
    let (all, web) = (pictures(&clip), Web::of_files(&rig.media));
    for (key, item) in [("disk", "a.mp4".to_owned()), ("web", web.url("a.mp4"))] {
        let task = rig.relay(with(playlist(json!([item])), json!({"start_offset_seconds": 30})), key);
        rig.until("progress", &task, |task| task["position"]["offset_seconds"].as_f64() > Some(32.5));
        let paused_at = rig.act(&task, "pause")["position"]["offset_seconds"].as_f64().unwrap();
        rig.sink.whole(key);
        rig.act(&task, "resume");
        wait_for("another publish", || (rig.sink.publishes(key).len() > 1).then_some(()));
        let first = pictures(&rig.save(&rig.sink.pictures(key, 5))).remove(0);
        let went_on_at = all.iter().position(|known| *known == first).unwrap() as f64 / 25.0;
        assert!((paused_at - went_on_at).abs() < 1.6 && went_on_at >= 32.0, "{key}: {paused_at} and {went_on_at}");
        rig.act(&task, "stop");
    }
}

#[test]
fn an_edit_keeps_the_place() {
    let rig = Rig::start();
    let [c, p, n] = [("c.mp4", 4.0, 0), ("p.mp4", 1.0, 1), ("n.mp4", 1.0, 2)]
        .map(|(name, seconds, tint)| tinted(&rig, name, seconds, tint));
    tinted(&rig, "b.mp4", 1.0, 3);
    let from_c = with(playlist(json!(["b.mp4", "b.mp4", "c.mp4", "p.mp4"])), json!({"start_index": 2}));
    let edits = [
        ("shifted", json!({"items": ["b.mp4", "p.mp4", "n.mp4"]})),
        ("appended", json!({"items": ["b.mp4", "b.mp4", "c.mp4", "p.mp4", "n.mp4"], "apply_edits": "now"})),
    ];
    for (key, edit) in &edits {
        let task = rig.relay(from_c.clone(), key);
        rig.sink.pictures(key, 10);
        rig.call("PATCH", &task, json!({"source": edit}));
    }
    for (key, _) in edits {
        assert!(pictures(&rig.save(&rig.sink.whole(key))) == [&c[..], &p, &n].concat(), "{key}");
    }
}

#[test]
fn a_backup_playlist_has_a_position_events_and_edits_and_goes_on_where_it_was() {
    let rig = Rig::start();
    let main = rig.live("-vf drawbox=c=red:t=fill");
    for (colour, seconds) in [("blue", 1.0), ("lime", 9.0), ("white", 2.0)] {
        rig.clip(&format!("{colour}.mp4"), seconds, &format!("-vf drawbox=c={colour}:t=fill"));
    }
    let task = rig.relay(with(main.source(), json!({"backup": playlist(json!(["blue.mp4", "lime.mp4"]))})), "out");
    rig.sink.pictures("out", 10);
    assert_eq!(started_items(&rig, &task), [0; 0]);
    main.set(Mood::Down);
    rig.until("the second item", &task, |task| task["position"]["index"] == 1);
    main.set(Mood::Up);
    rig.until("the main source", &task, |task| task["on_air"] == "main");
    rig.sink.more_pictures("out", 10);
    main.set(Mood::Down);
    rig.until("the backup", &task, |task| task["on_air"] == "backup");
    rig.call("PATCH", &task, json!({"source": {"backup": {"items": ["blue.mp4", "lime.mp4", "white.mp4"]}}}));
    rig.until("the new item", &task, |task| task["position"]["index"] == 2);
    let shown = colour_changes(&rig.save(&rig.sink.more_pictures("out", 10)), (100, 100));
    assert!(shown.starts_with("RBGRGW"), "{shown}");
    assert_eq!(started_items(&rig, &task)[..4], [0, 1, 1, 2]);
}

#[test]
fn an_ingest_tasks_backup_comes_back_after_a_restart_of_the_service() {
    let (mut rig, task, app) = ingest::start();
    rig.image("slate.png", "blue", "320x180");
    rig.call("PATCH", &task, json!({"source": {"backup": {"kind": "image", "url": "slate.png"}}}));
    let encoder = broadcast(&rig.clip("a.flv", 30.0, ""), &format!("-f flv {app}/{KEY}"));
    rig.sink.pictures("out", 10);
    drop(encoder);
    rig.until("the backup", &task, |task| task["on_air"] == "backup");
    rig.service.restart();
    wait_for("another publish", || (rig.sink.count() > 1).then_some(()));
    assert_eq!(colour_changes(&rig.save(&rig.sink.pictures("out", 10)), (100, 100)), "B");
}
