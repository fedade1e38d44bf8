//! FLV that says one thing and holds another, its rarer forms, and the metadata that targets get.

use bytes::{Buf, Bytes};
use relaymeter::media::flv::{AUDIO, SCRIPT, Tag, VIDEO};
use relaymeter::media::rtmp::amf::Amf;
use serde_json::json;

use crate::clips::{self, H265, assert_in_sync, assert_in_sync_within, frames, is_keyframe, pictures, read_tags};
use crate::peers::Publish;
use crate::rig::{Rig, playlist, with};

const START_CODE: [u8; 4] = [0, 0, 0, 1];

fn with_body(tag: &Tag, parts: &[&[u8]]) -> Tag {
    Tag { body: parts.concat().into(), ..tag.clone() }
}

fn units(mut bytes: &[u8], length_bytes: usize) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = bytes.try_get_uint(length_bytes).ok()? as usize;
        bytes.split_off(..length)
    })
}

/// The one SPS and the one PPS of an H.264 header.
fn parameter_sets(header: &Tag) -> [&[u8]; 2] {
    let sps = units(&header.body[11..], 2).next().unwrap();
    [sps, units(&header.body[14 + sps.len()..], 2).next().unwrap()]
}

fn with_lengths(units: [&[u8]; 2]) -> Vec<u8> {
    units.map(|unit| [&(unit.len() as u32).to_be_bytes(), unit].concat()).concat()
}

fn with_start_codes<'a>(units: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    units.into_iter().flat_map(|unit| [&START_CODE, unit].concat()).collect()
}

/// AAC-LC at 48 kHz in stereo.
fn adts(block: &[u8]) -> Vec<u8> {
    [&(0x00ff_f14c_8000_1ffc_u64 | (block.len() as u64 + 7) << 13).to_be_bytes()[1..], block].concat()
}

/// A classic tag as track 0 of an enhanced one, after a modifier and a track of nonsense.
fn multitrack(tag: &Tag) -> Tag {
    let (first, multitrack, code) =
        if tag.kind == VIDEO { (0x87 | tag.body[0] & 0x70, 6, b"avc1") } else { (0x97, 5, b"mp4a") };
    let own = &tag.body[if tag.kind == VIDEO && tag.is_header() { 5 } else { 2 }..];
    let prefix = [first, 2, 0, 0, 9, multitrack, 0x20 | tag.body[1]];
    with_body(tag, &[&prefix, b"zzzz\x01\0\0\x02no", code, &(own.len() as u32).to_be_bytes(), own])
}

fn play(rig: &Rig, name: &str, tags: &[Tag]) {
    clips::write_tags(&rig.media.join(format!("{name}.flv")), tags);
    rig.relay(playlist(json!([format!("{name}.flv")])), name);
}

#[test]
fn the_payload_is_believed_and_targets_get_correct_tags() {
    let rig = Rig::start();
    let clip = rig.clip("a.flv", 3.0, "");
    let meant: Vec<_> = read_tags(&clip).into_iter().filter(|tag| tag.body.len() > 5 || tag.is_header()).collect();
    let sets = parameter_sets(meant.iter().find(|tag| tag.kind == VIDEO).unwrap());
    let other_header = rig.tags(0.2, "-s 160x90").into_iter().find(|tag| tag.kind == VIDEO).unwrap();
    let is_picture = |tag: &Tag| tag.kind == VIDEO && !tag.is_header();
    let in_band = |tag: &Tag| with_body(tag, &[&tag.body[..5], &with_lengths(sets), &tag.body[5..]]);
    let bend = |name: &str, tag: &Tag| match (name, tag.kind, tag.is_header()) {
        ("unflagged", VIDEO, false) => vec![with_body(tag, &[&[0x27], &tag.body[1..]])],
        ("all-flagged", VIDEO, false) => vec![with_body(tag, &[&[0x17], &tag.body[1..]])],
        ("start-codes", VIDEO, true) => vec![with_body(tag, &[&tag.body[..5], &with_start_codes(sets)])],
        ("start-codes" | "mixed", VIDEO, false) => {
            vec![with_body(tag, &[&tag.body[..5], &with_start_codes(units(&tag.body[5..], 4))])]
        }
        ("in-band" | "apart", VIDEO, true) | ("adts" | "bare-aac", AUDIO, true) => vec![],
        ("stale-header", VIDEO, true) => vec![other_header.clone()],
        ("in-band" | "stale-header", ..) if is_keyframe(tag) => vec![in_band(tag)],
        ("apart", ..) if is_keyframe(tag) => vec![with_body(tag, &[&tag.body[..5], &with_lengths(sets)]), tag.clone()],
        ("mislabelled", VIDEO, true) => vec![with_body(tag, &[&[0x17, 1], &tag.body[2..]])],
        ("mislabelled", ..) if is_keyframe(tag) => vec![with_body(tag, &[&[0x17, 0], &tag.body[2..]])],
        ("adts" | "mixed", AUDIO, false) => vec![with_body(tag, &[&tag.body[..2], &adts(&tag.body[2..])])],
        ("multitrack", AUDIO | VIDEO, _) => vec![multitrack(tag)],
        _ => vec![tag.clone()],
    };
    let names =
        "unflagged all-flagged start-codes mixed in-band apart stale-header mislabelled adts bare-aac multitrack";
    for name in names.split(' ') {
        play(&rig, name, &meant.iter().flat_map(|tag| bend(name, tag)).collect::<Vec<_>>());
    }
    let flags = |tags: &[Tag]| tags.iter().filter(|tag| is_picture(tag)).map(is_keyframe).collect::<Vec<_>>();
    let sound = |tags: &[Tag]| frames(tags, AUDIO).into_iter().map(|tag| tag.body).collect::<Vec<Bytes>>();
    let shown = pictures(&clip);
    for name in names.split(' ') {
        let publish = rig.sink.whole(name);
        publish.assert_steady(100);
        assert_eq!(flags(&publish.tags), flags(&meant), "{name}");
        assert!(sound(&publish.tags) == sound(&meant) && pictures(&rig.save(&publish)) == shown, "{name}");
        let header = |kind| publish.tags.iter().find(|tag| tag.kind == kind).unwrap();
        assert_eq!((parameter_sets(header(VIDEO)), &header(AUDIO).body[2..4]), (sets, &[0x11, 0x90][..]), "{name}");
    }
    assert_eq!(meant.iter().filter(|tag| tag.kind != SCRIPT && multitrack(tag).is_header()).count(), 2);
}

#[test]
fn another_track_of_a_multitrack_stream_is_named_and_can_be_chosen() {
    let rig = Rig::start();
    let [first, second] = ["", "-vf hue=h=90"].map(|options| rig.tags(2.0, options));
    let as_track_one = |tag: &Tag| {
        let own = &tag.body[if tag.is_header() { 5 } else { 2 }..];
        with_body(tag, &[&[0x86 | tag.body[0] & 0x70, tag.body[1]], b"avc1\x01", own])
    };
    let others = second.iter().filter(|tag| tag.kind == VIDEO && tag.body.len() > 5);
    let mut both: Vec<_> =
        first.iter().map(|tag| (tag, tag.clone())).chain(others.map(|tag| (tag, as_track_one(tag)))).collect();
    both.sort_by_key(|(plain, _)| (plain.time_ms, !plain.is_header()));
    let both: Vec<_> = both.into_iter().map(|(_, tag)| tag).collect();
    clips::write_tags(&rig.media.join("both.flv"), &both);
    let task = rig.relay(playlist(json!(["both.flv"])), "first");
    rig.await_warning(&task, "to relay 1 instead, set tracks.video");
    rig.relay(with(playlist(json!(["both.flv"])), json!({"tracks": {"video": 1}})), "second");
    let bodies = |tags: &[Tag]| frames(tags, VIDEO).into_iter().map(|tag| tag.body).collect::<Vec<_>>();
    for (key, meant) in [("first", first), ("second", second)] {
        let (got, meant) = (bodies(&rig.sink.whole(key).tags), bodies(&meant));
        assert!(got == meant, "{key}: {:?}", [got, meant].map(|all| Vec::from_iter(all.iter().map(Bytes::len))));
    }
}

#[test]
fn h265_keyframes_need_no_flag_and_a_false_one_is_dropped() {
    let rig = Rig::start();
    rig.clip("a.mp4", 2.0, H265);
    rig.relay(playlist(json!(["a.mp4"])), "meant");
    let meant = rig.sink.whole("meant");
    let flipped = |tag: &Tag| match tag.kind {
        VIDEO if !tag.is_header() => with_body(tag, &[&[tag.body[0] ^ 0x30], &tag.body[1..]]),
        _ => tag.clone(),
    };
    play(&rig, "flipped", &meant.tags.iter().map(flipped).collect::<Vec<_>>());
    let bodies = |publish: &Publish| publish.video().into_iter().map(|tag| tag.body).collect::<Vec<_>>();
    assert!(bodies(&rig.sink.whole("flipped")) == bodies(&meant));
}

#[test]
fn flashs_own_sound_formats_become_aac() {
    let rig = Rig::start();
    let cases = [
        ("pcm16", "pcm_s16le -ar 44100"),
        ("pcm8", "pcm_u8 -ar 22050 -ac 1"),
        ("adpcm", "adpcm_swf -ar 44100"),
        ("nelly", "nellymoser -ar 16000 -ac 1"),
        ("speex", "libspeex -ar 16000 -ac 1"),
        ("speex3", "libspeex -ar 16000 -ac 1 -frames_per_packet 3"),
    ];
    for (name, codec) in cases {
        rig.clip(&format!("{name}.flv"), 3.0, &format!("-c:a {codec}"));
        rig.relay(playlist(json!([format!("{name}.flv")])), name);
    }
    for (name, _) in cases {
        let publish = rig.sink.whole(name);
        let loud = publish.audio().iter().filter(|tag| tag.body.len() > 60).count();
        assert!(publish.audio().len() > 130 && loud > 40, "{name}: {} blocks", publish.audio().len());
        assert_in_sync_within(&rig.save(&publish), 0.08);
    }
}

#[test]
fn metadata_is_complete_and_follows_the_format() {
    let rig = Rig::start();
    rig.clip("stated.flv", 3.0, "-b:v 300k -b:a 96k");
    rig.clip("other.mp4", 4.0, "-s 160x90 -r 30000/1001 -ar 44100 -ac 1");
    let target = with(rig.sink.target("out"), json!({"copy_audio": true}));
    rig.relay_to(playlist(json!(["stated.flv", "other.mp4"])), json!([target]));
    let publish = rig.sink.whole("out");
    assert_in_sync(&rig.save(&publish));
    let said = publish.tags.iter().filter(|tag| tag.kind == SCRIPT).map(|tag| Amf::decode(&tag.body).pop().unwrap());
    let said: Vec<_> = said.collect();
    let numbers = |metadata: &Amf, names: &str| -> Vec<f64> {
        names.split(' ').map(|name| metadata.field(name).number().expect(name)).collect()
    };
    let (first, last) = (&said[0], &said[said.len() - 1]);
    let format = "width height framerate videocodecid audiosamplerate audiosamplesize audiochannels audiocodecid";
    assert_eq!(numbers(first, format), [320.0, 180.0, 25.0, 7.0, 48_000.0, 16.0, 2.0, 10.0]);
    assert_eq!(numbers(last, format), [160.0, 90.0, 29.97, 7.0, 44_100.0, 16.0, 1.0, 10.0]);
    assert_eq!([first, last].map(|metadata| metadata.field("stereo")), [&Amf::Boolean(true), &Amf::Boolean(false)]);
    // ffmpeg states them in units of 1,024 bits.
    assert_eq!(numbers(first, "videodatarate audiodatarate"), [293.0, 94.0]);
    let small = publish.video().split_off(75);
    let kbps = small.iter().map(|tag| tag.body.len() as f64).sum::<f64>() * 8.0 / 4000.0;
    let measured = numbers(last, "videodatarate audiodatarate");
    assert!((measured[0] / kbps - 1.0).abs() < 0.5 && measured[1] > 0.0, "{measured:?} for {kbps}");
    assert!(said.len() <= 4, "{said:?}");
}
