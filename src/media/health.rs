//! What a source is sending.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::fault::Fault;
use super::feed::{Feed, FeedEvent};
use super::frames::{Format, Formats, Frame, Track};
use super::objections::{LONGEST_KEYFRAME_GAP_MS, objections};
use super::work::within;
use crate::stream::status::Health;

const WINDOW_MS: i64 = 2000;
pub const PROBE_DEADLINE: Duration = Duration::from_secs(25);
const PROBE_MS: i64 = 5000;
const MAX_PROBE_WARNINGS: usize = 20;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Probe {
    pub health: Health,
    pub warnings: Vec<String>,
}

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
    format_changed: bool,
}

struct Window {
    start_ms: i64,
    bytes: usize,
    pictures: u32,
}

impl Monitor {
    /// A new run may have other tracks.
    pub fn begin(&mut self, formats: &Formats, converted_audio: Option<String>) {
        self.formats.retain(|track| formats.has(track));
        formats.values().for_each(|format| self.note_format(format));
        // The last run's fault is not this one's.
        self.keyframe_gap_ms.take_if(|gap_ms| *gap_ms > LONGEST_KEYFRAME_GAP_MS);
        (self.converted_audio, self.last_keyframe_ms, self.window) = (converted_audio, None, None);
    }

    fn note_format(&mut self, format: &Arc<Format>) {
        if self.formats.get(format.track).is_none_or(|known| !Arc::ptr_eq(known, format)) {
            let old = self.formats.set(format.track, format.clone());
            self.format_changed |= old.is_some_and(|old| !old.same_as(format));
        }
    }

    pub fn observe(&mut self, frame: &Frame) {
        self.note_format(&frame.format);
        let is_picture = frame.track() == Track::VIDEO;
        if is_picture && let Some(gap) = self.last_keyframe_ms.map(|last| frame.dts_ms - last) {
            let overdue = gap > self.keyframe_gap_ms.unwrap_or(0).max(LONGEST_KEYFRAME_GAP_MS);
            self.keyframe_gap_ms = if frame.keyframe || overdue { Some(gap) } else { self.keyframe_gap_ms };
        }
        if frame.starts_group() {
            self.last_keyframe_ms = Some(frame.dts_ms);
        }
        let fresh = || Window { start_ms: frame.dts_ms, bytes: 0, pictures: 0 };
        let window = self.window.get_or_insert_with(fresh);
        let length_ms = frame.dts_ms - window.start_ms;
        if length_ms >= WINDOW_MS && (is_picture || self.formats.video().is_none()) {
            self.bitrate_kbps = (window.bytes as i64 * 8 / length_ms) as u32;
            self.frame_rate =
                is_picture.then(|| (f64::from(window.pictures) * 100_000.0 / length_ms as f64).round() / 100.0);
            *window = fresh();
        }
        window.bytes += frame.data.len();
        window.pictures += u32::from(is_picture);
    }

    pub fn health(&self) -> Health {
        let (video, audio) = (self.formats.video(), self.formats.audio());
        Health {
            video_codec: video.map(|format| format.name()),
            width: video.and_then(|format| format.number("width")),
            height: video.and_then(|format| format.number("height")),
            frame_rate: self.frame_rate,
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
            self.format_changed.then_some(
                "the format changed mid-stream; some platforms end the broadcast when it does, so set transcode",
            ),
        ];
        warnings.into_iter().flatten().map(str::to_owned).collect()
    }
}

pub async fn probe(mut feed: Feed) -> Result<Probe, Fault> {
    let mut monitor = Monitor::default();
    let (mut first_ms, mut said) = (None, Vec::new());
    let listen = async {
        loop {
            match feed.next().await {
                FeedEvent::Begin(start) => monitor.begin(&start.formats(), start.converted_audio),
                FeedEvent::Frame(frame) => {
                    monitor.observe(&frame);
                    let seen_ms = frame.dts_ms - *first_ms.get_or_insert(frame.dts_ms);
                    if seen_ms >= PROBE_MS || (monitor.keyframe_gap_ms.is_some() && monitor.bitrate_kbps > 0) {
                        return Ok(());
                    }
                }
                FeedEvent::End(result) => return result,
                FeedEvent::Warning(warning) if said.len() < MAX_PROBE_WARNINGS && !said.contains(&warning.text) => {
                    said.push(warning.text);
                }
                FeedEvent::Warning(_) | FeedEvent::Item { .. } | FeedEvent::Skipped { .. } => {}
            }
        }
    };
    let outcome = within(PROBE_DEADLINE, "no media", listen).await;
    if first_ms.is_none() {
        outcome?;
    }
    Ok(Probe { health: monitor.health(), warnings: [monitor.objections(), monitor.warnings(), said].concat() })
}
