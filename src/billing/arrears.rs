//! What happens while an account's balance stays below zero.

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use crate::input::{Checked, named_enum, require};
use crate::task::lifecycle::Standing;
use crate::time::{HOUR_MS, Timestamp};

/// Each step is in hours since the balance went below zero. One that is not set is skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ArrearsPolicy {
    pub refuse_new_after_hours: Option<u32>,
    pub suspend_after_hours: Option<u32>,
    pub freeze_after_hours: Option<u32>,
    pub reclaim_after_hours: Option<u32>,
}

impl Default for ArrearsPolicy {
    fn default() -> Self {
        Self {
            refuse_new_after_hours: None,
            suspend_after_hours: Some(72),
            freeze_after_hours: None,
            reclaim_after_hours: None,
        }
    }
}

named_enum! {
    #[derive(Default)]
    pub enum Stage {
        #[default]
        Good = "good",
        /// Unpaid, and everything still runs.
        Grace = "grace",
        /// New streams are refused. Running ones go on and are billed.
        Restricted = "restricted",
        /// Everything is off air until a top-up.
        Suspended = "suspended",
        /// Everything is off air until an admin restores the account.
        Frozen = "frozen",
        /// Tasks have been stopped and recordings deleted. Usage and bills stay.
        Reclaimed = "reclaimed",
    }
}

impl Stage {
    pub fn standing(self) -> Standing {
        match self {
            Self::Good | Self::Grace => Standing::Good,
            Self::Restricted => Standing::NoNewStreams,
            Self::Suspended | Self::Frozen | Self::Reclaimed => Standing::Suspended,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrears {
    pub stage: Stage,
    pub since: Option<Timestamp>,
}

impl ArrearsPolicy {
    fn steps(self) -> impl Iterator<Item = (u32, Stage)> {
        let steps = [
            (self.refuse_new_after_hours, Stage::Restricted),
            (self.suspend_after_hours, Stage::Suspended),
            (self.freeze_after_hours, Stage::Frozen),
            (self.reclaim_after_hours, Stage::Reclaimed),
        ];
        steps.into_iter().filter_map(|(hours, stage)| Some((hours?, stage)))
    }

    pub fn check(self) -> Checked {
        let in_order = self.steps().is_sorted_by(|a, b| a.0 < b.0);
        require(in_order, "", "the steps must come in the order refuse_new, suspend, freeze, reclaim")
    }

    /// Where an account that enforces its balance stands now.
    pub fn advance(self, before: Arrears, balance: Decimal, now: Timestamp) -> Arrears {
        if balance >= Decimal::ZERO {
            return if before.stage == Stage::Frozen { Arrears { since: None, ..before } } else { Arrears::default() };
        }
        let since = before.since.unwrap_or(now);
        let reached = self.steps().filter(|(hours, _)| now - since >= i64::from(*hours) * HOUR_MS).last();
        Arrears { stage: reached.map_or(Stage::Grace, |(_, stage)| stage).max(before.stage), since: Some(since) }
    }
}
