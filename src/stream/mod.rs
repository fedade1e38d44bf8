//! What to relay, where to, and how it is going: the words that tasks and media share. Pure: no I/O and no clock.

mod address;
pub(crate) mod codec;
mod count;
mod headers;
mod job;
mod place;
mod recording;
mod source;
pub mod status;
mod target;
mod track_choice;
mod transcode;

pub(crate) use address::Role;
pub use address::{Address, Scheme, UrlParts};
pub(crate) use count::{count_or_word, count_or_word_schema};
pub(crate) use headers::{Headers, is_descriptive_header};
pub(crate) use job::{Job, Use, next_eager_try_ms, renditions};
pub(crate) use place::Place;
pub use recording::{Recording, RecordingFormat, Snapshots};
pub use source::{ImageSource, IngestSource, LiveSource, Playlist, PlaylistEdits, Plays, RtspTransport, Source};
pub(crate) use target::enabled_by_default;
pub use target::{H265Signal, Target};
pub use track_choice::TrackChoice;
pub use transcode::{Fit, Preset, Transcode, TranscodeCodec, Watermark};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Video,
    Audio,
}
