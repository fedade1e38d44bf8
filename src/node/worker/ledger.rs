//! What a worker's owners have recorded, in order, until the store is known to have it.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::node::clock::Clock;
use crate::store::ledger::{Batch, Entry, TaskWrite};
use crate::time::Timestamp;

pub struct Ledger {
    boot: String,
    clock: Arc<dyn Clock>,
    /// The clock is read under this lock, which is why no heartbeat can overtake an earlier change.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    pending: Pending,
    batches: i64,
    /// Offered again unchanged until it is known to be committed.
    unconfirmed: Option<Arc<Batch>>,
    /// The batch that has the latest change of a phase, an interval or a deadline, or that will have it.
    last_change: i64,
}

#[derive(Default)]
struct Pending {
    entries: Vec<Entry>,
    /// Each task's last entry if it is a mere report. The next is merged into it, so an outage needs little memory.
    reports: HashMap<String, usize>,
    is_urgent: bool,
}

impl Ledger {
    pub fn new(boot: String, clock: Arc<dyn Clock>) -> Self {
        Self { boot, clock, state: Mutex::default() }
    }

    /// `write` is given the time to stamp its changes with. It must not block.
    /// Returns whether the next batch has just become one that someone may be waiting to see.
    pub fn record(&self, write: impl FnOnce(Timestamp) -> TaskWrite) -> bool {
        let state = &mut *self.state.lock();
        let mut write = write(self.read_clock(state));
        if !write.changes.is_empty() {
            state.last_change = state.batches + 1;
        }
        let is_report = write.changes.is_empty() && write.events.is_empty();
        let Pending { entries, reports, is_urgent } = &mut state.pending;
        match reports.remove(&write.task).map(|at| (at, &mut entries[at])) {
            Some((at, Entry::Task(earlier))) if is_report && earlier.epoch == write.epoch => {
                std::mem::take(&mut earlier.counts)
                    .into_iter()
                    .for_each(|(key, amount)| *write.counts.entry(key).or_default() += amount);
                reports.insert(write.task.clone(), at);
                **earlier = write;
            }
            _ => {
                reports.extend(is_report.then(|| (write.task.clone(), entries.len())));
                entries.push(Entry::Task(Box::new(write)));
            }
        }
        !is_report && !std::mem::replace(is_urgent, true)
    }

    fn read_clock(&self, state: &mut State) -> Timestamp {
        let now = self.clock.now();
        let gaps = self.clock.take_gaps();
        // Another thread may have read the clock, across a gap, between the two calls.
        let now = gaps.last().map_or(now, |gap| gap.end.max(now));
        for gap in gaps {
            tracing::warn!(from = %gap.start, to = %gap.end, "the clock skipped or the process stalled; that time is not billed");
            state.pending.entries.push(Entry::Gap(gap));
            state.pending.reports.clear();
            state.last_change = state.batches + 1;
        }
        now
    }

    /// The batch that is still unconfirmed, or else all that has been recorded since, with a heartbeat.
    pub fn batch(&self) -> Arc<Batch> {
        let state = &mut *self.state.lock();
        if let Some(batch) = &state.unconfirmed {
            return batch.clone();
        }
        let heartbeat = self.read_clock(state);
        state.batches += 1;
        let entries = std::mem::take(&mut state.pending).entries;
        let batch = Batch { boot: self.boot.clone(), number: state.batches, heartbeat, load: 0, entries };
        state.unconfirmed.insert(Arc::new(batch)).clone()
    }

    /// Returns whether urgent entries have come since that batch.
    pub fn confirm(&self, number: i64) -> bool {
        let mut state = self.state.lock();
        state.unconfirmed.take_if(|batch| batch.number == number);
        state.pending.is_urgent
    }

    /// The time, and the batch after which nothing but counts has been recorded up to then.
    pub fn unchanged_until(&self) -> (Timestamp, i64) {
        let state = &mut *self.state.lock();
        (self.read_clock(state), state.last_change)
    }
}
