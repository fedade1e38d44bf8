//! Tasks that this node leaves alone for a while, so that none can keep placement busy.

use std::collections::{HashMap, HashSet};

use crate::store::placement::TaskRow;
use crate::time::Timestamp;

const PERIOD_MS: i64 = 10_000;
/// More claims of one task than this in a period, with nothing new to act on, are a loop.
const MAX_CLAIMS: u32 = 5;

#[derive(Default)]
pub(super) struct PassedOver(HashMap<String, Record>);

struct Record {
    revision: Revision,
    until: Timestamp,
    claims: u32,
    is_passed_over: bool,
}

/// Changes with anything that calls for a fresh look at a task.
#[derive(Clone, Copy, PartialEq)]
struct Revision {
    version: i64,
    requests: i64,
    is_over: bool,
}

impl Revision {
    fn of(row: &TaskRow, now: Timestamp) -> Self {
        Self { version: row.task.version, requests: row.requests_issued, is_over: row.window.end <= now }
    }
}

impl PassedOver {
    pub fn expire(&mut self, now: Timestamp) {
        self.0.retain(|_, record| now < record.until);
    }

    pub fn ids(&self) -> HashSet<&str> {
        self.0.iter().filter(|(_, record)| record.is_passed_over).map(|(id, _)| id.as_str()).collect()
    }

    pub fn contains(&self, row: &TaskRow, now: Timestamp) -> bool {
        self.0
            .get(&row.task.id)
            .is_some_and(|record| record.is_passed_over && record.revision == Revision::of(row, now))
    }

    pub fn add(&mut self, row: &TaskRow, now: Timestamp) {
        self.record(row, now).is_passed_over = true;
    }

    /// Counts a claim, unless there have been too many.
    pub fn allow_claim(&mut self, row: &TaskRow, now: Timestamp) -> bool {
        let record = self.record(row, now);
        record.claims += 1;
        if record.claims > MAX_CLAIMS {
            tracing::warn!(task = row.task.id, until = %record.until, "the task keeps being given back; leaving it alone");
            record.is_passed_over = true;
        }
        !record.is_passed_over
    }

    fn record(&mut self, row: &TaskRow, now: Timestamp) -> &mut Record {
        let revision = Revision::of(row, now);
        let fresh = || Record { revision, until: now + PERIOD_MS, claims: 0, is_passed_over: false };
        let record = self.0.entry(row.task.id.clone()).or_insert_with(fresh);
        if record.revision != revision {
            *record = fresh();
        }
        record
    }
}
