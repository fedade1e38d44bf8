//! Where a task's viewers are served, and the key of its tokens.

use std::sync::Arc;

use super::Node;
use super::pool::WorkerHandle;
use crate::error::{Error, Result};
use crate::secret::Secret;
use crate::store::tasks::StoredTask;
use crate::stream::Playback;
use crate::task::lifecycle::State;

#[derive(Clone, Copy)]
pub(crate) struct Viewers<'a> {
    node: &'a Node,
}

pub(crate) enum Venue {
    Here {
        worker: Arc<WorkerHandle>,
        is_over: bool,
    },
    /// The URL of the node that has it.
    Elsewhere(String),
    OffAir {
        playback: Playback,
        is_over: bool,
    },
}

impl Node {
    pub(crate) fn viewers(&self) -> Viewers<'_> {
        Viewers { node: self }
    }
}

impl Viewers<'_> {
    pub fn token_key(&self, task: &str) -> Secret {
        Secret::new(self.node.vault.fingerprint("playback", &Secret::new(task)))
    }

    /// Anyone may ask, so a task without playback looks like none at all.
    pub async fn playback_of(&self, id: &str) -> Result<(StoredTask, Playback)> {
        let tasks = self.node.tasks();
        let task = tasks.find(id).await?.filter(|task| !task.deleted);
        let found = task.and_then(|task| tasks.known_spec(&task).ok()?.playback.map(|playback| (task, playback)));
        found.ok_or_else(|| Error::NotFound(format!("task {id:?} with playback")))
    }

    pub async fn venue(&self, id: &str) -> Result<Venue> {
        let pool = &self.node.boot.pool;
        // Without the store, so that viewers can come during an outage of it.
        if let Some(worker) = pool.showing(id) {
            return Ok(Venue::Here { worker, is_over: false });
        }
        let (task, playback) = self.playback_of(id).await?;
        if let Some(url) = self.other_node_of(&task).await? {
            return Ok(Venue::Elsewhere(url));
        }
        let is_over = task.phase.state == State::Ended;
        Ok(match pool.showing(id).or_else(|| pool.lately_showing(id)) {
            Some(worker) => Venue::Here { worker, is_over },
            None => Venue::OffAir { playback, is_over },
        })
    }

    /// The URL of the node that has the task, unless that is this one or none.
    pub async fn other_node_of(&self, task: &StoredTask) -> Result<Option<String>> {
        match task.node.as_ref().filter(|name| **name != self.node.config.node_id()) {
            Some(other) => self.node.store.connect().await?.node_url(other).await,
            None => Ok(None),
        }
    }

    /// For asking other nodes, which are the operator's own.
    pub fn network(&self) -> crate::net::Network {
        self.node.networks.within(crate::net::Reach::Anywhere)
    }
}
