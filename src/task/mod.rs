//! What a task is and how it moves between states. Pure: no I/O and no clock.

mod destination;
pub mod lifecycle;
mod patch;
mod retry;
mod schedule;
mod spec;

pub(crate) use destination::Destination;
pub use patch::{merge_patch, patched, replacement, shows};
pub use retry::{Attempts, Retry};
pub use schedule::Schedule;
pub use spec::{Labels, TaskSpec};

pub use crate::stream::{
    Address, Fit, H265Signal, ImageSource, IngestSource, LiveSource, Playlist, PlaylistEdits, Plays, Preset, Recording,
    RecordingFormat, RtspTransport, Scheme, Snapshots, Source, Target, Transcode, TranscodeCodec, UrlParts, Watermark,
    status,
};
