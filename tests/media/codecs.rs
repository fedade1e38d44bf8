//! What passes through, what is converted, and what is refused.

use relaymeter::media::flv::{AUDIO, VIDEO};
use serde_json::json;

use crate::clips::{H265, assert_in_sync, pictures, run, shape, stream};
use crate::peers::Web;
use crate::rig::{Rig, broadcast, live, looped, playlist, with};
use crate::support::nginx_rtmp;

#[test]
fn other_audio_becomes_aac_free_of_charge_and_the_video_is_untouched() {
    let rig = Rig::start();
    let cases = [
        ("alaw.flv", "-c:a pcm_alaw -ar 8000 -ac 1"),
        ("mulaw.flv", "-c:a pcm_mulaw -ar 8000 -ac 1"),
        ("mp3.flv", "-c:a libmp3lame -ar 44100"),
        ("mp3.ts", "-c:a libmp3lame"),
        ("mp2.ts", "-c:a mp2"),
        ("ac3.ts", "-c:a ac3 -ac 6"),
        ("ac3.mp4", "-c:a ac3"),
        ("opus.mkv", "-c:a libopus"),
    ];
    let runs =
        cases.map(|(name, options)| (name, rig.clip(name, 4.0, options), rig.relay(playlist(json!([name])), name)));
    for (name, clip, task) in runs {
        println!("{name}");
        let publish = rig.sink.whole(name);
        publish.assert_steady(100);
        let got = rig.save(&publish);
        assert_eq!(pictures(&got), pictures(&clip));
        assert_eq!(stream(&got, "audio")["codec_name"], "aac");
        assert_in_sync(&got);
        assert_eq!(rig.usage(&task, "audio_transcode_time") + rig.usage(&task, "transcode_time"), 0.0);
    }
}

#[test]
fn live_sources_convert_their_audio_too() {
    let rig = Rig::start();
    let (web, (_nginx, app)) = (Web::of_files(&rig.media), nginx_rtmp(rig.dir.path()));
    let cases = [
        ("alaw.flv", "-c:a pcm_alaw -ar 8000 -ac 1"),
        ("mp3.flv", "-c:a libmp3lame -ar 44100"),
        ("mp3.ts", "-c:a libmp3lame"),
        ("ac3.ts", "-c:a ac3"),
    ];
    let clips = cases.map(|(name, options)| (name, rig.clip(name, 16.0, options)));
    let (mut keys, mut origins) = (Vec::new(), Vec::new());
    for (name, clip) in &clips {
        let mut urls = vec![web.url(name)];
        if let Some(stem) = name.strip_suffix(".flv") {
            origins.push(broadcast(clip, &format!("-f flv {app}/{stem}")));
            urls.push(format!("{app}/{stem}"));
        }
        for url in urls {
            let key = format!("{}-{name}", &url[..4]);
            rig.relay(live(url), &key);
            keys.push((key, clip));
        }
    }
    for (key, clip) in keys {
        println!("{key}");
        assert_eq!(stream(&rig.save(&rig.assert_relays(clip, &key)), "audio")["codec_name"], "aac");
    }
}

#[test]
fn silence_is_added_unless_it_is_turned_off() {
    let rig = Rig::start();
    rig.clip("a.mp4", 3.0, "-an");
    let task = rig.relay(playlist(json!(["a.mp4"])), "filled");
    rig.create(
        json!({"source": playlist(json!(["a.mp4"])), "targets": [rig.sink.target("bare")], "silent_audio": false}),
    );
    let filled = rig.sink.whole("filled");
    filled.assert_steady(50);
    let decoded = run(&format!("-xerror -i {} -vn -f s16le -", rig.save(&filled).display())).stdout;
    assert!(decoded.len() > 48_000 * 4 * 28 / 10 && decoded.iter().all(|byte| *byte == 0), "{}", decoded.len());
    assert!(rig.sink.whole("bare").tags.iter().all(|tag| tag.kind != AUDIO));
    assert_eq!(rig.usage(&task, "audio_transcode_time"), 0.0);
}

#[test]
fn audio_alone_is_relayed() {
    let rig = Rig::start();
    let cases = [("a.flv", ""), ("b.aac", ""), ("c.mp3", "-c:a libmp3lame"), ("d.m4a", "")];
    for (name, options) in cases {
        rig.clip(name, 3.0, &format!("-vn {options}"));
        rig.relay(playlist(json!([name])), name);
    }
    for (name, _) in cases {
        let publish = rig.sink.whole(name);
        publish.assert_steady(50);
        assert!((135..150).contains(&publish.audio().len()), "{name}: {} blocks", publish.audio().len());
        assert_eq!(stream(&rig.save(&publish), "audio")["codec_name"], "aac");
    }
}

#[test]
fn a_track_may_start_late() {
    let rig = Rig::start();
    let tags = rig.tags(8.0, "");
    let _origins = [(AUDIO, "audio"), (VIDEO, "video")].map(|(late, key)| {
        let is_early = |tag: &&relaymeter::media::flv::Tag| tag.kind != late && tag.kind != 18 && tag.time_ms < 3990;
        let header = tags.iter().find(|tag| tag.kind == late).cloned();
        let header = header.map(|tag| relaymeter::media::flv::Tag { time_ms: 3990, ..tag });
        let rest = tags.iter().filter(|tag| tag.time_ms >= 3990).cloned();
        let web = Web::of_tags(tags.iter().filter(is_early).cloned().chain(header).chain(rest).collect());
        rig.relay(live(web.url("")), key);
        web
    });
    let publish = rig.sink.pictures("audio", 200);
    publish.assert_steady(100);
    let last = crate::clips::frames(&tags, AUDIO).pop().unwrap();
    rig.sink.until("the real sound", "audio", |publish| publish.audio().pop().is_some_and(|tag| tag.body == last.body));
    rig.sink.pictures("video", 100).assert_steady(100);
}

#[test]
fn h265_is_announced_as_the_target_asks() {
    let rig = Rig::start();
    let clip = rig.clip("a.mp4", 2.0, H265);
    let old = with(rig.sink.target("old"), json!({"h265": "codec_id_12"}));
    let task = rig.relay_to(playlist(json!(["a.mp4"])), json!([rig.sink.target("new"), old]));
    rig.await_warning(&task, "H.265");
    for (key, prefix) in [("new", &b"\x91hvc1"[..]), ("old", &[0x1c, 1])] {
        let publish = rig.sink.whole(key);
        assert!(publish.video()[0].body.starts_with(prefix));
        assert_eq!(pictures(&rig.save(&publish)), pictures(&clip));
    }
}

#[test]
fn h265_comes_live_over_http() {
    let rig = Rig::start();
    let (clip, files) = (rig.clip("a.ts", 6.0, H265), Web::of_files(&rig.media));
    rig.relay(live(files.url("a.ts")), "ts");
    // Not every ffmpeg writes H.265 in FLV, so the first relay's output is the second's source.
    let tags = Web::of_tags(rig.assert_relays(&clip, "ts").tags);
    rig.relay(live(tags.url("a.flv")), "flv");
    rig.assert_relays(&clip, "flv");
}

#[test]
fn av1_and_vp9_pass_through_to_targets_that_ask_for_them() {
    let rig = Rig::start();
    let (av1, vp9) = ("-c:v libaom-av1 -usage realtime -cpu-used 8", "-c:v libvpx-vp9 -deadline realtime -cpu-used 8");
    let asking = |key: &str| with(rig.sink.target(key), json!({"extra_codecs": ["av1", "vp9"]}));
    for (name, options, fourcc) in [("av1.mp4", av1, "av01"), ("av1.mkv", av1, "av01"), ("vp9.mkv", vp9, "vp09")] {
        let (clip, again) = (rig.clip(name, 2.0, options), format!("again-{name}"));
        let task =
            rig.relay_to(playlist(json!([name])), json!([asking(name), rig.sink.target(&format!("plain-{name}"))]));
        let publish = rig.sink.whole(name);
        publish.assert_steady(100);
        assert!(publish.video().iter().all(|tag| tag.body[0] & 0x8f == 0x81 && tag.body[1..5] == *fourcc.as_bytes()));
        assert_eq!(pictures(&rig.save(&publish)), pictures(&clip), "{name}");
        let refusal = rig.get(&task)["targets"][1]["last_error"].to_string();
        assert!(refusal.contains("extra_codecs") && rig.usage(&task, "transcode_time") == 0.0, "{refusal}");

        // And in again, as Enhanced FLV.
        crate::clips::write_tags(&rig.media.join(format!("{name}.flv")), &publish.tags);
        rig.relay_to(playlist(json!([format!("{name}.flv")])), json!([asking(&again)]));
        let second = rig.sink.whole(&again);
        assert_eq!((second.headers(VIDEO), pictures(&rig.save(&second))), (1, pictures(&clip)), "{name}");
    }
}

#[test]
fn other_video_is_named_at_once_unless_it_is_transcoded() {
    let rig = Rig::start();
    let cases =
        [("vp9", "a.mkv", "-c:v libvpx-vp9 -deadline realtime -cpu-used 8"), ("mpeg2", "b.ts", "-c:v mpeg2video")];
    for (codec, name, options) in cases {
        rig.clip(name, 4.0, options);
        let refused = rig.relay(looped(name), &format!("{codec}-refused"));
        let reason = rig.reach(&refused, "failed")["reason"].to_string();
        assert!(reason.contains(&format!("unsupported codec {codec}")), "{reason}");
        rig.relay_to(playlist(json!([name])), json!([with(rig.sink.target(codec), json!({"transcode": {}}))]));
    }
    for (codec, ..) in cases {
        let got = rig.save(&rig.sink.whole(codec));
        assert_eq!(shape(&got), "h264 320x180");
        assert!((99..=101).contains(&pictures(&got).len()), "{codec}: {} pictures", pictures(&got).len());
        assert_in_sync(&got);
    }
}
