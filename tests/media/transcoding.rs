//! Renditions and watermarks, judged by decoding them.

use relaymeter::media::flv::{AUDIO, Tag, VIDEO};
use serde_json::{Value, json};

use crate::clips::{BLUE, H265, assert_in_sync, colour_changes, is_keyframe, pictures, shape, stream};
use crate::rig::{Rig, id_of, looped, playlist, with};
use crate::support::Postgres;

fn rendition(rig: &Rig, key: &str, transcode: Value) -> Value {
    with(rig.sink.target(key), json!({"transcode": transcode}))
}

fn kbps(frames: &[Tag]) -> f64 {
    let bytes: usize = frames.iter().map(|tag| tag.body.len()).sum();
    bytes as f64 * 8.0 / f64::from(frames.last().unwrap().time_ms - frames[0].time_ms)
}

/// The numbers of pictures from each keyframe to the next.
fn keyframe_gaps(video: &[Tag]) -> Vec<usize> {
    let places: Vec<_> = (0..video.len()).filter(|at| is_keyframe(&video[*at])).collect();
    places.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

#[test]
fn a_rendition_has_the_codec_size_rate_and_keyframes_that_were_asked_for() {
    let rig = Rig::start();
    let clip = rig.clip("a.mp4", 7.0, "-vf noise=alls=12:allf=t -qp 20");
    let h265 = json!({"codec": "h265", "height": 90, "bitrate_kbps": 100, "keyframe_interval_seconds": 1});
    let targets = json!([
        rendition(&rig, "h264", json!({"width": 256, "height": 144, "bitrate_kbps": 200})),
        rendition(&rig, "h265", h265),
        rendition(&rig, "slow", json!({"width": 160, "frame_rate": 10, "bitrate_kbps": 60, "preset": "efficient"})),
        rig.sink.target("same"),
    ]);
    rig.relay_to(playlist(json!(["a.mp4"])), targets);
    for (key, expected, rate, gap, bitrate) in [
        ("h264", "h264 256x144", 25, 50, 200.0),
        ("h265", "hevc 160x90", 25, 25, 100.0),
        ("slow", "h264 160x90", 10, 20, 60.0),
    ] {
        let publish = rig.sink.whole(key);
        publish.assert_steady(1000 / rate + 1);
        let (got, video) = (rig.save(&publish), publish.video());
        assert_eq!(shape(&got), expected);
        assert!(pictures(&got).len().abs_diff(7 * rate as usize) <= 1, "{key}: {} pictures", video.len());
        let gaps = keyframe_gaps(&video);
        assert!(gaps.len() >= 3 && gaps.iter().all(|found| *found == gap), "{key}: {gaps:?}");
        assert!((0.75..1.25).contains(&(kbps(&video) / bitrate)), "{key}: {} kbit/s", kbps(&video));
        if key != "h265" {
            assert_in_sync(&got);
        }
    }
    assert_eq!(pictures(&rig.save(&rig.sink.whole("same"))), pictures(&clip));
}

#[test]
fn an_h265_rendition_is_in_sync() {
    let (rig, socket) = (Rig::start(), std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    rig.clip("a.mp4", 4.0, "");
    let url = format!("udp://{}", socket.local_addr().unwrap());
    rig.relay_to(looped("a.mp4"), json!([{"url": url, "transcode": {"codec": "h265", "height": 90}}]));
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let (mut datagram, mut bytes, got) = ([0; 1316], Vec::new(), rig.path("got.ts"));
    // A picture starts in a packet that is marked so, with a video stream id.
    let is_picture = |packet: &&[u8]| packet[1] & 0x40 != 0 && packet.windows(4).any(|code| code == [0, 0, 1, 0xe0]);
    let mut count = 0;
    while count < 120 {
        let size = socket.recv(&mut datagram).unwrap();
        count += datagram[..size].chunks(188).filter(is_picture).count();
        bytes.extend_from_slice(&datagram[..size]);
    }
    std::fs::write(&got, bytes).unwrap();
    assert_eq!(shape(&got), "hevc 160x90");
    assert_in_sync(&got);
}

#[test]
fn another_shape_is_padded_or_cropped() {
    let rig = Rig::start();
    rig.clip("a.mp4", 2.0, &format!("{BLUE},drawbox=w=60:c=red:t=fill"));
    let portrait = |fit| rendition(&rig, fit, json!({"width": 90, "height": 160, "fit": fit}));
    rig.relay_to(playlist(json!(["a.mp4"])), json!([portrait("pad"), portrait("crop")]));
    for (fit, expected) in [("pad", ["K", "R", "B", "K"]), ("crop", ["B"; 4])] {
        let got = rig.save(&rig.sink.whole(fit));
        assert_eq!(shape(&got), "h264 90x160");
        assert_eq!([(45, 48), (6, 80), (45, 60), (45, 112)].map(|place| colour_changes(&got, place)), expected);
    }
}

#[test]
fn watermarks_are_placed_in_percent_and_change_while_running() {
    let rig = Rig::start();
    let origin = rig.live(BLUE);
    rig.image("red.png", "red", "40x20");
    rig.image("white.jpg", "white", "16x16");
    rig.image("clear.png", "red@0.0", "16x16,format=rgba");
    let red = json!({"image": "red.png", "x_percent": 50, "y_percent": 50, "width_percent": 25});
    let white = json!({"image": "white.jpg", "width_percent": 10, "height_percent": 50});
    let clear = json!({"image": "clear.png", "x_percent": 80, "width_percent": 20});
    let task = rig.relay_to(origin.source(), json!([rendition(&rig, "out", json!({"watermarks": [red, clear]}))]));
    rig.sink.pictures("out", 10);
    for marks in [json!([white]), json!([])] {
        rig.call("PATCH", &format!("{task}/targets/out"), json!({"transcode": {"watermarks": marks}}));
        rig.sink.more_pictures("out", 60);
    }
    rig.act(&task, "stop");
    let publish = rig.sink.whole("out");
    publish.assert_steady(50);
    assert_eq!(publish.headers(VIDEO), 1);
    let got = rig.save(&publish);
    for (places, expected) in [
        (&[(166, 96), (234, 124)][..], "RB"),
        (&[(6, 6), (26, 84)], "BWB"),
        (&[(154, 110), (246, 110), (200, 84), (200, 136), (38, 40), (16, 96), (290, 30)], "B"),
    ] {
        places.iter().for_each(|place| assert_eq!(colour_changes(&got, *place), expected, "at {place:?}"));
    }
}

#[test]
fn a_watermark_that_is_slow_to_load_is_on_the_first_picture() {
    let rig = Rig::start();
    rig.clip("a.mp4", 3.0, BLUE);
    rig.image("red.png", "red", "16x16");
    let dir = rig.media.clone();
    let web = crate::peers::Web::start(move |request| {
        std::thread::sleep(std::time::Duration::from_millis(500));
        request.reply_from(&dir)
    });
    let marks = json!({"watermarks": [{"image": web.url("red.png"), "width_percent": 10}]});
    rig.relay_to(playlist(json!(["a.mp4"])), json!([rendition(&rig, "out", marks)]));
    assert_eq!(colour_changes(&rig.save(&rig.sink.whole("out")), (9, 9)), "R");
}

#[test]
fn an_unreadable_watermark_or_an_absent_encoder_fails_its_own_target_only() {
    let rig = Rig::configured("[encoders]\nh265 = \"nosuchenc\"");
    let origin = rig.live("");
    std::fs::write(rig.media.join("bad.png"), "not a picture").unwrap();
    let marked = rendition(&rig, "marked", json!({"watermarks": [{"image": "bad.png", "width_percent": 10}]}));
    let targets = json!([marked, rendition(&rig, "h265", json!({"codec": "h265"})), rig.sink.target("plain")]);
    let task = rig.relay_to(origin.source(), targets);
    for (at, words) in ["bad.png is not a readable PNG", "nosuchenc"].into_iter().enumerate() {
        rig.until(words, &task, |task| task["targets"][at]["last_error"].to_string().contains(words));
    }
    rig.sink.more_pictures("plain", 25).assert_steady(50);
    assert_eq!(rig.usage(&task, "transcode_time"), 0.0);
}

#[test]
fn in_a_cluster_a_task_waits_unbilled_for_a_node_that_has_its_encoder() {
    let postgres = Postgres::start();
    let shared = format!("database_url = {:?}\nsecret_key = {:?}", postgres.url, "k".repeat(40));
    let rig = Rig::configured(&format!("{shared}\nnode_id = \"lacking\"\n[encoders]\nh264 = \"nosuchenc\""));
    let origin = rig.live("");
    let task = rig.relay_to(origin.source(), json!([rendition(&rig, "out", json!({})), rig.sink.target("plain")]));
    rig.until("the reason", &task, |task| task["reason"].to_string().contains("nosuchenc"));
    assert_eq!(rig.get(&task)["billable_seconds"], 0.0);
    let _other = Rig::configured(&format!("{shared}\nnode_id = \"whole\""));
    assert_eq!(rig.reach(&task, "running")["node"], "whole");
}

#[test]
fn an_audio_rendition_has_sound_alone() {
    let rig = Rig::start();
    rig.clip("a.mp4", 4.0, "-af aeval=random(0)-0.5:c=same");
    let task = rig.relay_to(
        playlist(json!(["a.mp4"])),
        json!([rendition(&rig, "out", json!({"codec": "aac", "bitrate_kbps": 48}))]),
    );
    let publish = rig.sink.whole("out");
    publish.assert_steady(30);
    assert!(publish.tags.iter().all(|tag| tag.kind != VIDEO));
    assert!(publish.audio().len() >= 187, "{} blocks", publish.audio().len());
    assert!((40.0..58.0).contains(&kbps(&publish.audio())), "{} kbit/s", kbps(&publish.audio()));
    assert_eq!(stream(&rig.save(&publish), "audio")["codec_name"], "aac");
    // The encoder's first frame comes before the target's, and how soon depends on the machine.
    rig.reach(&task, "ended");
    let metered = rig.usage(&task, "audio_transcode_time");
    assert!(
        metered > 0.0 && (rig.seconds_in(&task, "running") - 0.1..=rig.usage(&task, "task_time")).contains(&metered),
        "{metered} s"
    );
    assert_eq!(rig.usage(&task, "transcode_time"), 0.0);
}

#[test]
fn targets_share_a_rendition_which_is_billed_once() {
    let rig = Rig::start();
    let (origin, small) = (rig.live(""), json!({"height": 90}));
    let targets = json!([rendition(&rig, "one", small.clone()), rendition(&rig, "two", small.clone())]);
    let task = rig.relay_to(origin.source(), targets);
    rig.sink.pictures("one", 50);
    rig.call("POST", &format!("{task}/targets"), rendition(&rig, "late", small));
    rig.sink.pictures("late", 50).assert_steady(50);
    rig.act(&task, "stop");
    let [one, two] = ["one", "two"].map(|key| rig.sink.whole(key).video());
    assert!(one.iter().zip(&two).all(|(one, two)| one.body == two.body));
    let seconds = rig.await_usage(&task, "transcode_time", 1.0);
    assert!(seconds <= rig.usage(&task, "task_time"), "{seconds} s");
    let lines = rig.bill_lines();
    let lines: Vec<_> = lines.iter().filter(|line| line["charge"] == "transcoding").collect();
    assert!(lines.len() == 1 && lines[0]["task"] == id_of(&task) && lines[0]["amount"] != "0", "{lines:?}");
}

#[test]
fn the_format_stays_constant_over_a_mixed_playlist() {
    let rig = Rig::start();
    rig.clip("a.mp4", 2.0, "");
    rig.clip("b.mkv", 2.0, "-s 120x160 -r 30 -ar 44100 -ac 1 -aspect 3:4");
    rig.clip("c.ts", 2.0, &format!("{H265} -s 480x270 -c:a ac3"));
    rig.clip("d.flv", 2.0, "");
    rig.clip("e.mp4", 1.0, "-an -r 15 -vf drawbox=c=blue:t=fill");
    let source = playlist(json!(["a.mp4", "b.mkv", "c.ts", "d.flv", "e.mp4"]));
    rig.relay_to(source, json!([rendition(&rig, "out", json!({"width": 320, "height": 180}))]));
    let publish = rig.sink.whole("out");
    assert_eq!((publish.headers(VIDEO), publish.headers(AUDIO)), (1, 1));
    publish.assert_steady(200);
    let (got, video) = (rig.save(&publish), publish.video());
    assert!(video.windows(2).all(|pair| pair[1].time_ms - pair[0].time_ms == 40));
    assert!(keyframe_gaps(&video).iter().all(|gap| *gap == 50), "{:?}", keyframe_gaps(&video));
    assert!((222..240).contains(&pictures(&got).len()), "{} pictures", video.len());
    assert!(colour_changes(&got, (160, 90)).ends_with('B'));
    assert_in_sync(&got);
}
