//! FLV tags, which are also what RTMP carries, with the Enhanced RTMP additions for H.265.

mod file;
mod pack;
mod unpack;

use bytes::Bytes;

pub use file::{FileReader, file_header, write_file_tag};
pub use pack::Packer;
pub use unpack::Unpacker;

pub const AUDIO: u8 = 8;
pub const VIDEO: u8 = 9;
pub const SCRIPT: u8 = 18;

const SOUND_AAC: u8 = 10;
const VIDEO_H264: u8 = 7;
/// Not in the specification, but what several CDNs used for H.265 before Enhanced RTMP.
const VIDEO_H265: u8 = 12;
const ENHANCED: u8 = 0x80;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tag {
    pub kind: u8,
    pub time_ms: u32,
    pub body: Bytes,
}

impl Tag {
    /// Whether this holds a decoder's configuration.
    pub fn is_header(&self) -> bool {
        match (self.kind, &self.body[..]) {
            (VIDEO, [first, ..]) if first & ENHANCED != 0 => first & 0x0f == 0,
            (VIDEO, [first, 0, ..]) => matches!(first & 0x0f, VIDEO_H264 | VIDEO_H265),
            (AUDIO, [first, second, ..]) => *first == 0x90 || (first >> 4 == SOUND_AAC && *second == 0),
            _ => false,
        }
    }
}
