//! Which encoders may publish here, which worker gets each, and bringing their tasks there.

use std::collections::HashMap;
use std::sync::Arc;

use super::Node;
use super::boot::Boot;
use super::pool::{Outgoing, WorkerHandle};
use super::tasks::Tasks;
use super::vault::Vault;
use super::worker::messages::Order;
use crate::error::{Error, Result};
use crate::media::REPLACEABLE_AFTER;
use crate::media::ingest::{Destination, KEY_IN_USE, PAUSE, Proof, UNKNOWN_KEY};
use crate::secret::Secret;
use crate::store::Store;
use crate::store::placement::IngestTask;
use crate::store::tasks::{Request, StoredTask};
use crate::task::TaskSpec;
use crate::task::lifecycle::State;
use crate::time::Timestamp;

pub(crate) const NO_WORKER: &str = "the service has no worker for the stream now; try again shortly";
pub(crate) const CANNOT_CHECK: &str = "the service cannot check stream keys now; try again shortly";
const CUE_ELSEWHERE: &str = "the task of this stream key runs on another node; publish to that one";

pub struct Publishers<'a> {
    store: &'a Store,
    vault: &'a Vault,
    tasks: Tasks<'a>,
    boot: &'a Boot,
}

impl Node {
    pub fn publishers(&self) -> Publishers<'_> {
        Publishers { store: &self.store, vault: &self.vault, tasks: self.tasks(), boot: &self.boot }
    }
}

impl Publishers<'_> {
    /// Whether an encoder may publish with this key.
    pub async fn admit(&self, key: &Secret) -> Result<bool> {
        Ok(self.worker_for(key).await?.is_ok())
    }

    /// As [`Publishers::destination`]. No task is asked for before the encoder has shown its passphrase.
    pub(crate) async fn let_in(
        &self,
        key: &Secret,
        proof: Proof,
    ) -> Result<(Destination, Option<Secret>), &'static str> {
        let passphrase = self.check_passphrase(key, proof).await?;
        Ok((self.destination(key).await?, passphrase))
    }

    pub(crate) async fn check_passphrase(&self, key: &Secret, proof: Proof) -> Result<Option<Secret>, &'static str> {
        let passphrase = self.passphrase_of(key).await.map_err(cannot_check)?.ok_or(UNKNOWN_KEY)?;
        proof(passphrase.as_ref()).map(|()| passphrase)
    }

    /// Where an encoder with this key goes, or what it is told instead.
    pub(crate) async fn destination(&self, key: &Secret) -> Result<Destination, &'static str> {
        let worker = self.expect(key).await?;
        Ok(Box::new(move |arrival| worker.send(Outgoing::Encoder(arrival))))
    }

    /// The worker for an encoder that is on its way.
    pub(crate) async fn expect(&self, key: &Secret) -> Result<Arc<WorkerHandle>, &'static str> {
        let worker = self.worker_for(key).await.map_err(cannot_check)??;
        worker.expect_publisher(key);
        Ok(worker)
    }

    /// That of the next task with this key. `None` if there is no such task.
    async fn passphrase_of(&self, key: &Secret) -> Result<Option<Option<Secret>>> {
        if let known @ Some(_) = self.boot.pool.passphrase_of(key) {
            return Ok(known);
        }
        let (mut db, mut found) = (self.store.connect().await?, Vec::new());
        for task in db.ingest_tasks_with(&[self.vault.ingest_fingerprint(key)]).await? {
            let Some(task) = db.task(&task.id).await? else { continue };
            let Ok(spec) = self.tasks.known_spec(&task) else { continue };
            let passphrase = spec.ingests().find(|ingest| ingest.key == *key).and_then(|own| own.passphrase.clone());
            found.push((place_in_line(&task, &spec), passphrase));
        }
        Ok(found.into_iter().min_by_key(|(place, _)| *place).map(|(_, passphrase)| passphrase))
    }

    /// If another node has the key's task, this waits for that node's answer.
    async fn worker_for(&self, key: &Secret) -> Result<Result<Arc<WorkerHandle>, &'static str>> {
        let pool = &self.boot.pool;
        // Without the store, so that an encoder can come back during an outage of it.
        if let Some(worker) = pool.owner_of_key(key) {
            return Ok(Ok(worker));
        }
        let fingerprint = [self.vault.ingest_fingerprint(key)];
        let tasks = self.store.connect().await?.ingest_tasks_with(&fingerprint).await?;
        if tasks.is_empty() {
            return Ok(Err(UNKNOWN_KEY));
        }
        for task in tasks.iter().filter(|task| task.boot.as_ref().is_some_and(|boot| pool.with_boot(boot).is_none())) {
            // Moving the task would reconnect its targets, which a cue never does.
            if task.is_for_cue {
                return Ok(Err(CUE_ELSEWHERE));
            }
            if !self.is_kept_when_asked_for(task).await? {
                continue;
            }
            // An encoder that has lost its connection often dials again before the old one counts as silent.
            tokio::time::sleep(REPLACEABLE_AFTER).await;
            if self.is_kept_when_asked_for(task).await? {
                tracing::info!(task = task.id, cause = KEY_IN_USE, "refused an encoder");
                return Ok(Err(KEY_IN_USE));
            }
        }
        if let Some(worker) =
            tasks.iter().filter(|task| task.is_for_cue).find_map(|task| pool.with_boot(task.boot.as_ref()?))
        {
            return Ok(Ok(worker));
        }
        let fresh = pool.worker_for_encoder(tasks.iter().any(|task| task.is_suspect)).await;
        let fellows = self.keys_of_joined(&tasks).await?;
        let with = |keys: &[Secret]| pool.publishers().into_iter().find(|(known, ..)| keys.contains(known));
        // Only the worker that has an encoder with this key can tell whether that one must give way. And the encoders
        // of one task must meet in one worker.
        let bound = with(std::slice::from_ref(key)).or_else(|| with(&fellows)).map(|(.., worker)| worker);
        Ok(bound.or(fresh).ok_or(NO_WORKER))
    }

    /// All the keys of those tasks that a key joins as a cue or an input.
    async fn keys_of_joined(&self, tasks: &[IngestTask]) -> Result<Vec<Secret>> {
        let mut keys = Vec::new();
        for IngestTask { id, .. } in tasks.iter().filter(|task| task.is_for_cue) {
            let spec = self.tasks.find(id).await?.and_then(|task| self.tasks.known_spec(&task).ok());
            keys.extend(spec.iter().flat_map(TaskSpec::ingests).map(|ingest| ingest.key.clone()));
        }
        Ok(keys)
    }

    async fn is_kept_when_asked_for(&self, task: &IngestTask) -> Result<bool> {
        let request = self.tasks.request(&task.id, &Request::HandOver).await?;
        self.tasks.after(&task.id, request).await?;
        let answered = self.store.connect().await?.ingest_tasks_with(std::slice::from_ref(&task.fingerprint)).await?;
        Ok(answered.iter().any(|now| now.id == task.id && was_kept(now, (task.epoch, request))))
    }

    /// One round: asks other workers and nodes for the tasks of this node's encoders, and disconnects those that can have none.
    pub async fn follow(&self) -> Result<()> {
        let publishers = self.boot.pool.publishers();
        let asked_for = std::mem::take(&mut *self.boot.asked_for.lock());
        if publishers.is_empty() {
            return Ok(());
        }
        let fingerprints: Vec<_> = publishers.iter().map(|(key, ..)| self.vault.ingest_fingerprint(key)).collect();
        let mut by_key: HashMap<String, Vec<IngestTask>> = HashMap::new();
        for task in self.store.connect().await?.ingest_tasks_with(&fingerprints).await? {
            by_key.entry(task.fingerprint.clone()).or_default().push(task);
        }
        for ((key, silence, worker), fingerprint) in publishers.iter().zip(&fingerprints) {
            let (hang_up, here) = (|| worker.order(Order::HangUp { key: key.clone() }), worker.boot());
            let Some(tasks) = by_key.get(fingerprint) else {
                tracing::info!(cause = UNKNOWN_KEY, "disconnected an encoder");
                hang_up();
                continue;
            };
            for task in tasks.iter().filter(|task| task.boot.is_some() && task.boot != here && *silence < PAUSE) {
                if task.is_for_cue {
                    tracing::info!(
                        task = task.id,
                        "disconnected a cue's encoder, so that it comes to its task's worker"
                    );
                    hang_up();
                    continue;
                }
                let asked = match asked_for.get(&task.id).copied() {
                    Some(asked) if was_kept(task, asked) => {
                        tracing::info!(task = task.id, cause = KEY_IN_USE, "disconnected an encoder");
                        hang_up();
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

    /// For when an encoder has come, gone or ended a silence. A worker with a process of its own sees that for itself.
    pub(crate) fn tell_owners(&self) {
        self.boot.pool.all().iter().filter_map(|worker| worker.local()).for_each(|worker| worker.follow_publishers());
    }

    /// Whether an encoder is sending to this node with this key.
    pub(crate) fn is_connected(&self, key: &Secret) -> bool {
        self.boot.pool.publishing(key, REPLACEABLE_AFTER).is_some()
    }
}

/// Of tasks that share a key or a port, the least is the one that an encoder is for.
pub(super) fn place_in_line(task: &StoredTask, spec: &TaskSpec) -> (bool, Timestamp) {
    (matches!(task.phase.state, State::Paused | State::Failed), spec.window().start)
}

fn cannot_check(cause: Error) -> &'static str {
    tracing::error!(%cause, "cannot check an encoder's key");
    CANNOT_CHECK
}

/// Whether the owner has answered a request for the task by keeping it, as it does while its own encoder is sending.
fn was_kept(task: &IngestTask, (epoch, request): (i64, i64)) -> bool {
    let is_connected = matches!(task.state, State::Starting | State::Running | State::Retrying);
    task.epoch == epoch && task.requests_done >= request && is_connected
}
