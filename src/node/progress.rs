//! Whether each of the node's duties is getting its work done.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::Instant;
use utoipa::ToSchema;

#[derive(Clone, Copy)]
pub(super) struct Duty {
    pub name: &'static str,
    /// The wait between two rounds.
    pub pause: Duration,
    /// It has stalled once no round has succeeded for this long.
    pub patience: Duration,
    /// Whether the node is not ready without it. The others can fail on every node at once, over one account's trouble.
    pub is_essential: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DutyState {
    Ok,
    /// Its last round failed.
    Failing,
    /// No round has succeeded for too long.
    Stalled,
    /// Its last round panicked.
    Panicked,
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct DutyReport {
    pub state: DutyState,
    /// Whether the node is not ready while it has stalled or panicked.
    pub essential: bool,
    pub seconds_since_success: u64,
    /// Since the node started.
    pub panics: u64,
}

#[derive(Default)]
pub(crate) struct Progress(Mutex<BTreeMap<&'static str, Record>>);

struct Record {
    duty: Duty,
    last_round: DutyState,
    last_success: Instant,
    panics: u64,
}

impl DutyReport {
    pub fn blocks_readiness(&self) -> bool {
        self.essential && matches!(self.state, DutyState::Stalled | DutyState::Panicked)
    }
}

impl Progress {
    /// Notes how a round ended.
    pub(super) fn note(&self, duty: Duty, last_round: DutyState) {
        let (mut records, now) = (self.0.lock(), Instant::now());
        let record = records.entry(duty.name).or_insert(Record { duty, last_round, last_success: now, panics: 0 });
        record.last_round = last_round;
        record.panics += u64::from(last_round == DutyState::Panicked);
        if last_round == DutyState::Ok {
            record.last_success = now;
        }
    }

    /// Empty for a node whose rounds are called by hand.
    pub fn report(&self) -> BTreeMap<&'static str, DutyReport> {
        let report = |Record { duty, last_round, last_success, panics }: &Record| {
            let has_stalled = last_success.elapsed() > duty.patience && *last_round != DutyState::Panicked;
            DutyReport {
                state: if has_stalled { DutyState::Stalled } else { *last_round },
                essential: duty.is_essential,
                seconds_since_success: last_success.elapsed().as_secs(),
                panics: *panics,
            }
        };
        self.0.lock().iter().map(|(name, record)| (*name, report(record))).collect()
    }
}
