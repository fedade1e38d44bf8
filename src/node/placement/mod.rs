//! Which node takes which task, and passing requests on to owners.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::Node;
use super::accounts::access_of;
use super::boot::{Boot, OwnerHandle};
use super::lease::LEASE_MS;
use super::owner::{Assignment, Message, Owner, Relay};
use crate::error::Result;
use crate::media::{Event, Order};
use crate::store::Connection;
use crate::store::boots::Boot as BootRow;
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
pub(super) struct PlacementState {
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

/// Takes tasks for this node and starts their owners, which keep the whole node.
#[derive(Clone, Copy)]
pub struct Placement<'a> {
    node: &'a Arc<Node>,
}

impl Node {
    pub fn placement(self: &Arc<Self>) -> Placement<'_> {
        Placement { node: self }
    }
}

impl Placement<'_> {
    /// One round: takes the tasks that should run here, and delivers waiting requests.
    pub async fn place(&self) -> Result<()> {
        let (boot, now) = (self.node.boot(), self.node.clock.now());
        let mut placement = boot.placement.lock().await;
        placement.warm.lock().retain(|_, warm| now - warm.since < WARM_KEPT_MS);
        // First, since someone is waiting for each.
        self.deliver(&boot, Vec::new(), &placement).await?;
        let mut db = self.node.store.connect().await?;
        let mut peers = if self.node.store.is_shared() || boot.is_draining() { db.boots().await? } else { Vec::new() };
        peers.retain(|peer| peer.id != boot.id && !peer.draining && now - peer.heartbeat_at < LEASE_MS);
        if boot.is_draining() {
            boot.tell_all(|| Message::Drain { has_peers: !peers.is_empty() });
        }
        let mut wanted = db.unattended_tasks(now).await?;
        let mut successions = Vec::new();
        if boot.room() > 0 {
            let due = db.due_tasks(now + LEAD_MS, &self.node.config.region, boot.room()).await?;
            wanted.extend(self.own_share(due, &boot, peers, &mut placement.deferred));
            let published = self.node.ingest.keys().iter().map(|key| self.node.vault.ingest_fingerprint(key)).collect();
            let due = db.due_ingest_tasks(published, now + LEAD_MS).await?;
            wanted.extend(due.into_iter().filter(|task| self.fits(task, boot.room())));
            successions = db.tasks_seeking_successor().await?;
        }
        let mut claimed = Vec::new();
        for id in &placement.uncertain {
            if !boot.owners.lock().contains_key(id) {
                claimed.extend(db.owned_task(id, &boot.id).await?);
            }
        }
        drop(db);

        if !wanted.is_empty() {
            placement.uncertain.extend(wanted.iter().map(|task| task.id.clone()));
            let mut db = self.node.store.begin().await?;
            if db.lock_boot(&boot.id).await? {
                for task in &wanted {
                    claimed.extend(db.claim(&task.id, &boot.id, now).await?);
                }
            }
            db.commit().await?;
        }
        if !claimed.is_empty() {
            self.deliver(&boot, claimed, &placement).await?;
        }
        placement.uncertain.clear();
        self.succeed(&boot, successions, &placement).await
    }

    fn fits(&self, task: &Candidate, room: u32) -> bool {
        task.load <= room && task.region.as_ref().is_none_or(|region| *region == self.node.config.region)
    }

    /// Deals the due tasks out to whichever node has most room, as every node does alike, and keeps this one's.
    fn own_share(
        &self,
        due: Vec<Candidate>,
        boot: &Boot,
        mut peers: Vec<BootRow>,
        deferred: &mut HashMap<String, Timestamp>,
    ) -> Vec<Candidate> {
        let (now, earlier, mut room) = (self.node.clock.now(), std::mem::take(deferred), boot.room());
        let (mut own, own_name) = (Vec::new(), self.node.config.node_id());
        for task in due {
            let peer_room = |peer: &BootRow| peer.capacity.saturating_sub(peer.load);
            let eligible =
                peers.iter_mut().filter(|peer| task.region.as_ref().is_none_or(|region| *region == peer.region));
            let emptier = eligible
                .max_by_key(|peer| peer_room(peer))
                .filter(|peer| (peer_room(peer), &peer.node) > (room, &own_name));
            let is_ours = task.successor.as_ref().map_or(emptier.is_none(), |successor| *successor == boot.id);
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

    async fn deliver(&self, boot: &Arc<Boot>, claimed: Vec<StoredTask>, placement: &PlacementState) -> Result<()> {
        let mut db = self.node.store.connect().await?;
        let mut requests: HashMap<String, Vec<(i64, Request)>> = HashMap::new();
        for (task, number, request) in db.requests(&boot.id).await? {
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
            self.start_owner(boot, task, assignment, waiting, warm.map(|warm| warm.relay));
        }
        for (id, waiting) in requests {
            let Some(task) = db.task(&id).await? else { continue };
            let assignment = self.assignment(&mut db, &task).await?;
            if let Some(owner) = boot.owners.lock().get_mut(&id) {
                owner.ingest_key = assignment.spec.source.ingest_key().cloned();
                let _ = owner.mailbox.send(Message::Requests(assignment, waiting));
            }
        }
        Ok(())
    }

    fn start_owner(
        &self,
        boot: &Arc<Boot>,
        task: StoredTask,
        assignment: Assignment,
        waiting: Vec<(i64, Request)>,
        warm: Option<Relay>,
    ) {
        let (mailbox, inbox) = mpsc::unbounded_channel();
        let (id, epoch, boot) = (task.id.clone(), task.epoch, boot.clone());
        let ingest_key = assignment.spec.source.ingest_key().cloned();
        boot.owners.lock().insert(id.clone(), OwnerHandle { epoch, mailbox, load: 0, ingest_key });
        let owner = Owner::new(self.node.clone(), boot.clone(), task, assignment, warm);
        tokio::spawn(async move {
            // An owner that died would leave its meter running under a live heartbeat, so the whole boot must end.
            if AssertUnwindSafe(owner.work(waiting, inbox)).catch_unwind().await.is_err() {
                std::process::abort();
            }
            let mut owners = boot.owners.lock();
            if owners.get(&id).is_some_and(|owner| owner.epoch == epoch) {
                owners.remove(&id);
            }
        });
    }

    async fn assignment(&self, db: &mut Connection, task: &StoredTask) -> Result<Assignment> {
        let account = db.account(&task.account).await?;
        Ok(Assignment {
            spec: Arc::new(self.node.tasks().spec_of(task)?),
            access: access_of(&self.node.config, &account),
            standing: account.standing.arrears.stage.standing(),
        })
    }

    /// Connects the sources of tasks that a draining node wants to hand over, and asks for each once it has a keyframe.
    async fn succeed(&self, boot: &Boot, offered: Vec<Candidate>, placement: &PlacementState) -> Result<()> {
        let mut room = boot.room();
        for candidate in offered {
            if !self.fits(&candidate, room) {
                continue;
            }
            let mut db = self.node.store.begin().await?;
            let Some(task) = db.become_successor(&candidate.id, &boot.id).await? else { continue };
            let assignment = self.assignment(&mut db, &task).await?;
            db.commit().await?;
            room -= candidate.load;
            let mut relay = Relay::open(self.node, &task.id, &assignment, task.status.clone());
            let _ = relay.orders.send(Order::WarmUp);
            let (node, warm) = (self.node.clone(), placement.warm.clone());
            tokio::spawn(async move {
                let warmed = async {
                    while !matches!(relay.events.recv().await, Some(Event::Warm | Event::Failed { .. }) | None) {}
                };
                let _ = tokio::time::timeout(WARM_UP_DEADLINE, warmed).await;
                warm.lock()
                    .insert(task.id.clone(), Warm { relay, task_version: task.version, since: node.clock.now() });
                // Without the request, the draining node gives the task up after its own deadline.
                let _ = node.tasks().request(&task.id, &Request::HandOver).await;
            });
        }
        Ok(())
    }
}
