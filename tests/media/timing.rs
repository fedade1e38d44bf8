//! Timestamps as real encoders and origins bend them.

use std::io::{Read, Write};
use std::net::TcpStream;

use bytes::BytesMut;
use relaymeter::media::flv::{AUDIO, Tag, VIDEO};
use relaymeter::media::rtmp::amf::Amf;
use relaymeter::media::rtmp::chunk::ChunkWriter;
use serde_json::json;

use crate::clips::{assert_in_sync, frames, pictures, read_tags};
use crate::peers::{Mood, Publish, Web};
use crate::rig::{Rig, live, playlist, with};
use crate::support::{Process, ffmpeg, free_port, wait_for};

/// Relays `sent`, which is `meant` with its times or order bent. Every frame must come with the time that was meant.
#[track_caller]
fn check(rig: &Rig, key: &str, meant: &[Tag], sent: Vec<Tag>, tolerance_ms: i64) -> Publish {
    let web = Web::of_tags(sent);
    let task = rig.relay(live(web.url("")), key);
    let count = frames(meant, VIDEO).len() + frames(meant, AUDIO).len();
    let publish = rig.sink.until(key, key, |publish| publish.video().len() + publish.audio().len() >= count);
    rig.act(&task, "stop");
    publish.assert_steady(100);
    let mut shifts = Vec::new();
    for kind in [VIDEO, AUDIO] {
        for (got, meant) in frames(&publish.tags, kind).iter().zip(frames(meant, kind)) {
            assert!(got.body == meant.body, "{key}: the frame of track {kind} at {} ms differs", meant.time_ms);
            shifts.push(i64::from(got.time_ms) - i64::from(meant.time_ms));
        }
    }
    let spread = shifts.iter().max().unwrap() - shifts.iter().min().unwrap();
    assert!(spread <= tolerance_ms, "{key}: frames moved by up to {spread} ms against each other");
    publish
}

#[test]
fn jumps_and_wraps_leave_no_gap_and_keep_sync() {
    let rig = Rig::start();
    let tags = rig.tags(6.0, "");
    type Bend = fn(u32) -> u32;
    let cases: [(_, Bend); 4] = [
        ("forward", |ms| if ms < 3000 { ms } else { ms + 3_600_000 }),
        ("back", |ms| if ms < 3000 { ms + 500_000 } else { ms }),
        ("24-bits", |ms| (ms + (1 << 24) - 3000) % (1 << 24)),
        ("32-bits", |ms| ms.wrapping_sub(3000)),
    ];
    for (key, bend) in cases {
        check(&rig, key, &tags, tags.iter().map(|tag| Tag { time_ms: bend(tag.time_ms), ..tag.clone() }).collect(), 50);
    }
}

#[test]
fn uneven_interleaving_and_stamping_change_nothing() {
    let rig = Rig::start();
    let tags = rig.tags(6.0, "");
    for (key, first) in [("video-first", VIDEO), ("audio-first", AUDIO)] {
        let mut sent = tags.clone();
        sent.sort_by_key(|tag| (!tag.is_header(), tag.time_ms / 2000, tag.kind != first));
        check(&rig, key, &tags, sent, 0);
    }
    let coarse: Vec<_> = tags.iter().map(|tag| Tag { time_ms: tag.time_ms / 64 * 64, ..tag.clone() }).collect();
    check(&rig, "coarse", &coarse, coarse.clone(), 0);
}

#[test]
fn open_gops_and_negative_offsets_keep_their_order() {
    let rig = Rig::start();
    let tags = rig.tags(6.0, "-x264-params open-gop=1:b-pyramid=normal -bf 3");
    let expected = pictures(&rig.media.join("tags.flv"));
    assert_eq!(pictures(&rig.save(&check(&rig, "open", &tags, tags.clone(), 0))), expected);
    let lower = |tag: &Tag| {
        let mut body = tag.body.to_vec();
        if tag.kind != VIDEO || body[1] != 1 {
            return tag.clone();
        }
        let offset_ms = i32::from_be_bytes([0, body[2], body[3], body[4]]) - 80;
        body[2..5].copy_from_slice(&offset_ms.to_be_bytes()[1..]);
        Tag { time_ms: tag.time_ms + 80, body: body.into(), ..tag.clone() }
    };
    let negative: Vec<_> = tags.iter().map(lower).collect();
    assert!(frames(&negative, VIDEO).iter().any(|tag| tag.body[2] == 0xff));
    check(&rig, "negative", &negative, negative.clone(), 0);

    crate::clips::write_tags(&rig.media.join("negative.flv"), &negative);
    let task =
        rig.create(json!({"source": playlist(json!(["negative.flv"])), "recording": {"formats": ["mp4", "hls"]}}));
    rig.reach(&task, "ended");
    for file in crate::recording::files(&rig, &task) {
        assert_eq!(pictures(&file), expected, "{file:?}");
        assert_in_sync(&file);
    }
}

#[test]
fn a_source_that_starts_again_at_zero_stays_one_publish() {
    let rig = Rig::start();
    let origin = rig.live("");
    let task = rig.relay(origin.source(), "out");
    for _ in 0..2 {
        rig.sink.more_pictures("out", 30);
        origin.set(Mood::Down);
        rig.reach(&task, "retrying");
        origin.set(Mood::Up);
        rig.reach(&task, "running");
    }
    rig.sink.more_pictures("out", 30).assert_steady(250);
    assert_eq!(rig.sink.count(), 1);
}

#[test]
fn a_short_pause_is_neither_a_retry_nor_a_failover() {
    let rig = Rig::start();
    let (origin, backup) = (rig.live(""), rig.live(""));
    let task = rig.relay(with(origin.source(), json!({"backup": backup.source(), "timeout_seconds": 2})), "out");
    rig.sink.pictures("out", 25);
    origin.set(Mood::Frozen);
    rig.sink.until("a pause", "out", |publish| publish.arrivals.last().unwrap().elapsed().as_millis() > 800);
    origin.set(Mood::Up);
    rig.sink.more_pictures("out", 75).assert_steady(50);
    assert!(rig.events(&task, "source.switched").is_empty());
    assert!(rig.items(&format!("{task}/timeline")).iter().all(|item| item["state"] != "retrying"));
}

/// A thousand loops take too long in real time, so the timeline's own tests run those.
#[test]
fn loops_of_uneven_tracks_keep_sync_and_pace() {
    let rig = Rig::start();
    for (name, audio_seconds) in [("longer.flv", 0.53), ("shorter.flv", 0.47)] {
        let options = format!("-r 30000/1001 -ar 44100 -vf trim=0:0.5 -af atrim=0:{audio_seconds}");
        rig.clip(name, 1.0, &options);
        rig.relay(with(playlist(json!([name])), json!({"plays": 12})), name);
    }
    for name in ["longer.flv", "shorter.flv"] {
        let (clip, publish) = (read_tags(&rig.media.join(name)), rig.sink.whole(name));
        let starts = |kind| frames(&publish.tags, kind).into_iter().step_by(frames(&clip, kind).len());
        let leads: Vec<_> =
            starts(VIDEO).zip(starts(AUDIO)).map(|(v, a)| i64::from(v.time_ms) - i64::from(a.time_ms)).collect();
        assert!(leads.len() == 12 && leads.iter().all(|lead| (lead - leads[0]).abs() <= 1), "{name}: {leads:?}");
        let wall_ms = (*publish.arrivals.last().unwrap() - publish.arrivals[0]).as_millis() as i64;
        let media_ms = i64::from(publish.tags.last().unwrap().time_ms);
        assert!((wall_ms - media_ms).abs() < 500, "{name}: {media_ms} ms of media in {wall_ms} ms");
    }
}

/// A target's time starts at zero, so the service's chunk writer is driven directly to get this far.
#[test]
fn ffmpeg_reads_our_chunks_past_24_and_32_bits() {
    let dir = tempfile::tempdir().unwrap();
    let (clip, got) = (dir.path().join("a.flv"), dir.path().join("got.flv"));
    crate::clips::make(&clip, 2.0, "-an");
    for start_ms in [(1 << 24) - 1000, 1 << 25, u32::MAX - 1000] {
        let port = free_port();
        let listen = format!("-listen 1 -i rtmp://127.0.0.1:{port}/live/key -c copy {}", got.display());
        let mut listener = Process::spawn(&mut ffmpeg(&listen));
        let mut socket = wait_for("ffmpeg to listen", || TcpStream::connect(("127.0.0.1", port)).ok());
        let mut greeting = [0; 1 + 2 * 1536];
        socket.write_all(&[&[3], &greeting[..1536]].concat()).unwrap();
        socket.read_exact(&mut greeting).unwrap();
        let (mut writer, mut output) = (ChunkWriter::default(), BytesMut::from(&greeting[1..1537]));
        for command in [
            vec!["connect".into(), Amf::Number(1.0), Amf::object([("app", "live".into())])],
            vec!["createStream".into(), Amf::Number(2.0), Amf::Null],
            vec!["publish".into(), Amf::Number(3.0), Amf::Null, "key".into(), "live".into()],
        ] {
            writer.write(&mut output, (20, 0), 0, [&Amf::encode(&command), &[]]);
        }
        let tags = read_tags(&clip);
        for tag in tags.iter().filter(|tag| tag.kind == VIDEO) {
            writer.write(&mut output, (VIDEO, 1), tag.time_ms.wrapping_add(start_ms), [&tag.body, &[]]);
        }
        socket.write_all(&output).and_then(|()| socket.shutdown(std::net::Shutdown::Write)).unwrap();
        listener.wait();
        let times =
            |tags: &[Tag]| frames(tags, VIDEO).into_iter().map(|tag| (tag.time_ms, tag.body)).collect::<Vec<_>>();
        assert!(times(&read_tags(&got)) == times(&tags), "from {start_ms} ms");
    }
}
