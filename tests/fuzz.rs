//! A short, seeded run of each fuzz target's check on damaged copies of sound input. It needs no nightly compiler.
//! `PROPTEST_CASES` makes it longer.

#[path = "../fuzz/checks/flv.rs"]
mod flv;
#[path = "../fuzz/checks/rtmp.rs"]
mod rtmp;
#[path = "../fuzz/checks/usage.rs"]
mod usage;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestRunner, contextualize_config};

#[derive(Clone, Debug)]
enum Damage {
    Set(Index, u8),
    Insert(Index, Vec<u8>),
    Remove(Index, usize),
    /// From one place to another.
    Copy(Index, Index, usize),
}

fn damage() -> impl Strategy<Value = Damage> {
    let byte = || prop_oneof![any::<u8>(), prop::sample::select(&b"\0\x01\x7f\x80\xff\n\",;/-:.[{9"[..])];
    prop_oneof![
        4 => (any::<Index>(), byte()).prop_map(|(at, byte)| Damage::Set(at, byte)),
        1 => (any::<Index>(), prop::collection::vec(byte(), 1..8)).prop_map(|(at, bytes)| Damage::Insert(at, bytes)),
        1 => (any::<Index>(), 1..64_usize).prop_map(|(at, length)| Damage::Remove(at, length)),
        1 => (any::<Index>(), any::<Index>(), 1..256_usize).prop_map(|(from, to, length)| Damage::Copy(from, to, length)),
    ]
}

impl Damage {
    fn apply(self, data: &mut Vec<u8>) {
        let size = data.len();
        let run = |at: Index, length: usize| at.index(size)..size.min(at.index(size) + length);
        match self {
            _ if size == 0 => {}
            Self::Set(at, byte) => data[at.index(size)] = byte,
            Self::Insert(at, bytes) => _ = data.splice(run(at, 0), bytes),
            Self::Remove(at, length) => _ = data.drain(run(at, length)),
            Self::Copy(from, to, length) => _ = data.splice(run(to, 0), data[run(from, length)].to_vec()),
        }
    }
}

fn fuzz(check: fn(&[u8]) -> usize, cases: u32, samples: &[Vec<u8>]) {
    for (number, sample) in samples.iter().enumerate() {
        assert!(check(sample) > 1, "sample {number} is not read even when it is sound");
    }
    let config = Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let inputs = (0..samples.len(), prop::collection::vec(damage(), 1..6));
    let outcome = TestRunner::new(contextualize_config(config)).run(&inputs, |(sample, damages)| {
        let mut data = samples[sample].clone();
        damages.into_iter().for_each(|damage| damage.apply(&mut data));
        check(&data);
        Ok(())
    });
    outcome.unwrap();
}

/// Tiny, so that most damage hits framing and codec headers.
fn clip(audio_codec: &str) -> Vec<u8> {
    let arguments = format!(
        "-nostdin -v error -f lavfi -i color=s=32x32:r=10 -f lavfi -i anullsrc=r=44100 -t 0.5 \
         -c:v libx264 -bsf:v filter_units=remove_types=6 -c:a {audio_codec} -b:a 32k -f flv -"
    );
    let output = std::process::Command::new("ffmpeg").args(arguments.split_whitespace()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

#[test]
fn damaged_flv_never_panics() {
    const FILE_HEADER_BYTES: usize = 13;
    gst::init().unwrap();
    let aac = clip("aac");
    fuzz(flv::check, 2000, &[aac[FILE_HEADER_BYTES..].to_vec(), aac, clip("libmp3lame")]);
}

#[test]
fn damaged_rtmp_never_panics() {
    let command =
        b"\x02\0\x07connect\0\x3f\xf0\0\0\0\0\0\0\x03\0\x03app\x02\0\x04live\0\x04list\x0a\0\0\0\x02\x01\x01\x05\
        \0\x03map\x08\0\0\0\x01\0\x01a\x0c\0\0\0\x01b\0\0\x09\0\0\x09";
    // The four kinds of chunk header, an extended time, a message in two chunks, and a new chunk size.
    let wire = [
        &[0x03, 0, 0, 0, 0, 0, command.len() as u8, 20, 0, 0, 0, 0][..],
        command,
        &[0x06, 0xff, 0xff, 0xff, 0, 0, 130, 9, 1, 0, 0, 0, 1, 0, 0, 0],
        &[0x17; 128],
        &[0xc6, 1, 0, 0, 0, 0x17, 0x17],
        &[0x02, 0, 0, 0, 0, 0, 4, 1, 0, 0, 0, 0, 0, 0, 0x10, 0],
        &[0x46, 0, 0, 40, 0, 0, 2, 9, 0x27, 1],
        &[0x86, 0, 0, 40, 0x27, 1, 0xc6, 0x27, 1],
    ]
    .concat();
    fuzz(rtmp::check, 20_000, &[0, 6, 255].map(|piece_bytes| [&[piece_bytes][..], &wire].concat()));
}

#[test]
fn a_damaged_usage_file_never_panics() {
    let csv = "Usage\r\nid;task;meter;start;end;quantity;party\r\n\r\na;\"café\";task_time;15/01/2026 10:00;\
        15 Jan 2026 11:00 +0100;;\r\nb;;relay_bytes;2026-01-15T10:00:00Z;1768471200;1.234,5;third\r\n";
    let json = r#"{"items": [{"id": "a", "meter": "snapshots", "start": "2026-01-15 10:00 AM", "quantity": 1.5}]}
        {"id": "é", "meter": "snapshots", "start": 1768471200000, "quantity": "2", "labels": {"a": null}}"#;
    let utf16 = csv.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fuzz(usage::check, 10_000, &[csv.into(), json.into(), utf16]);
}
