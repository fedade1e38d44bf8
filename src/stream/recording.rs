//! What a task keeps on disk.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::input::named_enum;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Recording {
    pub formats: Vec<RecordingFormat>,
    /// A new file begins at the first keyframe after this long.
    pub segment_seconds: u32,
    /// Files are deleted this long after they were last written. They are kept for ever unless set.
    pub retention_days: Option<u32>,
}

impl Default for Recording {
    fn default() -> Self {
        Self { formats: vec![RecordingFormat::Mp4], segment_seconds: 3600, retention_days: None }
    }
}

named_enum! {
    pub enum RecordingFormat {
        Mp4 = "mp4",
        Hls = "hls",
        Flv = "flv",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Snapshots {
    pub interval_seconds: u32,
    pub retention_days: Option<u32>,
}

impl Default for Snapshots {
    fn default() -> Self {
        Self { interval_seconds: 10, retention_days: None }
    }
}
