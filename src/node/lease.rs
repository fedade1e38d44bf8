//! The heartbeat, which is a boot's lease on its tasks, and what happens when one stops.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::ensure;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Node;
use super::boot::Boot;
use super::changes::Changes;
use super::clock::Clock;
use super::owner::Message;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::boots::Boot as BootRow;
use crate::time::{Span, Timestamp};

/// A node that has not beaten for this long is taken for dead.
pub(super) const LEASE_MS: i64 = 5000;
/// Commits further apart than this mean that the store, or this node, was away.
const MAX_COMMIT_GAP_MS: i64 = 2500;

/// A SQLite store has one node, so every earlier boot is dead. In a cluster, a namesake is given its lease to show life.
pub(super) async fn retire_earlier_boots(store: &Store, node: &str, clock: &dyn Clock) -> anyhow::Result<()> {
    let boots = store.connect().await?.boots().await?;
    for boot in boots.into_iter().filter(|boot| !store.is_shared() || boot.node == node) {
        while store.is_shared() && clock.now() < boot.heartbeat_at + MAX_COMMIT_GAP_MS {
            clock.sleep_until(boot.heartbeat_at + MAX_COMMIT_GAP_MS).await;
        }
        let mut db = store.begin().await?;
        db.retire_boot(&boot.id, boot.heartbeat_at, clock.now()).await?;
        ensure!(!db.lock_boot(&boot.id).await?, "another node is running as {node:?}; give each its own --node-id");
        db.commit().await?;
        tracing::warn!(boot = boot.id, last_heartbeat = %boot.heartbeat_at, "the last boot did not stop cleanly; its usage ends at its last heartbeat");
    }
    Ok(())
}

/// Keeps this node's boot alive in the store, and retires those of dead nodes.
#[derive(Clone, Copy)]
pub struct Lease<'a> {
    config: &'a Config,
    store: &'a Store,
    clock: &'a Arc<dyn Clock>,
    changes: &'a Changes,
    current: &'a Mutex<Arc<Boot>>,
}

impl Node {
    pub fn lease(&self) -> Lease<'_> {
        Lease {
            config: &self.config,
            store: &self.store,
            clock: &self.clock,
            changes: &self.changes,
            current: &self.boot,
        }
    }
}

impl Lease<'_> {
    fn boot(&self) -> Arc<Boot> {
        self.current.lock().clone()
    }

    /// Commits the ledger with a heartbeat.
    pub async fn beat(&self) -> Result<()> {
        self.beat_with(false).await
    }

    /// A heartbeat whose commit goes through but whose answer never comes.
    pub async fn beat_unanswered(&self) {
        let _ = self.beat_with(true).await;
    }

    async fn beat_with(&self, lose_reply: bool) -> Result<()> {
        let boot = self.boot();
        let committed = boot.ledger.flush(self.store, boot.load(), lose_reply).await?;
        if committed.fenced {
            tracing::warn!(boot = boot.id, "the other nodes took this one for dead and have its tasks; joining again");
            boot.fenced.cancel();
            let fresh = Boot::begin(self.config, self.store, self.clock).await?;
            fresh.stopping.store(boot.stopping.load(Ordering::Relaxed), Ordering::Relaxed);
            *self.current.lock() = fresh;
            return Ok(());
        }
        let (now, mut unbroken) = (self.clock.now(), boot.unbroken_commits.lock());
        *unbroken = Span::new(if now - unbroken.end > MAX_COMMIT_GAP_MS { now } else { unbroken.start }, now);
        match (boot.drain_requested.swap(committed.draining, Ordering::Relaxed), committed.draining) {
            (false, true) => tracing::info!("draining: this node hands its tasks over and takes no more"),
            (true, false) => tracing::info!("no longer draining"),
            _ => {}
        }
        for (task, epoch) in committed.stale {
            if let Some(owner) = boot.owners.lock().get(&task).filter(|owner| owner.epoch == epoch) {
                tracing::warn!(task, epoch, "the task has been taken from this node");
                let _ = owner.mailbox.send(Message::Evict);
            }
        }
        Ok(())
    }

    /// Retires boots whose lease has run out. After an outage it first gives them a lease period to come back.
    pub async fn reap(&self) -> Result<()> {
        let (boot, now) = (self.boot(), self.clock.now());
        let unbroken = *boot.unbroken_commits.lock();
        if unbroken.length_ms() < LEASE_MS || now - unbroken.end > MAX_COMMIT_GAP_MS {
            return Ok(());
        }
        let boots = self.store.connect().await?.boots().await?;
        for peer in boots.iter().filter(|peer| peer.id != boot.id && peer.heartbeat_at <= now - LEASE_MS) {
            let mut db = self.store.begin().await?;
            if db.retire_boot(&peer.id, now - LEASE_MS, now).await? {
                db.commit().await?;
                tracing::warn!(node = peer.node, boot = peer.id, last_heartbeat = %peer.heartbeat_at, "the node's lease ran out; its tasks are free to take");
                self.changes.notify();
            }
        }
        Ok(())
    }

    /// Waits until every owner has dealt with what it has been sent and with its due timers.
    pub async fn settle(&self) {
        let mailboxes: Vec<_> = self.boot().owners.lock().values().map(|owner| owner.mailbox.clone()).collect();
        for mailbox in mailboxes {
            let (done, settled) = oneshot::channel();
            let _ = mailbox.send(Message::Settle(done));
            let _ = settled.await;
        }
    }

    /// When the ledger last committed.
    pub fn last_beat(&self) -> Timestamp {
        self.boot().unbroken_commits.lock().end
    }

    pub fn is_ready(&self) -> bool {
        self.clock.now() - self.last_beat() < LEASE_MS && !self.boot().stopping.load(Ordering::Relaxed)
    }

    pub fn load(&self) -> u32 {
        self.boot().load()
    }

    /// The setting, or less if the process's limits cannot carry that.
    pub fn capacity(&self) -> u32 {
        self.boot().capacity
    }

    pub(crate) fn owns(&self, task: &str) -> bool {
        self.boot().owners.lock().contains_key(task)
    }

    /// Every running node.
    pub(crate) async fn nodes(&self) -> Result<Vec<BootRow>> {
        self.store.connect().await?.boots().await
    }

    /// Has any node hand its tasks over, or take tasks again.
    pub(crate) async fn set_draining(&self, node: &str, draining: bool) -> Result<()> {
        let mut db = self.store.begin().await?;
        if !db.set_draining(node, draining).await? {
            return Err(Error::NotFound(format!("running node {node:?}")));
        }
        db.commit().await
    }

    pub fn owned_tasks(&self) -> usize {
        self.boot().owners.lock().len()
    }

    /// From now on the node takes no tasks, and each round of placement hands its own over.
    pub async fn begin_stopping(&self) -> Result<()> {
        self.boot().stopping.store(true, Ordering::Relaxed);
        self.changes.notify();
        let mut db = self.store.begin().await?;
        db.set_draining(&self.config.node_id(), true).await?;
        db.commit().await
    }

    /// Commits what is left and gives the lease up.
    pub async fn retire(&self) -> Result<()> {
        let boot = self.boot();
        boot.tell_all(|| Message::Drain { has_peers: false });
        self.settle().await;
        boot.ledger.flush(self.store, 0, false).await?;
        self.abandon();
        let mut db = self.store.begin().await?;
        db.retire_boot(&boot.id, Timestamp::LATEST, self.clock.now()).await?;
        db.commit().await?;
        tracing::info!(boot = boot.id, "gave up the lease");
        Ok(())
    }

    /// Stops every owner without another write, as a crash would.
    pub fn abandon(&self) {
        self.boot().fenced.cancel();
    }
}
