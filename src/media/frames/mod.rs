//! Tracks, their formats and their frames. What differs between codecs is in [`crate::stream::codec`].

mod format;
mod frame;
mod track;

pub use format::{Format, Formats, codec_of, stored_caps};
pub use frame::{Frame, Raw};
pub use track::{Track, Tracks};

pub use crate::stream::Kind;
