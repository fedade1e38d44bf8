//! Checking at the start that GStreamer has what the service uses.

use std::fmt;

use super::context::Encoders;
use super::gstreamer::{CORE, Required, describe_missing, element};
use super::protocols;
use crate::stream::{Job, MixSource, Role, Source, TranscodeCodec};

pub struct MissingElement {
    element: &'static Required,
    /// The service runs without it, but this feature does not.
    pub only_for: Option<&'static str>,
}

impl fmt::Display for MissingElement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.element.describe_missing())?;
        self.only_for.map_or(Ok(()), |purpose| write!(f, " for {purpose}"))
    }
}

pub fn missing_elements() -> anyhow::Result<Vec<MissingElement>> {
    gst::init()?;
    let missing = CORE.iter().chain(protocols::required_elements()).filter(|element| !element.is_installed());
    Ok(missing.map(|element| MissingElement { element, only_for: element.only_for }).collect())
}

/// Names an element that the job is sure to need and that is not installed.
pub fn missing_for(job: &Job, encoders: &Encoders) -> Option<String> {
    let of_source = job.source.inputs().chain([&job.source]).flat_map(|source| match source {
        Source::Live(live) => protocols::required_for(Role::Source, &live.url),
        Source::Playlist(_) | Source::Image(_) | Source::Ingest(_) | Source::Mix(_) => &[],
    });
    let targets = job.targets.iter().filter(|target| target.enabled);
    let mut required = targets.flat_map(|target| protocols::required_for(Role::Target, &target.url)).chain(of_source);
    if let Some(missing) = required.find(|element| !element.is_installed()) {
        return Some(missing.describe_missing());
    }
    let mixed = job.source.mix().map(MixSource::output);
    let encoders = job.renditions().into_iter().chain(&mixed).map(|rendition| match rendition.codec {
        TranscodeCodec::H264 => encoders.h264.as_str(),
        TranscodeCodec::H265 => encoders.h265.as_str(),
        TranscodeCodec::Aac => "avenc_aac",
    });
    let mixers = mixed.iter().flat_map(|_| ["compositor", "audiomixer", "textoverlay"]);
    encoders.chain(mixers).find(|name| gst::ElementFactory::find(name).is_none()).map(describe_missing)
}

pub fn start() -> anyhow::Result<()> {
    let (essential, optional): (Vec<_>, Vec<_>) =
        missing_elements()?.into_iter().partition(|missing| missing.only_for.is_none());
    anyhow::ensure!(essential.is_empty(), essential.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"));
    optional.iter().for_each(|missing| tracing::warn!("{missing}"));
    // Loading a plugin reads files, which must not happen later on an async worker.
    for name in ["h264parse", "aacparse", "capsfilter"] {
        element(name)?;
    }
    Ok(())
}
