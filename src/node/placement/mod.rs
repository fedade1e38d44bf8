//! Which node, and which of its workers, takes which task.

mod handover;
mod obstacles;
mod owners;
mod passed_over;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::Node;
use super::boot::Boot;
use super::lease::LEASE_MS;
use super::owner::Assignment;
use super::owner::machine::starts_on_backup;
use super::pool::WorkerHandle;
use super::worker::messages::Order;
use crate::error::Result;
use crate::media::ingest::PAUSE;
use crate::store::Connection;
use crate::store::boots::Boot as BootRow;
use crate::store::placement::Candidate;
use crate::time::Timestamp;
use passed_over::PassedOver;

/// Tasks are taken this long before they are due, so that they start on time.
const LEAD_MS: i64 = 1500;
/// A task that an emptier node has not taken in this time is taken by any.
const COURTESY_MS: i64 = 900;

#[derive(Default)]
pub(super) struct PlacementState {
    /// Tasks left to another node, and since when.
    deferred: HashMap<String, Timestamp>,
    passed_over: PassedOver,
}

/// The tasks that a round means to give to each worker, and their load.
#[derive(Default)]
struct Plan(Vec<(Arc<WorkerHandle>, Vec<String>, u32)>);

impl Plan {
    fn add(&mut self, worker: Arc<WorkerHandle>, task: String, load: u32) {
        match self.0.iter_mut().find(|(known, ..)| Arc::ptr_eq(known, &worker)) {
            Some((_, tasks, planned)) => {
                tasks.push(task);
                *planned += load;
            }
            None => self.0.push((worker, vec![task], load)),
        }
    }

    fn load_for(&self, worker: &Arc<WorkerHandle>) -> u32 {
        self.0.iter().find(|(known, ..)| Arc::ptr_eq(known, worker)).map_or(0, |(.., load)| *load)
    }
}

/// Takes tasks for this node and starts their owners.
pub struct Placement<'a> {
    node: &'a Node,
    boot: &'a Boot,
}

impl Node {
    pub fn placement(&self) -> Placement<'_> {
        Placement { node: self, boot: &self.boot }
    }
}

impl Placement<'_> {
    /// One round: delivers waiting requests, and takes the tasks that should run here.
    pub async fn place(&self) -> Result<()> {
        let state = &mut *self.boot.placement.lock().await;
        let now = self.node.clock.now();
        state.passed_over.expire(now);
        self.ask_for_warm_tasks().await;
        let db = &mut self.node.store.connect().await?;
        // First, since someone is waiting for each.
        self.deliver_requests(db, state).await?;
        // Before any claim, so that a task that was paused on a full disk does not start again.
        self.node.tasks().store_held_commands().await?;
        let candidates = self.candidates(db, state, now).await?;
        if !self.boot.pool.is_gathering() {
            let plan = self.choose(db, candidates, state, now).await?;
            self.claim(plan, now).await?;
        }
        self.start_owners(db, state).await?;
        self.offer_to_succeed(db, state).await
    }

    /// The dormant tasks that seem to need this node, going by the columns that are copied out of their specs.
    async fn candidates(
        &self,
        db: &mut Connection,
        state: &mut PlacementState,
        now: Timestamp,
    ) -> Result<Vec<Candidate>> {
        let (node, boot) = (self.node, self.boot);
        let mut peers = if node.store.is_shared() || boot.is_draining() { db.boots().await? } else { Vec::new() };
        peers.retain(|peer| peer.id != boot.id && !peer.draining && now - peer.heartbeat_at < LEASE_MS);
        if boot.is_draining() {
            boot.pool.order_all(|| Order::Drain { has_peers: !peers.is_empty() });
        }
        let mut candidates = db.unattended_tasks(now).await?;
        if boot.room() > 0 {
            let passed_over = state.passed_over.ids();
            let due = db.due_tasks_except(now + LEAD_MS, &node.config.region, boot.room(), &passed_over).await?;
            candidates.extend(self.own_share(due, peers, &mut state.deferred));
            let sending = boot.pool.publishers().into_iter().filter(|(_, silence, _)| *silence < PAUSE);
            let published = sending.map(|(key, ..)| node.vault.ingest_fingerprint(&key)).collect();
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
            let is_ours = task
                .successor
                .as_ref()
                .map_or(emptier.is_none(), |successor| self.boot.pool.with_boot(successor).is_some());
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
    ) -> Result<Plan> {
        let (pool, mut plan, mut suspects, mut room) = (&self.boot.pool, Plan::default(), Vec::new(), self.boot.room());
        for Candidate { id, successor, .. } in candidates {
            let Some((row, Assignment { spec, .. })) = self.runnable(db, &id, state).await? else { continue };
            if row.load != spec.load() {
                let mut db = self.node.store.begin().await?;
                db.correct_load(&row.task, spec.load()).await?;
                db.commit().await?;
            }
            let patience = Duration::from_secs(spec.source.timeout_seconds().into());
            let with_encoder =
                spec.awaited_keys().map(|keys| keys.iter().find_map(|key| pool.publishing(key, patience)));
            let lacks_source = matches!(with_encoder, Some(None)) && !starts_on_backup(&spec, &row.task);
            let is_idle = spec.window().end <= now || lacks_source;
            let only_changes_state = is_idle || !row.requests.is_empty();
            if row.boot.is_some() || !(only_changes_state || self.fits(spec.load(), spec.region.as_deref(), room)) {
                continue;
            }
            if !only_changes_state || (!is_idle && row.task.phase.state.is_active()) {
                room = room.saturating_sub(spec.load());
            }
            let bound = with_encoder
                .flatten()
                .or_else(|| spec.joiners_keys().find_map(|key| pool.publishing(key, patience)))
                .or_else(|| pool.with_boot(&successor?).filter(|worker| worker.boot().is_some()));
            if row.is_suspect && !is_idle && bound.is_none() {
                suspects.push((row, spec.load()));
            } else if let Some(worker) = bound.or_else(|| pool.emptiest(|worker| plan.load_for(worker)))
                && state.passed_over.allow_claim(&row, now)
            {
                plan.add(worker, id, spec.load());
            }
        }
        if !suspects.is_empty()
            && let Some(isolated) = pool.isolate(suspects.len())
        {
            let mut in_turn = isolated.into_iter().cycle();
            for (row, load) in suspects {
                if let Some(worker) = in_turn.next().or_else(|| pool.emptiest(|worker| plan.load_for(worker))) {
                    plan.add(worker, row.task.id, load);
                }
            }
        }
        Ok(plan)
    }

    async fn claim(&self, plan: Plan, now: Timestamp) -> Result<()> {
        if plan.0.is_empty() {
            return Ok(());
        }
        let mut db = self.node.store.begin().await?;
        let mut alive = Vec::new();
        if db.lock_boot(&self.boot.id).await? {
            for (worker, tasks, _) in plan.0 {
                if let Some(boot) = worker.boot()
                    && db.lock_boot(&boot).await?
                {
                    alive.push((worker, boot, tasks));
                }
            }
        }
        for (worker, boot, tasks) in alive {
            for id in tasks {
                if db.take_task(&id, &boot, now).await? {
                    worker.state.lock().unstarted.insert(id);
                }
            }
        }
        db.commit().await
    }
}
