//! The one ordered writer of a node. Each round commits a batch from every worker, with the node's heartbeat.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Lease, MAX_COMMIT_GAP_MS};
use crate::error::Result;
use crate::node::Node;
use crate::node::pool::WorkerHandle;
use crate::node::worker::messages::Order;
use crate::store::ledger::{Batch, Committed};
use crate::store::nodes::Process;
use crate::time::Span;

const MAX_KNOWN_COUNTERS: usize = 100_000;
/// A worker that takes longer to answer has its batch committed in a round of its own.
const BATCH_PATIENCE: Duration = Duration::from_millis(100);
const LAST_BATCH_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(in crate::node) struct Writer {
    known_counters: HashSet<String>,
    /// As the store has them.
    processes: Vec<Process>,
    /// False while the store may have a boot of a worker that is no longer there.
    pub(super) is_tidy: bool,
}

impl Lease<'_> {
    /// Commits what the workers have recorded, with a heartbeat. Safe to cancel, and to call again after an error.
    pub async fn beat(&self) -> Result<()> {
        let writer = &mut *self.node.boot.writer.lock().await;
        self.commit(writer, BATCH_PATIENCE, false).await?;
        self.look_after_workers(writer).await
    }

    /// A heartbeat whose commit goes through but whose answer never comes.
    pub async fn beat_unanswered(&self) {
        let _ = self.commit(&mut *self.node.boot.writer.lock().await, BATCH_PATIENCE, true).await;
    }

    pub(super) async fn commit_last(&self) -> Result<()> {
        // A heartbeat that was cut short may have asked for a batch. Until that has come, no later one is asked for.
        let pool = &self.node.boot.pool;
        pool.until(LAST_BATCH_PATIENCE, || pool.joined().iter().all(|(_, worker)| has_answered(worker))).await;
        self.commit(&mut *self.node.boot.writer.lock().await, LAST_BATCH_PATIENCE, false).await
    }

    async fn commit(&self, writer: &mut Writer, patience: Duration, lose_reply: bool) -> Result<()> {
        // A batch that is left from an earlier round holds back what its worker has recorded since.
        if self.node.boot.pool.all().iter().any(|worker| worker.state.lock().batch.is_some()) {
            self.commit_batches(writer, lose_reply).await?;
        }
        self.collect(patience).await;
        self.commit_batches(writer, lose_reply).await
    }

    async fn collect(&self, patience: Duration) {
        let (pool, mut asked) = (&self.node.boot.pool, Vec::new());
        for (_, worker) in pool.joined() {
            let mut state = worker.state.lock();
            if state.batch.is_none() && state.asked_for_batch.is_none() {
                state.asked_for_batch = Some(Instant::now());
                drop(state);
                worker.order(Order::Collect);
                asked.push(worker);
            }
        }
        pool.until(patience, || asked.iter().all(has_answered)).await;
        for worker in asked {
            let mut state = worker.state.lock();
            state.is_late = state.asked_for_batch.is_some();
            self.node.tally.add(worker.take_totals());
        }
    }

    async fn commit_batches(&self, writer: &mut Writer, lose_reply: bool) -> Result<()> {
        let Node { config, store, clock, boot, .. } = self.node;
        let mut db = store.begin_ledger().await?;
        let Some(draining) = db.renew_lease(&boot.id, boot.pool.load(), clock.now()).await? else {
            drop(db);
            tracing::warn!(boot = boot.id, "the other nodes took this one for dead and have its tasks; joining again");
            boot.pool.all().iter().for_each(|worker| worker.fence());
            *writer = Writer::default();
            return self.take().await;
        };
        let waiting = |worker: Arc<WorkerHandle>| Some((worker.state.lock().batch.clone()?, worker.clone()));
        let (batches, workers): (Vec<_>, Vec<_>) = boot.pool.all().into_iter().filter_map(waiting).unzip();
        let processes = boot.pool.processes();
        if processes != writer.processes {
            db.save_processes(&config.node_id(), &processes).await?;
        }
        // They are known only for as long as every commit succeeds.
        let mut counters = std::mem::take(&mut writer.known_counters);
        let written: Vec<&Batch> = batches.iter().map(Arc::as_ref).collect();
        let outcomes = db.write_batches(&boot.id, &written, &mut counters).await?;
        db.commit().await?;
        if lose_reply {
            return Err(anyhow::anyhow!("the store's reply was lost").into());
        }
        writer.processes = processes;
        if counters.len() <= MAX_KNOWN_COUNTERS {
            writer.known_counters = counters;
        }
        for ((batch, worker), outcome) in batches.iter().zip(workers).zip(outcomes) {
            answer(&worker, batch, outcome);
        }
        let (now, mut unbroken) = (clock.now(), boot.unbroken_commits.lock());
        *unbroken = Span::new(if now - unbroken.end > MAX_COMMIT_GAP_MS { now } else { unbroken.start }, now);
        self.note_draining(draining);
        Ok(())
    }
}

fn has_answered(worker: &Arc<WorkerHandle>) -> bool {
    let state = worker.state.lock();
    state.asked_for_batch.is_none() || state.ending.is_some()
}

fn answer(worker: &WorkerHandle, batch: &Batch, outcome: Committed) {
    if outcome.fenced {
        tracing::warn!(boot = batch.boot, pid = worker.pid, "another node took this worker for dead and has its tasks");
        return worker.fence();
    }
    worker.confirm(batch.number);
    for (task, epoch) in outcome.stale {
        tracing::warn!(task, epoch, "the task has been taken from this node");
        worker.order(Order::Evict { task, epoch });
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;
    use crate::config::Config;
    use crate::media::{Event, Media, Setup};
    use crate::net::Networks;
    use crate::node::Parts;
    use crate::node::clock::ManualClock;
    use crate::node::plans::Plans;
    use crate::node::pool::{Kind, Outgoing, Pool};
    use crate::node::worker::messages::{Hello, News};
    use crate::secret::Secret;
    use crate::store::{Store, Use};
    use crate::time::Timestamp;

    struct NoMedia;

    impl Media for NoMedia {
        fn open(&self, _: Setup, _: mpsc::UnboundedSender<Event>) -> mpsc::UnboundedSender<crate::media::Order> {
            mpsc::unbounded_channel().0
        }
    }

    #[tokio::test]
    async fn the_last_commit_takes_a_batch_that_was_on_its_way_and_the_one_after_it() {
        let (dir, now) = (tempfile::tempdir().unwrap(), Timestamp::from_ms(1_800_000_000_000));
        let config = Config { data_dir: dir.path().to_owned(), ..Config::default() };
        let (plans, pool) = (Plans::load(&config.plans_dir()).unwrap(), Pool::of_processes(1, || {}));
        let (line, mut orders) = mpsc::unbounded_channel();
        let worker = pool.add(1, Kind::default(), line);
        worker.hear(News::Hello(Hello::default()));
        let parts = Parts {
            store: Store::open(config.database_url().expose(), Use::Serve).await.unwrap(),
            config,
            secret_key: Secret::new("simulated"),
            clock: Arc::new(ManualClock::new(now)),
            media: Arc::new(NoMedia),
            ingest: Default::default(),
            networks: Networks::new(None).unwrap(),
        };
        let node = Node::start_with(parts, plans, "boot-test".to_owned(), pool).await.unwrap();
        let lease = node.lease();
        lease.adopt_workers().await.unwrap();
        lease.beat().await.unwrap();

        let (boot, mut last) = (worker.boot().unwrap(), std::pin::pin!(lease.commit_last()));
        let mut number = 0;
        loop {
            tokio::select! {
                biased;
                committed = &mut last => break committed.unwrap(),
                order = orders.recv() => if let Some(Outgoing::Order(Order::Collect)) = order {
                    number += 1;
                    let batch = Batch { boot: boot.clone(), number, heartbeat: now, load: 0, entries: Vec::new() };
                    worker.hear(News::Batch(Arc::new(batch)));
                },
            }
        }
        assert_eq!(number, 2);
        assert!(worker.state.lock().batch.is_none());
    }
}
