//! One boot of this node: its lease, its ledger and the tasks that it owns.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::ensure;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::Node;
use super::clock::Clock;
use super::ledger::Ledger;
use super::owner::Message;
use super::placement::Placement;
use crate::config::Config;
use crate::error::Result;
use crate::secret::Secret;
use crate::store::Store;
use crate::store::boots::Boot;
use crate::time::{Span, Timestamp};

/// A node that has not beaten for this long is taken for dead.
pub const LEASE_MS: i64 = 5000;
/// Commits further apart than this mean that the store, or this node, was away.
const STEADY_MS: i64 = 2500;

pub struct Run {
    pub boot: String,
    pub ledger: Ledger,
    pub owners: Mutex<HashMap<String, Seat>>,
    pub placement: tokio::sync::Mutex<Placement>,
    /// Cancelled when the boot has been retired. Its owners then stop at once and write nothing more.
    pub fenced: CancellationToken,
    capacity: u32,
    drain_requested: AtomicBool,
    stopping: AtomicBool,
    /// From the first to the last of the latest unbroken series of commits.
    steady: Mutex<Span>,
}

pub struct Seat {
    pub epoch: i64,
    pub mailbox: mpsc::UnboundedSender<Message>,
    /// The capacity that is set aside for the task.
    pub load: u32,
    pub ingest_key: Option<Secret>,
}

impl Run {
    pub async fn begin(config: &Config, store: &Store, clock: &Arc<dyn Clock>) -> Result<Arc<Self>> {
        let (id, now, capacity) = (crate::random::id("boot"), clock.now(), config.capacity());
        let (node, region) = (config.node_id(), config.region.clone());
        let mut db = store.write().await?;
        db.insert_boot(&Boot {
            id: id.clone(),
            node,
            region,
            capacity,
            load: 0,
            draining: false,
            started_at: now,
            heartbeat_at: now,
        })
        .await?;
        db.commit().await?;
        clock.take_gaps();
        Ok(Arc::new(Self {
            ledger: Ledger::new(id.clone(), clock.clone()),
            boot: id,
            owners: Mutex::default(),
            placement: Default::default(),
            fenced: CancellationToken::new(),
            capacity,
            drain_requested: false.into(),
            stopping: false.into(),
            steady: Mutex::new(Span::new(now, now)),
        }))
    }

    pub fn is_draining(&self) -> bool {
        self.drain_requested.load(Ordering::Relaxed) || self.stopping.load(Ordering::Relaxed)
    }

    pub fn load(&self) -> u32 {
        self.owners.lock().values().map(|seat| seat.load).sum()
    }

    pub fn room(&self) -> u32 {
        if self.is_draining() { 0 } else { self.capacity.saturating_sub(self.load()) }
    }

    /// Sets capacity aside for an owned task. One that is on air may keep what it has, even on a draining node.
    pub fn reserve(&self, task: &str, load: u32, on_air: bool) -> bool {
        let mut owners = self.owners.lock();
        let others: u32 = owners.iter().filter(|(id, _)| *id != task).map(|(_, seat)| seat.load).sum();
        let Some(seat) = owners.get_mut(task) else { return false };
        let fits = (on_air && load <= seat.load) || (others + load <= self.capacity && !self.is_draining());
        seat.load = if fits { load } else { 0 };
        fits
    }

    pub fn tell_all(&self, message: impl Fn() -> Message) {
        self.owners.lock().values().for_each(|seat| _ = seat.mailbox.send(message()));
    }

    pub fn tell_of_publishers(&self) {
        let owners = self.owners.lock();
        owners
            .values()
            .filter(|seat| seat.ingest_key.is_some())
            .for_each(|seat| _ = seat.mailbox.send(Message::Publishers));
    }

    pub fn owns_ingest_key(&self, key: &Secret) -> bool {
        self.owners.lock().values().any(|seat| seat.ingest_key.as_ref() == Some(key))
    }
}

/// A SQLite store has one node, so every earlier boot is dead. In a cluster, a namesake is given its lease to show life.
pub async fn retire_earlier_boots(store: &Store, node: &str, clock: &dyn Clock) -> anyhow::Result<()> {
    let boots = store.read().await?.boots().await?;
    for boot in boots.into_iter().filter(|boot| !store.is_shared() || boot.node == node) {
        while store.is_shared() && clock.now() < boot.heartbeat_at + STEADY_MS {
            clock.sleep_until(boot.heartbeat_at + STEADY_MS).await;
        }
        let mut db = store.write().await?;
        db.retire_boot(&boot.id, boot.heartbeat_at, clock.now()).await?;
        ensure!(!db.lock_boot(&boot.id).await?, "another node is running as {node:?}; give each its own --node-id");
        db.commit().await?;
    }
    Ok(())
}

impl Node {
    /// Commits the ledger with a heartbeat.
    pub async fn beat(&self) -> Result<()> {
        self.beat_with(false).await
    }

    /// A heartbeat whose commit goes through but whose answer never comes.
    pub async fn beat_unanswered(&self) {
        let _ = self.beat_with(true).await;
    }

    async fn beat_with(&self, lose_reply: bool) -> Result<()> {
        let run = self.run();
        let committed = run.ledger.flush(&self.store, run.load(), lose_reply).await?;
        if committed.fenced {
            tracing::warn!("the other nodes took this one for dead and have its tasks; joining again");
            run.fenced.cancel();
            let fresh = Run::begin(&self.config, &self.store, &self.clock).await?;
            fresh.stopping.store(run.stopping.load(Ordering::Relaxed), Ordering::Relaxed);
            *self.run.lock() = fresh;
            return Ok(());
        }
        let (now, mut steady) = (self.clock.now(), run.steady.lock());
        *steady = Span::new(if now - steady.end > STEADY_MS { now } else { steady.start }, now);
        run.drain_requested.store(committed.draining, Ordering::Relaxed);
        for (task, epoch) in committed.stale {
            let _ = run
                .owners
                .lock()
                .get(&task)
                .filter(|seat| seat.epoch == epoch)
                .map(|seat| seat.mailbox.send(Message::Evict));
        }
        Ok(())
    }

    /// Retires boots whose lease has run out. After an outage it first gives them a lease period to come back.
    pub async fn reap(&self) -> Result<()> {
        let (run, now) = (self.run(), self.clock.now());
        let steady = *run.steady.lock();
        if steady.length_ms() < LEASE_MS || now - steady.end > STEADY_MS {
            return Ok(());
        }
        let boots = self.store.read().await?.boots().await?;
        for boot in boots.iter().filter(|boot| boot.id != run.boot && boot.heartbeat_at <= now - LEASE_MS) {
            let mut db = self.store.write().await?;
            if db.retire_boot(&boot.id, now - LEASE_MS, now).await? {
                db.commit().await?;
                tracing::warn!(node = boot.node, "the node's lease ran out; its tasks are free to take");
                self.poke();
            }
        }
        Ok(())
    }

    /// Waits until every owner has dealt with what it has been sent and with its due timers.
    pub async fn settle(&self) {
        let mailboxes: Vec<_> = self.run().owners.lock().values().map(|seat| seat.mailbox.clone()).collect();
        for mailbox in mailboxes {
            let (done, settled) = oneshot::channel();
            let _ = mailbox.send(Message::Settle(done));
            let _ = settled.await;
        }
    }

    /// When the ledger last committed.
    pub fn last_beat(&self) -> Timestamp {
        self.run().steady.lock().end
    }

    pub fn is_ready(&self) -> bool {
        self.clock.now() - self.last_beat() < LEASE_MS && !self.run().stopping.load(Ordering::Relaxed)
    }

    pub fn load(&self) -> u32 {
        self.run().load()
    }

    pub fn owned_tasks(&self) -> usize {
        self.run().owners.lock().len()
    }

    /// From now on the node takes no tasks, and each round of placement hands its own over.
    pub async fn begin_stopping(&self) -> Result<()> {
        self.run().stopping.store(true, Ordering::Relaxed);
        self.poke();
        let mut db = self.store.write().await?;
        db.set_draining(&self.config.node_id(), true).await?;
        db.commit().await
    }

    /// Commits what is left and gives the lease up.
    pub async fn retire(&self) -> Result<()> {
        let run = self.run();
        run.tell_all(|| Message::Drain { has_peers: false });
        self.settle().await;
        run.ledger.flush(&self.store, 0, false).await?;
        self.abandon();
        let mut db = self.store.write().await?;
        db.retire_boot(&run.boot, Timestamp::LATEST, self.clock.now()).await?;
        db.commit().await
    }

    /// Stops every owner without another write, as a crash would.
    pub fn abandon(&self) {
        self.run().fenced.cancel();
    }
}
