//! What a source is sending.

use std::sync::Arc;

use super::frames::{Format, Formats, Frame, Track};
use super::objections::{LONGEST_KEYFRAME_GAP_MS, objections};
use super::timing::sounds_alike;
use crate::stream::status::Health;

pub const VIDEO_STOPPED: &str = "the video has stopped while the sound goes on; check the camera, encoder or file";
const WINDOW_MS: i64 = 2000;
/// Sound that goes on alone for longer than this, and than twice the last step between pictures, shows a stop.
const LONGEST_PICTURE_GAP_MS: i64 = 3000;

/// Rates are taken over media time, so that a burst does not distort them.
#[derive(Default)]
pub struct Monitor {
    formats: Formats,
    /// The source's own audio codec, where it is not what the frames carry.
    converted_audio: Option<String>,
    window: Option<Window>,
    bitrate_kbps: u32,
    frame_rate: Option<f64>,
    last_keyframe_ms: Option<i64>,
    keyframe_gap_ms: Option<i64>,
    /// The time of the last picture, and how long after the one before it came.
    last_picture_ms: Option<(i64, i64)>,
    last_sound_ms: i64,
    video_changed: bool,
    audio_changed: bool,
}

struct Window {
    start_ms: i64,
    bytes: usize,
    pictures: u32,
}

impl Monitor {
    /// A new run may have other tracks.
    pub fn begin(&mut self, formats: &Formats, converted_audio: Option<String>) {
        // A run may be shorter than a window.
        if self.formats.has(Track::VIDEO) != formats.has(Track::VIDEO) {
            (self.window, self.frame_rate) = (None, None);
        }
        if formats.has(Track::VIDEO) {
            self.last_picture_ms = None;
        }
        self.formats.retain(|track| formats.has(track));
        formats.values().for_each(|format| self.note_format(format));
        // The last run's fault is not this one's.
        self.keyframe_gap_ms.take_if(|gap_ms| *gap_ms > LONGEST_KEYFRAME_GAP_MS);
        (self.converted_audio, self.last_keyframe_ms) = (converted_audio, None);
    }

    fn note_format(&mut self, format: &Arc<Format>) {
        if self.formats.get(format.track).is_none_or(|known| !Arc::ptr_eq(known, format)) {
            let old = self.formats.set(format.track, format.clone());
            let changed = if format.track == Track::VIDEO { &mut self.video_changed } else { &mut self.audio_changed };
            *changed |= old.is_some_and(|old| !sounds_alike(&old, format));
        }
    }

    pub fn observe(&mut self, frame: &Frame) {
        self.note_format(&frame.format);
        let is_picture = frame.track() == Track::VIDEO;
        if is_picture && let Some(gap) = self.last_keyframe_ms.map(|last| frame.dts_ms - last) {
            let overdue = gap > self.keyframe_gap_ms.unwrap_or(0).max(LONGEST_KEYFRAME_GAP_MS);
            self.keyframe_gap_ms = if frame.keyframe || overdue { Some(gap) } else { self.keyframe_gap_ms };
        }
        if is_picture {
            let step_ms = self.last_picture_ms.map_or(0, |(last_ms, _)| frame.dts_ms - last_ms);
            self.last_picture_ms = Some((frame.dts_ms, step_ms));
        } else {
            self.last_sound_ms = frame.dts_ms;
        }
        let has_pictures = self.formats.video().is_some() && self.without_pictures_ms().is_none();
        if frame.starts_group() {
            self.last_keyframe_ms = Some(frame.dts_ms);
        }
        let fresh = || Window { start_ms: frame.dts_ms, bytes: 0, pictures: 0 };
        let window = self.window.get_or_insert_with(fresh);
        let length_ms = frame.dts_ms - window.start_ms;
        if length_ms >= WINDOW_MS && (is_picture || !has_pictures) {
            self.bitrate_kbps = (window.bytes as i64 * 8 / length_ms) as u32;
            self.frame_rate =
                is_picture.then(|| (f64::from(window.pictures) * 100_000.0 / length_ms as f64).round() / 100.0);
            *window = fresh();
        }
        window.bytes += frame.data.len();
        window.pictures += u32::from(is_picture);
    }

    /// For how long sound has gone on without the pictures that there were.
    pub fn without_pictures_ms(&self) -> Option<i64> {
        let (last_ms, step_ms) = self.last_picture_ms?;
        Some(self.last_sound_ms - last_ms).filter(|gap_ms| *gap_ms > LONGEST_PICTURE_GAP_MS.max(2 * step_ms))
    }

    fn has_video_stopped(&self) -> bool {
        self.formats.video().is_some() && self.without_pictures_ms().is_some()
    }

    /// Whether it has seen enough to give every figure.
    pub fn is_settled(&self) -> bool {
        self.keyframe_gap_ms.is_some() && self.bitrate_kbps > 0
    }

    pub fn health(&self) -> Health {
        let (video, audio) = (self.formats.video(), self.formats.audio());
        Health {
            ingest: None,
            video_codec: video.map(|format| format.name()),
            width: video.and_then(|format| format.number("width")),
            height: video.and_then(|format| format.number("height")),
            frame_rate: if self.has_video_stopped() { Some(0.0) } else { self.frame_rate },
            keyframe_interval_seconds: self.keyframe_gap_ms.map(|ms| ms as f64 / 1000.0),
            audio_codec: self.converted_audio.clone().or(audio.map(|format| format.name())),
            sample_rate: audio.and_then(|format| format.number("rate")),
            channels: audio.and_then(|format| format.number("channels")),
            bitrate_in_kbps: self.bitrate_kbps,
            ..Health::default()
        }
    }

    /// About the current run alone.
    pub fn objections(&self) -> Vec<String> {
        objections(&self.formats, self.keyframe_gap_ms)
    }

    pub fn warnings(&self) -> Vec<String> {
        let warnings = [
            self.formats.video().is_none().then_some("the source has no video"),
            self.formats.audio().is_none().then_some("the source has no audio"),
            self.has_video_stopped().then_some(VIDEO_STOPPED),
            self.audio_changed
                .then_some("the audio format changed mid-stream; targets keep their first unless they set copy_audio"),
            self.video_changed.then_some(
                "the format changed mid-stream; some platforms end the broadcast when it does, so set transcode",
            ),
        ];
        warnings.into_iter().flatten().map(str::to_owned).collect()
    }
}
