//! A worker's process. All of it runs on the relays' one thread, so that it falls silent if they hang.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::MissedTickBehavior;
use tokio_util::task::AbortOnDropHandle;

use super::channel::{self, ReceiveError, Receiver, Sender};
use super::messages::{FromChild, Line, ToWorker};
use super::setup::Contents;
use super::signatures::Signatures;
use super::{ALIVE_INTERVAL, logging};
use crate::media::ingest::Arrival;
use crate::media::playback::Visit;
use crate::media::{Engine, Ingest};
use crate::net::rounds::Rounds;
use crate::node::clock::{Clock, FollowingClock};
use crate::node::worker::Worker;
use crate::node::worker::messages::{News, Order};
use crate::node::worker::pulse::{Draft, PulseFiles};

const GOODBYE_PATIENCE: Duration = Duration::from_secs(3);
const MAX_WAITING_RETURNS: usize = 4096;

/// Where news goes. While there is no controller it is dropped, since the next one is told all anew.
type Outbox = Arc<Mutex<Option<mpsc::UnboundedSender<News>>>>;

/// Viewers' connections that want something else of the API, each with what has been read. They wait for a controller.
type Returns = Arc<tokio::sync::Mutex<mpsc::Receiver<(OwnedFd, Vec<u8>)>>>;

struct Process {
    give_back: mpsc::Sender<(OwnedFd, Vec<u8>)>,
    returns: Returns,
    worker: Arc<Worker>,
    engine: Engine,
    ingest: Ingest,
    clock: Arc<FollowingClock>,
    outbox: Outbox,
    signatures: Signatures,
    pulses: std::sync::mpsc::SyncSender<Draft>,
}

struct Controller {
    receiver: Receiver,
    _writer: AbortOnDropHandle<Option<()>>,
}

pub fn run(parent: UnixStream) -> anyhow::Result<()> {
    // This thread is left with the work that must not wait for the relays' steps.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (sender, mut receiver) = channel::open(parent.try_clone()?)?;
        let process = match prepare(&mut receiver).await {
            Ok(process) => process,
            Err(cause) => return Ok(sender.send(&FromChild::Failed(format!("{cause:#}")), &[]).await?),
        };
        drop((sender, receiver));
        let (engine, (done, ended)) = (process.engine.clone(), oneshot::channel());
        engine.spawn_beside_relays(async move { _ = done.send(process.work(parent).await) });
        ended.await.context("the worker panicked")?
    });
    runtime.shutdown_background();
    outcome
}

async fn prepare(parent: &mut Receiver) -> anyhow::Result<Process> {
    let (ToWorker::Prepare(contents), _) = parent.receive().await? else { bail!("a worker must be prepared first") };
    let contents = Contents::of(&contents)?;
    logging::start(&contents.config)?;
    let (ingest, clock, outbox) = (Ingest::default(), Arc::<FollowingClock>::default(), Outbox::default());
    let (signatures, sign_outbox) = (Signatures::default(), outbox.clone());
    let signer = signatures.signer(move |key| tell(&sign_outbox, News::Sign { key }));
    let signer = contents.config.files_bucket.is_some().then_some(signer);
    let engine = contents.engine(contents.networks()?, ingest.clone(), signer)?;
    let pulses = start_saving(PulseFiles::new(&contents.config.data_dir))?;
    let news_outbox = outbox.clone();
    let worker = Worker::new(contents.config, clock.clone(), Arc::new(engine.clone()), ingest.clone(), move |news| {
        tell(&news_outbox, news);
    });
    let (give_back, returns) = mpsc::channel(MAX_WAITING_RETURNS);
    Ok(Process {
        give_back,
        returns: Arc::new(returns.into()),
        worker,
        engine,
        ingest,
        clock,
        outbox,
        signatures,
        pulses,
    })
}

fn tell(outbox: &Outbox, news: News) {
    if let Some(controller) = &*outbox.lock() {
        let _ = controller.send(news);
    }
}

/// On a thread of its own, since even a write that waits for no disk can be held up by one.
fn start_saving(mut files: PulseFiles) -> std::io::Result<std::sync::mpsc::SyncSender<Draft>> {
    let (pulses, unsaved) = std::sync::mpsc::sync_channel::<Draft>(1);
    std::thread::Builder::new().name("pulses".to_owned()).spawn(move || {
        let mut was_saved = true;
        for pulse in unsaved {
            let saved = files.save(&pulse);
            if let (Err(cause), true) = (&saved, was_saved) {
                tracing::warn!(%cause, "cannot write in the data folder, so a crash would lose a few more seconds of usage");
            }
            was_saved = saved.is_ok();
        }
    })?;
    Ok(pulses)
}

impl Process {
    async fn work(self, parent: UnixStream) -> anyhow::Result<()> {
        let (parent, mut from_parent) = channel::open(parent)?;
        let (mut publishers, mut codecs) = (self.ingest.changes(), self.engine.codec_processes());
        let (mut pulses, mut alive) = (Rounds::default(), tokio::time::interval(ALIVE_INTERVAL));
        alive.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut controller, mut has_tasks) = (None, false);
        loop {
            tokio::select! {
                // A controller's last orders come before its successor does.
                biased;
                _ = alive.tick() => {
                    // Never waited for: relays must go on even if the supervisor has been stopped.
                    parent.send_if_room(&FromChild::Alive { clock_origin: None });
                    // A clock that nobody reads takes the silence for a stall.
                    self.clock.now();
                }
                () = pulses.next(), if has_tasks => {
                    // After the round's writes. A crash then loses half a round of time on average, and few bytes.
                    tokio::task::yield_now().await;
                    has_tasks = self.pulse();
                }
                line = next_from(&mut controller) => match line {
                    Ok((Line::Clock { origin }, _)) => self.clock.set_origin(origin),
                    Ok((Line::Order(order), _)) => {
                        has_tasks |= matches!(order, Order::Start { .. });
                        self.worker.carry_out(order);
                    }
                    Ok((Line::Encoder { transcript }, sockets)) => {
                        with_socket(sockets, |socket| self.ingest.take(Arrival::Rtmp { socket, transcript }));
                    }
                    Ok((Line::Datagrams(kind), sockets)) => {
                        // A burst of datagrams is lost unless it is read at once, so they wait for no step.
                        let _unpaced = self.engine.runtime().enter();
                        with_socket(sockets, |socket| self.ingest.take(Arrival::Datagrams(socket, kind)));
                    }
                    Ok((Line::Viewer(ticket), sockets)) => with_socket(sockets, |socket| self.seat(Visit { socket, ticket })),
                    Ok((Line::WebRtc(signal), _)) => {
                        let outbox = self.outbox.clone();
                        self.engine.signal(signal, move |session, answer| tell(&outbox, News::Answer { session, answer }));
                    }
                    Ok((Line::Signed { key, url }, _)) => self.signatures.answer(&key, url),
                    Ok((Line::Exit, _)) => break,
                    Err(cause @ ReceiveError::Unknown) => tracing::warn!(%cause, "passed over an order of the controller"),
                    Err(_) => controller = None,
                },
                message = from_parent.receive() => match message {
                    Ok((ToWorker::Controller, mut sockets)) => {
                        controller = sockets.pop().and_then(|socket| self.greet(socket).ok());
                    }
                    Ok((ToWorker::Prepare(_), _)) | Err(ReceiveError::Unknown) => {}
                    Ok((ToWorker::Stop, _)) | Err(_) => break,
                },
                Ok(()) = publishers.changed() => self.worker.follow_publishers(),
                Ok(()) = codecs.changed() => tell(&self.outbox, News::Codecs(codecs.borrow_and_update().clone())),
            }
        }
        self.pulse();
        self.worker.carry_out(Order::Fence);
        // Lets the owners end their relays, whose outputs are then waited for.
        tokio::task::yield_now().await;
        self.engine.finish(GOODBYE_PATIENCE).await;
        Ok(())
    }

    fn seat(&self, visit: Visit) {
        let give_back = self.give_back.clone();
        self.engine.shows().take(visit, move |socket, read| _ = give_back.try_send((socket, read)));
    }

    fn greet(&self, socket: OwnedFd) -> std::io::Result<Controller> {
        let ((sender, receiver), (outbox, unsent)) = (channel::open(socket)?, mpsc::unbounded_channel());
        *self.outbox.lock() = Some(outbox);
        tell(&self.outbox, News::Codecs(self.engine.codec_processes().borrow().clone()));
        self.worker.greet();
        self.signatures.unanswered().into_iter().for_each(|key| tell(&self.outbox, News::Sign { key }));
        Ok(Controller {
            receiver,
            _writer: AbortOnDropHandle::new(tokio::spawn(send_all(
                sender,
                unsent,
                self.returns.clone(),
                self.give_back.clone(),
            ))),
        })
    }

    /// Returns whether there is any task to tell of.
    fn pulse(&self) -> bool {
        let Some(mut pulse) = self.worker.pulse() else { return false };
        self.engine.each_unreported(|task, target, bytes| pulse.add_unreported(task, target, bytes));
        let _ = self.pulses.try_send(pulse);
        true
    }
}

async fn next_from(controller: &mut Option<Controller>) -> Result<(Line, Vec<OwnedFd>), ReceiveError> {
    match controller {
        Some(controller) => controller.receiver.receive().await,
        None => std::future::pending().await,
    }
}

fn with_socket(mut sockets: Vec<OwnedFd>, take: impl FnOnce(OwnedFd)) {
    match sockets.pop() {
        Some(socket) => take(socket),
        None => tracing::error!("a connection was lost, as the worker is out of file descriptors"),
    }
}

async fn send_all(
    controller: Sender,
    mut unsent: mpsc::UnboundedReceiver<News>,
    returns: Returns,
    give_back: mpsc::Sender<(OwnedFd, Vec<u8>)>,
) -> Option<()> {
    let mut returns = returns.lock().await;
    loop {
        let sent = tokio::select! {
            biased;
            news = unsent.recv() => controller.send(&news?, &[]).await,
            Some((socket, read)) = returns.recv() => {
                let sent = controller.send(&News::Connection { read: read.clone() }, &[socket.as_fd()]).await;
                // This controller has just gone, and the next can have it.
                sent.inspect_err(|_| _ = give_back.try_send((socket, read)))
            }
        };
        sent.ok()?;
    }
}
