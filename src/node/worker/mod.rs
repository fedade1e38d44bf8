//! A worker runs the owners of some of a node's tasks, and keeps what they record until the store has it.
//!
//! It has no store, and needs its node only for orders. `serve` gives each worker a process; a node that is used as a
//! library has one within it.

mod ledger;
pub(crate) mod messages;
pub(crate) mod pulse;
mod warm;

use std::collections::{BTreeMap, HashMap};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::clock::Clock;
use super::owner::{Message, Owner};
use super::tally::Tally;
use crate::config::Config;
use crate::media::{Ingest, Media};
use crate::store::ledger::{Change, TaskWrite};
use crate::store::tasks::StoredTask;
use crate::time::Timestamp;
use ledger::Ledger;
use messages::{Hello, News, Order, Share, Terms};
use pulse::Draft;
use warm::WarmRelays;

pub(crate) struct Worker {
    pub(super) clock: Arc<dyn Clock>,
    pub(super) media: Arc<dyn Media>,
    pub(super) ingest: Ingest,
    pub(super) tally: Tally,
    config: Mutex<Arc<Config>>,
    /// `None` until the node has welcomed it, and again once that boot has been retired.
    boot: Mutex<Option<Arc<WorkerBoot>>>,
    warm: WarmRelays,
    listener: Box<dyn Fn(News) + Send + Sync>,
}

/// What a worker does under one row of the store's boots.
pub(super) struct WorkerBoot {
    id: String,
    ledger: Ledger,
    pub owners: Mutex<HashMap<String, OwnerHandle>>,
    released: Mutex<Vec<Released>>,
    /// Cancelled when the boot has been retired. Its owners then stop at once and write nothing more.
    pub fenced: CancellationToken,
}

pub(super) struct OwnerHandle {
    epoch: i64,
    mailbox: mpsc::UnboundedSender<Message>,
    pub share: Share,
    /// By target, as of the last report.
    pub bytes_sent: BTreeMap<String, u64>,
}

/// Kept until the batch is committed, since the store names this boot as the task's until then.
struct Released {
    task: String,
    epoch: i64,
    batch: i64,
}

impl Worker {
    /// `listener` gets the worker's news. It must not block, or give the worker an order.
    pub fn new(
        config: Config,
        clock: Arc<dyn Clock>,
        media: Arc<dyn Media>,
        ingest: Ingest,
        listener: impl Fn(News) + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (tally, boot, warm) = Default::default();
        let config = Mutex::new(Arc::new(config));
        Arc::new(Self { clock, media, ingest, tally, config, boot, warm, listener: Box::new(listener) })
    }

    /// Tells a new controller what it is doing.
    pub fn greet(&self) {
        let mut hello = Hello { version: env!("CARGO_PKG_VERSION").to_owned(), ..Hello::default() };
        if let Some(boot) = self.boot() {
            let owners = boot.owners.lock();
            hello.boot = Some(boot.id.clone());
            hello.owners =
                owners.iter().map(|(task, owner)| (task.clone(), owner.epoch, owner.share.clone())).collect();
            hello.released = boot.released.lock().iter().map(|ended| (ended.task.clone(), ended.epoch)).collect();
        }
        self.tell(News::Publishers(self.ingest.silences()));
        self.tell(News::Hello(hello));
    }

    pub fn carry_out(self: &Arc<Self>, order: Order) {
        match (order, self.boot()) {
            (Order::Welcome { boot, region, first_party_hosts }, _) => {
                let config = Config { region, first_party_hosts, ..Config::clone(&self.config()) };
                *self.config.lock() = Arc::new(config);
                self.begin(boot);
            }
            (Order::Fence, _) => self.fence(),
            (Order::HangUp { key }, _) => self.ingest.disconnect(&key),
            (Order::CloseUdp { key }, _) => self.ingest.close_udp(&key),
            (_, None) => {}
            (Order::Collect, Some(boot)) => {
                self.warm.expire(self.clock.now());
                self.tell(News::Publishers(self.ingest.silences()));
                self.tell(News::Totals(self.tally.take()));
                self.tell(News::Batch(boot.ledger.batch()));
            }
            (Order::Committed { batch }, Some(boot)) => {
                boot.released.lock().retain(|ended| ended.batch > batch);
                if boot.ledger.confirm(batch) {
                    self.tell(News::Urgent);
                }
            }
            (Order::Start { boot: id, task, terms }, Some(boot)) if id == boot.id => self.start(boot, *task, *terms),
            (Order::Start { .. }, Some(_)) => {}
            (Order::Update { task, terms }, Some(boot)) => self.update(&boot, &task, *terms),
            (Order::Command { task, command }, Some(boot)) => boot.tell(&task, Message::Command(command)),
            (Order::Move { task, warm: true }, Some(boot)) => boot.tell(&task, Message::Drain { has_peers: true }),
            (Order::Move { task, warm: false }, Some(boot)) => boot.tell(&task, Message::Leave),
            (Order::Drain { has_peers }, Some(boot)) => {
                boot.owners.lock().values().for_each(|owner| _ = owner.mailbox.send(Message::Drain { has_peers }));
            }
            (Order::Evict { task, epoch }, Some(boot)) => {
                if let Some(owner) = boot.owners.lock().get(&task).filter(|owner| owner.epoch == epoch) {
                    let _ = owner.mailbox.send(Message::Evict);
                }
            }
            (Order::WarmUp { task, terms }, Some(_)) => {
                if let Some((assignment, _)) = terms.read() {
                    self.warm_up(*task, &assignment);
                }
            }
        }
    }

    /// For when an encoder has come, gone or ended a silence.
    pub fn follow_publishers(&self) {
        if let Some(boot) = self.boot() {
            let owners = boot.owners.lock();
            let of_ingest = owners.values().filter(|owner| owner.share.keys().next().is_some());
            of_ingest.for_each(|owner| _ = owner.mailbox.send(Message::Publishers));
        }
        self.tell(News::Publishers(self.ingest.silences()));
    }

    /// `None` while it has no task. The caller adds the bytes that relays have not reported yet.
    pub fn pulse(&self) -> Option<Draft> {
        let boot = self.boot()?;
        let (at, after_batch) = boot.ledger.unchanged_until();
        let owners = boot.owners.lock();
        let mut pulse = Draft::new(&boot.id, at, after_batch);
        for (task, owner) in &*owners {
            owner.bytes_sent.iter().for_each(|(target, bytes)| pulse.add_reported(task, target, *bytes));
        }
        (!owners.is_empty()).then_some(pulse)
    }

    /// Waits until every owner has dealt with what it has been sent and with its due timers.
    pub async fn settle(&self) {
        let Some(boot) = self.boot() else { return };
        let mailboxes: Vec<_> = boot.owners.lock().values().map(|owner| owner.mailbox.clone()).collect();
        for mailbox in mailboxes {
            let (done, settled) = oneshot::channel();
            let _ = mailbox.send(Message::Settle(done));
            let _ = settled.await;
        }
    }

    pub(super) fn config(&self) -> Arc<Config> {
        self.config.lock().clone()
    }

    pub(super) fn record(&self, boot: &WorkerBoot, write: impl FnOnce(Timestamp) -> TaskWrite) {
        if boot.ledger.record(write) {
            self.tell(News::Urgent);
        }
    }

    fn tell(&self, news: News) {
        (self.listener)(news);
    }

    fn boot(&self) -> Option<Arc<WorkerBoot>> {
        self.boot.lock().clone()
    }

    fn begin(&self, id: String) {
        if self.boot().is_some_and(|boot| boot.id == id) {
            return;
        }
        self.fence();
        self.clock.now();
        self.clock.take_gaps();
        let (owners, released, fenced) = Default::default();
        let ledger = Ledger::new(id.clone(), self.clock.clone());
        *self.boot.lock() = Some(Arc::new(WorkerBoot { id, ledger, owners, released, fenced }));
    }

    fn fence(&self) {
        self.boot.lock().take().into_iter().for_each(|boot| boot.fenced.cancel());
    }

    fn start(self: &Arc<Self>, boot: Arc<WorkerBoot>, task: StoredTask, terms: Terms) {
        let (id, epoch) = (task.id.clone(), task.epoch);
        let Some((assignment, requests)) = terms.read() else {
            self.leave_to_newer_worker(&id, &terms);
            self.record(&boot, |now| TaskWrite {
                changes: vec![Change::Release { wake_at: Some(now) }],
                task: task.id,
                account: task.account,
                epoch,
                status: task.status,
                ..TaskWrite::default()
            });
            return self.note_release(&boot, id, epoch);
        };
        let (warm, (mailbox, inbox)) = (self.warm.take(&task), mpsc::unbounded_channel());
        if warm.is_some() {
            tracing::info!(task = id, "its source is connected already");
        }
        let handle = OwnerHandle { epoch, mailbox, share: terms.share, bytes_sent: BTreeMap::new() };
        boot.owners.lock().insert(id.clone(), handle);
        let (worker, owner) = (self.clone(), Owner::new(self.clone(), boot.clone(), task, assignment, warm));
        tokio::spawn(async move {
            // An owner that died would leave its meter running under a live heartbeat, so the whole boot must end.
            if AssertUnwindSafe(owner.work(requests, inbox)).catch_unwind().await.is_err() {
                tracing::error!(task = id, "the task's owner panicked, so the process ends");
                std::process::abort();
            }
            tracing::info!(task = id, epoch, "released");
            worker.note_release(&boot, id, epoch);
        });
    }

    fn update(&self, boot: &WorkerBoot, task: &str, terms: Terms) {
        let Some((assignment, requests)) = terms.read() else {
            boot.tell(task, Message::Leave);
            return self.leave_to_newer_worker(task, &terms);
        };
        if let Some(owner) = boot.owners.lock().get_mut(task) {
            owner.share = terms.share;
            let _ = owner.mailbox.send(Message::Requests(assignment, requests));
        }
    }

    /// An encoder that stayed here would bring its task back.
    fn leave_to_newer_worker(&self, task: &str, terms: &Terms) {
        tracing::warn!(task, "this worker's release cannot run the task as it is now, so it moves to a newer one");
        terms.share.keys().for_each(|key| self.ingest.disconnect(key));
    }

    fn note_release(&self, boot: &WorkerBoot, task: String, epoch: i64) {
        let (_, batch) = boot.ledger.unchanged_until();
        let mut owners = boot.owners.lock();
        if owners.get(&task).is_some_and(|owner| owner.epoch == epoch) {
            owners.remove(&task);
        }
        boot.released.lock().push(Released { task: task.clone(), epoch, batch });
        drop(owners);
        self.tell(News::Released { task, epoch });
    }
}

impl WorkerBoot {
    fn tell(&self, task: &str, message: Message) {
        if let Some(owner) = self.owners.lock().get(task) {
            let _ = owner.mailbox.send(message);
        }
    }
}
