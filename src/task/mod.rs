//! What a task is and how it moves between states. Pure: no I/O and no clock.

mod conversion;
mod cue;
mod destination;
pub mod lifecycle;
mod origin;
mod patch;
mod repeat;
mod retry;
mod schedule;
mod spec;

pub(crate) use conversion::{Conversion, check_library_path};
pub use cue::Cue;
pub(crate) use cue::turns_at;
pub(crate) use destination::Destination;
pub use origin::Origin;
pub use patch::{merge_patch, patched, replacement, shows};
pub use repeat::Repeat;
pub use retry::{Attempts, Retry};
pub use schedule::Schedule;
pub use spec::{Labels, TaskSpec};

pub use crate::stream::{
    Address, AlarmKind, Alarms, Area, AudioChoice, Corner, Fit, Guest, H265Signal, ImageSource, IngestSource, Latency,
    Layout, LiveSource, MixInput, MixSource, Playback, PlaybackAccess, PlaybackProtocol, Playlist, PlaylistEdits,
    Plays, Preset, Recording, RecordingFormat, RtspTransport, Scheme, Snapshots, Source, Target, Text, Transcode,
    TranscodeCodec, UdpInput, UrlParts, Watermark, status,
};
