//! What a task keeps on disk.

use chrono_tz::Tz;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::input::named_enum;
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Recording {
    pub formats: Vec<RecordingFormat>,
    /// A new file begins at the first keyframe after this long.
    pub segment_seconds: u32,
    /// Files are deleted this long after they were last written. They are kept for ever unless set.
    pub retention_days: Option<u32>,
    /// Record nothing while a backup is on air.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub skip_backup: bool,
    /// With one, each file's name starts with the task's id and the local time.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, example = "Europe/Berlin")]
    pub timezone: Option<Tz>,
}

impl Default for Recording {
    fn default() -> Self {
        let formats = vec![RecordingFormat::Mp4];
        Self { formats, segment_seconds: 3600, retention_days: None, skip_backup: false, timezone: None }
    }
}

/// A file's name without its extension. It always ends in the start time, by which files are listed.
pub fn recording_stem(task: &str, timezone: Option<Tz>, start_ms: i64) -> String {
    let local = timezone.map(|zone| Timestamp::from_ms(start_ms).utc().with_timezone(&zone));
    let label = local.map(|time| format!("{task}_{}_", time.format("%Y-%m-%d_%H-%M-%S")));
    format!("{}{start_ms}", label.unwrap_or_default())
}

/// A file's name from its start time on.
pub fn unlabelled(name: &str) -> &str {
    name.rsplit('_').next().unwrap_or(name)
}

/// Whether media could have given a file this name, which is then safe in a path.
pub fn is_recording_name(name: &str) -> bool {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    is_plain && name.len() <= 128 && name.starts_with(|c: char| c.is_ascii_alphanumeric())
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
