//! Which worker gets a task or an encoder.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Kind, Pool, WorkerHandle};

const ISOLATED: Kind = Kind { outdated: false, isolated: true };
/// The suspects of one death are split into this many groups, so that a few more deaths single the culprit out.
const GROUPS: usize = 8;
/// Beyond this many isolated workers, suspects are only split in two.
const MANY_ISOLATED: usize = 32;
/// Only when no worker can be started for this long do suspects share one with other tasks.
const START_PATIENCE: Duration = Duration::from_secs(30);
/// Less than encoders wait for an answer.
const ENCODER_PATIENCE: Duration = Duration::from_secs(4);

impl Pool {
    /// The least loaded of those that take new tasks. `planned` is the load that is about to be added to one.
    pub(in crate::node) fn emptiest(&self, planned: impl Fn(&Arc<WorkerHandle>) -> u32) -> Option<Arc<WorkerHandle>> {
        let workers = self.of_kind(Kind::default()).into_iter();
        workers.min_by_key(|worker| (worker.is_slow(), worker.load() + planned(worker), worker.publishers().len()))
    }

    /// Empty workers to spread this many suspects over, or `None` while more are starting.
    /// There are none where workers have no processes, or if none can be started.
    pub(in crate::node) fn isolate(&self, suspects: usize) -> Option<Vec<Arc<WorkerHandle>>> {
        let Some(ask_for_worker) = &self.ask_for_worker else { return Some(Vec::new()) };
        let mut spare = self.of_kind(ISOLATED);
        let wanted = suspects.min(if spare.len() < MANY_ISOLATED { GROUPS } else { 2 });
        spare.retain(|worker| worker.is_empty());
        let mut asked_for = self.asked_for.lock();
        if spare.len() >= wanted || asked_for.first().is_some_and(|since| since.elapsed() > START_PATIENCE) {
            spare.iter().for_each(|worker| worker.state.lock().idle_since = None);
            asked_for.clear();
            return Some(spare);
        }
        while spare.len() + asked_for.len() < wanted {
            ask_for_worker();
            asked_for.push(Instant::now());
        }
        None
    }

    /// For when a worker has joined.
    pub(in crate::node) fn note_joined(&self, worker: &WorkerHandle) {
        if worker.kind == ISOLATED {
            self.asked_for.lock().pop();
        }
        self.signals.heard.notify_waiters();
        self.signals.placement.notify_one();
    }

    /// For an encoder whose task has no owner.
    pub(in crate::node) async fn worker_for_encoder(&self, is_suspect: bool) -> Option<Arc<WorkerHandle>> {
        self.until(ENCODER_PATIENCE, || !self.is_gathering() && (!is_suspect || self.isolate(1).is_some())).await;
        let isolated = if is_suspect { self.isolate(1).and_then(|mut spare| spare.pop()) } else { None };
        isolated.or_else(|| self.emptiest(|_| 0))
    }
}
