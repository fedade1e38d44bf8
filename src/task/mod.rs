//! What a task is and how it moves between states. Pure: no I/O and no clock.

mod address;
pub mod lifecycle;
mod patch;
mod retry;
mod schedule;
mod source;
mod spec;
pub mod status;
mod target;
mod transcode;

pub use address::{Address, Scheme, UrlParts};
pub use patch::{merge_patch, patched, replacement, shows};
pub use retry::{Attempts, Retry};
pub use schedule::Schedule;
pub use source::{ImageSource, IngestSource, LiveSource, Playlist, PlaylistEdits, Plays, RtspTransport, Source};
pub use spec::{Labels, Recording, RecordingFormat, Snapshots, TaskSpec};
pub use target::{H265Signal, Target};
pub use transcode::{Fit, Preset, Transcode, TranscodeCodec, Watermark};
