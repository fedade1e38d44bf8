//! HLS sources, as ffmpeg packages them.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::clips::{H265, assert_in_sync, pictures, run};
use crate::peers::Web;
use crate::rig::{Rig, broadcast, live, playlist, with};
use crate::support::wait_for;

/// Packages a new four-second clip as `NAME.m3u8`.
pub fn package(rig: &Rig, name: &str, clip_options: &str, options: &str) -> PathBuf {
    let clip = rig.clip(&format!("{name}.mp4"), 4.0, clip_options);
    repackage(rig, &clip, name, options);
    clip
}

pub fn repackage(rig: &Rig, clip: &std::path::Path, name: &str, options: &str) {
    let output = rig.media.join(format!("{name}.m3u8"));
    let hls = format!("-f hls -hls_time 1 -hls_playlist_type vod -hls_fmp4_init_filename {name}-init.mp4");
    run(&format!("-i {} -c copy {hls} {options} {}", clip.display(), output.display()));
}

#[track_caller]
pub fn assert_played_whole(rig: &Rig, key: &str, expected: &[String]) {
    let publish = rig.sink.whole(key);
    publish.assert_steady(200);
    let got = rig.save(&publish);
    let shown = pictures(&got);
    assert!(shown == expected, "{key}: {} pictures of {}", shown.len(), expected.len());
    if !key.contains("h265") {
        assert_in_sync(&got);
    }
}

#[test]
fn every_packaging_on_demand_plays_whole() {
    let rig = Rig::start();
    let web = Web::of_files(&rig.media);
    let (key, info) = (rig.media.join("secret.key"), rig.path("key-info"));
    std::fs::write(&key, b"sixteen byte key").unwrap();
    std::fs::write(&info, format!("secret.key\n{}\n", key.display())).unwrap();
    let encrypted = format!("-hls_key_info_file {}", info.display());
    let cases = [
        ("ts", "", ""),
        ("fmp4", "", "-hls_segment_type fmp4"),
        ("aes", "", &encrypted),
        ("ranges", "", "-hls_flags single_file"),
        ("h265-ts", H265, ""),
        ("h265-fmp4", H265, "-hls_segment_type fmp4 -tag:v hvc1"),
    ];
    let clips = cases.map(|(name, clip_options, options)| {
        let clip = package(&rig, name, clip_options, options);
        rig.relay(playlist(json!([web.url(&format!("{name}.m3u8"))])), name);
        (name, clip)
    });
    clips.iter().for_each(|(name, clip)| assert_played_whole(&rig, name, &pictures(clip)));
}

#[test]
fn a_master_playlist_gives_its_best_variant_with_separate_audio() {
    let rig = Rig::start();
    let (web, clip) = (Web::of_files(&rig.media), rig.clip("a.mp4", 4.0, ""));
    for kind in ["mpegts", "fmp4"] {
        let both = format!("-map 0:v -map 0:a -hls_segment_type {kind} -var_stream_map");
        let mut command = crate::support::ffmpeg(&format!("-i {} -c copy -f hls -hls_time 1", clip.display()));
        command.args(["-hls_playlist_type", "vod"]).args(both.split(' ')).arg("v:0 a:0");
        assert!(command.arg(rig.media.join(format!("{kind}-%v.m3u8"))).status().unwrap().success());
        let master = format!(
            "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"other\",URI=\"absent.m3u8\"\n\
             #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"main\",DEFAULT=YES,URI=\"{kind}-1.m3u8\"\n\
             #EXT-X-STREAM-INF:BANDWIDTH=1000,AUDIO=\"a\"\nabsent.m3u8\n\
             #EXT-X-STREAM-INF:BANDWIDTH=9000,AUDIO=\"a\"\n{kind}-0.m3u8\n"
        );
        std::fs::write(rig.media.join(format!("{kind}.m3u8")), master).unwrap();
        rig.relay(playlist(json!([web.url(&format!("{kind}.m3u8"))])), kind);
    }
    ["mpegts", "fmp4"].iter().for_each(|kind| assert_played_whole(&rig, kind, &pictures(&clip)));
    assert_eq!(web.requests_for("absent.m3u8"), 0);
}

#[test]
fn a_discontinuity_may_change_the_time_and_the_format() {
    let rig = Rig::start();
    let web = Web::of_files(&rig.media);
    let clips = [package(&rig, "a", "", "-output_ts_offset 500"), package(&rig, "b", "-s 160x90 -ar 44100", "")];
    let part = |name: &str| (0..4).map(|number| format!("#EXTINF:1,\n{name}{number}.ts\n")).collect::<String>();
    let text =
        format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n{}#EXT-X-DISCONTINUITY\n{}#EXT-X-ENDLIST\n", part("a"), part("b"));
    std::fs::write(rig.media.join("both.m3u8"), text).unwrap();
    rig.relay(playlist(json!([web.url("both.m3u8")])), "out");
    rig.relay(with(playlist(json!([web.url("a.m3u8")])), json!({"start_offset_seconds": 2.5})), "late");
    assert_eq!(pictures(&rig.save(&rig.sink.whole("late"))), pictures(&clips[0])[50..]);
    let publish = rig.sink.whole("out");
    publish.assert_steady(200);
    assert_eq!((publish.video().len(), publish.headers(9), publish.headers(8)), (200, 2, 1));
}

#[test]
fn live_segments_leave_at_a_steady_pace() {
    let rig = Rig::start();
    let (web, clip, list) = (Web::of_files(&rig.media), rig.clip("a.mp4", 40.0, ""), rig.media.join("live.m3u8"));
    let _origin = broadcast(&clip, &format!("-f hls -hls_time 2 -hls_flags temp_file {}", list.display()));
    // Joined as soon as there is one segment, which is when a player has the least in hand.
    wait_for("a segment", || list.exists().then_some(()));
    let task = rig.relay(with(live(web.url("live.m3u8")), json!({"timeout_seconds": 1})), "out");
    rig.sink.pictures("out", 200);
    let publish = rig.assert_relays(&clip, "out");
    assert!(publish.longest_wait() < Duration::from_millis(700), "{:?}", publish.longest_wait());
    let late = |(tag, arrival): (&relaymeter::media::flv::Tag, &Instant)| {
        (*arrival - publish.arrivals[0]).as_millis() as i64 - i64::from(tag.time_ms)
    };
    let lateness: Vec<_> = publish.tags.iter().zip(&publish.arrivals).map(late).collect();
    let spread = lateness.iter().max().unwrap() - lateness.iter().min().unwrap();
    assert!(spread < 1000, "frames left up to {spread} ms off their pace");
    assert!(rig.items(&format!("{task}/timeline")).iter().all(|item| item["state"] != "retrying"));
}

#[test]
fn a_lost_segment_is_passed_over_and_other_encryption_is_named() {
    let rig = Rig::start();
    let (web, clip) = (Web::of_files(&rig.media), package(&rig, "a", "", ""));
    std::fs::remove_file(rig.media.join("a1.ts")).unwrap();
    rig.relay(playlist(json!([web.url("a.m3u8")])), "out");
    let text =
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"k\"\n#EXTINF:1,\na0.ts\n#EXT-X-ENDLIST";
    std::fs::write(rig.media.join("locked.m3u8"), text).unwrap();
    let reason = rig.failure(live(web.url("locked.m3u8")), rig.sink.target("never"));
    assert!(reason.contains("SAMPLE-AES"), "{reason}");
    let all = pictures(&clip);
    assert_eq!(pictures(&rig.save(&rig.sink.whole("out"))), [&all[..25], &all[50..]].concat());
}

#[test]
fn a_break_in_one_rendition_starves_neither_track() {
    let rig = Rig::start();
    let (web, clip) = (Web::of_files(&rig.media), rig.clip("a.mp4", 10.0, ""));
    repackage(&rig, &clip, "video", "-an");
    repackage(&rig, &clip, "holed", "-vn");
    std::fs::remove_file(rig.media.join("holed1.ts")).unwrap();
    repackage(&rig, &clip, "early", "-vn");
    repackage(&rig, &clip, "late", "-vn -output_ts_offset 5000");
    let rest: String = (2..10).map(|number| format!("#EXTINF:1,\nlate{number}.ts\n")).collect();
    let start = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nearly0.ts\n#EXTINF:1,\nearly1.ts";
    std::fs::write(rig.media.join("jumped.m3u8"), format!("{start}\n#EXT-X-DISCONTINUITY\n{rest}#EXT-X-ENDLIST\n"))
        .unwrap();
    for audio in ["holed", "jumped"] {
        let master = format!(
            "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"main\",URI=\"{audio}.m3u8\"\n\
             #EXT-X-STREAM-INF:BANDWIDTH=9000,AUDIO=\"a\"\nvideo.m3u8\n"
        );
        std::fs::write(rig.media.join(format!("with-{audio}.m3u8")), master).unwrap();
        let source = playlist(json!([web.url(&format!("with-{audio}.m3u8"))]));
        rig.create(json!({"source": source, "targets": [rig.sink.target(audio)], "silent_audio": false}));
    }
    for audio in ["holed", "jumped"] {
        let publish = rig.sink.whole(audio);
        assert_eq!(pictures(&rig.save(&publish)), pictures(&clip), "{audio}");
        let kinds = publish.tags.chunk_by(|one, next| one.kind == next.kind);
        let longest_alone = kinds.map(|run| run[run.len() - 1].time_ms - run[0].time_ms).max().unwrap();
        assert!(longest_alone < 3000 && publish.audio().len() > 400, "{audio}: one track for {longest_alone} ms");
    }
}

#[test]
fn titles_may_have_commas_and_encryption_may_stop() {
    let rig = Rig::start();
    let (web, clip) = (Web::of_files(&rig.media), package(&rig, "clear", "", ""));
    let (key, info) = (rig.media.join("secret.key"), rig.path("key-info"));
    std::fs::write(&key, b"sixteen byte key").unwrap();
    std::fs::write(&info, format!("secret.key\n{}\n{:032x}\n", key.display(), 7)).unwrap();
    repackage(&rig, &clip, "locked", &format!("-hls_key_info_file {}", info.display()));
    let text = format!(
        "#EXTM3U\r\n#EXT-X-TARGETDURATION:1\r\n#EXT-X-KEY:METHOD=AES-128,URI=\"secret.key\",IV=0x{:032x}\r\n\
         #EXTINF:1,News, weather, sport\r\nlocked0.ts\r\n#EXTINF:1,\r\nlocked1.ts\r\n#EXT-X-KEY:METHOD=NONE\r\n\
         #EXTINF:1,title=\"a\",artist=\"b\"\r\nclear2.ts\r\n#EXTINF:1\r\nclear3.ts\r\n#EXT-X-ENDLIST\r\n",
        7
    );
    std::fs::write(rig.media.join("mixed.m3u8"), text).unwrap();
    rig.relay(playlist(json!([web.url("mixed.m3u8")])), "out");
    assert_played_whole(&rig, "out", &pictures(&clip));
}
