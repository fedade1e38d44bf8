//! A node's workers, as the node sees them.

mod choice;
mod handle;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::Instant;

pub(crate) use handle::{Kind, Outgoing, WorkerHandle};

use super::clock::Clock;
use super::worker::Worker;
use super::worker::messages::{Order, Share};
use crate::config::Config;
use crate::media::engine::CodecProcess;
use crate::media::playback::AFTERLIFE;
use crate::media::{Engine, Ingest, Media};
use crate::secret::Secret;
use crate::store::nodes::{Process, ProcessRole};

/// How long tasks wait for a worker that is starting, rather than crowd onto the others.
const GATHERING: Duration = Duration::from_secs(1);

pub(crate) struct Pool {
    workers: Mutex<Vec<Arc<WorkerHandle>>>,
    /// How many should be taking new tasks.
    pub size: usize,
    pub(super) signals: Arc<Signals>,
    /// Asks for one more isolated worker. `None` where workers have no processes.
    ask_for_worker: Option<Box<dyn Fn() + Send + Sync>>,
    /// When each was asked for that has not come yet.
    asked_for: Mutex<Vec<Instant>>,
    short_since: Mutex<Instant>,
    deaths: AtomicU64,
    /// Those that the controller itself has started, for probes.
    own_codecs: Option<watch::Receiver<Vec<CodecProcess>>>,
}

#[derive(Default)]
pub(super) struct Signals {
    /// The next commit should not wait for the heartbeat.
    pub urgent: Notify,
    /// There may be a task to place.
    pub placement: Notify,
    /// Any news at all.
    pub heard: Notify,
}

impl Pool {
    /// One worker, within this process.
    pub(super) fn within(config: Config, clock: Arc<dyn Clock>, media: Arc<dyn Media>, ingest: Ingest) -> Self {
        let pool = Self::new(1, None);
        let worker = |listener| Worker::new(config, clock, media, ingest, listener);
        pool.workers.lock().push(WorkerHandle::within(pool.signals.clone(), worker));
        pool
    }

    /// Workers come with [`Pool::add`].
    pub fn of_processes(size: usize, ask_for_worker: impl Fn() + Send + Sync + 'static) -> Self {
        Self::new(size, Some(Box::new(ask_for_worker)))
    }

    pub fn listing_codecs_of(self, engine: &Engine) -> Self {
        Self { own_codecs: Some(engine.codec_processes()), ..self }
    }

    fn new(size: usize, ask_for_worker: Option<Box<dyn Fn() + Send + Sync>>) -> Self {
        let (workers, signals, asked_for, deaths) = Default::default();
        Self {
            workers,
            size,
            signals,
            ask_for_worker,
            asked_for,
            short_since: Mutex::new(Instant::now()),
            deaths,
            own_codecs: None,
        }
    }

    pub fn add(&self, pid: u32, kind: Kind, line: mpsc::UnboundedSender<Outgoing>) -> Arc<WorkerHandle> {
        let worker = WorkerHandle::of_process(pid, kind, line, self.signals.clone());
        self.workers.lock().push(worker.clone());
        worker
    }

    /// `how` is such as "was killed by SIGSEGV".
    pub fn note_ending(&self, pid: u32, how: String) {
        if let Some(worker) = self.all().into_iter().find(|worker| worker.pid == pid) {
            worker.state.lock().ending = Some(how);
            *self.short_since.lock() = Instant::now();
            self.deaths.fetch_add(1, Ordering::Relaxed);
            self.signals.urgent.notify_one();
            self.signals.heard.notify_waiters();
        }
    }

    /// Also those that have not joined yet, or that have ended and are still to be tidied up after.
    pub(super) fn all(&self) -> Vec<Arc<WorkerHandle>> {
        self.workers.lock().clone()
    }

    /// Those that have joined and are alive, each with its boot.
    pub(super) fn joined(&self) -> Vec<(String, Arc<WorkerHandle>)> {
        self.all().into_iter().filter_map(|worker| Some((worker.boot()?, worker))).collect()
    }

    pub(super) fn remove(&self, worker: &Arc<WorkerHandle>) {
        self.workers.lock().retain(|other| !Arc::ptr_eq(other, worker));
    }

    pub(super) fn with_boot(&self, boot: &str) -> Option<Arc<WorkerHandle>> {
        self.all().into_iter().find(|worker| worker.state.lock().boot.as_deref() == Some(boot))
    }

    pub(super) fn owner_of(&self, task: &str) -> Option<Arc<WorkerHandle>> {
        self.all().into_iter().find(|worker| worker.owns(task))
    }

    pub(super) fn order_all(&self, order: impl Fn() -> Order) {
        self.all().iter().for_each(|worker| worker.order(order()));
    }

    pub(super) fn load(&self) -> u32 {
        self.all().iter().map(|worker| worker.load()).sum()
    }

    pub(super) fn owned_tasks(&self) -> usize {
        self.all().iter().map(|worker| worker.state.lock().owners.len()).sum()
    }

    /// Each connected encoder's key, how long it has been silent, and its worker.
    pub(super) fn publishers(&self) -> Vec<(Secret, Duration, Arc<WorkerHandle>)> {
        let of = |(_, worker): (_, Arc<WorkerHandle>)| {
            worker.publishers().into_iter().map(move |(key, silence)| (key, silence, worker.clone()))
        };
        self.joined().into_iter().flat_map(of).collect()
    }

    /// The worker whose encoder has sent with this key within `patience`.
    pub(super) fn publishing(&self, key: &Secret, patience: Duration) -> Option<Arc<WorkerHandle>> {
        let sending = self.publishers().into_iter().filter(|(known, silence, _)| known == key && *silence < patience);
        sending.min_by_key(|(_, silence, _)| *silence).map(|(.., worker)| worker)
    }

    /// The worker that has a task with this key.
    pub(super) fn owner_of_key(&self, key: &Secret) -> Option<Arc<WorkerHandle>> {
        let has_key = |(_, share): &(i64, Share)| share.keys().any(|known| known == key);
        let mut workers = self.joined().into_iter().map(|(_, worker)| worker);
        workers.find(|worker| worker.state.lock().owners.values().any(has_key))
    }

    /// `None` unless a worker has a task with this key.
    pub(super) fn passphrase_of(&self, key: &Secret) -> Option<Option<Secret>> {
        let worker = self.owner_of_key(key)?;
        let state = worker.state.lock();
        let mut all = state.owners.values().flat_map(|(_, share)| &share.passphrases);
        Some(all.find(|(known, _)| known == key).map(|(_, passphrase)| passphrase.clone()))
    }

    /// The living worker that has this task with its playback.
    pub(super) fn showing(&self, task: &str) -> Option<Arc<WorkerHandle>> {
        self.all().into_iter().find(|worker| {
            let state = worker.state.lock();
            state.ending.is_none() && state.owners.get(task).is_some_and(|(_, share)| share.has_playback)
        })
    }

    /// The one that had it last, if that was only just now.
    pub(super) fn lately_showing(&self, task: &str) -> Option<Arc<WorkerHandle>> {
        let left_at = |worker: &WorkerHandle| {
            let state = worker.state.lock();
            state
                .past_shows
                .iter()
                .rfind(|(known, left)| known == task && left.elapsed() < AFTERLIFE)
                .map(|(_, left)| *left)
        };
        let earlier = self.joined().into_iter().filter_map(|(_, worker)| Some((left_at(&worker)?, worker)));
        earlier.max_by_key(|(left, _)| *left).map(|(_, worker)| worker)
    }

    /// Whether a worker that should be there is still expected at any moment.
    pub(super) fn is_gathering(&self) -> bool {
        let is_short = self.missing() > 0 || self.all().iter().any(|worker| worker.state.lock().boot.is_none());
        is_short && self.short_since.lock().elapsed() < GATHERING
    }

    /// How many more workers should be taking new tasks.
    pub fn missing(&self) -> usize {
        self.size.saturating_sub(self.of_kind(Kind::default()).len())
    }

    /// Of workers, since this controller started.
    pub fn deaths(&self) -> u64 {
        self.deaths.load(Ordering::Relaxed)
    }

    /// This one first.
    pub fn processes(&self) -> Vec<Process> {
        let version = env!("CARGO_PKG_VERSION");
        let own = |pid, role| Process {
            pid,
            role,
            version: version.to_owned(),
            tasks: Vec::new(),
            outdated: false,
            isolated: false,
        };
        let mut processes = vec![own(std::process::id(), ProcessRole::Controller)];
        if let Some(codecs) = &self.own_codecs {
            processes.extend(codecs.borrow().iter().map(|codec| own(codec.pid, ProcessRole::Codec)));
        }
        processes.extend(self.all().iter().flat_map(|worker| worker.processes()));
        processes
    }

    /// Waits, at most for `patience`, until news from the workers makes the condition hold.
    pub(super) async fn until(&self, patience: Duration, condition: impl Fn() -> bool) {
        let deadline = Instant::now() + patience;
        loop {
            let heard = self.signals.heard.notified();
            if condition() || tokio::time::timeout_at(deadline, heard).await.is_err() {
                return;
            }
        }
    }

    fn of_kind(&self, kind: Kind) -> Vec<Arc<WorkerHandle>> {
        self.joined().into_iter().map(|(_, worker)| worker).filter(|worker| worker.kind == kind).collect()
    }
}
