//! Moving frames from a source to outputs. Driven by messages; knows nothing of money or the store.
//!
//! ```text
//! reader ─▶ feed (preroll, mend time, pace) ─▶ relay (splice, fill silence) ─▶ fan-out ─▶ queue ─▶ output
//!                                                              └─▶ decoder ─▶ rendition ─▶ fan-out ─▶ …
//! ```

mod fanout;
pub mod flv;
mod frame;
mod gstreamer;
mod health;
mod ingest;
mod messages;
mod output;
mod relay;
pub mod rtmp;
mod seldom;
mod shards;
mod source;
mod timing;
mod transcode;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::poll_immediate;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

pub use gstreamer::{MissingElement, missing_elements};
pub use health::Probe;
pub use ingest::{Ingest, REPLACEABLE_AFTER};
pub use messages::{Access, Event, Fault, Metered, Order, Report, Sent, Setup};
pub use transcode::Encoders;

use crate::net::{Network, Networks};
use crate::stream::Source;
use shards::Shards;

/// What the node needs of media. Simulations put a fake in its place.
pub trait Media: Send + Sync {
    /// Starts a relay, which does nothing until its first order and ends with [`Order::Stop`].
    fn open(&self, setup: Setup, events: mpsc::UnboundedSender<Event>) -> mpsc::UnboundedSender<Order>;
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// Recordings and snapshots go below this.
    pub files_dir: PathBuf,
    pub cache_dir: PathBuf,
    pub cache_bytes: u64,
    pub encoders: Encoders,
}

/// The real media.
#[derive(Clone)]
pub struct Engine(Arc<Shared>);

struct Shared {
    settings: Settings,
    networks: Networks,
    ingest: Ingest,
    /// Outputs that may still be saying goodbye or finishing a file.
    outputs: TaskTracker,
    shards: Shards,
    /// For work that should go as fast as it can, which the rounds of a shard would slow.
    unpaced: Handle,
}

/// What the parts of one relay may use.
#[derive(Clone)]
struct Context {
    engine: Arc<Shared>,
    access: Access,
}

impl Context {
    fn network(&self) -> Network {
        self.engine.networks.within(self.access.reach)
    }
}

impl Engine {
    /// Must be called on a tokio runtime.
    pub fn new(settings: Settings, networks: Networks, ingest: Ingest) -> anyhow::Result<Self> {
        gstreamer::start()?;
        let (outputs, shards, unpaced) = (TaskTracker::new(), Shards::start()?, Handle::current());
        Ok(Self(Arc::new(Shared { settings, networks, ingest, outputs, shards, unpaced })))
    }

    /// Tries a source for a few seconds and says what it sends.
    pub async fn probe(&self, source: Source, access: Access) -> Result<Probe, Fault> {
        health::probe(source::Feed::open(source, None, Context { engine: self.0.clone(), access })).await
    }

    /// Waits, at most for `patience`, until stopped outputs have closed their connections and files.
    pub async fn finish(&self, patience: Duration) {
        self.0.outputs.close();
        let _ = tokio::time::timeout(patience, self.0.outputs.wait()).await;
    }
}

impl Media for Engine {
    fn open(&self, setup: Setup, events: mpsc::UnboundedSender<Event>) -> mpsc::UnboundedSender<Order> {
        let (orders, inbox) = mpsc::unbounded_channel();
        let context = Context { engine: self.0.clone(), access: setup.access.clone() };
        self.0.shards.spawn(1 + setup.spec.targets.len(), relay::run(setup, context, inbox, events));
        orders
    }
}

/// Runs a future for as long as the handle is kept.
fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> AbortOnDropHandle<T> {
    AbortOnDropHandle::new(tokio::spawn(work))
}

/// Runs work that may block, off the async workers.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T, Fault> + Send + 'static) -> Result<T, Fault> {
    tokio::task::spawn_blocking(work).await.map_err(Fault::new)?
}

/// Fails with "`what` within N s" unless the work ends in time.
async fn within<T>(deadline: Duration, what: &str, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    let mut work = std::pin::pin!(work);
    // Most writes end at once, and then need no timer.
    if let Some(outcome) = poll_immediate(&mut work).await {
        return outcome;
    }
    let late = |_| Fault::outage(format!("{what} within {} s", deadline.as_secs()));
    tokio::time::timeout(deadline, work).await.map_err(late)?
}
