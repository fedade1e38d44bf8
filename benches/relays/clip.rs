//! The generated stream. Each picture is stamped with its number and the moment at which it left the source.

use relaymeter::media::flv::{AUDIO, FileReader, Tag, VIDEO};

use crate::support::ffmpeg;

/// At 48 kHz the sound fills this exactly, so the clip loops cleanly.
pub const SECONDS: u32 = 8;
/// There is a keyframe every second.
pub const FRAME_RATE: u32 = 30;
/// Before a picture's first unit: its kind, its packet type and its composition offset.
pub const VIDEO_PREFIX_BYTES: usize = 5;
const STAMP_UUID: &[u8; 16] = b"relaymeter-stamp";

pub struct Clip {
    pub headers: Vec<Tag>,
    pub frames: Vec<Tag>,
    pub file: Vec<u8>,
}

impl Clip {
    pub fn generate(height: u32, kbps: u32) -> anyhow::Result<Self> {
        let width = height * 16 / 9;
        let made = ffmpeg(&format!(
            "-f lavfi -i testsrc2=size={width}x{height}:rate={FRAME_RATE} -f lavfi -i sine=sample_rate=48000 -t {SECONDS} \
             -c:v libx264 -preset veryfast -bf 0 -g {FRAME_RATE} -sc_threshold 0 -b:v {kbps}k -maxrate {kbps}k -bufsize {kbps}k \
             -c:a aac -b:a 96k -f flv -"
        ))
        .output()?;
        anyhow::ensure!(made.status.success(), "ffmpeg: {}", String::from_utf8_lossy(&made.stderr));
        let mut reader = FileReader::default();
        reader.feed(&made.stdout);
        let tags = std::iter::from_fn(|| reader.next_tag().ok()?).filter(|tag| [AUDIO, VIDEO].contains(&tag.kind));
        let (headers, mut frames): (Vec<_>, Vec<_>) = tags.partition(Tag::is_header);
        frames.retain(|tag| tag.body[1] == 1 && tag.time_ms < SECONDS * 1000);
        Ok(Self { headers, frames, file: made.stdout })
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.frames.iter().map(|tag| tag.body.len()).sum::<usize>() as f64 / f64::from(SECONDS)
    }

    /// From one keyframe to the next, with the sound.
    pub fn bytes_per_group(&self) -> f64 {
        let keyframes = self.frames.iter().filter(|tag| tag.kind == VIDEO && tag.body[0] >> 4 == 1).count();
        self.bytes_per_second() * f64::from(SECONDS) / keyframes as f64
    }
}

pub struct Stamp {
    pub number: u64,
    pub sent_us: u64,
}

impl Stamp {
    /// The start of a picture with this stamp: its prefix, and an SEI unit. Being text, the stamp needs no escaping.
    pub fn before(&self, picture: &[u8]) -> Vec<u8> {
        let text = format!("{:016x}{:016x}", self.number, self.sent_us);
        [&picture[..VIDEO_PREFIX_BYTES], &[0, 0, 0, 52, 6, 5, 48], STAMP_UUID, text.as_bytes(), &[0x80]].concat()
    }

    /// Those of all the pictures in a file.
    pub fn all_in(file: &[u8]) -> impl Iterator<Item = Self> {
        (0..file.len()).filter(|at| file[*at..].starts_with(STAMP_UUID)).filter_map(|at| Self::of(&file[at..]))
    }

    /// A relay may have put parameter sets before it.
    pub fn of(picture: &[u8]) -> Option<Self> {
        let at = picture.windows(STAMP_UUID.len()).take(256).position(|window| window == STAMP_UUID)?;
        let mut fields = picture[at + STAMP_UUID.len()..].chunks(16);
        let mut field = || u64::from_str_radix(str::from_utf8(fields.next()?).ok()?, 16).ok();
        Some(Self { number: field()?, sent_us: field()? })
    }
}
