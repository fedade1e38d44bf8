//! What a running task reports about its media.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{AlarmKind, MAX_BACKUPS, RecordingFormat};
use crate::input::named_enum;
use crate::time::Timestamp;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MediaStatus {
    pub targets: BTreeMap<String, OutputStatus>,
    pub recorders: BTreeMap<RecordingFormat, OutputStatus>,
    pub on_air: Option<OnAir>,
    pub position: Option<Position>,
    pub health: Option<Health>,
    pub warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outage: Option<Outage>,
    /// 1 or 2, while a backup is on air.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup_level: Option<u8>,
    /// For each source with a limit, how long its backups have aired since it last did.
    #[serde(skip_serializing_if = "is_unused")]
    pub backup_aired_ms: [i64; MAX_BACKUPS],
    /// The place in the playlist that is on air, whichever source's that is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub playing: Option<Position>,
    /// When it was there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub playing_at: Option<Timestamp>,
    /// By id, those whose turn is near or has come.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub cues: BTreeMap<String, CueStatus>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub raised_alarms: Vec<AlarmKind>,
    /// The names of those of a mix that have media.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub live_inputs: Vec<String>,
    /// Playback's, by name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub variants: BTreeMap<String, OutputStatus>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audience: Option<Audience>,
}

/// Who is watching a task's playback. The console's monitor and a CDN's own viewers are left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Audience {
    pub viewers: u32,
    /// The most at once, in all of the task's runs.
    pub peak_viewers: u32,
    /// Written to viewers, in all of the task's runs.
    pub viewer_bytes: u64,
    /// The same for CDNs that identified themselves.
    pub cdn_bytes: u64,
}

/// How an encoder's connection is doing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct IngestLink {
    pub protocol: IngestProtocol,
    /// For SRT and WebRTC.
    pub round_trip_ms: Option<f64>,
    /// For SRT: of the last ten seconds' packets, those that had to be sent again or never came. For WebRTC: of the
    /// last few seconds', those that never came.
    pub loss_percent: Option<f64>,
    /// For SRT: those that never came in time, since it connected.
    pub dropped_packets: Option<u64>,
    /// For SRT: how long a lost packet is waited for.
    pub latency_ms: Option<u32>,
}

impl From<IngestProtocol> for IngestLink {
    fn from(protocol: IngestProtocol) -> Self {
        Self { protocol, round_trip_ms: None, loss_percent: None, dropped_packets: None, latency_ms: None }
    }
}

named_enum! {
    /// `rtmp` also stands for RTMPS.
    pub enum IngestProtocol {
        Rtmp = "rtmp",
        Srt = "srt",
        Udp = "udp",
        WebRtc = "webrtc",
    }
}

fn is_unused(aired_ms: &[i64; MAX_BACKUPS]) -> bool {
    aired_ms.iter().all(|ms| *ms == 0)
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CueStatus {
    /// The start of the turn that this is about.
    pub turn: Timestamp,
    pub is_on_air: bool,
    /// Its playlist has been played.
    pub is_finished: bool,
    pub position: Option<Position>,
    pub last_error: Option<String>,
}

/// How the tries to get a task or an output back on air stand.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Outage {
    /// Why it went off air. Later failures do not replace this.
    pub first_reason: String,
    /// Those that have been started. A task's count against its `retry.attempts`, and leave out eager tries.
    pub attempts: u32,
    /// Null while a try is under way, or if none is to come.
    pub next_try_at: Option<Timestamp>,
}

impl MediaStatus {
    pub fn is_degraded(&self) -> bool {
        let mut outputs = self.targets.values().chain(self.recorders.values()).chain(self.variants.values());
        outputs.any(|output| output.state.is_down())
    }

    pub(crate) fn outputs_mut(&mut self) -> impl Iterator<Item = &mut OutputStatus> {
        self.targets.values_mut().chain(self.recorders.values_mut()).chain(self.variants.values_mut())
    }

    /// The task has failed, so no output will be tried again. One that was live is not to blame for that.
    pub(crate) fn fail(&mut self) {
        for output in self.outputs_mut() {
            if output.state == OutputState::Live {
                output.last_error = None;
            } else if output.last_error.is_some() {
                output.state = OutputState::Failed;
            }
        }
    }

    /// What is still true once every connection has closed.
    pub fn disconnect(&mut self) {
        for output in self.outputs_mut() {
            output.bitrate_kbps = 0;
            if output.state != OutputState::Failed {
                (output.state, output.outage) = (OutputState::Idle, None);
            }
            output.outage.iter_mut().for_each(|outage| outage.next_try_at = None);
        }
        (self.on_air, self.backup_level, self.playing, self.playing_at, self.health) = Default::default();
        self.cues.values_mut().for_each(|cue| cue.is_on_air = false);
        self.raised_alarms.clear();
        self.live_inputs.clear();
        self.audience.iter_mut().for_each(|audience| audience.viewers = 0);
    }

    /// Playlists start over, and backups get their time back.
    pub(crate) fn rewind(&mut self) {
        (self.position, self.backup_aired_ms) = Default::default();
    }

    pub(crate) fn cue_on_air(&self) -> Option<&str> {
        self.cues.iter().find(|(_, cue)| cue.is_on_air).map(|(id, _)| id.as_str())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct OutputStatus {
    pub state: OutputState,
    /// Over all of the task's connections to this output.
    pub bytes_sent: u64,
    pub dropped_frames: u64,
    pub bitrate_kbps: u32,
    pub last_error: Option<String>,
    /// Only while it is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outage: Option<Outage>,
}

named_enum! {
    #[derive(Default)]
    pub enum OutputState {
        #[default]
        Idle = "idle",
        Connecting = "connecting",
        Live = "live",
        Retrying = "retrying",
        Failed = "failed",
        Disabled = "disabled",
    }
}

impl OutputState {
    pub(crate) fn is_down(self) -> bool {
        matches!(self, Self::Retrying | Self::Failed)
    }
}

named_enum! {
    pub enum OnAir {
        Main = "main",
        Backup = "backup",
        Cue = "cue",
    }
}

/// A place in a playlist.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Position {
    /// Completed passes.
    pub pass: u32,
    pub index: usize,
    pub offset_seconds: f64,
}

/// What the source is sending.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Health {
    pub video_codec: Option<String>,
    pub width: Option<u32>,
    pub height: Option<u32>,
    pub frame_rate: Option<f64>,
    pub keyframe_interval_seconds: Option<f64>,
    pub audio_codec: Option<String>,
    pub sample_rate: Option<u32>,
    pub channels: Option<u32>,
    pub bitrate_in_kbps: u32,
    /// Over all targets.
    pub bitrate_out_kbps: u32,
    /// Over all outputs.
    pub dropped_frames: u64,
    /// While an encoder publishes to the task.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ingest: Option<IngestLink>,
}
