//! The one ordered writer of a boot. Owners add to it without waiting; it commits in batches, each with a heartbeat.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::clock::Clock;
use crate::error::Result;
use crate::store::Store;
use crate::store::ledger::{Batch, Committed, Entry, TaskWrite};
use crate::time::Timestamp;

const MAX_KNOWN_COUNTERS: usize = 100_000;

pub struct Ledger {
    boot: String,
    clock: Arc<dyn Clock>,
    /// The clock is read under this lock, which is why no heartbeat can overtake an earlier change.
    pending: Mutex<Pending>,
    writer: tokio::sync::Mutex<Writer>,
    /// Notified of changes that someone may be waiting to see. Counts alone wait for the next heartbeat.
    pub urgent: Notify,
}

#[derive(Default)]
struct Pending {
    entries: Vec<Entry>,
    /// Each task's last entry if it is a mere report. The next is merged into it, so an outage needs little memory.
    reports: HashMap<String, usize>,
}

#[derive(Default)]
struct Writer {
    batches: i64,
    /// Sent again unchanged until it is known to be committed.
    unconfirmed: Option<Batch>,
    known_counters: HashSet<String>,
}

impl Ledger {
    pub fn new(boot: String, clock: Arc<dyn Clock>) -> Self {
        Self { boot, clock, pending: Mutex::default(), writer: Default::default(), urgent: Notify::new() }
    }

    /// `write` is given the time to stamp its changes with. It must not block.
    pub fn record(&self, write: impl FnOnce(Timestamp) -> TaskWrite) {
        let mut pending = self.pending.lock();
        let mut write = write(self.read_clock(&mut pending));
        let is_report = write.changes.is_empty() && write.events.is_empty();
        let Pending { entries, reports } = &mut *pending;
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
        if !is_report {
            self.urgent.notify_one();
        }
    }

    fn read_clock(&self, pending: &mut Pending) -> Timestamp {
        let now = self.clock.now();
        let gaps = self.clock.take_gaps();
        // Another thread may have read the clock, across a gap, between the two calls.
        let now = gaps.last().map_or(now, |gap| gap.end.max(now));
        for gap in gaps {
            tracing::warn!(from = %gap.start, to = %gap.end, "the clock skipped or the process stalled; that time is not billed");
            pending.entries.push(Entry::Gap(gap));
            pending.reports.clear();
        }
        now
    }

    /// Commits all that has been recorded. Safe to cancel, and to call again after an error.
    /// With `lose_reply` it fails after the commit, as a broken connection can; simulations use that.
    pub async fn flush(&self, store: &Store, load: u32, lose_reply: bool) -> Result<Committed> {
        let mut writer = self.writer.lock().await;
        let Writer { batches, unconfirmed, known_counters } = &mut *writer;
        let mut stale = BTreeSet::new();
        loop {
            let mut db = store.begin_ledger().await?;
            let is_retry = unconfirmed.is_some();
            if is_retry || known_counters.len() > MAX_KNOWN_COUNTERS {
                known_counters.clear();
            }
            let batch = unconfirmed.get_or_insert_with(|| {
                let mut pending = self.pending.lock();
                let heartbeat = self.read_clock(&mut pending);
                *batches += 1;
                Batch {
                    boot: self.boot.clone(),
                    number: *batches,
                    heartbeat,
                    load,
                    entries: std::mem::take(&mut *pending).entries,
                }
            });
            let committed = db.write_batch(batch, known_counters).await?;
            db.commit().await?;
            if lose_reply {
                return Err(anyhow::anyhow!("the store's reply was lost").into());
            }
            *unconfirmed = None;
            stale.extend(committed.stale);
            if !is_retry || committed.fenced {
                return Ok(Committed { stale, ..committed });
            }
        }
    }
}
