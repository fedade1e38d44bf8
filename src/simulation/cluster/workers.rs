//! A node's workers, apart from it as if they had processes: all that passes between them is written out and read again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::config::Config;
use crate::media::{Ingest, Media};
use crate::node::clock::{Clock, ManualClock};
use crate::node::pool::{Kind, Outgoing, Pool, WorkerHandle};
use crate::node::worker::Worker;
use crate::node::worker::messages::Order;
use crate::node::worker::pulse::PulseFiles;
use crate::secret::reveal;
use crate::time::Timestamp;

/// Dropping it is its death.
pub struct SimulatedWorker {
    pub pid: u32,
    pub kind: Kind,
    pub worker: Arc<Worker>,
    pub ingest: Ingest,
    pub clock: Arc<ManualClock>,
    pulses: PulseFiles,
    controller: Arc<Mutex<Option<Arc<WorkerHandle>>>>,
    /// While set, the controller's orders never leave it, as when it dies just after a commit.
    loses_orders: Arc<AtomicBool>,
    line: Option<AbortOnDropHandle<()>>,
}

fn sent<T: Serialize + DeserializeOwned>(message: &T) -> T {
    serde_json::from_value(reveal(message)).unwrap()
}

impl SimulatedWorker {
    pub fn start(pid: u32, kind: Kind, config: &Config, media: Arc<dyn Media>, now: Timestamp) -> Self {
        let (ingest, clock) = (Ingest::default(), Arc::new(ManualClock::new(now)));
        let controller = Arc::<Mutex<Option<Arc<WorkerHandle>>>>::default();
        let listener = controller.clone();
        let worker = Worker::new(config.clone(), clock.clone() as Arc<dyn Clock>, media, ingest.clone(), move |news| {
            listener.lock().iter().for_each(|controller| controller.hear(sent(&news)));
        });
        let pulses = PulseFiles::new(&config.data_dir);
        Self { pid, kind, worker, ingest, clock, pulses, controller, loses_orders: Arc::default(), line: None }
    }

    pub fn connect(&mut self, pool: &Pool) {
        let ((line, mut orders), worker, loses_orders) =
            (mpsc::unbounded_channel(), self.worker.clone(), Arc::<AtomicBool>::default());
        (*self.controller.lock(), self.loses_orders) =
            (Some(pool.add(self.pid, self.kind, line)), loses_orders.clone());
        self.line = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(Outgoing::Order(order)) = orders.recv().await {
                if matches!(order, Order::Collect) || !loses_orders.load(Ordering::Relaxed) {
                    worker.carry_out(sent(&order));
                }
            }
        })));
        self.worker.greet();
    }

    pub fn lose_orders(&self) {
        self.loses_orders.store(true, Ordering::Relaxed);
    }

    pub fn disconnect(&mut self) {
        (*self.controller.lock(), self.line) = (None, None);
    }

    /// False once the controller has told it to exit.
    pub fn is_wanted(&self) -> bool {
        self.line.as_ref().is_none_or(|line| !line.is_finished())
    }
}

impl Drop for SimulatedWorker {
    fn drop(&mut self) {
        self.disconnect();
        self.worker.pulse().into_iter().for_each(|pulse| _ = self.pulses.save(&pulse));
        self.worker.carry_out(Order::Fence);
    }
}
