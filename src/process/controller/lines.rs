//! The controller's lines to its workers.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::parent::Parent;
use crate::media::context::Signer;
use crate::media::ingest::Arrival;
use crate::node::Node;
use crate::node::bucket::Bucket;
use crate::node::clock::{Clock, origin_of};
use crate::node::pool::{Kind, Outgoing, WorkerHandle};
use crate::node::worker::messages::News;
use crate::process::channel::{self, ReceiveError, Receiver, Sender};
use crate::process::messages::{FromChild, Line};

/// Only a worker that has hung takes longer to read what is left.
const CLOSING_PATIENCE: Duration = Duration::from_millis(500);
/// A worker that exits closes its line a moment before the supervisor knows.
const EXIT_PATIENCE: Duration = Duration::from_secs(5);
const ANSWER_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Lines {
    node: Arc<Node>,
    parent: Parent,
    to_api: mpsc::UnboundedSender<(OwnedFd, Vec<u8>)>,
    closing: CancellationToken,
    open: TaskTracker,
}

impl Lines {
    pub fn new(node: Arc<Node>, parent: Parent, to_api: mpsc::UnboundedSender<(OwnedFd, Vec<u8>)>) -> Self {
        Self { node, parent, to_api, closing: CancellationToken::new(), open: TaskTracker::new() }
    }

    /// The socket is missing if this process had no descriptor to spare.
    pub fn add(&self, pid: u32, kind: Kind, socket: Option<OwnedFd>) {
        let (line, unsent) = mpsc::unbounded_channel();
        let (worker, parent) = (self.node.roster().pool().add(pid, kind, line), self.parent.clone());
        let Some(Ok((sender, receiver))) = socket.map(channel::open) else {
            tracing::error!(pid, "cannot open a line to a worker, so it is replaced");
            return parent.tell(FromChild::KillWorker { pid });
        };
        let write = write(sender, unsent, self.node.clock.clone(), self.closing.clone());
        self.open.spawn(write);
        let lines = self.clone();
        tokio::spawn(self.closing.clone().run_until_cancelled_owned(async move {
            read(receiver, &worker, &lines).await;
            parent.tell(FromChild::KillWorker { pid });
        }));
    }

    /// Gives the API a connection that is between two requests, or the next controller if this one has retired.
    pub fn take_connection(&self, socket: Option<OwnedFd>, read: Vec<u8>) {
        if let Some(Err(refused)) = socket.map(|socket| self.to_api.send((socket, read))) {
            self.parent.pass_on(refused.0.0, refused.0.1);
        }
    }

    /// Sends what is waiting, and leaves the workers to the next controller.
    pub async fn close(&self) {
        self.closing.cancel();
        self.open.close();
        let _ = tokio::time::timeout(CLOSING_PATIENCE, self.open.wait()).await;
    }
}

/// Returns once the worker must be replaced, unless it has exited by then.
async fn read(mut receiver: Receiver, worker: &Arc<WorkerHandle>, lines: &Lines) {
    let (signer, mut check_at) = (lines.node.bucket.as_ref().map(Bucket::signer), None);
    let cause = loop {
        tokio::select! {
            news = receiver.receive() => match news {
                Ok((News::Sign { key }, _)) => _ = tokio::spawn(sign(key, signer.clone(), worker.clone())),
                Ok((News::Connection { read }, mut sockets)) => lines.take_connection(sockets.pop(), read),
                Ok((news, _)) => worker.hear(news),
                // A newer worker may say more than this release knows. That matters only if it was an answer.
                Err(ReceiveError::Unknown) => _ = check_at.get_or_insert(Instant::now() + ANSWER_PATIENCE),
                Err(ReceiveError::Closed) => return sleep(EXIT_PATIENCE).await,
                Err(cause) => break cause,
            },
            () = sleep_until(check_at.unwrap_or_else(Instant::now)), if check_at.is_some() => {
                if worker.is_unheard() {
                    break ReceiveError::Unknown;
                }
                check_at = None;
            }
        }
    };
    tracing::error!(pid = worker.pid, %cause, "cannot talk to a worker, so it is replaced");
}

async fn sign(key: String, signer: Option<Signer>, worker: Arc<WorkerHandle>) {
    let url = match signer {
        Some(sign) => sign(key.clone()).await,
        None => None,
    };
    worker.send(Outgoing::Signed { key, url });
}

async fn write(
    sender: Sender,
    mut unsent: mpsc::UnboundedReceiver<Outgoing>,
    clock: Arc<dyn Clock>,
    closing: CancellationToken,
) -> std::io::Result<()> {
    let mut told_origin = None;
    loop {
        let outgoing = tokio::select! {
            biased;
            Some(outgoing) = unsent.recv() => outgoing,
            () = closing.cancelled(), if !unsent.is_closed() => return Ok(()),
            else => return Ok(()),
        };
        let origin = origin_of(&*clock);
        if told_origin.replace(origin) != Some(origin) {
            sender.send(&Line::Clock { origin }, &[]).await?;
        }
        match outgoing {
            Outgoing::Order(order) => sender.send(&Line::Order(order), &[]).await?,
            Outgoing::Encoder(Arrival::Rtmp { socket, transcript }) => {
                sender.send(&Line::Encoder { transcript }, &[socket.as_fd()]).await?;
            }
            Outgoing::Encoder(Arrival::Datagrams(socket, kind)) => {
                sender.send(&Line::Datagrams(kind), &[socket.as_fd()]).await?;
            }
            Outgoing::Viewer(visit, _room) => sender.send(&Line::Viewer(visit.ticket), &[visit.socket.as_fd()]).await?,
            Outgoing::WebRtc(signal, _room) => sender.send(&Line::WebRtc(signal), &[]).await?,
            Outgoing::Signed { key, url } => sender.send(&Line::Signed { key, url }, &[]).await?,
            Outgoing::Exit => return sender.send(&Line::Exit, &[]).await,
        }
    }
}
