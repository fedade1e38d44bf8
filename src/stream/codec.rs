//! Everything that the service knows of each codec. One that is not listed can still be decoded, if GStreamer can.

use super::Kind::{self, Audio, Video};
use Container::{Flv, Mp4, MpegTs, Rtp};

#[derive(Debug)]
pub struct Codec {
    pub name: &'static str,
    pub kind: Kind,
    /// GStreamer's caps for the codec, in any of the forms that its parser takes.
    pub caps: &'static str,
    /// The form in which FLV and MP4 store it, which is also the form of our frames.
    pub stored_caps: &'static str,
    pub parser: Option<&'static str>,
    pub header: Header,
    /// Its ids in classic FLV tags. We write the first.
    pub flv_ids: &'static [u8],
    /// Its id in Enhanced RTMP.
    pub fourcc: Option<[u8; 4]>,
    /// Pictures may be shown in another order than they are decoded, so FLV carries an offset with each.
    pub reorders: bool,
    /// Its names in SDP.
    pub rtp_names: &'static [&'static str],
    pub rtp_payloader: Option<&'static str>,
    /// What we put it in without re-encoding.
    pub containers: &'static [Container],
    /// Few servers take it, so it goes only to a target that names it in `extra_codecs`.
    pub on_request: bool,
    /// What a platform would object to.
    pub warning: Option<&'static str>,
}

/// Where a decoder's configuration record comes from.
#[derive(Clone, Copy, Debug)]
pub enum Header {
    None,
    /// The `codec_data` of the caps. Frames are of no use without it.
    CodecData,
    /// Made from the caps' other fields.
    Derived(fn(Fields<'_>) -> Vec<u8>),
}

/// Looks up a field of the caps by its name.
type Fields<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Container {
    Flv,
    Mp4,
    MpegTs,
    Rtp,
}

const EVERY_CONTAINER: &[Container] = &[Flv, Mp4, MpegTs, Rtp];

/// A codec that we only decode.
const fn decoded(name: &'static str, kind: Kind, caps: &'static str) -> Codec {
    Codec {
        name,
        kind,
        caps,
        stored_caps: caps,
        parser: None,
        header: Header::None,
        flv_ids: &[],
        fourcc: None,
        reorders: false,
        rtp_names: &[],
        rtp_payloader: None,
        containers: &[],
        on_request: false,
        warning: None,
    }
}

pub static CODECS: &[Codec] = &[
    Codec {
        stored_caps: "video/x-h264, stream-format=avc, alignment=au",
        parser: Some("h264parse"),
        header: Header::CodecData,
        flv_ids: &[7],
        fourcc: Some(*b"avc1"),
        reorders: true,
        rtp_names: &["H264"],
        rtp_payloader: Some("rtph264pay"),
        containers: EVERY_CONTAINER,
        ..decoded("h264", Video, "video/x-h264")
    },
    Codec {
        stored_caps: "video/x-h265, stream-format=hvc1, alignment=au",
        parser: Some("h265parse"),
        header: Header::CodecData,
        // Not in the specification, but what several CDNs used before Enhanced RTMP.
        flv_ids: &[12],
        fourcc: Some(*b"hvc1"),
        reorders: true,
        rtp_names: &["H265"],
        rtp_payloader: Some("rtph265pay"),
        containers: EVERY_CONTAINER,
        warning: Some("the video is H.265, which some platforms refuse"),
        ..decoded("h265", Video, "video/x-h265")
    },
    Codec {
        stored_caps: "video/x-av1, stream-format=obu-stream, alignment=tu",
        parser: Some("av1parse"),
        header: Header::CodecData,
        fourcc: Some(*b"av01"),
        containers: &[Flv],
        on_request: true,
        warning: Some("the video is AV1, so only RTMP targets with it in extra_codecs, or that transcode, can use it"),
        ..decoded("av1", Video, "video/x-av1")
    },
    Codec {
        stored_caps: "video/x-vp9, alignment=super-frame",
        parser: Some("vp9parse"),
        header: Header::Derived(vp9_record),
        fourcc: Some(*b"vp09"),
        containers: &[Flv],
        on_request: true,
        warning: Some("the video is VP9, so only RTMP targets with it in extra_codecs, or that transcode, can use it"),
        ..decoded("vp9", Video, "video/x-vp9")
    },
    Codec { fourcc: Some(*b"vp08"), ..decoded("vp8", Video, "video/x-vp8") },
    Codec { flv_ids: &[2], ..decoded("flash-video", Video, "video/x-flash-video, flvversion=1") },
    Codec {
        stored_caps: "audio/mpeg, mpegversion={4, 2}, stream-format=raw, framed=true",
        parser: Some("aacparse"),
        header: Header::CodecData,
        flv_ids: &[10],
        fourcc: Some(*b"mp4a"),
        rtp_names: &["MPEG4-GENERIC", "MP4A-LATM"],
        // Left to itself, an RTSP sink sends LATM, which few servers read.
        rtp_payloader: Some("rtpmp4gpay"),
        containers: EVERY_CONTAINER,
        ..decoded("aac", Audio, "audio/mpeg, mpegversion={4, 2}, stream-format={raw, adts, adif}")
    },
    Codec { flv_ids: &[2, 14], fourcc: Some(*b".mp3"), ..decoded("mp3", Audio, "audio/mpeg, mpegversion=1") },
    Codec { fourcc: Some(*b"ac-3"), ..decoded("ac3", Audio, "audio/x-ac3") },
    Codec { fourcc: Some(*b"ec-3"), ..decoded("eac3", Audio, "audio/x-eac3") },
    Codec {
        stored_caps: "audio/x-opus, channel-mapping-family=0",
        fourcc: Some(*b"Opus"),
        ..decoded("opus", Audio, "audio/x-opus")
    },
    Codec { stored_caps: "audio/x-alaw, rate=8000", flv_ids: &[7], ..decoded("alaw", Audio, "audio/x-alaw") },
    Codec { stored_caps: "audio/x-mulaw, rate=8000", flv_ids: &[8], ..decoded("mulaw", Audio, "audio/x-mulaw") },
    Codec { flv_ids: &[3, 0], ..decoded("raw", Audio, "audio/x-raw") },
    Codec { flv_ids: &[1], ..decoded("adpcm", Audio, "audio/x-adpcm, layout=swf") },
    Codec { flv_ids: &[6, 4, 5], ..decoded("nellymoser", Audio, "audio/x-nellymoser") },
    Codec { flv_ids: &[11], ..decoded("speex", Audio, "audio/x-speex") },
];

/// The body of a `vpcC` box, version 1. The level and the colours are left unspecified, as the frames carry their own.
fn vp9_record(field: Fields<'_>) -> Vec<u8> {
    let number = |name, usual| field(name).and_then(|text| text.parse::<u8>().ok()).unwrap_or(usual);
    let subsampling = match field("chroma-format").as_deref() {
        Some("4:2:2") => 2,
        Some("4:4:4") => 3,
        Some(_) | None => 1,
    };
    vec![1, 0, 0, 0, number("profile", 0), 0, number("bit-depth-luma", 8) << 4 | subsampling << 1, 2, 2, 2, 0, 0]
}

impl Codec {
    pub fn find(wanted: impl Fn(&Self) -> bool) -> Option<&'static Self> {
        CODECS.iter().find(|codec| wanted(codec))
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::find(|codec| codec.name == name)
    }
}

impl PartialEq for Codec {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}
