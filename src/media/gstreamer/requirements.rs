//! The GStreamer elements that the service uses, and the Debian packages that have them.

use std::fmt;

/// An element, its package without the `gstreamer1.0-` prefix, and what needs it. No purpose means everything does.
const ELEMENTS: &[(&str, &str, Option<&str>)] = &[
    ("appsrc", "plugins-base", None),
    ("appsink", "plugins-base", None),
    ("h264parse", "plugins-bad", None),
    ("h265parse", "plugins-bad", None),
    ("aacparse", "plugins-good", None),
    ("mp4mux", "plugins-good", None),
    ("qtdemux", "plugins-good", Some("MP4 files")),
    ("matroskademux", "plugins-good", Some("Matroska files")),
    ("tsdemux", "plugins-bad", Some("MPEG-TS, HLS and SRT sources")),
    ("mpegtsmux", "plugins-bad", Some("SRT, UDP and RTP targets, and HLS recording")),
    ("srtsrc", "plugins-bad", Some("SRT sources")),
    ("srtsink", "plugins-bad", Some("SRT targets")),
    ("rtspsrc", "plugins-good", Some("RTSP sources")),
    ("rtspclientsink", "rtsp", Some("RTSP targets")),
    ("avenc_aac", "libav", Some("audio conversion")),
    ("avdec_h264", "libav", Some("snapshots and transcoding")),
    ("jpegenc", "plugins-good", Some("snapshots")),
    ("x264enc", "plugins-ugly", Some("image sources and transcoding to H.264")),
    ("x265enc", "plugins-bad", Some("transcoding to H.265")),
    ("gdkpixbufoverlay", "plugins-good", Some("watermarks")),
];

pub struct MissingElement {
    name: &'static str,
    /// The service runs without it, but this feature does not.
    pub only_for: Option<&'static str>,
}

impl fmt::Display for MissingElement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&describe_missing(self.name))?;
        self.only_for.map_or(Ok(()), |purpose| write!(f, " for {purpose}"))
    }
}

pub(super) fn describe_missing(name: &str) -> String {
    let package = ELEMENTS.iter().find(|(known, ..)| *known == name).map(|(_, package, _)| package);
    let mend = package.map(|package| format!("; install gstreamer1.0-{package}")).unwrap_or_default();
    format!("the GStreamer element {name} is missing{mend}")
}

pub fn missing_elements() -> anyhow::Result<Vec<MissingElement>> {
    gst::init()?;
    let missing = ELEMENTS.iter().filter(|(name, ..)| gst::ElementFactory::find(name).is_none());
    Ok(missing.map(|(name, _, only_for)| MissingElement { name, only_for: *only_for }).collect())
}

pub fn start() -> anyhow::Result<()> {
    let (essential, optional): (Vec<_>, Vec<_>) =
        missing_elements()?.into_iter().partition(|missing| missing.only_for.is_none());
    anyhow::ensure!(essential.is_empty(), essential.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"));
    optional.iter().for_each(|missing| tracing::warn!("{missing}"));
    // Loading a plugin reads files, which must not happen later on an async worker.
    for name in ["h264parse", "aacparse", "capsfilter"] {
        super::element(name)?;
    }
    Ok(())
}
