//! Which encoders may publish here, and bringing their tasks to this node.

use std::collections::HashMap;
use std::sync::Arc;

use super::Node;
use super::boot::Boot;
use super::tasks::Tasks;
use super::vault::Vault;
use crate::error::Result;
use crate::media::ingest::{KEY_IN_USE, UNKNOWN_KEY};
use crate::media::{Ingest, REPLACEABLE_AFTER};
use crate::secret::Secret;
use crate::store::Store;
use crate::store::placement::IngestTask;
use crate::store::tasks::Request;
use crate::task::lifecycle::State;

pub struct Publishers<'a> {
    store: &'a Store,
    vault: &'a Vault,
    ingest: &'a Ingest,
    tasks: Tasks<'a>,
    boot: Arc<Boot>,
}

impl Node {
    pub fn publishers(&self) -> Publishers<'_> {
        Publishers {
            store: &self.store,
            vault: &self.vault,
            ingest: &self.ingest,
            tasks: self.tasks(),
            boot: self.boot(),
        }
    }
}

impl Publishers<'_> {
    /// Whether an encoder may publish with this key.
    pub async fn admit(&self, key: &Secret) -> Result<bool> {
        Ok(self.refusal(key).await?.is_none())
    }

    /// Why an encoder may not publish with this key. If another node has its task, this waits for that node's answer.
    pub(crate) async fn refusal(&self, key: &Secret) -> Result<Option<&'static str>> {
        // Without the store, so that an encoder can come back during an outage of it.
        if self.boot.owns_ingest_key(key) {
            return Ok(None);
        }
        let fingerprint = [self.vault.ingest_fingerprint(key)];
        let tasks = self.store.connect().await?.ingest_tasks_with(&fingerprint).await?;
        for task in tasks.iter().filter(|task| self.is_elsewhere(task)) {
            if !self.is_kept_when_asked_for(task).await? {
                continue;
            }
            // An encoder that has lost its connection often dials again before the old one counts as silent.
            tokio::time::sleep(REPLACEABLE_AFTER).await;
            if self.is_kept_when_asked_for(task).await? {
                tracing::info!(task = task.id, cause = KEY_IN_USE, "refused an encoder");
                return Ok(Some(KEY_IN_USE));
            }
        }
        Ok(tasks.is_empty().then_some(UNKNOWN_KEY))
    }

    async fn is_kept_when_asked_for(&self, task: &IngestTask) -> Result<bool> {
        let request = self.tasks.request(&task.id, &Request::HandOver).await?;
        self.tasks.after(&task.id, request).await?;
        let answered = self.store.connect().await?.ingest_tasks_with(std::slice::from_ref(&task.fingerprint)).await?;
        Ok(answered.iter().any(|now| now.id == task.id && was_kept(now, (task.epoch, request))))
    }

    /// One round: asks other nodes for the tasks of this node's encoders, and disconnects those that can have none.
    pub async fn follow(&self) -> Result<()> {
        let (keys, sending) =
            (Vec::from_iter(self.ingest.silences().into_iter().map(|(key, _)| key)), self.ingest.keys());
        let asked_for = std::mem::take(&mut *self.boot.asked_for.lock());
        if keys.is_empty() {
            return Ok(());
        }
        let fingerprints: Vec<_> = keys.iter().map(|key| self.vault.ingest_fingerprint(key)).collect();
        let mut by_key: HashMap<String, Vec<IngestTask>> = HashMap::new();
        for task in self.store.connect().await?.ingest_tasks_with(&fingerprints).await? {
            by_key.entry(task.fingerprint.clone()).or_default().push(task);
        }
        for (key, fingerprint) in keys.iter().zip(&fingerprints) {
            let Some(tasks) = by_key.get(fingerprint) else {
                tracing::info!(cause = UNKNOWN_KEY, "disconnected an encoder");
                self.ingest.disconnect(key);
                continue;
            };
            for task in tasks.iter().filter(|task| self.is_elsewhere(task) && sending.contains(key)) {
                let asked = match asked_for.get(&task.id).copied() {
                    Some(asked) if was_kept(task, asked) => {
                        tracing::info!(task = task.id, cause = KEY_IN_USE, "disconnected an encoder");
                        self.ingest.disconnect(key);
                        continue;
                    }
                    Some((epoch, request)) if task.requests_done < request => (epoch, request),
                    _ => (task.epoch, self.tasks.request(&task.id, &Request::HandOver).await?),
                };
                self.boot.asked_for.lock().insert(task.id.clone(), asked);
            }
        }
        Ok(())
    }

    /// For when an encoder has come, gone or ended a silence.
    pub(crate) fn tell_owners(&self) {
        self.boot.tell_of_publishers();
    }

    /// Whether an encoder is sending to this node with this key.
    pub(crate) fn is_connected(&self, key: &Secret) -> bool {
        self.ingest.publishing_since(key, REPLACEABLE_AFTER).is_some()
    }

    fn is_elsewhere(&self, task: &IngestTask) -> bool {
        task.boot.as_ref().is_some_and(|boot| *boot != self.boot.id)
    }
}

/// Whether the owner has answered a request for the task by keeping it, as it does while its own encoder is sending.
fn was_kept(task: &IngestTask, (epoch, request): (i64, i64)) -> bool {
    let is_connected = matches!(task.state, State::Starting | State::Running | State::Retrying);
    task.epoch == epoch && task.requests_done >= request && is_connected
}
