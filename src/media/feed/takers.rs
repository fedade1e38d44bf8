//! What a job's outputs can take: which video, so that a playlist skips an item that would end one of them for good,
//! and at what pace.

use crate::media::fault::{Fault, Part};
use crate::media::frames::Format;
use crate::stream::codec::Container;
use crate::stream::{Job, Playback, Scheme, Target};

#[derive(Default)]
pub struct Takers {
    /// The outputs that get the source's own video, each with its extra codecs.
    copying: Vec<(Part, Container, Vec<String>)>,
    count: usize,
    /// RTMP servers and recordings do. Datagrams, encoders and viewers need an even pace.
    pub take_bursts: bool,
}

impl Takers {
    /// A recording counts only where nothing else goes out, since it is no reason to keep an item off the air.
    pub fn of(job: &Job) -> Self {
        let targets = || job.targets.iter().filter(|target| target.enabled);
        let copying = targets().filter(|target| target.transcode.is_none());
        let copying = copying
            .map(|target| (Part::Target(target.name.clone()), container_of(target), target.extra_codecs.clone()));
        let variants = || job.playback.iter().flat_map(Playback::variants);
        let original = variants().filter(|(_, rendition)| rendition.is_none());
        let copying = copying.chain(original.map(|(name, _)| (Part::Playback(name), Container::Mp4, Vec::new())));
        let count = targets().count() + variants().count();
        let take_bursts = job.playback.is_none()
            && targets().all(|target| target.transcode.is_none() && container_of(target) == Container::Flv);
        match job.recording.as_ref().and_then(|recording| recording.formats.first()) {
            Some(format) if count == 0 => {
                Self { copying: vec![(Part::Recording(*format), Container::Mp4, Vec::new())], count: 1, take_bursts }
            }
            Some(_) | None => Self { copying: copying.collect(), count, take_bursts },
        }
    }

    /// Why an output cannot take this video, and whether another can.
    pub fn refusal(&self, video: &Format) -> Option<(Fault, bool)> {
        let refusals = self.copying.iter().filter_map(|(part, container, extra_codecs)| {
            video.codec_in(*container, extra_codecs).err().map(|fault| fault.of(part))
        });
        let refusals: Vec<_> = refusals.collect();
        Some((refusals.first()?.clone(), refusals.len() < self.count))
    }
}

fn container_of(target: &Target) -> Container {
    match target.url.parts().map(|url| url.scheme) {
        Ok(scheme) if scheme.is_rtmp() => Container::Flv,
        Ok(Scheme::Srt | Scheme::Udp | Scheme::Rtp) => Container::MpegTs,
        _ => Container::Rtp,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn take_bursts(targets: Value, playback: Value) -> bool {
        let source = json!({"kind": "live", "url": "https://origin.example/a.m3u8"});
        let job = Job { playback: serde_json::from_value(playback).unwrap(), ..Job::plain(source, targets) };
        Takers::of(&job).take_bursts
    }

    #[test]
    fn one_output_that_needs_an_even_pace_keeps_it_for_all() {
        let (rtmp, udp) = ("rtmps://out.example/live/key", "udp://out.example:5000");
        assert!(take_bursts(json!([{"url": rtmp}, {"url": udp, "enabled": false}]), Value::Null));
        assert!(!take_bursts(json!([{"url": rtmp}, {"url": udp}]), Value::Null));
        assert!(!take_bursts(json!([{"url": rtmp, "transcode": {"height": 360}}]), Value::Null));
        assert!(!take_bursts(json!([{"url": rtmp}]), json!({})));
        assert!(!Takers::default().take_bursts);
    }
}
