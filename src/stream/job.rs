//! The part of a task that media carries out.

use super::{Alarms, Playback, PlaybackProtocol, Recording, RecordingFormat, Snapshots, Source, Target, Transcode};
use crate::input::named_enum;
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq)]
pub struct Job {
    pub source: Source,
    pub targets: Vec<Target>,
    pub recording: Option<Recording>,
    pub playback: Option<Playback>,
    pub snapshots: Option<Snapshots>,
    pub alarms: Option<Alarms>,
    pub silent_audio: bool,
    pub latency: Latency,
    /// How often an output that is down is tried while another is live.
    pub retry_interval_ms: i64,
    pub retries_eagerly: bool,
}

named_enum! {
    /// `normal` passes frames on in batches, up to 50 ms late. `low` passes each on at once, for more CPU.
    #[derive(Default)]
    pub enum Latency {
        #[default]
        Normal = "normal",
        Low = "low",
    }
}

/// One stretch of time in which a cue may take the air.
#[derive(Clone, Debug, PartialEq)]
pub struct CueTurn {
    pub id: String,
    pub name: Option<String>,
    pub start: Timestamp,
    pub source: Source,
    /// Until then it is only made ready.
    pub is_due: bool,
}

/// Eager tries come 1, 2, 4, 8… seconds after a failure. This is the first that is later than `after_ms`.
pub fn next_eager_try_ms(after_ms: i64) -> i64 {
    (after_ms.max(0) as u64 / 1000 + 1).next_power_of_two() as i64 * 1000
}

/// Work that a job is doing, besides relaying.
#[derive(Clone, Debug, PartialEq)]
pub enum Use {
    /// A playlist item is played from the node's own copy.
    LocalCopy,
    Recording(RecordingFormat),
    /// Only while an output that takes it is connected. Audio alone has no size.
    Rendition {
        number: u64,
        settings: Transcode,
        size: (u32, u32),
    },
    /// While it is on air. Audio alone has no size.
    Mix(Option<(u32, u32)>),
    /// A stream that one guest receives of another, by their ids. Audio alone has no size.
    Call {
        to: String,
        from: String,
        size: Option<(u32, u32)>,
    },
    /// A publisher over WebRTC is on air unmixed, and reaches a target.
    WebRtcRelay {
        has_video: bool,
    },
    /// Video that a task with playback takes in, or else one of the variants that it packages.
    Channel {
        variant: Option<u64>,
        codec: String,
        height: u32,
    },
}

impl Job {
    pub fn renditions(&self) -> Vec<&Transcode> {
        renditions(&self.targets, self.playback.as_ref())
    }

    /// Makes what the service itself encodes for WHEP viewers fit for them. A target that shares an encoder goes along.
    pub fn fitted_to_viewers(mut self) -> Self {
        let Some(playback) = self.playback.as_mut().filter(|own| own.offers(PlaybackProtocol::Whep)) else {
            return self;
        };
        let of_targets = self.targets.iter_mut().filter_map(|target| target.transcode.as_mut());
        of_targets.filter(|own| playback.renditions.contains(own)).for_each(|shared| shared.low_delay = true);
        playback.renditions.iter_mut().for_each(|rendition| rendition.low_delay = true);
        if let Source::Mix(mix) = &mut self.source {
            mix.low_delay = true;
        }
        self
    }
}

#[cfg(test)]
impl Job {
    /// One that only relays, from a source and to targets as a task states them.
    pub fn plain(source: serde_json::Value, targets: serde_json::Value) -> Self {
        Self {
            source: serde_json::from_value(source).unwrap(),
            targets: serde_json::from_value(targets).unwrap(),
            recording: None,
            playback: None,
            snapshots: None,
            alarms: None,
            silent_audio: true,
            latency: Latency::Normal,
            retry_interval_ms: 3000,
            retries_eagerly: false,
        }
    }
}

/// The distinct renditions that the enabled targets and playback ask for.
pub fn renditions<'a>(targets: &'a [Target], playback: Option<&'a Playback>) -> Vec<&'a Transcode> {
    let mut distinct = Vec::new();
    let of_targets = targets.iter().filter(|target| target.enabled).filter_map(|target| target.transcode.as_ref());
    for transcode in of_targets.chain(playback.into_iter().flat_map(|playback| &playback.renditions)) {
        if !distinct.contains(&transcode) {
            distinct.push(transcode);
        }
    }
    distinct
}
