//! Keeping the store's boots in step with the node's workers, as these come, die and fall idle.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Lease, Writer};
use crate::error::Result;
use crate::node::Node;
use crate::node::pool::{Kind, Outgoing, WorkerHandle};
use crate::node::worker::messages::Order;

/// A worker that takes no ordinary tasks exits once it has had none for this long.
const IDLE_KEPT: Duration = Duration::from_secs(2);
const HELLO_PATIENCE: Duration = Duration::from_secs(1);

impl Lease<'_> {
    /// Takes up the workers that are there at the start, with the tasks that they run.
    pub(crate) async fn adopt_workers(&self) -> Result<()> {
        let pool = &self.node.boot.pool;
        pool.until(HELLO_PATIENCE, || pool.all().iter().all(|worker| worker.state.lock().hello.is_some())).await;
        self.look_after_workers(&mut *self.node.boot.writer.lock().await).await
    }

    pub(super) async fn look_after_workers(&self, writer: &mut Writer) -> Result<()> {
        let (pool, mut ended) = (&self.node.boot.pool, Vec::new());
        for worker in pool.all() {
            let (ending, has_batch, has_greeted) = {
                let state = worker.state.lock();
                (state.ending.clone(), state.batch.is_some(), state.hello.is_some())
            };
            match ending {
                Some(_) if has_batch => pool.signals.urgent.notify_one(),
                Some(how) => {
                    ended.push((worker, how));
                    writer.is_tidy = false;
                }
                None if has_greeted => {
                    writer.is_tidy = false;
                    self.welcome(&worker).await?;
                }
                None if is_done(&worker) => {
                    tracing::info!(pid = worker.pid, "a worker that takes no new tasks has none left, and exits");
                    pool.remove(&worker);
                    worker.send(Outgoing::Exit);
                    writer.is_tidy = false;
                }
                None => {}
            }
        }
        if !writer.is_tidy {
            self.retire_missing_workers(&ended).await?;
            writer.is_tidy = true;
            // Only now is their room free, so that their own tasks are there to take it.
            ended.iter().for_each(|(worker, _)| pool.remove(worker));
            self.node.changes.notify();
        }
        Ok(())
    }

    /// A worker goes on under its boot if the store still has that, and otherwise gets a new one.
    async fn welcome(&self, worker: &Arc<WorkerHandle>) -> Result<()> {
        let Node { config, store, clock, boot: node_boot, .. } = self.node;
        let mut db = store.begin().await?;
        // This also waits for any claim that an earlier controller had under way.
        if !db.lock_boot(&node_boot.id).await? {
            return Ok(());
        }
        let its_own = worker.state.lock().hello.as_ref().and_then(|hello| hello.boot.clone());
        let known =
            db.worker_boots(&node_boot.id).await?.into_iter().map(|row| row.id).find(|id| Some(id) == its_own.as_ref());
        let (boot, claimed) = match known {
            Some(boot) => (boot.clone(), Some(db.tasks_of_boot(&boot).await?)),
            None => {
                let row = self.row(crate::random::id("boot"), 0, clock.now());
                db.insert_worker_boot(&row, &node_boot.id, worker.pid).await?;
                (row.id, None)
            }
        };
        db.commit().await?;
        let (region, first_party_hosts) = (config.region.clone(), config.first_party_hosts.clone());
        worker.order(Order::Welcome { boot: boot.clone(), region, first_party_hosts });
        {
            let state = &mut *worker.state.lock();
            let hello = state.hello.take().unwrap_or_default();
            match claimed {
                Some(claimed) => {
                    tracing::info!(pid = worker.pid, tasks = state.owners.len(), "adopted a running worker");
                    let started = hello.owners.into_iter().map(|(task, epoch, _)| (task, epoch)).chain(hello.released);
                    let started: HashSet<_> = started.collect();
                    state.unstarted =
                        claimed.into_iter().filter(|task| !started.contains(task)).map(|(id, _)| id).collect();
                    node_boot.pool.signals.urgent.notify_one();
                }
                None => state.owners.clear(),
            }
            state.boot = Some(boot);
        }
        node_boot.pool.note_joined(worker);
        Ok(())
    }

    /// `ended` has the workers that are known to have died, each with how.
    async fn retire_missing_workers(&self, ended: &[(Arc<WorkerHandle>, String)]) -> Result<()> {
        let Node { store, clock, boot, .. } = self.node;
        let rows = store.connect().await?.worker_boots(&boot.id).await?;
        for row in rows {
            let has_it = |worker: &Arc<WorkerHandle>| match &worker.state.lock().boot {
                Some(id) => *id == row.id,
                None => worker.pid == row.pid,
            };
            let how = ended.iter().find(|(worker, _)| has_it(worker)).map(|(_, how)| how.as_str());
            if how.is_none() && boot.pool.all().iter().any(has_it) {
                continue;
            }
            self.recover(&row, &boot.id).await?;
            let mut db = store.begin().await?;
            db.lock_boot(&boot.id).await?;
            db.retire_worker(&row.id, how.unwrap_or("ended"), clock.now()).await?;
            db.commit().await?;
        }
        self.remove_stale_pulses().await
    }
}

/// Whether it takes no ordinary tasks, and has had nothing to do or to commit for a while.
fn is_done(worker: &WorkerHandle) -> bool {
    let is_idle = worker.kind != Kind::default() && worker.is_empty();
    let state = &mut *worker.state.lock();
    let has_viewers = state.past_shows.iter().any(|(_, left)| left.elapsed() < crate::media::playback::AFTERLIFE);
    if !is_idle || has_viewers || state.boot.is_none() || state.asked_for_batch.is_some() || state.batch.is_some() {
        state.idle_since = None;
        return false;
    }
    state.idle_since.get_or_insert_with(Instant::now).elapsed() >= IDLE_KEPT
}
