//! The heartbeat, which is a node's lease on its tasks, and what happens when one stops.

mod commit;
mod recovery;
mod workers;

use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::ensure;

pub(super) use commit::Writer;

use super::Node;
use super::worker::messages::Order;
use crate::error::Result;
use crate::store::boots::Boot as BootRow;
use crate::time::Timestamp;

/// A node that has not beaten for this long is taken for dead.
pub(crate) const LEASE_MS: i64 = 5000;
/// Commits further apart than this mean that the store, or this node, was away.
const MAX_COMMIT_GAP_MS: i64 = 2500;
/// A little over what an owner may take to close its relay.
const RELEASE_PATIENCE: Duration = Duration::from_millis(3500);

/// Keeps this node and its workers alive in the store, and retires those that have died.
#[derive(Clone, Copy)]
pub struct Lease<'a> {
    node: &'a Node,
}

impl Node {
    pub fn lease(&self) -> Lease<'_> {
        Lease { node: self }
    }
}

impl Lease<'_> {
    /// Takes the lease, or goes on with the one that an earlier controller of this boot had.
    pub(super) async fn begin(&self) -> anyhow::Result<()> {
        self.retire_earlier_boots().await?;
        self.take().await?;
        let (boot, capacity) = (&self.node.boot.id, self.node.boot.capacity);
        tracing::info!(boot, capacity = capacity.load, "took a lease; capacity is limited by {}", capacity.limited_by);
        Ok(())
    }

    async fn take(&self) -> Result<()> {
        let Node { config, store, clock, boot, .. } = self.node;
        let mut db = store.begin().await?;
        let row = self.row(boot.id.clone(), boot.capacity.load, clock.now());
        if !db.resume_boot(&row).await? {
            db.insert_boot(&row).await?;
        }
        let draining = db.note_running(&config.node_id()).await?;
        db.set_draining(&config.node_id(), draining || boot.stopping.load(Ordering::Relaxed)).await?;
        db.commit().await?;
        self.note_draining(draining);
        Ok(())
    }

    fn row(&self, id: String, capacity: u32, now: Timestamp) -> BootRow {
        let (node, region) = (self.node.config.node_id(), self.node.config.region.clone());
        let draining = self.node.boot.is_draining();
        BootRow { id, node, region, capacity, load: 0, draining, started_at: now, heartbeat_at: now }
    }

    fn note_draining(&self, draining: bool) {
        match (self.node.boot.drain_requested.swap(draining, Ordering::Relaxed), draining) {
            (false, true) => tracing::info!("draining: this node hands its tasks over and takes no more"),
            (true, false) => tracing::info!("no longer draining"),
            _ => {}
        }
    }

    /// A SQLite store has one node, so every earlier boot is dead. In a cluster, a namesake is given its lease to show life.
    async fn retire_earlier_boots(&self) -> anyhow::Result<()> {
        let (Node { store, clock, .. }, name) = (self.node, self.node.config.node_id());
        let mut boots = store.connect().await?.boots().await?;
        boots.retain(|boot| boot.id != self.node.boot.id && (!store.is_shared() || boot.node == name));
        for boot in boots {
            while store.is_shared() && clock.now() < boot.heartbeat_at + MAX_COMMIT_GAP_MS {
                clock.sleep_until(boot.heartbeat_at + MAX_COMMIT_GAP_MS).await;
            }
            let is_alive = |now: &BootRow| now.id == boot.id && now.heartbeat_at != boot.heartbeat_at;
            if !store.connect().await?.boots().await?.iter().any(is_alive) {
                self.recover_workers_of(&boot.id).await?;
            }
            let mut db = store.begin().await?;
            db.retire_boot(&boot.id, boot.heartbeat_at, clock.now()).await?;
            ensure!(!db.lock_boot(&boot.id).await?, "another node is running as {name:?}; give each its own --node-id");
            db.note_lost(&boot).await?;
            db.commit().await?;
            tracing::warn!(boot = boot.id, last_heartbeat = %boot.heartbeat_at, "the last boot did not stop cleanly; its usage ends at its last sign of life");
        }
        Ok(())
    }

    /// Retires nodes whose lease has run out. After an outage it first gives them a lease period to come back.
    pub async fn reap(&self) -> Result<()> {
        let (Node { store, boot, changes, .. }, now) = (self.node, self.node.clock.now());
        let unbroken = *boot.unbroken_commits.lock();
        if unbroken.length_ms() < LEASE_MS || now - unbroken.end > MAX_COMMIT_GAP_MS {
            return Ok(());
        }
        let boots = store.connect().await?.boots().await?;
        for peer in boots.iter().filter(|peer| peer.id != boot.id && peer.heartbeat_at <= now - LEASE_MS) {
            let mut db = store.begin().await?;
            if db.retire_boot(&peer.id, now - LEASE_MS, now).await? {
                db.note_lost(peer).await?;
                db.commit().await?;
                tracing::warn!(node = peer.node, boot = peer.id, last_heartbeat = %peer.heartbeat_at, "the node's lease ran out; its tasks are free to take");
                changes.notify();
            }
        }
        Ok(())
    }

    /// Waits until every owner within this process has dealt with what it has been sent and with its due timers.
    pub async fn settle(&self) {
        for worker in self.node.boot.pool.all() {
            if let Some(worker) = worker.local() {
                worker.settle().await;
            }
        }
    }

    /// When the ledger last committed.
    pub fn last_beat(&self) -> Timestamp {
        self.node.boot.unbroken_commits.lock().end
    }

    pub fn is_ready(&self) -> bool {
        self.node.clock.now() - self.last_beat() < LEASE_MS && !self.node.boot.stopping.load(Ordering::Relaxed)
    }

    pub fn load(&self) -> u32 {
        self.node.boot.pool.load()
    }

    /// The setting, or less if the process's limits cannot carry that.
    pub fn capacity(&self) -> u32 {
        self.node.boot.capacity.load
    }

    pub(crate) fn owns(&self, task: &str) -> bool {
        self.node.boot.pool.owner_of(task).is_some()
    }

    pub fn owned_tasks(&self) -> usize {
        self.node.boot.pool.owned_tasks()
    }

    /// From now on the node takes no tasks, and each round of placement hands its own over.
    pub async fn begin_stopping(&self) -> Result<()> {
        self.node.boot.stopping.store(true, Ordering::Relaxed);
        self.node.changes.notify();
        let mut db = self.node.store.begin().await?;
        db.set_draining(&self.node.config.node_id(), true).await?;
        db.commit().await
    }

    /// Commits what is left and gives the lease up.
    pub async fn retire(&self) -> Result<()> {
        let Node { store, clock, boot, .. } = self.node;
        boot.pool.order_all(|| Order::Drain { has_peers: false });
        self.settle().await;
        boot.pool.until(RELEASE_PATIENCE, || self.owned_tasks() == 0).await;
        self.commit_last().await?;
        self.abandon();
        self.recover_workers_of(&boot.id).await?;
        let mut db = store.begin().await?;
        db.retire_boot(&boot.id, Timestamp::LATEST, clock.now()).await?;
        db.commit().await?;
        self.remove_stale_pulses().await?;
        tracing::info!(boot = boot.id, "gave up the lease");
        Ok(())
    }

    /// Stops every owner without another write, as a crash would.
    pub fn abandon(&self) {
        self.node.boot.pool.order_all(|| Order::Fence);
    }
}
