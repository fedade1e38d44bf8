//! Files as cameras, phones and editors leave them.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::json;

use crate::clips::{assert_in_sync, assert_in_sync_within, pictures, run, shape};
use crate::peers::{Publish, Web};
use crate::rig::{Rig, live, playlist, with};

fn loud_blocks(publish: &Publish) -> usize {
    publish.audio().iter().filter(|tag| tag.body.len() > 60).count()
}

#[test]
fn a_trimmed_mp4_plays_to_its_last_frame_with_the_pictures_that_its_first_needs() {
    let rig = Rig::start();
    let (web, clip) = (Web::of_files(&rig.media), rig.clip("a.mp4", 6.0, "-g 100"));
    let cases = [("late", ""), ("early", "-movflags faststart")].map(|(name, options)| {
        let file = format!("{name}.mp4");
        run(&format!("-ss 2.5 -i {} -c copy {options} {}", clip.display(), rig.media.join(&file).display()));
        [("disk", file.clone()), ("web", web.url(&file))].map(|(place, item)| {
            rig.relay(playlist(json!([item])), &format!("{place}-{name}"));
            format!("{place}-{name}")
        })
    });
    let expected = pictures(&clip);
    for key in cases.concat() {
        let publish = rig.sink.whole(&key);
        publish.assert_steady(100);
        let shown = pictures(&rig.save(&publish));
        assert!(shown == expected, "{key}: {} pictures", shown.len());
        // Silence goes with the pictures before the cut. The first tone is half a second after it.
        let (sound, last_picture) = (publish.audio(), publish.video().pop().unwrap().time_ms);
        let (from, to) =
            (sound.iter().find(|tag| tag.body.len() > 60).unwrap().time_ms, sound[sound.len() - 1].time_ms);
        assert!(from.abs_diff(3060) < 50 && to.abs_diff(last_picture + 120) < 50, "{key}: {from} to {to} ms");
    }
}

#[test]
fn an_edit_that_cuts_both_ends_of_a_long_group_is_followed() {
    let rig = Rig::start();
    let (web, clip) = (Web::of_files(&rig.media), rig.clip("a.mp4", 10.0, "-g 250 -bf 0"));
    let file = rig.media.join("cut.mp4");
    run(&format!("-ss 4 -i {} -c copy -movflags faststart {}", clip.display(), file.display()));
    // As a phone does, which leaves the media alone: each edit now lasts 2 s.
    let mut bytes = std::fs::read(&file).unwrap();
    let lists: Vec<_> = (0..4096).filter(|at| bytes[*at..].starts_with(b"elst")).collect();
    lists.iter().for_each(|at| bytes[at + 12..at + 16].copy_from_slice(&2000u32.to_be_bytes()));
    std::fs::write(file, bytes).unwrap();
    rig.relay(playlist(json!(["cut.mp4"])), "disk");
    rig.relay(playlist(json!([web.url("cut.mp4")])), "web");
    let all = pictures(&clip);
    for key in ["disk", "web"] {
        let shown = pictures(&rig.save(&rig.sink.whole(key)));
        assert!(all.starts_with(&shown) && (150..155).contains(&shown.len()), "{key}: {} pictures", shown.len());
    }
}

#[test]
fn a_late_index_on_a_server_without_ranges_is_downloaded_once_and_within_the_cache() {
    let rig = Rig::configured("cache_mib = 1");
    let clip = rig.clip("a.mp4", 2.0, "");
    let (bytes, is_used) = (std::fs::read(&clip).unwrap(), AtomicBool::new(false));
    let web = Web::start(move |request| match request.path.as_str() {
        "large" => request.reply("200 OK", &[&bytes[..], &[0; 2 << 20]].concat()),
        _ if is_used.swap(true, Ordering::Relaxed) => request.reply("410 Gone", b""),
        _ => request.begin("200 OK").and_then(|()| request.socket.write_all(&bytes)),
    });
    let task = rig.relay(playlist(json!([web.url("once"), web.url("large")])), "out");
    assert_eq!(pictures(&rig.save(&rig.sink.whole("out"))), pictures(&clip));
    rig.reach(&task, "ended");
    assert!(rig.events(&task, "playlist.item_skipped")[0]["reason"].to_string().contains("faststart"));
    assert_eq!(std::fs::read_dir(rig.path("data/cache")).unwrap().count(), 0);
}

#[test]
fn camcorder_and_avi_files_play() {
    let rig = Rig::start();
    let web = Web::of_files(&rig.media);
    let copied =
        [("a.m2ts", "-c:a ac3 -mpegts_m2ts_mode 1"), ("b.avi", "-bf 0 -c:a pcm_s16le")].map(|(name, options)| {
            let clip = rig.clip(name, 3.0, options);
            rig.relay(playlist(json!([name])), name);
            rig.relay(playlist(json!([web.url(name)])), &format!("web-{name}"));
            (name, clip)
        });
    let transcoded =
        [("c.avi", "-c:v mjpeg -pix_fmt yuvj420p -bf 0 -c:a libmp3lame"), ("d.ogv", "-c:v libtheora -c:a libvorbis")];
    for (name, options) in transcoded {
        rig.clip(name, 3.0, options);
        rig.relay_to(playlist(json!([name])), json!([with(rig.sink.target(name), json!({"transcode": {}}))]));
    }
    for (name, clip) in copied {
        for key in [name.to_owned(), format!("web-{name}")] {
            let got = rig.save(&rig.sink.whole(&key));
            assert!(pictures(&got) == pictures(&clip), "{key}");
            assert_in_sync(&got);
        }
    }
    for (name, _) in transcoded {
        let got = rig.save(&rig.sink.whole(name));
        assert!(shape(&got) == "h264 320x180" && pictures(&got).len().abs_diff(75) <= 2, "{name}");
        assert_in_sync_within(&got, 0.08);
    }
}

#[test]
fn sound_files_become_aac() {
    let rig = Rig::start();
    let web = Web::of_files(&rig.media);
    let files =
        [("a.wav", "pcm_s24le"), ("b.flac", "flac"), ("c.ogg", "libvorbis"), ("d.opus", "libopus"), ("e.oga", "flac")];
    for (name, codec) in files {
        rig.clip(name, 3.0, &format!("-vn -c:a {codec}"));
        rig.relay(playlist(json!([name])), name);
        rig.relay(playlist(json!([web.url(name)])), &format!("web-{name}"));
    }
    for key in files.iter().flat_map(|(name, _)| [name.to_string(), format!("web-{name}")]) {
        let publish = rig.sink.whole(&key);
        publish.assert_steady(50);
        let (blocks, loud) = (publish.audio().len(), loud_blocks(&publish));
        assert!(blocks.abs_diff(140) < 6 && loud >= 45, "{key}: {blocks} blocks, {loud} of them loud");
    }
}

#[test]
fn an_mjpeg_camera_is_transcoded_at_its_own_pace() {
    let rig = Rig::start();
    rig.image("a.jpg", "red", "160x90");
    let picture = std::fs::read(rig.media.join("a.jpg")).unwrap();
    let camera = Web::start(move |request| {
        request.begin("200 OK\r\ncontent-type: multipart/x-mixed-replace; boundary=frame")?;
        loop {
            let head = format!("--frame\r\nContent-Type: image/jpeg\r\nContent-Length: {}\r\n\r\n", picture.len());
            request.socket.write_all(&[head.as_bytes(), &picture, b"\r\n"].concat())?;
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    let target = with(rig.sink.target("out"), json!({"transcode": {"frame_rate": 10}}));
    rig.relay_to(live(camera.url("video")), json!([target]));
    let reason = rig.failure(live(camera.url("video")), rig.sink.target("never"));
    assert!(reason.contains("jpeg") && reason.contains("set transcode"), "{reason}");
    let publish = rig.sink.pictures("out", 30);
    publish.assert_steady(200);
    assert_eq!(shape(&rig.save(&publish)), "h264 160x90");
}
