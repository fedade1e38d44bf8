//! Telling containers apart, with those of GStreamer's type finders that are for formats which we allow.

use std::time::Instant;

use bytes::Bytes;
use gst::prelude::*;
use gst::{SliceTypeFind, TypeFindFactory, TypeFindProbability};

use super::{Body, Demux, Packing, Reader, Times, flv, transport};
use crate::media::fault::Fault;
use crate::media::formats::id3;
use crate::media::gstreamer::parser_for_caps;
use crate::media::work::blocking;
use crate::stream::TrackChoice;

/// A live stream is slow to give more, so each look is taken only if the one before leaves doubt.
const LOOKS_BYTES: [usize; 4] = [2 << 10, 8 << 10, 32 << 10, 256 << 10];
const UNREADABLE: &str =
    "unreadable: it is not FLV, MP4, Matroska, MPEG-TS, HLS, AVI, Ogg, MJPEG, WAV, FLAC, AAC, MP3 or AC-3";

/// Reads FLV, or any [`Container`]. Starts near `offset_ms` if it can.
pub async fn read_container(mut body: Body, offset_ms: i64, choice: TrackChoice) -> Result<Reader, Fault> {
    if body.peek(3).await?.starts_with(b"FLV") {
        return Ok(flv::read_file(body, choice));
    }
    match Container::of(&mut body).await? {
        Container::MpegTs => transport::read(&transport::survey(&mut body, choice).await?, body, choice).await,
        container => Ok(Demux::of_body(container, body, offset_ms, choice).await?.into()),
    }
}

/// Those that GStreamer demuxes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Container {
    MpegTs,
    Mp4,
    Matroska,
    Avi,
    Ogg,
    /// JPEG pictures as the parts of one endless response.
    Mjpeg,
    Wav,
    Flac,
    Adts,
    Mp3,
    Ac3,
}

/// No automatic choice is left to GStreamer, whose playlist demuxers would make requests of their own.
const TYPE_FINDERS: [(&str, Container); 11] = [
    ("video/mpegts", Container::MpegTs),
    ("video/quicktime", Container::Mp4),
    ("video/x-matroska", Container::Matroska),
    ("video/x-msvideo", Container::Avi),
    ("application/ogg", Container::Ogg),
    ("multipart/x-mixed-replace", Container::Mjpeg),
    ("audio/x-wav", Container::Wav),
    ("audio/x-flac", Container::Flac),
    ("audio/aac", Container::Adts),
    ("audio/mpeg", Container::Mp3),
    ("audio/x-ac3", Container::Ac3),
];

impl Container {
    /// Reads past any ID3 tags.
    pub async fn of(body: &mut Body) -> Result<Self, Fault> {
        while let Some(tag_bytes) = id3::tag_bytes(body.peek(id3::HEADER_BYTES).await?) {
            body.skip(tag_bytes as u64).await?;
        }
        for count in LOOKS_BYTES {
            let start = Bytes::copy_from_slice(body.peek(count).await?);
            let is_all = start.len() < count;
            match Self::guess(start).await? {
                Some((container, is_likely)) if is_likely || is_all || count > LOOKS_BYTES[0] => return Ok(container),
                _ if is_all => break,
                _ => {}
            }
        }
        Err(UNREADABLE.into())
    }

    /// For a piece of a stream that is all at hand.
    pub async fn of_segment(bytes: Bytes) -> Result<Self, Fault> {
        Ok(Self::guess(bytes).await?.ok_or(UNREADABLE)?.0)
    }

    /// The best guess, and whether it is a likely one.
    async fn guess(start: Bytes) -> Result<Option<(Self, bool)>, Fault> {
        if start.is_empty() {
            return Err("it is empty".into());
        }
        blocking(move || {
            let (factories, mut guesses) = (TypeFindFactory::factories(), Vec::new());
            for (name, container) in TYPE_FINDERS {
                let missing =
                    || Fault::fatal("GStreamer's type finders are missing; install gstreamer1.0-plugins-base");
                let factory = factories.iter().find(|factory| factory.name() == name).ok_or_else(missing)?;
                let mut finder = SliceTypeFind::new(&start[..start.len().min(LOOKS_BYTES[3])]);
                factory.call_function(&mut finder);
                let probability = finder.probability.filter(|found| *found > TypeFindProbability::Minimum);
                guesses.extend(probability.map(|probability| (container, probability)));
            }
            // Bare audio is also found inside a container.
            let rank = |(container, probability): &(Self, TypeFindProbability)| {
                (!container.is_bare_audio() && *probability >= TypeFindProbability::Possible, *probability)
            };
            let best = guesses.into_iter().max_by_key(rank);
            Ok(best.map(|(container, probability)| (container, probability >= TypeFindProbability::Likely)))
        })
        .await
    }

    pub fn is_bare_audio(self) -> bool {
        matches!(self, Self::Adts | Self::Mp3 | Self::Ac3)
    }

    /// Whether a file is best read by the demuxer itself, which can then go to its index.
    pub(super) fn is_pulled(self) -> bool {
        matches!(self, Self::Mp4 | Self::Matroska | Self::Avi)
    }

    pub(super) fn element(self) -> &'static str {
        match self {
            Self::MpegTs => "tsdemux",
            Self::Mp4 => "qtdemux",
            Self::Matroska => "matroskademux",
            Self::Avi => "avidemux",
            Self::Ogg => "oggdemux",
            Self::Mjpeg => "multipartdemux",
            Self::Wav => "wavparse",
            Self::Flac => "flacparse",
            Self::Adts => "aacparse",
            Self::Mp3 => "mpegaudioparse",
            Self::Ac3 => "ac3parse",
        }
    }

    pub(super) fn packing(self, choice: TrackChoice) -> Packing {
        let times = match self {
            Self::MpegTs => Times::AsStamped,
            Self::Mjpeg => Times::Arrival(Instant::now()),
            _ => Times::Stream,
        };
        // wavparse's pad does not say beforehand what it will give.
        let unpack = if self == Self::Wav { |_: &_| Ok(Vec::new()) } else { parser_for_caps };
        let has_programs = matches!(self, Self::MpegTs | Self::Ogg);
        Packing { times, lacks_dts: self == Self::Matroska, has_programs, unpack, choice }
    }
}
