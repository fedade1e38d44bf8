//! Which node takes which task, and passing requests on to owners.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::Node;
use super::owner::{Assignment, Message, Owner, Relay};
use super::run::{LEASE_MS, Run, Seat};
use crate::error::Result;
use crate::media::{Event, Order};
use crate::secret::Secret;
use crate::store::Db;
use crate::store::boots::Boot;
use crate::store::placement::Candidate;
use crate::store::tasks::{Request, StoredTask};
use crate::time::Timestamp;

/// Tasks are taken this long before they are due, so that they start on time.
const LEAD_MS: i64 = 1500;
/// A task that an emptier node has not taken in this time is taken by any.
const COURTESY_MS: i64 = 900;
const WARM_UP_DEADLINE: Duration = Duration::from_secs(6);
const WARM_KEPT_MS: i64 = 15_000;

#[derive(Default)]
pub struct Placement {
    /// Tasks left to another node, and since when.
    deferred: HashMap<String, Timestamp>,
    /// Claims whose commit may or may not have gone through.
    uncertain: Vec<String>,
    warm: Arc<Mutex<HashMap<String, Warm>>>,
}

/// A source connected ahead of a handover.
struct Warm {
    relay: Relay,
    task_version: i64,
    since: Timestamp,
}

impl Node {
    /// One round: takes the tasks that should run here, and delivers waiting requests.
    pub async fn place(self: &Arc<Self>) -> Result<()> {
        let (run, now) = (self.run(), self.clock.now());
        let mut placement = run.placement.lock().await;
        placement.warm.lock().retain(|_, warm| now - warm.since < WARM_KEPT_MS);
        // First, since someone is waiting for each.
        self.deliver(&run, Vec::new(), &placement).await?;
        let mut db = self.store.read().await?;
        let mut peers = if self.store.is_shared() || run.is_draining() { db.boots().await? } else { Vec::new() };
        peers.retain(|peer| peer.id != run.boot && !peer.draining && now - peer.heartbeat_at < LEASE_MS);
        if run.is_draining() {
            run.tell_all(|| Message::Drain { has_peers: !peers.is_empty() });
        }
        let mut wanted = db.unattended_tasks(now).await?;
        let mut successions = Vec::new();
        if run.room() > 0 {
            let due = db.due_tasks(now + LEAD_MS, &self.config.region, run.room()).await?;
            wanted.extend(self.own_share(due, &run, peers, &mut placement.deferred));
            let published = self.ingest.keys().iter().map(|key| self.ingest_fingerprint(key)).collect();
            let due = db.due_ingest_tasks(published, now + LEAD_MS).await?;
            wanted.extend(due.into_iter().filter(|task| self.fits(task, run.room())));
            successions = db.tasks_seeking_successor().await?;
        }
        let mut claimed = Vec::new();
        for id in &placement.uncertain {
            claimed.extend(db.owned_task(id, &run.boot).await?.filter(|_| !run.owners.lock().contains_key(id)));
        }
        drop(db);

        if !wanted.is_empty() {
            placement.uncertain.extend(wanted.iter().map(|task| task.id.clone()));
            let mut db = self.store.write().await?;
            let is_alive = db.lock_boot(&run.boot).await?;
            for task in wanted.iter().filter(|_| is_alive) {
                claimed.extend(db.claim(&task.id, &run.boot, now).await?);
            }
            db.commit().await?;
        }
        if !claimed.is_empty() {
            self.deliver(&run, claimed, &placement).await?;
        }
        placement.uncertain.clear();
        self.succeed(&run, successions, &placement).await
    }

    fn fits(&self, task: &Candidate, room: u32) -> bool {
        task.load <= room && task.region.as_ref().is_none_or(|region| *region == self.config.region)
    }

    /// Deals the due tasks out to whichever node has most room, as every node does alike, and keeps this one's.
    fn own_share(
        &self,
        due: Vec<Candidate>,
        run: &Run,
        mut peers: Vec<Boot>,
        deferred: &mut HashMap<String, Timestamp>,
    ) -> Vec<Candidate> {
        let (now, earlier, mut room) = (self.clock.now(), std::mem::take(deferred), run.room());
        let (mut own, own_name) = (Vec::new(), self.config.node_id());
        for task in due {
            let peer_room = |peer: &Boot| peer.capacity.saturating_sub(peer.load);
            let eligible =
                peers.iter_mut().filter(|peer| task.region.as_ref().is_none_or(|region| *region == peer.region));
            let emptier = eligible
                .max_by_key(|peer| peer_room(peer))
                .filter(|peer| (peer_room(peer), &peer.node) > (room, &own_name));
            let is_ours = task.successor.as_ref().map_or(emptier.is_none(), |successor| *successor == run.boot);
            let since = earlier.get(&task.id).copied().unwrap_or(now);
            if self.fits(&task, room) && (is_ours || now - since >= COURTESY_MS) {
                room -= task.load;
                own.push(task);
            } else {
                emptier.into_iter().for_each(|peer| peer.load += task.load);
                deferred.insert(task.id, since);
            }
        }
        own
    }

    async fn deliver(self: &Arc<Self>, run: &Arc<Run>, claimed: Vec<StoredTask>, placement: &Placement) -> Result<()> {
        let mut db = self.store.read().await?;
        let mut requests: HashMap<String, Vec<(i64, Request)>> = HashMap::new();
        for (task, number, request) in db.requests(&run.boot).await? {
            requests.entry(task).or_default().push((number, request));
        }
        for mut task in claimed {
            let waiting = requests.remove(&task.id).unwrap_or_default();
            // An edit may have come between the claim and the reading of its request.
            if !waiting.is_empty() {
                task = db.task(&task.id).await?.unwrap_or(task);
            }
            let assignment = self.assignment(&mut db, &task).await?;
            let warm = placement.warm.lock().remove(&task.id).filter(|warm| warm.task_version == task.version);
            self.seat(run, task, assignment, waiting, warm.map(|warm| warm.relay));
        }
        for (id, waiting) in requests {
            let Some(task) = db.task(&id).await? else { continue };
            let assignment = self.assignment(&mut db, &task).await?;
            if let Some(seat) = run.owners.lock().get_mut(&id) {
                seat.ingest_key = assignment.spec.source.ingest_key().cloned();
                let _ = seat.mailbox.send(Message::Requests(assignment, waiting));
            }
        }
        Ok(())
    }

    fn seat(
        self: &Arc<Self>,
        run: &Arc<Run>,
        task: StoredTask,
        assignment: Assignment,
        waiting: Vec<(i64, Request)>,
        warm: Option<Relay>,
    ) {
        let (mailbox, inbox) = mpsc::unbounded_channel();
        let (id, epoch, run) = (task.id.clone(), task.epoch, run.clone());
        let ingest_key = assignment.spec.source.ingest_key().cloned();
        run.owners.lock().insert(id.clone(), Seat { epoch, mailbox, load: 0, ingest_key });
        let owner = Owner::new(self.clone(), run.clone(), task, assignment, warm);
        tokio::spawn(async move {
            // An owner that died would leave its meter running under a live heartbeat, so the whole boot must end.
            if AssertUnwindSafe(owner.work(waiting, inbox)).catch_unwind().await.is_err() {
                std::process::abort();
            }
            let mut owners = run.owners.lock();
            if owners.get(&id).is_some_and(|seat| seat.epoch == epoch) {
                owners.remove(&id);
            }
        });
    }

    async fn assignment(&self, db: &mut Db, task: &StoredTask) -> Result<Assignment> {
        let account = db.account(&task.account).await?;
        Ok(Assignment {
            spec: Arc::new(self.spec_of(task)?),
            access: self.access(&account),
            standing: account.standing.arrears.stage.standing(),
        })
    }

    /// Connects the sources of tasks that a draining node wants to hand over, and asks for each once it has a keyframe.
    async fn succeed(self: &Arc<Self>, run: &Run, offered: Vec<Candidate>, placement: &Placement) -> Result<()> {
        let mut room = run.room();
        for candidate in offered {
            if !self.fits(&candidate, room) {
                continue;
            }
            let mut db = self.store.write().await?;
            let Some(task) = db.become_successor(&candidate.id, &run.boot).await? else { continue };
            let assignment = self.assignment(&mut db, &task).await?;
            db.commit().await?;
            room -= candidate.load;
            let mut relay = Relay::open(self, &task.id, &assignment, task.status.clone());
            let _ = relay.orders.send(Order::WarmUp);
            let (node, warm) = (self.clone(), placement.warm.clone());
            tokio::spawn(async move {
                let warmed = async {
                    while !matches!(relay.events.recv().await, Some(Event::Warm | Event::Failed { .. }) | None) {}
                };
                let _ = tokio::time::timeout(WARM_UP_DEADLINE, warmed).await;
                warm.lock()
                    .insert(task.id.clone(), Warm { relay, task_version: task.version, since: node.clock.now() });
                // Without the request, the draining node gives the task up after its own deadline.
                let _ = node.send_request(&task.id, &Request::HandOver).await;
            });
        }
        Ok(())
    }

    pub(super) fn ingest_fingerprint(&self, key: &Secret) -> String {
        self.vault.fingerprint("ingest", key)
    }

    /// Whether some task has this key.
    pub async fn admit_publisher(&self, key: &Secret) -> Result<bool> {
        // Without the store, so that an encoder can come back during an outage of it.
        Ok(self.run().owns_ingest_key(key) || self.call_tasks_with(key).await?)
    }

    /// One round: asks again for the tasks of this node's publishers. An owner agrees only once its own has gone quiet.
    pub(super) async fn call_ingest_tasks(&self) -> Result<()> {
        for key in self.ingest.keys().iter().filter(|key| !self.run().owns_ingest_key(key)) {
            self.call_tasks_with(key).await?;
        }
        Ok(())
    }

    /// Asks other nodes to give up the tasks with this ingest key. Returns whether any task has it.
    async fn call_tasks_with(&self, key: &Secret) -> Result<bool> {
        let tasks = self.store.read().await?.ingest_tasks(&self.ingest_fingerprint(key)).await?;
        for (id, _) in tasks.iter().filter(|(_, boot)| boot.as_ref().is_some_and(|boot| *boot != self.run().boot)) {
            self.send_request(id, &Request::HandOver).await?;
        }
        Ok(!tasks.is_empty())
    }
}
