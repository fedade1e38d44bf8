//! Everything that passes between a task's owner and its relay.

use std::sync::Arc;

use tokio::sync::mpsc;

use crate::media::context::Access;
use crate::media::fault::{Fault, Part};
use crate::media::playback::Delivered;
use crate::stream::status::{MediaStatus, OnAir};
use crate::stream::{CueTurn, Job, Use};

pub trait Relays: Send + Sync {
    /// Starts a relay, which does nothing until its first command and ends with [`Command::Stop`].
    fn start(&self, setup: Setup, events: mpsc::UnboundedSender<Event>) -> mpsc::UnboundedSender<Command>;
}

pub struct Setup {
    pub task: String,
    pub job: Arc<Job>,
    pub access: Access,
    /// Counts and the playlist position go on from here.
    pub status: MediaStatus,
}

#[derive(Clone, Debug)]
pub enum Command {
    /// Connect whatever is not connected, and answer with this number.
    Attempt(u64),
    /// Connect the source alone, and answer [`Event::Warm`] once there is a keyframe to start from.
    WarmUp,
    /// Only what differs reconnects.
    Update(Arc<Job>, Access),
    RestartTarget(String),
    /// The cues that are due or soon will be, with the one that wins first. Any that is not ready is tried at once.
    Cues(Vec<CueTurn>),
    /// Go on to the next item of the playlist that is on air.
    Skip,
    /// Save a picture of what is on air as the task's preview.
    Preview,
    /// Answered at once with [`Event::Stopped`]. The teardown goes on afterwards.
    Stop,
}

#[derive(Debug)]
pub enum Event {
    /// A report comes just before, so that its counts belong to the time before the change.
    Attempt(u64, AttemptNews),
    Warm,
    /// Sent on every change of status, and every two seconds.
    Report(Box<Report>),
    Stopped(Box<Report>),
    /// A source or an output failed, whether or not that ends the attempt.
    PartFailed(Fault),
    Notice(Notice),
}

/// `silent_ms` is the time since media last reached an output, if it has in this attempt.
#[derive(Debug, PartialEq)]
pub enum AttemptNews {
    OnAir,
    /// Media reaches no output, but something is still connecting or may yet go on.
    OffAir {
        fault: Fault,
        silent_ms: i64,
    },
    /// The source has failed, or every output has.
    Failed {
        fault: Fault,
        silent_ms: Option<i64>,
    },
    /// The playlist has been played and delivered.
    Finished,
}

/// Something that an operator may want to hear of.
#[derive(Clone, Debug, PartialEq)]
pub enum Notice {
    SourceSwitched {
        on_air: OnAir,
        reason: String,
    },
    /// `url` is masked.
    ItemStarted {
        index: usize,
        pass: u32,
        url: String,
    },
    ItemSkipped {
        index: usize,
        reason: String,
    },
    RecordingFinished {
        file: String,
    },
}

#[derive(Debug, Default)]
pub struct Report {
    pub status: MediaStatus,
    /// Since the last report.
    pub sent: Vec<Sent>,
    /// Since the last report.
    pub snapshots: u32,
    /// Since the last report.
    pub delivered: Delivered,
    /// How long nothing has gone out, while the attempt still counts as on air.
    pub silent_ms: i64,
    pub in_use: Vec<Use>,
    /// What has gone from `in_use` since the last report went this long ago.
    pub unused_ms: i64,
    /// How long until each output that is down tries again by itself.
    pub next_tries_ms: Vec<(Part, i64)>,
}

#[derive(Debug)]
pub struct Sent {
    pub target: String,
    pub host: String,
    pub bytes: u64,
}
