//! The words of the lifecycle.

use crate::input::named_enum;
use crate::task::Retry;
use crate::time::Timestamp;

named_enum! {
    pub enum State {
        Scheduled = "scheduled",
        Starting = "starting",
        Running = "running",
        Retrying = "retrying",
        Failed = "failed",
        Paused = "paused",
        Suspended = "suspended",
        Interrupted = "interrupted",
        Ended = "ended",
    }
}

impl State {
    /// On air, or trying to be.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Starting | Self::Running | Self::Retrying | Self::Interrupted)
    }

    /// Off air through a fault.
    pub(crate) fn is_outage(self) -> bool {
        matches!(self, Self::Retrying | Self::Interrupted | Self::Failed)
    }

    /// Whether other tasks must keep off this one's targets.
    pub fn holds_targets(self) -> bool {
        !matches!(self, Self::Paused | Self::Failed | Self::Ended)
    }
}

/// A stretch of time in one state: an entry of the timeline.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Phase {
    pub state: State,
    pub since: Timestamp,
    pub billable: bool,
    pub reason: Option<String>,
}

impl Phase {
    pub fn scheduled(since: Timestamp) -> Self {
        Self { state: State::Scheduled, since, billable: false, reason: None }
    }
}

/// Everything outside the lifecycle that decides whether and when a task may run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub start_at: Option<Timestamp>,
    pub end_at: Option<Timestamp>,
    pub retry: Retry,
    pub standing: Standing,
    pub waits_for: Option<Wait>,
}

named_enum! {
    /// What an account's balance allows its tasks.
    #[derive(Default)]
    pub enum Standing {
        #[default]
        Good = "good",
        NoNewStreams = "no_new_streams",
        Suspended = "suspended",
        OverLimit = "over_limit",
        /// By an operator's hand.
        Barred = "barred",
        /// For a task whose only output is a recording.
        StorageFull = "storage_full",
    }
}

impl Standing {
    /// Why no task may be on air.
    pub(crate) fn suspension(self) -> Option<&'static str> {
        match self {
            Self::Good | Self::NoNewStreams => None,
            Self::Suspended => Some("arrears"),
            Self::OverLimit => Some("credit_limit"),
            Self::Barred => Some("account_suspended"),
            Self::StorageFull => Some("storage_quota"),
        }
    }
}

named_enum! {
    /// Why a task that is due cannot start.
    pub enum Wait {
        Publisher = "waiting_for_publisher",
        Node = "waiting_for_node",
    }
}

named_enum! {
    pub enum Command {
        Pause = "pause",
        Resume = "resume",
        Restart = "restart",
        Stop = "stop",
    }
}

#[derive(Clone, Debug)]
pub enum Input {
    /// Time has passed.
    Tick,
    Command(Command),
    Policy(Policy),
    /// An address changed or a publisher came back: try at once, with fresh attempts.
    TryNow,
    /// This node gives the task up, for the reason given. The lifecycle is not stepped again afterwards.
    Interrupt(&'static str),
    /// Media has reached an output.
    OnAir {
        attempt: u64,
    },
    /// The source failed, or every output did. No retry can mend a `fatal` fault.
    Failed {
        attempt: u64,
        reason: String,
        last_progress: Option<Timestamp>,
        fatal: bool,
    },
    /// The playlist has been played and delivered.
    Finished {
        attempt: u64,
    },
}

/// A setback that is not simply a failed attempt.
#[derive(Clone, Debug)]
pub(crate) enum Setback {
    /// Media reaches no output any more, though the attempt has not yet failed.
    OffAir { attempt: u64, reason: String, last_progress: Timestamp, is_ours: bool },
    /// The encoder has ended its show. The retry window that follows is free.
    PublisherLeft { last_progress: Option<Timestamp> },
    /// The attempt failed through the node's own fault. One that `will_pass` is waited out for as long as it takes.
    OwnFault { attempt: u64, reason: String, last_progress: Option<Timestamp>, will_pass: bool },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// The previous phase ends where this one begins.
    Enter(Phase),
    /// Connect whatever is not connected.
    Connect {
        attempt: u64,
    },
    Disconnect,
    /// Forget the place in the playlist.
    Rewind,
}
