//! FLV, RTMP's chunks and AMF, playlists, ID3, MPEG-TS and codecs' headers. No I/O, and no knowledge of who uses them.

pub mod amf;
pub(super) mod av1;
pub mod chunk;
pub mod ending;
pub mod flv;
pub mod fmp4;
pub(super) mod id3;
pub(super) mod left_out;
pub(super) mod m3u;
pub(super) mod opus;
pub(super) mod ts;
pub(super) mod vp8;
