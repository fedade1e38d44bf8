//! The hold, which lets a restored copy run beside its original without touching anything that they share.
//!
//! While it lasts no task starts, no webhook is sent, no day is closed or exported, no account is reclaimed, and no
//! file is uploaded or removed. Each of those asks the store, so the hold covers every node and outlasts restarts.

use super::Node;
use super::changes::Changes;
use super::clock::Clock;
use super::lease::LEASE_MS;
use crate::error::{Error, Result};
use crate::store::Store;
use crate::time::{MINUTE_MS, Timestamp};

/// Longer than a node looks ahead for due tasks.
const DUE_SOON_MS: i64 = MINUTE_MS;

#[derive(Clone, Copy)]
pub(crate) struct Hold<'a> {
    store: &'a Store,
    clock: &'a dyn Clock,
    changes: &'a Changes,
}

impl Node {
    /// Holds every task. Call it before any duty runs.
    pub async fn begin_hold(&self) -> Result<()> {
        begin(&self.store, self.clock.now()).await?;
        tracing::warn!("on hold: no task starts and no webhook is sent until `relaymeter hold lift`");
        Ok(())
    }

    pub(crate) fn hold(&self) -> Hold<'_> {
        Hold { store: &self.store, clock: &*self.clock, changes: &self.changes }
    }
}

/// A store that has tasks on air is not a restored copy, and a hold would take them off at their next edit.
pub(crate) async fn begin(store: &Store, now: Timestamp) -> Result<()> {
    let mut db = store.begin().await?;
    db.lock_admission().await?;
    let busy = if store.is_shared() { db.busy_nodes(now - LEASE_MS).await? } else { Vec::new() };
    if busy.is_empty() {
        db.begin_hold(now).await?;
    } else if !db.is_held().await? {
        let nodes = busy.join(", ");
        return Err(Error::Conflict(format!(
            "cannot hold a store that has tasks running on {nodes}; check that database_url names the restored copy"
        )));
    }
    db.commit().await
}

impl Hold<'_> {
    pub async fn since(&self) -> Result<Option<Timestamp>> {
        self.store.connect().await?.held_since().await
    }

    pub async fn lift(&self) -> Result<()> {
        let mut db = self.store.begin().await?;
        // So that no task is created as held after the others have been let go.
        db.lock_admission().await?;
        if db.is_held().await? {
            db.lift_hold(self.clock.now() + DUE_SOON_MS).await?;
            db.commit().await?;
            tracing::info!("the hold is lifted");
            self.changes.notify();
        }
        Ok(())
    }

    /// Returns the number of the request that starts the task, or 0 if it was not held.
    pub async fn lift_for(&self, task: &str) -> Result<i64> {
        let mut db = self.store.begin().await?;
        db.lock_admission().await?;
        if !db.holds_task(task).await? {
            return Ok(0);
        }
        let request = db.lift_hold_for(task).await?;
        db.commit().await?;
        self.changes.notify();
        Ok(request)
    }
}
