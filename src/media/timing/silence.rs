//! Silent AAC for as long as a source has pictures and no sound.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;

use crate::media::frames::{Format, Frame, Track};

/// One AAC-LC stereo block in which every coefficient is zero.
const SILENT_BLOCK: [u8; 6] = [0x21, 0x10, 0x04, 0x60, 0x8c, 0x1c];
/// The audio configuration for AAC-LC at 48 kHz in stereo.
const CONFIG: [u8; 2] = [0x11, 0x90];
/// Encoders interleave unevenly, so audio must lag by this much before it counts as gone.
const PATIENCE_MS: i64 = 5000;

/// The format of all audio that the service makes itself.
pub fn standard_audio_format() -> Arc<Format> {
    static FORMAT: LazyLock<Arc<Format>> = LazyLock::new(|| {
        let caps = gst::Caps::builder("audio/mpeg")
            .field("mpegversion", 4)
            .field("stream-format", "raw")
            .field("framed", true);
        Format::new(
            caps.field("rate", 48_000)
                .field("channels", 2)
                .field("codec_data", gst::Buffer::from_slice(CONFIG))
                .build(),
        )
    });
    FORMAT.clone()
}

/// Makes a track whose first frame this is start at `start_ms`, which is no later, without moving what it plays.
pub fn started_at(start_ms: i64, first: Frame) -> Vec<Frame> {
    let lead_ms = (first.dts_ms - start_ms).max(0);
    let is_lc_stereo =
        matches!(first.format.config[..], [first, second, ..] if first >> 3 == 2 && second >> 3 & 15 == 2);
    let block_ms = if is_lc_stereo { first.format.aac_block_ms() } else { None };
    let blocks = block_ms.map_or(0, |block_ms| (lead_ms as f64 / block_ms).round() as i64);
    if blocks == 0 {
        let cts_ms = if first.is_video() { first.cts_ms + lead_ms as i32 } else { 0 };
        return vec![Frame { dts_ms: first.dts_ms - lead_ms, cts_ms, ..first }];
    }
    let silence = Frame { data: Bytes::from_static(&SILENT_BLOCK), ..first.clone() };
    (0..blocks)
        .map(|block| Frame { dts_ms: start_ms + lead_ms * block / blocks, ..silence.clone() })
        .chain([first])
        .collect()
}

#[derive(Default)]
pub struct SilenceFiller {
    /// The time of the newest audio, real or silent, or else of the run's start.
    audio_ms: i64,
    /// Where the silence began, and how many blocks of it have gone.
    filling: Option<(i64, i64)>,
}

impl SilenceFiller {
    pub fn begin(&mut self, start_ms: i64, has_audio: bool) {
        let start_ms = start_ms.max(self.audio_ms);
        self.filling = if has_audio { None } else { self.filling.or(Some((start_ms, 0))) };
    }

    pub fn is_filling(&self) -> bool {
        self.filling.is_some()
    }

    /// Gives `send` the frame and the silence that is due with it. Audio that silence has already covered is dropped.
    pub fn pass(&mut self, frame: Frame, mut send: impl FnMut(Frame)) {
        let dts_ms = frame.dts_ms;
        if frame.track() == Track::AUDIO {
            self.filling = None;
            if dts_ms >= self.audio_ms {
                self.audio_ms = dts_ms;
                send(frame);
            }
            return;
        }
        send(frame);
        if self.filling.is_none() && dts_ms - self.audio_ms > PATIENCE_MS {
            self.filling = Some((self.audio_ms.max(dts_ms - 2 * PATIENCE_MS), 1));
        }
        while let Some((from, blocks)) = self.filling.filter(|(from, blocks)| from + blocks * 1024 / 48 <= dts_ms) {
            self.audio_ms = from + blocks * 1024 / 48;
            self.filling = Some((from, blocks + 1));
            let data = Bytes::from_static(&SILENT_BLOCK);
            send(Frame { dts_ms: self.audio_ms, cts_ms: 0, keyframe: false, data, format: standard_audio_format() });
        }
    }
}
