//! In and out points, stills, skipping, and titles.

use serde_json::{Value, json};

use crate::clips::{BLUE, GREEN, RED, assert_in_sync, colour_changes, colours, pictures, run};
use crate::rig::{Rig, playlist, with};

#[test]
fn an_item_plays_from_its_in_point_to_its_out_point() {
    let rig = Rig::start();
    let runs = ["a.mp4", "a.flv", "a.ts"].map(|name| {
        let clip = rig.clip(name, 8.0, "-bf 0");
        rig.relay(playlist(json!([{"url": name, "in_seconds": 2.5, "out_seconds": 6}])), name);
        (name, clip)
    });
    for (name, clip) in runs {
        let got = rig.save(&rig.sink.whole(name));
        let (all, shown) = (pictures(&clip), pictures(&got));
        assert!((99..=101).contains(&shown.len()) && shown == all[50..50 + shown.len()], "{name}: {}", shown.len());
        assert_in_sync(&got);
    }
}

#[test]
fn a_still_is_shown_for_its_length_and_a_long_item_can_be_skipped() {
    let rig = Rig::start();
    rig.upload("long.mp4", 60.0, RED);
    rig.image("card.png", "lime", "320x180");
    rig.upload("last.mp4", 1.0, BLUE);
    let task = rig.relay(playlist(json!(["long.mp4", {"url": "card.png", "seconds": 2}, "last.mp4"])), "out");
    rig.await_air(&task, "main");
    let order = rig.until("now and next", &format!("{task}/playlist"), |list| list["items"][2]["start_at"].is_string());
    let start = |at: usize| order["items"][at]["start_at"].as_str().unwrap().parse::<relaymeter::time::Timestamp>();
    assert!((start(2).unwrap() - start(0).unwrap() - 62_000).abs() < 100, "{order}");
    rig.act(&task, "skip");
    let publish = rig.sink.whole("out");
    publish.assert_steady(200);
    let got = rig.save(&publish);
    assert_eq!(colour_changes(&got, (100, 100)), "RGB");
    assert!((49..=51).contains(&colours(&got, (100, 100)).matches('G').count()));
    assert!(publish.video().len() < 50 * 25);
}

#[test]
fn the_title_on_a_transcoded_target_follows_the_item() {
    let rig = Rig::start();
    rig.clip("a.mp4", 3.0, GREEN);
    let text = json!({"text": "{title}", "x_percent": 50, "y_percent": 50, "size_percent": 20});
    let target = with(rig.sink.target("out"), json!({"transcode": {"height": 180, "texts": [text]}}));
    let items = json!([{"url": "a.mp4", "title": "I"}, {"url": "a.mp4", "title": "<b>&WW"}]);
    let task = rig.relay_to(playlist(items), json!([target]));
    let got = rig.save(&rig.sink.whole("out"));
    // The letters are white, and the ground has no red in it.
    let inked = |second: u8| {
        let red = run(&format!(
            "-ss {second} -i {} -frames:v 1 -vf format=gbrp,extractplanes=r -f rawvideo -",
            got.display()
        ));
        red.stdout.iter().filter(|level| **level > 180).count()
    };
    assert!(inked(1) > 20 && inked(5) > 5 * inked(1), "{} and {}", inked(1), inked(5));
    assert_eq!(rig.events(&task, "target.disconnected"), [] as [Value; 0]);
}
