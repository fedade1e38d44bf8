//! One boot of this node: its ledger, its capacity and the tasks that it owns.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::clock::Clock;
use super::ledger::Ledger;
use super::owner::Message;
use super::placement::PlacementState;
use crate::config::Config;
use crate::error::Result;
use crate::limits::Capacity;
use crate::secret::Secret;
use crate::store::Store;
use crate::store::boots::Boot as BootRow;
use crate::time::Span;

pub struct Boot {
    pub id: String,
    pub ledger: Ledger,
    pub owners: Mutex<HashMap<String, OwnerHandle>>,
    pub(super) placement: tokio::sync::Mutex<PlacementState>,
    /// Cancelled when the boot has been retired. Its owners then stop at once and write nothing more.
    pub fenced: CancellationToken,
    pub capacity: u32,
    /// The ingest tasks of other boots that this one has asked for, each with its epoch and the request's number.
    pub asked_for: Mutex<HashMap<String, (i64, i64)>>,
    pub drain_requested: AtomicBool,
    pub stopping: AtomicBool,
    /// From the first to the last of the latest unbroken series of commits.
    pub unbroken_commits: Mutex<Span>,
}

pub struct OwnerHandle {
    pub epoch: i64,
    pub mailbox: mpsc::UnboundedSender<Message>,
    /// The capacity that is set aside for the task.
    pub load: u32,
    pub ingest_key: Option<Secret>,
}

impl Boot {
    pub async fn begin(config: &Config, store: &Store, clock: &Arc<dyn Clock>) -> Result<Arc<Self>> {
        let (id, now) = (crate::random::id("boot"), clock.now());
        let Capacity { load: capacity, limited_by } = Capacity::of_process(config.capacity());
        let (node, region) = (config.node_id(), config.region.clone());
        let mut db = store.begin().await?;
        db.insert_boot(&BootRow {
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
        tracing::info!(boot = id, capacity, "took a lease; capacity is limited by {limited_by}");
        Ok(Arc::new(Self {
            ledger: Ledger::new(id.clone(), clock.clone()),
            id,
            owners: Mutex::default(),
            placement: Default::default(),
            asked_for: Mutex::default(),
            fenced: CancellationToken::new(),
            capacity,
            drain_requested: false.into(),
            stopping: false.into(),
            unbroken_commits: Mutex::new(Span::new(now, now)),
        }))
    }

    pub fn is_draining(&self) -> bool {
        self.drain_requested.load(Ordering::Relaxed) || self.stopping.load(Ordering::Relaxed)
    }

    pub fn load(&self) -> u32 {
        self.owners.lock().values().map(|owner| owner.load).sum()
    }

    pub fn room(&self) -> u32 {
        if self.is_draining() { 0 } else { self.capacity.saturating_sub(self.load()) }
    }

    /// Sets capacity aside for an owned task. One that is on air may keep what it has, even on a draining node.
    pub fn reserve(&self, task: &str, load: u32, on_air: bool) -> bool {
        let mut owners = self.owners.lock();
        let others: u32 = owners.iter().filter(|(id, _)| *id != task).map(|(_, owner)| owner.load).sum();
        let Some(owner) = owners.get_mut(task) else { return false };
        let fits = (on_air && load <= owner.load) || (others + load <= self.capacity && !self.is_draining());
        owner.load = if fits { load } else { 0 };
        fits
    }

    /// Returns whether the task has an owner here.
    pub fn tell(&self, task: &str, message: Message) -> bool {
        self.owners.lock().get(task).is_some_and(|owner| owner.mailbox.send(message).is_ok())
    }

    pub fn tell_all(&self, message: impl Fn() -> Message) {
        self.owners.lock().values().for_each(|owner| _ = owner.mailbox.send(message()));
    }

    pub fn tell_of_publishers(&self) {
        let owners = self.owners.lock();
        owners
            .values()
            .filter(|owner| owner.ingest_key.is_some())
            .for_each(|owner| _ = owner.mailbox.send(Message::Publishers));
    }

    pub fn owns_ingest_key(&self, key: &Secret) -> bool {
        self.owners.lock().values().any(|owner| owner.ingest_key.as_ref() == Some(key))
    }
}
