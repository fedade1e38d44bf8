//! Tracks, their formats and their frames. What differs between codecs is in [`crate::stream::codec`].

mod format;
mod frame;
mod messages;
mod renumberer;
mod track;

pub use format::{Format, Formats, ORIENTATION, codec_name, codec_of, stored_caps};
pub use frame::{Frame, Hold, Raw};
pub use messages::{Messages, WaitingMessages};
pub use renumberer::Renumberer;
pub use track::{Track, Tracks};

pub use crate::stream::Kind;
