//! HLS origins as they really are: guarded, flaky, redundant and loosely written.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use flate2::write::GzEncoder;
use parking_lot::Mutex;
use serde_json::json;

use crate::clips::{pictures, run};
use crate::hls::{assert_played_whole, package, repackage};
use crate::peers::{Request, Web};
use crate::rig::{Rig, live, playlist};

const SEGMENTS: u64 = 8;

/// A live stream of one-second segments under any folder. Each folder's first name has a clock of its own.
struct Origin {
    began: Mutex<HashMap<String, Instant>>,
    asked: Mutex<HashMap<String, Vec<Instant>>>,
}

impl Origin {
    /// How many segments the stream has so far, and how often this path has been asked for.
    fn note(&self, path: &str) -> (u64, usize) {
        let case = path.split('/').next().unwrap().to_owned();
        let age = self.began.lock().entry(case).or_insert_with(Instant::now).elapsed();
        let mut asked = self.asked.lock();
        let times = asked.entry(path.to_owned()).or_default();
        times.push(Instant::now());
        // Early, so that a reload a second after the last always finds a new segment.
        (((age + Duration::from_millis(500)).as_secs() + 3).min(SEGMENTS), times.len())
    }

    fn answer(&self, request: &mut Request, dir: &Path) -> io::Result<()> {
        let path = request.path.clone();
        let ((count, times), (folder, name)) = (self.note(&path), path.rsplit_once('/').unwrap());
        let is_dead = count > 4;
        match (folder, name) {
            (_, "master.m3u8") => request.reply("200 OK", MASTER.as_bytes()),
            ("flaky", "3.ts") if times == 1 => request.reply("503 Service Unavailable", b""),
            ("flaky", "5.ts") if times <= 2 => request.reply("404 Not Found", b""),
            ("flaky", "live.m3u8") if times == 3 => request.reply("200 OK", b"<html>Busy</html>"),
            ("stale", "live.m3u8") if (4..=6).contains(&times) => request.reply("200 OK", &listing(1)),
            ("absent/main", _) => request.reply("404 Not Found", b""),
            ("dying/main", _) if is_dead => request.reply("404 Not Found", b""),
            ("hanging/main", _) if is_dead => io::copy(&mut request.socket, &mut io::sink()).map(drop),
            ("frozen/main", "live.m3u8") => request.reply("200 OK", &listing(count.min(4))),
            ("holed/main", "4.ts") => request.reply("404 Not Found", b""),
            (_, "live.m3u8") => request.reply("200 OK", &listing(count)),
            _ => request.reply("200 OK", &std::fs::read(dir.join(format!("a{name}")))?),
        }
    }
}

const MASTER: &str = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=900,CODECS=\"dvh1.05.06,ac-4.02.01.01\"\nunfit/live.m3u8\n\
                      #EXT-X-STREAM-INF:BANDWIDTH=600\nmain/live.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=600\nspare/live.m3u8";

fn listing(count: u64) -> Vec<u8> {
    let first = count.saturating_sub(5);
    let segments: String = (first..count).map(|number| format!("#EXTINF:1,\n{number}.ts\n")).collect();
    let end = if count == SEGMENTS { "#EXT-X-ENDLIST" } else { "" };
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:{first}\n{segments}{end}").into_bytes()
}

#[test]
fn a_live_stream_arrives_whole_through_every_fault_of_its_origin() {
    let rig = Rig::start();
    let clip = rig.clip("a.mp4", SEGMENTS as f64, "");
    repackage(&rig, &clip, "a", "");
    let (origin, dir) = (Arc::new(Origin { began: Mutex::default(), asked: Mutex::default() }), rig.media.clone());
    let serving = origin.clone();
    let web = Web::start(move |request| serving.answer(request, &dir));
    let (alone, redundant) = (["flaky", "stale"], ["healthy", "absent", "dying", "hanging", "frozen", "holed"]);
    for (cases, name) in [(&alone[..], "live"), (&redundant, "master")] {
        for case in cases {
            rig.relay(playlist(json!([web.url(&format!("{case}/{name}.m3u8"))])), case);
        }
    }
    let expected = pictures(&clip);
    for case in alone.iter().chain(&redundant) {
        let wait = rig.sink.whole(case).longest_wait();
        assert!(wait < Duration::from_secs(1), "{case}: nothing for {wait:?}");
    }
    alone.iter().chain(&redundant).for_each(|case| assert_played_whole(&rig, case, &expected));
    assert_eq!(["healthy/unfit/live.m3u8", "healthy/spare/live.m3u8"].map(|path| web.requests_for(path)), [0, 0]);

    let asked = origin.asked.lock();
    let waits_ms = |path: &str| -> Vec<_> { asked[path].windows(2).map(|at| (at[1] - at[0]).as_millis()).collect() };
    let (changing, unchanged) = (waits_ms("healthy/main/live.m3u8"), waits_ms("stale/live.m3u8"));
    assert!(changing.iter().sum::<u128>() > 900 * changing.len() as u128, "{changing:?}");
    assert!(unchanged[3..6].iter().sum::<u128>() < 2400, "{unchanged:?}");
}

#[test]
fn cookies_reach_segments_and_keys_and_playlists_may_be_compressed() {
    let rig = Rig::start();
    let (key, info) = (rig.media.join("secret.key"), rig.path("key-info"));
    std::fs::write(&key, b"sixteen byte key").unwrap();
    std::fs::write(&info, format!("secret.key\n{}\n", key.display())).unwrap();
    let (clip, dir) = (package(&rig, "a", "", &format!("-hls_key_info_file {}", info.display())), rig.media.clone());
    let web = Web::start(move |request| {
        let has = |cookie| request.header("cookie").is_some_and(|line| line.contains(cookie));
        match request.path.as_str() {
            "enter" => request.reply("302 Found\r\nset-cookie: door=1\r\nlocation: /a.m3u8", b""),
            "a.m3u8" if has("door=1") => {
                let mut packed = GzEncoder::new(Vec::new(), flate2::Compression::default());
                packed.write_all(&std::fs::read(dir.join("a.m3u8"))?)?;
                request.reply("200 OK\r\ncontent-encoding: gzip\r\nset-cookie: pass=2; HttpOnly", &packed.finish()?)
            }
            _ if has("door=1") && has("pass=2") => request.reply_from(&dir),
            _ => request.reply("403 Forbidden", b""),
        }
    });
    rig.relay(playlist(json!([web.url("enter")])), "out");
    assert_played_whole(&rig, "out", &pictures(&clip));
}

#[test]
fn gaps_variables_and_key_formats_are_followed() {
    let rig = Rig::start();
    let (web, clip) = (Web::of_files(&rig.media), package(&rig, "a", "", ""));
    let write = |name: &str, text: &str| std::fs::write(rig.media.join(name), text).unwrap();
    write("master.m3u8", "#EXTM3U\n#EXT-X-DEFINE:QUERYPARAM=\"name\"\n#EXT-X-STREAM-INF:PROGRAM-ID=1\nloose.m3u8");
    write(
        "loose.m3u8",
        "\n#EXTM3U\n#EXT-X-DEFINE:IMPORT=\"name\"\n#EXT-X-TARGETDURATION:1.0\n#EXTINF:1\n{$name}0.ts\n\n\
         #EXT-X-GAP\n#EXTINF:1,\n{$name}1.ts\n#EXTINF: 1.0 ,\n# a remark\n{$name}2.ts \n{$name}3.ts\n#EXT-X-ENDLIST",
    );
    rig.relay(playlist(json!([web.url("master.m3u8?name=a")])), "out");
    let key = "#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"skd://k\",KEYFORMAT=\"com.apple.streamingkeydelivery\"";
    write("locked.m3u8", &format!("#EXTM3U\n{key}\n#EXTINF:1,\na0.ts\n#EXT-X-ENDLIST"));
    let reason = rig.failure(live(web.url("locked.m3u8")), rig.sink.target("never"));
    assert!(reason.contains("FairPlay DRM"), "{reason}");
    let all = pictures(&clip);
    assert_eq!(pictures(&rig.save(&rig.sink.whole("out"))), [&all[..25], &all[50..]].concat());
    assert_eq!(web.requests_for("a1.ts"), 0);
}

fn id3_tag(frame: &[u8; 4], content: &[u8]) -> Vec<u8> {
    let size = |size: usize| [21, 14, 7, 0].map(|shift| (size >> shift & 0x7f) as u8);
    [&b"ID3\x04\0\0"[..], &size(content.len() + 10), frame, &size(content.len()), &[0, 0], content].concat()
}

#[test]
fn packed_audio_plays_in_sync_behind_several_tags() {
    let rig = Rig::start();
    let (web, clip) = (Web::of_files(&rig.media), rig.clip("a.mp4", 4.0, ""));
    repackage(&rig, &clip, "video", "-an -muxdelay 0 -output_ts_offset 100");
    // Each with the samples that its encoder puts before the sound.
    let formats = [("adts", 1024), ("ac3", 256), ("eac3", 256), ("mp3", 1105)];
    for (format, lead) in formats {
        let file = rig.media.join(format!("sound.{format}"));
        run(&format!("-i {} -vn -write_xing 0 -id3v2_version 0 -f {format} {}", clip.display(), file.display()));
        let time: u64 = 100 * 90_000 - lead * 90_000 / 48_000;
        let stamp = [&b"com.apple.streaming.transportStreamTimestamp\0"[..], &time.to_be_bytes()].concat();
        let cover = id3_tag(b"APIC", &[0xff, 0xf1, 0x0b, 0x77].repeat(2000));
        std::fs::write(&file, [cover, id3_tag(b"PRIV", &stamp), std::fs::read(&file).unwrap()].concat()).unwrap();
        let sound = format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\nsound.{format}\n#EXT-X-ENDLIST");
        std::fs::write(rig.media.join(format!("sound-{format}.m3u8")), sound).unwrap();
        let master = format!(
            "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"a\",FORCED=NO,LANGUAGE=\"\",INSTREAM-ID=\"1\",\
             X-NEW=1,URI=\"sound-{format}.m3u8\"\n#EXT-X-STREAM-INF:BANDWIDTH=9000,AUDIO=\"a\"\nvideo.m3u8\n"
        );
        std::fs::write(rig.media.join(format!("{format}.m3u8")), master).unwrap();
        rig.relay(playlist(json!([web.url(&format!("{format}.m3u8"))])), format);
    }
    let expected = pictures(&clip);
    formats.iter().for_each(|(format, _)| assert_played_whole(&rig, format, &expected));
}
