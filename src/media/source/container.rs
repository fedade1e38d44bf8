//! Telling containers apart by their first bytes.

use super::{Body, Demux, Packing, Reader, Times, flv};
use crate::media::fault::Fault;
use crate::media::gstreamer::parser_for_caps;

pub const TS_PACKET_BYTES: usize = 188;

/// Reads FLV, or any [`Container`]. Starts near `offset_ms` if it can.
pub async fn read_container(mut body: Body, offset_ms: i64) -> Result<Reader, Fault> {
    if body.peek(3).await?.starts_with(b"FLV") {
        return Ok(flv::read_file(body));
    }
    Ok(Demux::of_body(Container::of(&mut body).await?, body, offset_ms).await?.into())
}

/// Those that GStreamer demuxes.
#[derive(Clone, Copy, PartialEq)]
pub enum Container {
    MpegTs,
    Mp4,
    Matroska,
    Adts,
    Mp3,
}

impl Container {
    /// No automatic choice is left to GStreamer, whose playlist demuxers would make requests of their own.
    pub async fn of(body: &mut Body) -> Result<Self, Fault> {
        let mut start = body.peek(16).await?;
        if let [b'I', b'D', b'3', _, _, _, size @ ..] = start {
            let tag_bytes = 10 + size.iter().take(4).fold(0, |size, byte| size << 7 | usize::from(byte & 0x7f));
            start = body.peek(tag_bytes.min(4 << 20) + 2).await?.get(tag_bytes..).unwrap_or(&[0xff, 0xfb]);
        }
        match start {
            [] => Err("it is empty".into()),
            [_, _, _, _, kind @ ..]
                if ["ftyp", "styp", "moov", "moof", "mdat", "free", "wide"]
                    .iter()
                    .any(|name| kind.starts_with(name.as_bytes())) =>
            {
                Ok(Self::Mp4)
            }
            [0x1a, 0x45, 0xdf, 0xa3, ..] => Ok(Self::Matroska),
            [0xff, second, ..] if second & 0xf6 == 0xf0 => Ok(Self::Adts),
            [0xff, second, ..] if second & 0xe0 == 0xe0 => Ok(Self::Mp3),
            _ => {
                // A live stream may be joined in the middle of a packet.
                let start = body.peek(4 * TS_PACKET_BYTES).await?;
                let in_step =
                    |from: usize| (0..3).all(|packet| start.get(from + packet * TS_PACKET_BYTES) == Some(&0x47));
                let is_ts = (0..TS_PACKET_BYTES).any(in_step);
                is_ts
                    .then_some(Self::MpegTs)
                    .ok_or_else(|| "unreadable: it is not FLV, MP4, Matroska, MPEG-TS, HLS, AAC or MP3".into())
            }
        }
    }

    pub(super) fn element(self) -> &'static str {
        match self {
            Self::MpegTs => "tsdemux",
            Self::Mp4 => "qtdemux",
            Self::Matroska => "matroskademux",
            Self::Adts => "aacparse",
            Self::Mp3 => "mpegaudioparse",
        }
    }

    pub(super) fn packing(self) -> Packing {
        let has_programs = self == Self::MpegTs;
        let times = if has_programs { Times::AsStamped } else { Times::Stream };
        Packing { times, lacks_dts: self == Self::Matroska, has_programs, unpack: parser_for_caps }
    }
}
