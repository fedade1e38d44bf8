//! The controller's way of speaking to its supervisor.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::node::clock::{Clock, origin_of};
use crate::process::ALIVE_INTERVAL;
use crate::process::channel::Sender;
use crate::process::messages::{FromChild, Outcome};

#[derive(Clone)]
pub struct Parent {
    outbox: mpsc::UnboundedSender<Unsent>,
    clock: Arc<OnceLock<Arc<dyn Clock>>>,
    /// Those who have asked for a reload, oldest first. The supervisor answers each in turn.
    reloads: Arc<Mutex<Vec<oneshot::Sender<Outcome>>>>,
}

enum Unsent {
    Message(FromChild, Option<OwnedFd>),
    /// Dropped once all before it has been sent.
    Mark(#[expect(dead_code, reason = "dropping it is the answer")] oneshot::Sender<()>),
}

impl Parent {
    /// From now on the supervisor hears that this process is alive, for as long as its runtime works.
    pub fn new(sender: Sender) -> Self {
        let (outbox, mut unsent) = mpsc::unbounded_channel();
        let parent = Self { outbox, clock: Arc::default(), reloads: Arc::default() };
        let clock = parent.clock.clone();
        tokio::spawn(async move {
            let mut alive = tokio::time::interval(ALIVE_INTERVAL);
            alive.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
            loop {
                let next = tokio::select! {
                    Some(next) = unsent.recv() => next,
                    _ = alive.tick() => {
                        Unsent::Message(FromChild::Alive { clock_origin: clock.get().map(|clock| origin_of(&**clock)) }, None)
                    }
                };
                if let Unsent::Message(message, socket) = next {
                    let _ = sender.send(&message, socket.as_ref().map(AsFd::as_fd).as_slice()).await;
                }
            }
        });
        parent
    }

    pub fn share_clock(&self, clock: Arc<dyn Clock>) {
        self.tell(FromChild::Alive { clock_origin: Some(origin_of(&*clock)) });
        let _ = self.clock.set(clock);
    }

    pub fn tell(&self, message: FromChild) {
        let _ = self.outbox.send(Unsent::Message(message, None));
    }

    /// Leaves an API connection to the next controller.
    pub fn pass_on(&self, socket: OwnedFd, read: Vec<u8>) {
        let _ = self.outbox.send(Unsent::Message(FromChild::Connection { read }, Some(socket)));
    }

    pub async fn flush(&self) {
        let (mark, sent) = oneshot::channel();
        let _ = self.outbox.send(Unsent::Mark(mark));
        let _ = sent.await;
    }

    pub async fn reload(self) -> Outcome {
        let (answer, outcome) = oneshot::channel();
        self.reloads.lock().push(answer);
        self.tell(FromChild::Reload);
        outcome.await.unwrap_or_else(|_| Err("the service is stopping".to_owned()))
    }

    pub fn hear_of_reload(&self, outcome: Outcome) {
        let mut reloads = self.reloads.lock();
        if !reloads.is_empty() {
            let _ = reloads.remove(0).send(outcome);
        }
    }
}
