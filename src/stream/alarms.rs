//! What a task watches for in its pictures and sound.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::input::{Checked, in_range, named_enum, require};

/// Each is raised once it has lasted this many seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Alarms {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub black_seconds: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frozen_seconds: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub silence_seconds: Option<u32>,
    /// Air the backup while the main source has an alarm.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub use_backup: bool,
}

named_enum! {
    pub enum AlarmKind {
        Black = "black",
        Frozen = "frozen",
        Silence = "silence",
    }
}

impl Alarms {
    pub(crate) fn seconds(self, kind: AlarmKind) -> Option<u32> {
        match kind {
            AlarmKind::Black => self.black_seconds,
            AlarmKind::Frozen => self.frozen_seconds,
            AlarmKind::Silence => self.silence_seconds,
        }
    }

    pub(crate) fn is_empty(self) -> bool {
        AlarmKind::ALL.iter().all(|kind| self.seconds(*kind).is_none())
    }

    pub(crate) fn check(self) -> Checked {
        for kind in AlarmKind::ALL {
            in_range(&format!("{kind}_seconds"), self.seconds(*kind).unwrap_or(1), 1..=3600)?;
        }
        require(!self.use_backup || !self.is_empty(), "use_backup", "needs an alarm to be set")
    }
}
