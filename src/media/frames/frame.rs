//! One coded picture or block of sound. Cloning shares its bytes.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Format, Kind, Messages, Track};

#[derive(Clone, Debug)]
pub struct Frame {
    pub dts_ms: i64,
    /// Presentation time less decoding time. It may be negative.
    pub cts_ms: i32,
    /// A picture that a decoder can start from. Never set for audio.
    pub keyframe: bool,
    pub data: Bytes,
    pub format: Arc<Format>,
    pub messages: Messages,
}

/// A stretch in which a stream has sound and no new pictures.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hold {
    pub from_ms: i64,
    pub until_ms: Option<i64>,
    /// How far behind the sound the pictures used to come.
    pub trails_ms: i64,
}

impl Hold {
    pub fn covers(self, ms: i64) -> bool {
        self.from_ms <= ms && self.until_ms.is_none_or(|until_ms| ms < until_ms)
    }
}

/// What a source gives, with the times that it stamped.
#[derive(Clone)]
pub enum Raw {
    Frame(Frame),
    /// The container says that this track exists.
    Announce(Track),
    /// Times start afresh.
    Cut,
    /// Something is left out or cannot be played for as long as this source or item is open. The text names the remedy.
    Warning(String),
    /// The same for something that happened once, such as a lost segment. It is shown for a minute.
    Loss(String),
}

impl Frame {
    pub fn track(&self) -> Track {
        self.format.track
    }

    pub fn is_video(&self) -> bool {
        self.track().kind == Kind::Video
    }

    /// Whether a stream with video can be joined here.
    pub fn starts_group(&self) -> bool {
        self.keyframe && self.track() == Track::VIDEO
    }

    pub fn pts_ms(&self) -> i64 {
        self.dts_ms + i64::from(self.cts_ms)
    }
}

#[cfg(test)]
impl Frame {
    pub fn blank(track: Track, dts_ms: i64, keyframe: bool) -> Self {
        gst::init().unwrap();
        let caps = gst::Caps::new_empty_simple(if track.kind == Kind::Video { "video/x-h264" } else { "audio/mpeg" });
        let format = Format::numbered(track.number, caps);
        Self { dts_ms, cts_ms: 0, keyframe, data: Bytes::from_static(&[0; 100]), format, messages: Messages::default() }
    }
}
