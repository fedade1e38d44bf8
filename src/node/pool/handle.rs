//! What a node knows of one of its workers, and its way of giving it orders.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::Instant;

use super::Signals;
use crate::media::engine::{CodecProcess, Purpose, Signal};
use crate::media::ingest::Arrival;
use crate::media::playback::{AFTERLIFE, Visit};
use crate::media::webrtc::{Answer, Knock, Offer, Refusal};
use crate::node::tally::{Tally, Totals};
use crate::node::worker::Worker;
use crate::node::worker::messages::{Hello, News, Order, Share};
use crate::secret::Secret;
use crate::store::ledger::Batch;
use crate::store::nodes::{Process, ProcessRole};

/// A worker that has left a call for its batch unanswered for this long may have hung, and is given no more tasks.
const SLOW_ANSWER: Duration = Duration::from_secs(1);
/// They share the line with orders, which must not wait behind a crowd.
const MAX_VIEWERS_ON_THE_WAY: usize = 16;
const MAX_KNOCKS_ON_THE_WAY: usize = 64;
const ANSWER_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct WorkerHandle {
    pub pid: u32,
    pub kind: Kind,
    line: Line,
    pub(in crate::node) state: Mutex<State>,
    tally: Tally,
    viewers_on_the_way: Arc<Semaphore>,
    knocks_on_the_way: Arc<Semaphore>,
    /// By session.
    awaited_answers: Mutex<HashMap<String, oneshot::Sender<Answer>>>,
    signals: Arc<Signals>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Kind {
    /// Started before the last reload.
    pub outdated: bool,
    /// Started for tasks that are suspected of killing their worker.
    pub isolated: bool,
}

enum Line {
    Within(Arc<Worker>),
    Process(mpsc::UnboundedSender<Outgoing>),
}

/// What goes to a worker's process.
pub(crate) enum Outgoing {
    Order(Order),
    Encoder(Arrival),
    /// The permit is one of [`WorkerHandle::room_for_viewer`].
    Viewer(Visit, OwnedSemaphorePermit),
    /// The permit bounds how many are on the way.
    WebRtc(Signal, Option<OwnedSemaphorePermit>),
    Signed {
        key: String,
        url: Option<String>,
    },
    /// It is no longer needed.
    Exit,
}

#[derive(Default)]
pub(in crate::node) struct State {
    /// Until it has been answered.
    pub hello: Option<Hello>,
    /// Its row in the store, once it has joined.
    pub boot: Option<String>,
    pub owners: BTreeMap<String, (i64, Share)>,
    /// Tasks that may have been claimed for it and have no owner yet. A claim's commit can go through unanswered.
    pub unstarted: HashSet<String>,
    /// Tasks whose sources it has connected, and which can now be asked for.
    pub warmed: Vec<String>,
    /// Until it is known to be committed.
    pub batch: Option<Arc<Batch>>,
    pub asked_for_batch: Option<Instant>,
    /// Whether a commit has gone ahead without the batch that was asked for.
    pub is_late: bool,
    /// The load of tasks that have left an outdated worker, and the part of it whose release is in `batch`. It stays
    /// counted until then, so that a task which is only moving keeps its room.
    pub leaving_load: (u32, u32),
    pub idle_since: Option<Instant>,
    /// How its process ended.
    pub ending: Option<String>,
    /// Tasks with playback that have left it, and when. Their viewers can still fetch what is left.
    pub past_shows: Vec<(String, Instant)>,
    version: String,
    publishers: Vec<(Secret, Duration)>,
    codecs: Vec<CodecProcess>,
}

impl WorkerHandle {
    /// `worker` makes the worker, given the listener for its news.
    pub(super) fn within(
        signals: Arc<Signals>,
        worker: impl FnOnce(Box<dyn Fn(News) + Send + Sync>) -> Arc<Worker>,
    ) -> Arc<Self> {
        let handle = Arc::new_cyclic(|handle: &Weak<Self>| {
            let handle = handle.clone();
            let listener = move |news| _ = handle.upgrade().map(|handle| handle.hear(news));
            Self::new(std::process::id(), Kind::default(), Line::Within(worker(Box::new(listener))), signals)
        });
        handle.local().into_iter().for_each(|worker| worker.greet());
        handle
    }

    pub(super) fn of_process(
        pid: u32,
        kind: Kind,
        line: mpsc::UnboundedSender<Outgoing>,
        signals: Arc<Signals>,
    ) -> Arc<Self> {
        Arc::new(Self::new(pid, kind, Line::Process(line), signals))
    }

    fn new(pid: u32, kind: Kind, line: Line, signals: Arc<Signals>) -> Self {
        let [viewers_on_the_way, knocks_on_the_way] =
            [MAX_VIEWERS_ON_THE_WAY, MAX_KNOCKS_ON_THE_WAY].map(|most| Arc::new(Semaphore::new(most)));
        let (state, tally, awaited_answers) = Default::default();
        Self { pid, kind, line, state, tally, viewers_on_the_way, knocks_on_the_way, awaited_answers, signals }
    }

    pub async fn answer(&self, offer: Offer, purpose: Purpose) -> Answer {
        let (room, (reply, answer)) = (self.room_for_viewer().await, oneshot::channel());
        self.awaited_answers.lock().retain(|_, reply| !reply.is_closed());
        self.awaited_answers.lock().insert(offer.session.clone(), reply);
        self.send(Outgoing::WebRtc(Signal::Offer(offer, purpose), Some(room)));
        let answer = tokio::time::timeout(ANSWER_PATIENCE, answer).await.ok().and_then(Result::ok);
        answer.unwrap_or_else(|| Err(Refusal::new(503, "the stream's worker does not answer; try again shortly")))
    }

    /// Dropped if the line is crowded, since the peer knocks again.
    pub fn knock(&self, knock: Knock) {
        if let Ok(room) = self.knocks_on_the_way.clone().try_acquire_owned() {
            self.send(Outgoing::WebRtc(Signal::Knock(knock), Some(room)));
        }
    }

    pub async fn room_for_viewer(&self) -> OwnedSemaphorePermit {
        self.viewers_on_the_way.clone().acquire_owned().await.expect("the semaphore is never closed")
    }

    pub fn has_own_process(&self) -> bool {
        self.local().is_none()
    }

    /// The worker itself, if it is within this process.
    pub(in crate::node) fn local(&self) -> Option<&Arc<Worker>> {
        if let Line::Within(worker) = &self.line { Some(worker) } else { None }
    }

    /// The caller holds no lock of this handle, since a worker within the process answers at once.
    pub(in crate::node) fn order(&self, order: Order) {
        self.send(Outgoing::Order(order));
    }

    pub fn send(&self, outgoing: Outgoing) {
        match (&self.line, outgoing) {
            // A process that has gone is noticed by the supervisor.
            (Line::Process(line), outgoing) => _ = line.send(outgoing),
            (Line::Within(worker), Outgoing::Order(order)) => worker.carry_out(order),
            (Line::Within(worker), Outgoing::Encoder(arrival)) => worker.ingest.take(arrival),
            (
                Line::Within(_),
                Outgoing::Viewer(..) | Outgoing::WebRtc(..) | Outgoing::Signed { .. } | Outgoing::Exit,
            ) => {}
        }
    }

    pub fn hear(&self, news: News) {
        let (state, signals) = (&mut *self.state.lock(), &self.signals);
        match news {
            News::Hello(hello) => {
                state.version.clone_from(&hello.version);
                state.owners =
                    hello.owners.iter().cloned().map(|(task, epoch, share)| (task, (epoch, share))).collect();
                state.hello = Some(hello);
                signals.urgent.notify_one();
            }
            News::Urgent => signals.urgent.notify_one(),
            News::Batch(batch) if state.boot.as_ref() == Some(&batch.boot) => {
                (state.batch, state.asked_for_batch) = (Some(batch), None);
                state.leaving_load.1 = state.leaving_load.0;
                if std::mem::take(&mut state.is_late) {
                    signals.urgent.notify_one();
                }
            }
            News::Batch(_) => {}
            News::Totals(totals) => self.tally.add(totals),
            News::Released { task, epoch } => {
                if state.owners.get(&task).is_some_and(|(owned, _)| *owned == epoch)
                    && let Some((_, share)) = state.owners.remove(&task)
                {
                    state.leaving_load.0 += if self.kind.outdated { share.load } else { 0 };
                    state.past_shows.retain(|(_, left)| left.elapsed() < AFTERLIFE);
                    state.past_shows.extend(share.has_playback.then(|| (task, Instant::now())));
                }
            }
            News::Warm { task } => {
                state.warmed.push(task);
                signals.placement.notify_one();
            }
            News::Publishers(publishers) => {
                if sending(&publishers) != sending(&state.publishers) {
                    signals.placement.notify_one();
                }
                state.publishers = publishers;
            }
            News::Codecs(codecs) => state.codecs = codecs,
            News::Answer { session, answer } => {
                let _ = self.awaited_answers.lock().remove(&session).map(|reply| reply.send(answer));
            }
            // Its line deals with these.
            News::Sign { .. } | News::Connection { .. } => {}
        }
        signals.heard.notify_waiters();
    }

    /// `None` unless it has joined and is alive.
    pub(in crate::node) fn boot(&self) -> Option<String> {
        let state = self.state.lock();
        if state.ending.is_none() { state.boot.clone() } else { None }
    }

    pub(in crate::node) fn owns(&self, task: &str) -> bool {
        self.state.lock().owners.contains_key(task)
    }

    pub(in crate::node) fn load(&self) -> u32 {
        let state = self.state.lock();
        state.owners.values().map(|(_, share)| share.load).sum::<u32>() + state.leaving_load.0
    }

    pub(in crate::node) fn take_totals(&self) -> Totals {
        self.tally.take()
    }

    pub(in crate::node) fn confirm(&self, batch: i64) {
        let mut state = self.state.lock();
        (state.batch, state.leaving_load) = (None, (state.leaving_load.0 - state.leaving_load.1, 0));
        drop(state);
        self.order(Order::Committed { batch });
    }

    /// Whether its greeting or a batch is overdue.
    pub fn is_unheard(&self) -> bool {
        let has_greeted = |state: &State| state.boot.is_some() || state.hello.is_some();
        let is_unknown = !has_greeted(&self.state.lock());
        is_unknown || self.is_slow()
    }

    pub(super) fn is_slow(&self) -> bool {
        self.state.lock().asked_for_batch.is_some_and(|since| since.elapsed() > SLOW_ANSWER)
    }

    /// Each connected encoder's key, and how long it has been silent.
    pub(in crate::node) fn publishers(&self) -> Vec<(Secret, Duration)> {
        self.local().map_or_else(|| self.state.lock().publishers.clone(), |worker| worker.ingest.silences())
    }

    /// Counts an encoder that is on its way, until the worker itself tells of it.
    pub(in crate::node) fn expect_publisher(&self, key: &Secret) {
        let mut state = self.state.lock();
        state.idle_since = None;
        if state.publishers.iter().all(|(known, _)| known != key) {
            state.publishers.push((key.clone(), Duration::MAX));
        }
    }

    pub(in crate::node) fn is_empty(&self) -> bool {
        let state = self.state.lock();
        state.owners.is_empty() && state.unstarted.is_empty() && state.publishers.is_empty()
    }

    /// Drops all that it did under a boot which has been retired, and has it join again.
    pub(in crate::node) fn fence(&self) {
        self.order(Order::Fence);
        let state = &mut *self.state.lock();
        if state.boot.is_some() || state.hello.is_some() {
            let (version, publishers) = (std::mem::take(&mut state.version), std::mem::take(&mut state.publishers));
            *state = State {
                hello: Some(Hello::default()),
                version,
                publishers,
                ending: state.ending.take(),
                ..State::default()
            };
        }
    }

    /// Its own, and those of its codecs.
    pub(super) fn processes(&self) -> Vec<Process> {
        let state = self.state.lock();
        if state.boot.is_none() || state.ending.is_some() {
            return Vec::new();
        }
        let Kind { outdated, isolated } = self.kind;
        let process =
            |pid, role, tasks| Process { pid, role, version: state.version.clone(), tasks, outdated, isolated };
        let codecs = state.codecs.iter().map(|codec| process(codec.pid, ProcessRole::Codec, codec.tasks.clone()));
        [process(self.pid, ProcessRole::Worker, state.owners.keys().cloned().collect())]
            .into_iter()
            .chain(codecs)
            .collect()
    }
}

fn sending(publishers: &[(Secret, Duration)]) -> HashSet<&Secret> {
    publishers.iter().filter(|(_, silence)| *silence < crate::media::ingest::PAUSE).map(|(key, _)| key).collect()
}
