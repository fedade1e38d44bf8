//! Sources that are connected ahead of a handover.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{News, Worker};
use crate::node::owner::{Assignment, Relay};
use crate::store::tasks::StoredTask;
use crate::time::Timestamp;

const WARM_UP_DEADLINE: Duration = Duration::from_secs(6);
const WARM_KEPT_MS: i64 = 15_000;

/// By task.
#[derive(Default)]
pub(super) struct WarmRelays(Mutex<HashMap<String, Warm>>);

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

impl Worker {
    pub(super) fn warm_up(self: &Arc<Self>, task: StoredTask, assignment: &Assignment) {
        let (worker, mut relay) = (self.clone(), Relay::open(&*self.media, &task.id, assignment, task.status.clone()));
        tokio::spawn(async move {
            let _ = tokio::time::timeout(WARM_UP_DEADLINE, relay.warm_up()).await;
            let warm = Warm { relay, task_version: task.version, since: worker.clock.now() };
            worker.warm.0.lock().insert(task.id.clone(), warm);
            worker.tell(News::Warm { task: task.id });
        });
    }
}
