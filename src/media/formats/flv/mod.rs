//! FLV tags, which are also what RTMP carries, with the additions of Enhanced RTMP.

mod file;
mod metadata;
mod multitrack;
pub(crate) mod nal;
mod pack;
mod prefix;
mod script;
pub(crate) mod sound;
mod unpack;

use bytes::Bytes;

pub use file::{FileReader, file_header, write_file_tag};
pub(crate) use metadata::Description;
pub use pack::Packer;
pub use unpack::Unpacker;

use crate::stream::Kind;
use crate::stream::codec::{Codec, Header};

pub const AUDIO: u8 = 8;
pub const VIDEO: u8 = 9;
pub const SCRIPT: u8 = 18;

/// The sound format that says that a FourCC follows.
const SOUND_ENHANCED: u8 = 9;
const ENHANCED: u8 = 0x80;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tag {
    pub kind: u8,
    pub time_ms: u32,
    pub body: Bytes,
}

impl Tag {
    /// An enhanced tag with one frame, of a codec that has a FourCC.
    pub(crate) fn of_frame(codec: &Codec, (time_ms, cts_ms): (u32, i32), is_keyframe: bool, data: &[u8]) -> Self {
        let (kind, form) = match codec.kind {
            Kind::Video => (VIDEO, ENHANCED | if is_keyframe { 1 << 4 } else { 2 << 4 }),
            Kind::Audio => (AUDIO, SOUND_ENHANCED << 4),
        };
        let offset = &cts_ms.to_be_bytes()[if codec.reorders { 1 } else { 4 }..];
        let body = [&[form | prefix::FRAME_PACKET][..], &codec.fourcc.unwrap_or_default(), offset, data].concat();
        Self { kind, time_ms, body: body.into() }
    }

    /// Whether this holds a decoder's configuration for the main track.
    pub fn is_header(&self) -> bool {
        let has_header = |kind, id| classic_codec(kind, id).is_some_and(|codec| !matches!(codec.header, Header::None));
        let is_enhanced_header =
            |first: u8| first & 0x0f == 0 || prefix::configured_tracks(self).any(|number| number == 0);
        match (self.kind, &self.body[..]) {
            (VIDEO, [first, ..]) if first & ENHANCED != 0 => is_enhanced_header(*first),
            (AUDIO, [first, _, ..]) if first >> 4 == SOUND_ENHANCED => is_enhanced_header(*first),
            (VIDEO, [first, 0, ..]) => has_header(Kind::Video, first & 0x0f),
            (AUDIO, [first, 0, ..]) => has_header(Kind::Audio, first >> 4),
            _ => false,
        }
    }

    /// For a tag that whoever joins later needs: metadata, or a header of any track. A newer one has the same key, and
    /// the keys' order is the one in which they are needed.
    pub(crate) fn lasting_key(&self) -> Option<(u8, u8)> {
        if matches!(script::read(self), Some(script::Script::Metadata)) {
            return Some((0, 0));
        }
        Some((self.kind, if self.is_header() { 0 } else { prefix::configured_tracks(self).next()? }))
    }
}

fn classic_codec(kind: Kind, id: u8) -> Option<&'static Codec> {
    Codec::find(|codec| codec.kind == kind && codec.flv_ids.contains(&id))
}
