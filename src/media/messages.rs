//! Everything that passes between a task's owner and its relay.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use crate::metering::Series;
use crate::net::Reach;
use crate::stream::status::MediaStatus;
use crate::task::TaskSpec;

pub struct Setup {
    pub task: String,
    pub spec: Arc<TaskSpec>,
    pub access: Access,
    /// Counts and the playlist position go on from here.
    pub status: MediaStatus,
}

/// What the task's account may open.
#[derive(Clone, Debug)]
pub struct Access {
    pub reach: Reach,
    pub media_dir: PathBuf,
    /// Where that is within the service's media folder.
    pub media_part: String,
}

pub enum Order {
    /// Connect whatever is not connected, and answer with this number.
    Attempt(u64),
    /// Connect the source alone, and answer [`Event::Warm`] once there is a keyframe to start from.
    WarmUp,
    /// Only what differs reconnects.
    Update(Arc<TaskSpec>, Access),
    RestartTarget(String),
    /// Save a picture of what is on air as the task's preview.
    Preview,
    /// Answered at once. The teardown goes on afterwards.
    Stop(oneshot::Sender<Report>),
}

#[derive(Debug)]
pub enum Event {
    OnAir {
        attempt: u64,
    },
    /// `silent_for` is the time since media last made progress, if it ever did.
    Failed {
        attempt: u64,
        fault: Fault,
        silent_for: Option<Duration>,
    },
    Finished {
        attempt: u64,
    },
    Warm,
    Report(Box<Report>),
    /// Something that an operator may want to hear of.
    Notice {
        kind: &'static str,
        details: serde_json::Value,
    },
}

/// Sent on every change of status, and every two seconds.
#[derive(Debug, Default)]
pub struct Report {
    pub status: MediaStatus,
    /// Since the last report.
    pub sent: Vec<Sent>,
    /// Since the last report.
    pub snapshots: u32,
    /// What is in use now, besides the task itself.
    pub metered: BTreeSet<Metered>,
}

#[derive(Debug)]
pub struct Sent {
    pub target: String,
    pub host: String,
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Metered {
    pub series: Series,
    /// Tells apart two renditions of one codec and size.
    pub instance: u64,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct Fault {
    pub reason: String,
    /// No retry can mend it.
    pub fatal: bool,
    /// The network or a server failed, and not the media itself.
    pub is_outage: bool,
}

impl Fault {
    pub fn new(reason: impl Display) -> Self {
        Self { reason: reason.to_string(), fatal: false, is_outage: false }
    }

    pub fn fatal(reason: impl Display) -> Self {
        Self { fatal: true, ..Self::new(reason) }
    }

    pub fn outage(reason: impl Display) -> Self {
        Self { is_outage: true, ..Self::new(reason) }
    }

    pub fn of(self, subject: impl Display) -> Self {
        Self { reason: format!("{subject}: {}", self.reason), ..self }
    }
}

macro_rules! retryable {
    ($($error:ty),+) => {$(
        impl From<$error> for Fault {
            fn from(error: $error) -> Self {
                Self::new(error)
            }
        }
    )+};
}
retryable!(String, &str, std::io::Error, gst::glib::BoolError, gst::PadLinkError);

impl From<reqwest::Error> for Fault {
    fn from(error: reqwest::Error) -> Self {
        Self::outage(crate::net::describe(error))
    }
}
