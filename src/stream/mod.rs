//! What to relay, where to, and how it is going: the words that tasks and media share. Pure: no I/O and no clock.

mod address;
mod alarms;
pub(crate) mod codec;
mod count;
pub(crate) mod entry;
mod guest;
mod headers;
mod job;
mod mix;
mod place;
mod playback;
mod playback_token;
mod playlist;
mod recording;
mod shuffle;
mod source;
pub mod status;
mod target;
mod text;
mod track_choice;
mod transcode;
mod udp_input;

pub use address::{Address, Scheme, UrlParts};
pub(crate) use address::{Role, host_matches};
pub use alarms::{AlarmKind, Alarms};
pub(crate) use count::{count_or_word, count_or_word_schema};
pub use guest::Guest;
pub(crate) use guest::MAX_GUESTS;
pub(crate) use headers::{Headers, is_descriptive_header};
pub use job::Latency;
pub(crate) use job::{CueTurn, Job, Use, next_eager_try_ms, renditions};
pub use mix::{Area, Layout, MixInput, MixSource};
pub(crate) use place::Place;
pub use playback::{Playback, PlaybackAccess, PlaybackProtocol};
pub(crate) use playback_token::PlaybackToken;
pub(crate) use playlist::MAX_ITEMS;
pub use playlist::{Playlist, PlaylistEdits, Plays};
pub use recording::{Recording, RecordingFormat, Snapshots};
pub(crate) use recording::{is_recording_name, recording_stem, unlabelled};
pub(crate) use shuffle::seed_of;
pub(crate) use source::MAX_BACKUPS;
pub use source::{ImageSource, IngestSource, LiveSource, RtspTransport, Source};
pub(crate) use target::enabled_by_default;
pub use target::{H265Signal, Target};
pub use text::Text;
pub use track_choice::{AudioChoice, ExtraAudio, TrackChoice};
pub use transcode::{Corner, Fit, Preset, Transcode, TranscodeCodec, Watermark};
pub use udp_input::UdpInput;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Video,
    Audio,
}
