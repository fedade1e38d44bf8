//! One real node and its workers, with simulated relays and encoders.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::workers::SimulatedWorker;
use crate::config::Config;
use crate::media::ingest::{Presence, Registration};
use crate::media::relay::{Command, Event, Relays, Setup};
use crate::media::{self, Ingest, Media};
use crate::net::Networks;
use crate::node::clock::{Clock, ManualClock};
use crate::node::plans::Plans;
use crate::node::pool::{Kind, Pool};
use crate::node::{Node, Parts};
use crate::released::media::OwnRelays;
use crate::secret::Secret;
use crate::simulation::relay::SimulatedRelay;
use crate::simulation::world::World;
use crate::store::Store;
use crate::time::Timestamp;

/// What all nodes' relays share.
#[derive(Default)]
pub struct Outside {
    pub now_ms: i64,
    /// By task. The runs of a schedule share its world.
    pub worlds: BTreeMap<String, World>,
    pub relays: BTreeMap<u64, OpenRelay>,
    relays_started: u64,
}

pub struct OpenRelay {
    pub world: String,
    pub node: usize,
    pub relay: SimulatedRelay,
    events: mpsc::UnboundedSender<Event>,
}

impl OpenRelay {
    pub fn send_events(&mut self) {
        self.relay.events.drain(..).for_each(|event| _ = self.events.send(event));
    }
}

pub fn world_of(task: &str) -> &str {
    task.split('-').next().unwrap()
}

struct SimulatedMedia {
    node: usize,
    outside: Arc<Mutex<Outside>>,
}

impl Media for SimulatedMedia {
    fn open(&self, _: media::Setup, _: mpsc::UnboundedSender<media::Event>) -> mpsc::UnboundedSender<media::Order> {
        unreachable!("a node speaks to its own relays directly")
    }

    fn own(&self) -> Option<OwnRelays<'_>> {
        Some(OwnRelays(self))
    }
}

impl Relays for SimulatedMedia {
    fn start(&self, setup: Setup, events: mpsc::UnboundedSender<Event>) -> mpsc::UnboundedSender<Command> {
        let ((commands, mut inbox), shared) = (mpsc::unbounded_channel(), self.outside.clone());
        let Outside { now_ms, worlds, relays, relays_started } = &mut *self.outside.lock();
        let (world, node) = (world_of(&setup.task).to_owned(), self.node);
        worlds.get_mut(&world).unwrap().observer.relay_opened(*now_ms);
        *relays_started += 1;
        let number = *relays_started;
        relays.insert(number, OpenRelay { world, node, relay: SimulatedRelay::new(&setup, node, *now_ms), events });
        tokio::spawn(async move {
            loop {
                let command = inbox.recv().await.unwrap_or(Command::Stop);
                let Outside { now_ms, worlds, relays, .. } = &mut *shared.lock();
                let (stops, open) = (matches!(command, Command::Stop), relays.get_mut(&number).unwrap());
                let world = worlds.get_mut(&open.world).unwrap();
                open.relay.command(command, world, *now_ms);
                open.send_events();
                if stops {
                    world.observer.relay_closed(*now_ms);
                    relays.remove(&number);
                    return;
                }
            }
        });
        commands
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreFault {
    /// None of its reads or writes reach the store.
    CutOff,
    /// Its commits go through and their answers are lost.
    Unanswered,
}

/// Dropping it is a crash.
pub struct Member {
    /// While the controller is dead, this is only a way in to the store.
    pub node: Arc<Node>,
    /// With the time at which it ends.
    pub fault: Option<(StoreFault, i64)>,
    has_controller: bool,
    host: Host,
    workers: Vec<SimulatedWorker>,
    workers_started: u32,
    /// By key, each with its number in the world and its worker's id.
    encoders: BTreeMap<String, (u64, u32, Registration)>,
}

/// What the supervisor keeps for every controller.
struct Host {
    config: Config,
    store: Store,
    boot: String,
    clock: Arc<ManualClock>,
    media: Arc<SimulatedMedia>,
    isolated_wanted: Arc<AtomicU32>,
}

impl Host {
    async fn start_controller(&self) -> Arc<Node> {
        static NETWORKS: LazyLock<Networks> = LazyLock::new(|| Networks::new(None).unwrap());
        let parts = Parts {
            config: self.config.clone(),
            store: self.store.clone(),
            secret_key: Secret::new("simulated"),
            clock: self.clock.clone(),
            media: self.media.clone(),
            ingest: Ingest::default(),
            networks: NETWORKS.clone(),
        };
        let wanted = self.isolated_wanted.clone();
        let pool = Pool::of_processes(1, move || _ = wanted.fetch_add(1, Ordering::Relaxed));
        Node::start_with(parts, Plans::of_files(Vec::new()), self.boot.clone(), pool).await.unwrap()
    }
}

impl Member {
    pub async fn start(
        place: usize,
        config: Config,
        store: Store,
        outside: &Arc<Mutex<Outside>>,
        now: Timestamp,
    ) -> Self {
        let (clock, media) =
            (Arc::new(ManualClock::new(now)), Arc::new(SimulatedMedia { node: place, outside: outside.clone() }));
        let host =
            Host { config, store, boot: crate::random::id("boot"), clock, media, isolated_wanted: Arc::default() };
        let (node, workers, encoders) = (host.start_controller().await, Vec::new(), BTreeMap::new());
        let mut member = Self { node, fault: None, has_controller: true, host, workers, workers_started: 0, encoders };
        member.start_worker(Kind::default());
        member.node.lease().adopt_workers().await.unwrap();
        member.settle().await;
        member
    }

    pub fn clocks(&self) -> impl Iterator<Item = &ManualClock> {
        self.workers.iter().map(|worker| &*worker.clock).chain([&*self.host.clock])
    }

    fn start_worker(&mut self, kind: Kind) {
        self.workers_started += 1;
        let Host { config, media, clock, .. } = &self.host;
        let mut worker = SimulatedWorker::start(self.workers_started, kind, config, media.clone(), clock.now());
        if self.has_controller {
            worker.connect(self.node.roster().pool());
        }
        self.workers.push(worker);
    }

    /// Its last round commits, and no order of that round reaches a worker.
    pub async fn kill_controller(&mut self) {
        self.workers.iter().for_each(SimulatedWorker::lose_orders);
        self.round().await;
        self.workers.iter_mut().for_each(SimulatedWorker::disconnect);
        self.has_controller = false;
    }

    pub async fn reload(&mut self) {
        self.kill_controller().await;
        self.workers.iter_mut().for_each(|worker| worker.kind.outdated = true);
        self.start_worker(Kind::default());
    }

    /// Returns the keys of the encoders that it had.
    pub fn kill_worker(&mut self, choice: usize) -> Vec<String> {
        let worker = self.workers.remove(choice % self.workers.len());
        let (pid, kind) = (worker.pid, worker.kind);
        drop(worker);
        self.node.roster().pool().note_ending(pid, "was killed".to_owned());
        if kind == Kind::default() {
            self.start_worker(kind);
        }
        self.encoders.extract_if(.., |_, (_, at, _)| *at == pid).map(|(key, _)| key).collect()
    }

    /// Makes this node's ingest agree with where the world has the task's encoder.
    pub fn follow_encoder(&mut self, task: &str, key: &Secret, encoder: Presence, is_here: bool) {
        let wanted = if is_here { encoder.publisher() } else { None };
        let known = self.encoders.get(key.expose());
        if known.map(|(number, ..)| *number) == wanted {
            return known.into_iter().for_each(|(.., registration)| registration.note_media());
        }
        if let Some((.., registration)) = self.encoders.remove(key.expose())
            && encoder == Presence::Left
        {
            registration.say_goodbye();
        }
        if let Some(number) = wanted {
            let processes = self.node.roster().pool().processes();
            let owner = processes.iter().find(|process| process.tasks.iter().any(|id| world_of(id) == task));
            let owner = self.workers.iter().find(|worker| owner.is_some_and(|owner| owner.pid == worker.pid));
            let worker = owner.or(self.workers.iter().find(|worker| worker.kind == Kind::default())).unwrap();
            self.encoders.insert(key.expose().to_owned(), (number, worker.pid, worker.ingest.register(key).unwrap()));
        }
        self.workers.iter().for_each(|worker| worker.worker.follow_publishers());
    }

    /// Lets owners and relays answer each other, without touching the store.
    pub async fn settle(&self) {
        for _ in 0..3 {
            tokio::task::yield_now().await;
            for worker in &self.workers {
                worker.worker.settle().await;
            }
        }
    }

    /// One round of the duties that concern tasks.
    pub async fn round(&mut self) {
        self.settle().await;
        match self.fault {
            Some((StoreFault::CutOff, _)) => {}
            Some((StoreFault::Unanswered, _)) if self.has_controller => self.node.lease().beat_unanswered().await,
            Some((StoreFault::Unanswered, _)) => {}
            None => {
                self.supervise().await;
                self.node.lease().beat().await.unwrap();
                self.node.lease().reap().await.unwrap();
                self.node.publishers().follow().await.unwrap();
                self.node.placement().place().await.unwrap();
                self.settle().await;
            }
        }
    }

    async fn supervise(&mut self) {
        self.workers.retain(SimulatedWorker::is_wanted);
        if !std::mem::replace(&mut self.has_controller, true) {
            self.node = self.host.start_controller().await;
            self.workers.iter_mut().for_each(|worker| worker.connect(self.node.roster().pool()));
            self.node.lease().adopt_workers().await.unwrap();
        }
        for _ in 0..self.host.isolated_wanted.swap(0, Ordering::Relaxed) {
            self.start_worker(Kind { outdated: false, isolated: true });
        }
    }
}
