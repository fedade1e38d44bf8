//! What passes between a task's transcoder and its codec process. Numbers name renditions.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::media::child::{Caps, Failure, FrameHead};
use crate::media::frames::{Format, Hold};
use crate::media::stills::ImageInfo;
use crate::media::timing::{aac_format, standard_audio_format};
use crate::stream::{Text, Transcode};

pub const PULSE_INTERVAL: Duration = Duration::from_millis(200);
/// A codec that spends this long on one picture has hung, however short of CPU the node is.
pub const STUCK_AFTER: Duration = Duration::from_secs(15);

#[derive(Serialize, Deserialize)]
pub enum Order {
    Start {
        id: u64,
        settings: Transcode,
        /// The GStreamer element that encodes its video.
        element: String,
        resume: Box<Resume>,
    },
    /// The body is the image. It is kept for the next [`Order::UseMarks`].
    Mark(Placement),
    UseMarks(u64, Vec<Text>),
    /// Of what is on air from here on.
    Title(String),
    Stop(u64),
    Frame(FrameHead),
    /// It comes before the sound that it covers.
    Hold(Hold),
    /// The stream has ended, so the encoders give up what they hold.
    Finish,
}

#[derive(Serialize, Deserialize)]
pub enum News {
    Frame(u64, FrameHead),
    Ended(u64, Result<(), Failure>),
    Pulse { dropped_frames: u32, is_stuck: bool },
}

/// How far an earlier process got with a rendition, and the formats that its targets have been told.
#[derive(Default, Serialize, Deserialize)]
pub struct Resume {
    pub after_pts_ms: Option<i64>,
    pub size: Option<(u32, u32)>,
    pub frame_rate: Option<(i32, i32)>,
    pub sound: Option<Caps>,
}

/// The format of a rendition's sound, given that of its source's first.
pub fn sound_format(settings: &Transcode, first: &Arc<Format>) -> Arc<Format> {
    let usual = if settings.is_audio_only() { standard_audio_format() } else { first.clone() };
    if settings.sample_rate.is_none() && settings.channels.is_none() {
        return usual;
    }
    let chosen = |asked: Option<u32>, field| asked.or(usual.number(field)).unwrap_or_default();
    aac_format(chosen(settings.sample_rate, "rate"), chosen(settings.channels, "channels"))
}

/// A watermark and its image.
pub type Mark = (Placement, Bytes);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Placement {
    pub image: ImageInfo,
    pub corner: crate::stream::Corner,
    pub x_percent: f64,
    pub y_percent: f64,
    pub width_percent: f64,
    pub height_percent: Option<f64>,
}
