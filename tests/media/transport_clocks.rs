//! Transport streams whose clocks and programs are not as the textbook has them, and the clock of our own.

use std::net::UdpSocket;
use std::path::Path;
use std::time::Duration;

use bytes::Buf;
use relaymeter::media::flv::Tag;
use serde_json::json;

use crate::clips::{assert_in_sync, frames, pictures, read_tags, run};
use crate::hls::{assert_played_whole, repackage};
use crate::peers::Web;
use crate::rig::{Rig, playlist};
use crate::support::wait_for;

/// By the start of a file's name. A second sound sends it to GStreamer's demuxer.
const READERS: [(&str, &str); 2] = [("own", ""), ("demuxer", "-map 0:v -map 0:a -map 0:a")];

fn has_clock(packet: &[u8]) -> bool {
    packet[3] & 0x20 != 0 && packet[4] >= 7 && packet[5] & 0x10 != 0
}

fn remove_clock(packet: &mut [u8]) {
    if has_clock(packet) {
        packet[5] &= !0x10;
        packet[6..12].fill(0xff);
    }
}

fn remove_dts(packet: &mut [u8]) {
    let (starts_unit, at) = (packet[1] & 0x40 != 0, if packet[3] & 0x20 == 0 { 4 } else { 5 + usize::from(packet[4]) });
    if let (true, [0, 0, 1, 0xe0, _, _, _, flags @ 0xc0, _, times @ ..]) = (starts_unit, &mut packet[at..]) {
        (*flags, times[0]) = (0x80, times[0] & 0x2f);
        times[5..10].fill(0xff);
    }
}

/// Takes the time off a unit of sound, as senders do that cut their sound anywhere.
fn remove_sound_time(packet: &mut [u8]) {
    let (starts_unit, at) = (packet[1] & 0x40 != 0, if packet[3] & 0x20 == 0 { 4 } else { 5 + usize::from(packet[4]) });
    if let (true, [0, 0, 1, 0xc0, _, _, _, flags @ 0x80, _, time @ ..]) = (starts_unit, &mut packet[at..]) {
        *flags = 0;
        time[..5].fill(0xff);
    }
}

fn change(file: &Path, change: impl FnMut(&mut [u8])) {
    let mut bytes = std::fs::read(file).unwrap();
    bytes.chunks_mut(188).for_each(change);
    std::fs::write(file, bytes).unwrap();
}

/// When each picture is shown, counted from the first.
fn showing_times(pictures: &[Tag]) -> Vec<i64> {
    let time = |tag: &Tag| i64::from(tag.time_ms) + i64::from((&tag.body[1..]).get_i32() << 8 >> 8);
    pictures.iter().map(|tag| time(tag) - time(&pictures[0])).collect()
}

#[test]
fn times_and_sync_are_kept_without_clock_references_or_decoding_times() {
    let rig = Rig::start();
    let (web, clip) = (Web::of_files(&rig.media), rig.clip("a.flv", 4.0, ""));
    let cases = [
        ("no-pcr.ts", 100, remove_clock as fn(&mut [u8])),
        ("wraps.ts", 95_440, remove_clock),
        ("no-dts.ts", 0, remove_dts),
    ];
    let mut keys = vec!["hls".to_owned()];
    for ((name, offset, bend), (reader, maps)) in cases.into_iter().flat_map(|case| READERS.map(|of| (case, of))) {
        let name = format!("{reader}-{name}");
        let file = rig.media.join(&name);
        run(&format!("-i {} {maps} -c copy -output_ts_offset {offset} {}", clip.display(), file.display()));
        change(&file, bend);
        rig.relay(playlist(json!([name])), &name);
        keys.push(name);
    }
    // Only its video lacks them, so the two renditions must be put on one clock.
    repackage(&rig, &clip, "video", "-an -copyts -output_ts_offset 50");
    repackage(&rig, &clip, "sound", "-vn -copyts -output_ts_offset 50");
    (0..4).for_each(|number| change(&rig.media.join(format!("video{number}.ts")), remove_clock));
    let master = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",URI=\"sound.m3u8\"\n\
                  #EXT-X-STREAM-INF:BANDWIDTH=1,AUDIO=\"a\"\nvideo.m3u8";
    std::fs::write(rig.media.join("both.m3u8"), master).unwrap();
    rig.relay(playlist(json!([web.url("both.m3u8")])), "hls");

    let (expected, meant) = (pictures(&clip), showing_times(&frames(&read_tags(&clip), 9)));
    for key in &keys {
        let video = rig.sink.whole(key).video();
        let times = showing_times(&video);
        let early = times.iter().zip(&meant).filter(|(got, meant)| (*got - *meant).abs() > 1).count();
        // tsdemux discards the showing time of a picture that is decoded before the wrap and shown after it.
        assert!(early <= if key == "demuxer-wraps.ts" { 2 } else { 0 }, "{key}: {times:?}");
        assert!(video.is_sorted_by(|a, b| a.time_ms < b.time_ms), "{key}");
        assert_played_whole(&rig, key, &expected);
    }
}

#[test]
fn a_feed_with_other_pids_is_spliced_in_sync() {
    let rig = Rig::start();
    let first = rig.clip("a.ts", 2.0, "-output_ts_offset 100");
    let cases = [
        ("back", "-output_ts_offset 101.7 -mpegts_start_pid 512"),
        ("same-pids", "-output_ts_offset 20"),
        ("far", "-output_ts_offset 20 -mpegts_start_pid 512 -mpegts_pmt_start_pid 768 -mpegts_service_id 7"),
    ];
    let runs = cases.map(|(name, options)| {
        let second = rig.clip("b.ts", 4.0, &format!("-s 160x90 {options}"));
        let both = [&first, &second].map(|file| std::fs::read(file).unwrap()).concat();
        std::fs::write(rig.media.join(name), both).unwrap();
        rig.relay(playlist(json!([name])), name);
        (name, pictures(&second).len())
    });
    for (name, count) in runs {
        let publish = rig.sink.whole(name);
        publish.assert_steady(150);
        assert!(publish.video().is_sorted_by(|a, b| a.time_ms < b.time_ms), "{name}");
        assert_eq!(publish.video().len(), 50 + count, "{name}");
        assert_in_sync(&rig.save(&publish));
    }
}

#[test]
fn a_stream_plays_whole_wherever_it_turns_unusual() {
    let rig = Rig::start();
    // The units of sound that lose their time.
    let cases = [
        ("opening", vec![0], ""),
        ("once", vec![20], ""),
        ("often", Vec::from_iter((20..200).step_by(2)), "-bf 0"),
        ("after-wrap", vec![40], "-output_ts_offset 95442"),
        ("no-pcr", vec![20], "-output_ts_offset 50000"),
    ];
    let runs = cases.map(|(name, bent, options)| {
        let file = rig.clip(&format!("{name}.ts"), 8.0, &format!("-pes_payload_size 0 -muxdelay 0.2 {options}"));
        let (expected, mut units) = (pictures(&file), 0);
        change(&file, |packet| {
            if name == "no-pcr" {
                remove_clock(packet);
            }
            if packet[1..3] == [0x41, 1] {
                if bent.contains(&units) {
                    remove_sound_time(packet);
                }
                units += 1;
            }
        });
        assert!(units > 30, "{units} units");
        rig.relay(playlist(json!([format!("{name}.ts")])), name);
        (name, expected)
    });
    for (name, expected) in runs {
        let publish = rig.sink.whole(name);
        publish.assert_steady(200);
        let got = pictures(&rig.save(&publish));
        assert!(got == expected, "{name}: {} of {} pictures", got.len(), expected.len());
        assert_in_sync(&rig.save(&publish));
    }
}

#[test]
fn a_group_of_pictures_that_is_too_long_to_keep_plays_whole() {
    let rig = Rig::start();
    // One has too many frames, and the other is padded to too many bytes.
    let cases = [("frames.ts", "-s 64x64 -r 800"), ("bytes.ts", "-muxrate 40M")];
    let runs = cases.map(|(name, options)| {
        let file = rig.clip(name, 6.0, &format!("-g 9999 -sc_threshold 0 -bf 0 {options}"));
        rig.relay(playlist(json!([name])), name);
        (name, pictures(&file))
    });
    for (name, expected) in runs {
        let got = pictures(&rig.save(&rig.sink.whole(name)));
        assert!(got == expected, "{name}: {} of {} pictures", got.len(), expected.len());
    }
}

#[test]
fn the_first_program_with_video_is_chosen() {
    let rig = Rig::start();
    let (clip, file) = (rig.clip("a.mp4", 3.0, ""), rig.media.join("both.ts"));
    let programs = "-map 1 -map 0 -c copy -program program_num=4:st=0 -program program_num=9:st=1:st=2";
    let radio = rig.clip("radio.aac", 3.0, "-vn -af volume=0");
    run(&format!("-i {} -i {} {programs} {}", clip.display(), radio.display(), file.display()));
    rig.relay(playlist(json!(["both.ts"])), "out");
    assert_played_whole(&rig, "out", &pictures(&clip));
}

#[test]
fn our_clock_references_are_at_most_40_ms_apart() {
    let rig = Rig::start();
    std::thread::scope(|scope| {
        for rate in [5, 25, 30] {
            let (rig, name) = (&rig, format!("{rate}.mp4"));
            scope.spawn(move || {
                let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
                socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
                rig.clip(&name, 4.0, &format!("-r {rate}"));
                rig.relay_to(
                    playlist(json!([name])),
                    json!([{"url": format!("udp://{}", socket.local_addr().unwrap())}]),
                );
                let (mut datagram, mut ticks) = ([0; 2000], Vec::new());
                wait_for("three seconds of clock references", || {
                    while let Ok(size) = socket.recv(&mut datagram) {
                        let packets = datagram[..size].chunks(188).filter(|packet| has_clock(packet));
                        ticks.extend(packets.map(|packet| (&packet[6..]).get_uint(5) as i64 >> 7));
                    }
                    (ticks.last()? - ticks[0] > 3 * 90_000).then_some(())
                });
                let steps_ms: Vec<_> = ticks.windows(2).map(|pair| (pair[1] - pair[0]) / 90).collect();
                assert!(steps_ms.iter().all(|ms| (0..=40).contains(ms)), "{rate} a second: {steps_ms:?}");
            });
        }
    });
}
