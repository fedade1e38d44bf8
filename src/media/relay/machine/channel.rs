//! The channel time of a task with playback.

use crate::media::relay::Report;
use crate::stream::status::OutputState;
use crate::stream::{Playback, PlaybackProtocol, Use};

/// The video that flows in, and that of each variant which is being packaged, given the rest of a report.
pub fn channel_uses(playback: &Playback, report: &Report, has_pictures: bool) -> Vec<Use> {
    let health = report.status.health.as_ref().filter(|_| has_pictures);
    let Some(source) = health.and_then(|health| health.video_codec.clone().zip(health.height)) else {
        return Vec::new();
    };
    let mut videos = vec![(None, source.clone())];
    for ((name, rendition), number) in playback.variants().zip(1..).filter(|_| playback.offers(PlaybackProtocol::Hls)) {
        let encoded = |used: &Use| match used {
            Use::Rendition { settings, size, .. } if Some(settings) == rendition && !settings.is_audio_only() => {
                Some((settings.codec.to_string(), size.1))
            }
            _ => None,
        };
        let video = if rendition.is_some() { report.in_use.iter().find_map(encoded) } else { Some(source.clone()) };
        let is_live = report.status.variants.get(&name).is_some_and(|status| status.state == OutputState::Live);
        videos.extend(video.filter(|_| is_live).map(|video| (Some(number), video)));
    }
    videos.into_iter().map(|(variant, (codec, height))| Use::Channel { variant, codec, height }).collect()
}
