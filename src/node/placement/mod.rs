//! Which node takes which task, and passing requests on to owners.

mod handover;
mod obstacles;
mod passed_over;

use std::collections::{HashMap, HashSet};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::mpsc;

use super::Node;
use super::boot::{Boot, OwnerHandle};
use super::lease::LEASE_MS;
use super::owner::{Assignment, Message, Owner, Relay};
use crate::error::Result;
use crate::store::Connection;
use crate::store::boots::Boot as BootRow;
use crate::store::placement::{Candidate, TaskRow};
use crate::task::TaskSpec;
use crate::time::Timestamp;
use handover::WarmRelays;
use passed_over::PassedOver;

/// Tasks are taken this long before they are due, so that they start on time.
const LEAD_MS: i64 = 1500;
/// A task that an emptier node has not taken in this time is taken by any.
const COURTESY_MS: i64 = 900;

#[derive(Default)]
pub(super) struct PlacementState {
    /// Tasks left to another node, and since when.
    deferred: HashMap<String, Timestamp>,
    /// Tasks that may have been claimed and have no owner yet. A claim's commit can go through unanswered.
    unstarted: Vec<String>,
    passed_over: PassedOver,
    warm: WarmRelays,
}

/// Takes tasks for this node and starts their owners, which keep the whole node.
pub struct Placement<'a> {
    node: &'a Arc<Node>,
    boot: Arc<Boot>,
}

impl Node {
    pub fn placement(self: &Arc<Self>) -> Placement<'_> {
        Placement { node: self, boot: self.boot() }
    }
}

impl Placement<'_> {
    /// One round: delivers waiting requests, and takes the tasks that should run here.
    pub async fn place(&self) -> Result<()> {
        let state = &mut *self.boot.placement.lock().await;
        let now = self.node.clock.now();
        state.warm.expire(now);
        state.passed_over.expire(now);
        let db = &mut self.node.store.connect().await?;
        // First, since someone is waiting for each.
        self.deliver_requests(db, state).await?;
        // Before any claim, so that a task that was paused on a full disk does not start again.
        self.node.tasks().store_held_commands().await?;
        let candidates = self.candidates(db, state, now).await?;
        let chosen = self.choose(db, candidates, state, now).await?;
        self.claim(chosen, state, now).await?;
        self.start_owners(db, state).await?;
        self.succeed_draining_nodes(db, state).await
    }

    async fn deliver_requests(&self, db: &mut Connection, state: &mut PlacementState) -> Result<()> {
        let asked = db.tasks_with_requests(&self.boot.id).await?;
        for id in asked {
            if self.boot.owners.lock().contains_key(&id)
                && let Some((row, assignment)) = self.runnable(db, &id, state).await?
                && let Some(owner) = self.boot.owners.lock().get_mut(&id)
            {
                owner.ingest_key = assignment.spec.source.ingest_key().cloned();
                let _ = owner.mailbox.send(Message::Requests(assignment, row.requests));
            }
        }
        Ok(())
    }

    /// The dormant tasks that seem to need this node, going by the columns that are copied out of their specs.
    async fn candidates(
        &self,
        db: &mut Connection,
        state: &mut PlacementState,
        now: Timestamp,
    ) -> Result<Vec<Candidate>> {
        let (node, boot) = (self.node, &self.boot);
        let mut peers = if node.store.is_shared() || boot.is_draining() { db.boots().await? } else { Vec::new() };
        peers.retain(|peer| peer.id != boot.id && !peer.draining && now - peer.heartbeat_at < LEASE_MS);
        if boot.is_draining() {
            boot.tell_all(|| Message::Drain { has_peers: !peers.is_empty() });
        }
        let mut candidates = db.unattended_tasks(now).await?;
        if boot.room() > 0 {
            let passed_over = state.passed_over.ids();
            let due = db.due_tasks_except(now + LEAD_MS, &node.config.region, boot.room(), &passed_over).await?;
            candidates.extend(self.own_share(due, peers, &mut state.deferred));
            let published = node.ingest.keys().iter().map(|key| node.vault.ingest_fingerprint(key)).collect();
            candidates.extend(db.due_ingest_tasks(published, now + LEAD_MS).await?);
        }
        let mut seen = HashSet::new();
        candidates.retain(|task| seen.insert(task.id.clone()));
        Ok(candidates)
    }

    fn fits(&self, load: u32, region: Option<&str>, room: u32) -> bool {
        load <= room && region.is_none_or(|region| region == self.node.config.region)
    }

    /// Deals the due tasks out to whichever node has most room, as every node does alike, and keeps this one's.
    fn own_share(
        &self,
        due: Vec<Candidate>,
        mut peers: Vec<BootRow>,
        deferred: &mut HashMap<String, Timestamp>,
    ) -> Vec<Candidate> {
        let (now, earlier, mut room) = (self.node.clock.now(), std::mem::take(deferred), self.boot.room());
        let (mut own, own_name) = (Vec::new(), self.node.config.node_id());
        for task in due {
            let peer_room = |peer: &BootRow| peer.capacity.saturating_sub(peer.load);
            let eligible =
                peers.iter_mut().filter(|peer| task.region.as_ref().is_none_or(|region| *region == peer.region));
            let emptier = eligible
                .max_by_key(|peer| peer_room(peer))
                .filter(|peer| (peer_room(peer), &peer.node) > (room, &own_name));
            let is_ours = task.successor.as_ref().map_or(emptier.is_none(), |successor| *successor == self.boot.id);
            let since = earlier.get(&task.id).copied().unwrap_or(now);
            if self.fits(task.load, task.region.as_deref(), room) && (is_ours || now - since >= COURTESY_MS) {
                room -= task.load;
                own.push(task);
            } else {
                emptier.into_iter().for_each(|peer| peer.load += task.load);
                deferred.insert(task.id, since);
            }
        }
        own
    }

    /// Keeps the candidates for which an owner here would have something to do. Any other would be given back at once,
    /// and be a candidate again.
    async fn choose(
        &self,
        db: &mut Connection,
        candidates: Vec<Candidate>,
        state: &mut PlacementState,
        now: Timestamp,
    ) -> Result<Vec<String>> {
        let (mut chosen, mut room) = (Vec::new(), self.boot.room());
        for Candidate { id, .. } in candidates {
            let Some((row, Assignment { spec, .. })) = self.runnable(db, &id, state).await? else { continue };
            if row.load != spec.load() {
                let mut db = self.node.store.begin().await?;
                db.correct_load(&row.task, spec.load()).await?;
                db.commit().await?;
            }
            let only_changes_state =
                !row.requests.is_empty() || spec.window().end <= now || self.lacks_publisher(&spec);
            let has_work = only_changes_state || self.fits(spec.load(), spec.region.as_deref(), room);
            if has_work && row.boot.is_none() && state.passed_over.allow_claim(&row, now) {
                room -= if only_changes_state { 0 } else { spec.load() };
                chosen.push(id);
            }
        }
        Ok(chosen)
    }

    fn lacks_publisher(&self, spec: &TaskSpec) -> bool {
        let patience = Duration::from_secs(spec.source.timeout_seconds().into());
        spec.source.ingest_key().is_some_and(|key| self.node.ingest.publishing_since(key, patience).is_none())
    }

    async fn claim(&self, ids: Vec<String>, state: &mut PlacementState, now: Timestamp) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let (mut db, mut taken) = (self.node.store.begin().await?, Vec::new());
        if db.lock_boot(&self.boot.id).await? {
            for id in ids {
                if db.take_task(&id, &self.boot.id, now).await? {
                    taken.push(id);
                }
            }
        }
        taken.retain(|id| !state.unstarted.contains(id));
        state.unstarted.extend(taken);
        db.commit().await
    }

    async fn start_owners(&self, db: &mut Connection, state: &mut PlacementState) -> Result<()> {
        for id in state.unstarted.clone() {
            // Read again, since an edit may have come between the choice and the claim.
            let is_settled = match self.runnable(db, &id, state).await? {
                Some((row, assignment)) => {
                    let has_owner = self.boot.owners.lock().get(&id).is_some_and(|owner| owner.epoch == row.task.epoch);
                    if row.boot.as_ref() == Some(&self.boot.id) && !has_owner {
                        let warm = state.warm.take(&row.task);
                        self.start_owner(row, assignment, warm);
                    }
                    true
                }
                None => db.owned_task(&id, &self.boot.id).await?.is_none(),
            };
            if is_settled {
                state.unstarted.retain(|other| *other != id);
            }
        }
        Ok(())
    }

    fn start_owner(&self, row: TaskRow, assignment: Assignment, warm: Option<Relay>) {
        let TaskRow { task, requests, .. } = row;
        let (mailbox, inbox) = mpsc::unbounded_channel();
        let (id, epoch, boot) = (task.id.clone(), task.epoch, self.boot.clone());
        let (state, load) = (task.phase.state, assignment.spec.load());
        tracing::info!(task = id, account = task.account, epoch, %state, load, warm = warm.is_some(), "claimed");
        let ingest_key = assignment.spec.source.ingest_key().cloned();
        boot.owners.lock().insert(id.clone(), OwnerHandle { epoch, mailbox, load: 0, ingest_key });
        let owner = Owner::new(self.node.clone(), boot.clone(), task, assignment, warm);
        tokio::spawn(async move {
            // An owner that died would leave its meter running under a live heartbeat, so the whole boot must end.
            if AssertUnwindSafe(owner.work(requests, inbox)).catch_unwind().await.is_err() {
                tracing::error!(task = id, "the task's owner panicked, so the process ends");
                std::process::abort();
            }
            tracing::info!(task = id, epoch, "released");
            let mut owners = boot.owners.lock();
            if owners.get(&id).is_some_and(|owner| owner.epoch == epoch) {
                owners.remove(&id);
            }
        });
    }
}
