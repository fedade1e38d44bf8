//! Taking tasks over from a draining node, with their sources connected beforehand.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Placement, PlacementState};
use crate::error::Result;
use crate::node::owner::{Assignment, Relay};
use crate::store::Connection;
use crate::store::tasks::{Request, StoredTask};
use crate::time::Timestamp;

const WARM_UP_DEADLINE: Duration = Duration::from_secs(6);
const WARM_KEPT_MS: i64 = 15_000;

/// Sources connected ahead of a handover, by task.
#[derive(Clone, Default)]
pub(super) struct WarmRelays(Arc<Mutex<HashMap<String, Warm>>>);

struct Warm {
    relay: Relay,
    task_version: i64,
    since: Timestamp,
}

impl WarmRelays {
    pub fn expire(&self, now: Timestamp) {
        self.0.lock().retain(|_, warm| now - warm.since < WARM_KEPT_MS);
    }

    /// The task's relay, unless the task has been edited since it was connected.
    pub fn take(&self, task: &StoredTask) -> Option<Relay> {
        self.0.lock().remove(&task.id).filter(|warm| warm.task_version == task.version).map(|warm| warm.relay)
    }
}

impl Placement<'_> {
    /// Connects the sources of tasks that a draining node wants to hand over, and asks for each once it has a keyframe.
    pub(super) async fn succeed_draining_nodes(&self, db: &mut Connection, state: &mut PlacementState) -> Result<()> {
        let mut room = self.boot.room();
        if room == 0 {
            return Ok(());
        }
        let offered = db.tasks_seeking_successor().await?;
        for candidate in offered {
            let Some((row, assignment)) = self.runnable(db, &candidate.id, state).await? else { continue };
            if !self.fits(assignment.spec.load(), assignment.spec.region.as_deref(), room) {
                continue;
            }
            let mut db = self.node.store.begin().await?;
            if db.become_successor(&candidate.id, &self.boot.id).await?.is_some() {
                db.commit().await?;
                room -= assignment.spec.load();
                self.warm_up(row.task, &assignment, state.warm.clone());
            }
        }
        Ok(())
    }

    fn warm_up(&self, task: StoredTask, assignment: &Assignment, warm: WarmRelays) {
        tracing::info!(
            task = task.id,
            account = task.account,
            from = task.node,
            "connecting the source for a handover"
        );
        let (node, mut relay) = (self.node.clone(), Relay::open(self.node, &task.id, assignment, task.status.clone()));
        tokio::spawn(async move {
            let _ = tokio::time::timeout(WARM_UP_DEADLINE, relay.warm_up()).await;
            warm.0.lock().insert(task.id.clone(), Warm { relay, task_version: task.version, since: node.clock.now() });
            if let Err(cause) = node.tasks().request(&task.id, &Request::HandOver).await {
                tracing::warn!(task = task.id, %cause, "cannot ask for the handover; the draining node will give the task up");
            }
        });
    }
}
