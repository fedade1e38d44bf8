//! The GStreamer elements that the service uses, and the Debian packages that have them.

use super::element_with;
use crate::media::fault::Fault;

pub struct Required {
    pub name: &'static str,
    /// Without the `gstreamer1.0-` prefix.
    pub package: &'static str,
    /// What needs it. `None` means everything does.
    pub only_for: Option<&'static str>,
}

/// A protocol lists its own.
pub const CORE: &[Required] = &[
    Required::new("appsrc", "plugins-base", None),
    Required::new("appsink", "plugins-base", None),
    Required::new("h264parse", "plugins-bad", None),
    Required::new("h265parse", "plugins-bad", None),
    Required::new("aacparse", "plugins-good", None),
    Required::new("mp4mux", "plugins-good", None),
    Required::new("qtdemux", "plugins-good", Some("MP4 files")),
    Required::new("matroskademux", "plugins-good", Some("Matroska files")),
    Required::new("tsdemux", "plugins-bad", Some("MPEG-TS, HLS and SRT sources")),
    Required::new("avidemux", "plugins-good", Some("AVI files")),
    Required::new("oggdemux", "plugins-base", Some("Ogg files and streams")),
    Required::new("wavparse", "plugins-good", Some("WAV files")),
    Required::new("flacparse", "plugins-good", Some("FLAC files")),
    Required::new("mpegaudioparse", "plugins-good", Some("MP3 files and radio")),
    Required::new("ac3parse", "plugins-good", Some("AC-3 audio")),
    Required::new("multipartdemux", "plugins-good", Some("MJPEG cameras")),
    Required::new("av1parse", "plugins-bad", Some("AV1 video")),
    Required::new("vp9parse", "plugins-bad", Some("VP9 video")),
    Required::new("mpegtsmux", "plugins-bad", Some("SRT, UDP and RTP targets, and HLS recording")),
    Required::new("avenc_aac", "libav", Some("audio conversion")),
    Required::new("audioconvert", "plugins-base", Some("audio conversion")),
    Required::new("audioresample", "plugins-base", Some("audio conversion")),
    Required::new("mpg123audiodec", "plugins-good", Some("MP2 and MP3 audio")),
    Required::new("opusdec", "plugins-base", Some("Opus audio")),
    Required::new("opusenc", "plugins-base", Some("WHEP playback")),
    Required::new("vp8dec", "plugins-good", Some("guests, and VP8 over WHIP")),
    Required::new("speexdec", "plugins-good", Some("Speex audio")),
    Required::new("videoscale", "plugins-base", Some("snapshots and transcoding")),
    Required::new("videorate", "plugins-base", Some("transcoding")),
    Required::new("aspectratiocrop", "plugins-good", Some("transcoding with fit: crop")),
    Required::new("deinterlace", "plugins-good", Some("snapshots and transcoding of interlaced video")),
    Required::new("videoflip", "plugins-good", Some("snapshots and transcoding of rotated video")),
    Required::new("avdec_h264", "libav", Some("snapshots and transcoding")),
    Required::new("jpegenc", "plugins-good", Some("snapshots")),
    Required::new("x264enc", "plugins-ugly", Some("image sources and transcoding to H.264")),
    Required::new("x265enc", "plugins-bad", Some("transcoding to H.265")),
    Required::new("textoverlay", "x", Some("text overlays")),
    Required::new("compositor", "plugins-base", Some("mixing")),
    Required::new("audiomixer", "plugins-base", Some("mixing")),
    Required::new("gdkpixbufoverlay", "plugins-good", Some("watermarks")),
];

impl Required {
    pub const fn new(name: &'static str, package: &'static str, only_for: Option<&'static str>) -> Self {
        Self { name, package, only_for }
    }

    pub fn is_installed(&self) -> bool {
        gst::ElementFactory::find(self.name).is_some()
    }

    pub fn describe_missing(&self) -> String {
        format!("the GStreamer element {} is missing; install gstreamer1.0-{}", self.name, self.package)
    }

    /// Blocks, since it may load a plugin.
    pub fn make(&self, settings: &[(&str, &dyn ToString)]) -> Result<gst::Element, Fault> {
        if self.is_installed() { element_with(self.name, settings) } else { Err(Fault::fatal(self.describe_missing())) }
    }
}

pub fn describe_missing(name: &str) -> String {
    let known = CORE.iter().find(|required| required.name == name);
    known.map_or_else(|| format!("the GStreamer element {name} is missing"), Required::describe_missing)
}
