//! One real node, with simulated relays and encoders.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::config::Config;
use crate::media::ingest::{Presence, Registration};
use crate::media::relay::{Command, Event, Relays, Setup};
use crate::media::{self, Ingest, Media};
use crate::net::Networks;
use crate::node::clock::ManualClock;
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
    pub node: Arc<Node>,
    pub clock: Arc<ManualClock>,
    /// With the time at which it ends.
    pub fault: Option<(StoreFault, i64)>,
    ingest: Ingest,
    /// By key, each with its number in the world.
    encoders: BTreeMap<String, (u64, Registration)>,
}

impl Drop for Member {
    fn drop(&mut self) {
        self.node.lease().abandon();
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
        static NETWORKS: LazyLock<Networks> = LazyLock::new(|| Networks::new(None).unwrap());
        let (clock, ingest) = (Arc::new(ManualClock::new(now)), Ingest::default());
        let parts = Parts {
            config,
            store,
            secret_key: Secret::new("simulated"),
            clock: clock.clone(),
            media: Arc::new(SimulatedMedia { node: place, outside: outside.clone() }),
            ingest: ingest.clone(),
            networks: NETWORKS.clone(),
        };
        Self { node: Node::start(parts).await.unwrap(), clock, fault: None, ingest, encoders: BTreeMap::new() }
    }

    /// Makes this node's ingest agree with where the world has the task's encoder.
    pub fn follow_encoder(&mut self, key: &Secret, encoder: Presence, is_here: bool) {
        let wanted = if is_here { encoder.publisher() } else { None };
        let known = self.encoders.get(key.expose());
        if known.map(|(number, _)| *number) == wanted {
            return known.into_iter().for_each(|(_, registration)| registration.note_media());
        }
        if let Some((_, registration)) = self.encoders.remove(key.expose())
            && encoder == Presence::Left
        {
            registration.say_goodbye();
        }
        if let Some(number) = wanted {
            self.encoders.insert(key.expose().to_owned(), (number, self.ingest.register(key).unwrap()));
        }
        self.node.publishers().tell_owners();
    }

    /// Lets owners and relays answer each other, without touching the store.
    pub async fn settle(&self) {
        for _ in 0..3 {
            self.node.lease().settle().await;
            tokio::task::yield_now().await;
        }
    }

    /// One round of the duties that concern tasks.
    pub async fn round(&self) {
        self.settle().await;
        match self.fault {
            Some((StoreFault::CutOff, _)) => {}
            Some((StoreFault::Unanswered, _)) => self.node.lease().beat_unanswered().await,
            None => {
                self.node.lease().beat().await.unwrap();
                self.node.lease().reap().await.unwrap();
                self.node.publishers().follow().await.unwrap();
                self.node.placement().place().await.unwrap();
                self.settle().await;
            }
        }
    }
}
