//! The real media of one node.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::budget::Budget;
pub(crate) use super::child::CodecProcess;
use super::child::Launcher;
use super::codec::reading::{self, Work};
use super::context::{Access, Context, Settings, Shared, Signer};
use super::fault::Fault;
use super::flaws::{self, Flaw, Needed};
use super::ingest::Ingest;
use super::inspection::Inspection;
use super::playback::{Shows, Ticket};
use super::probe::{Findings, probe};
use super::relay::{self, Command, Event, Relays, Setup};
use super::requirements;
use super::shards::Shards;
use super::stills::Stills;
use super::unreported::Unreported;
use super::webrtc::{Answer, Knock, Offer, Peers, Role};
use super::{codec, conversion};
use crate::net::Networks;
use crate::secret::Secret;
use crate::stream::{Job, Source, Transcode, TranscodeCodec};

/// Whole downloads may take this share of the node's memory.
const DOWNLOADS_SHARE: u64 = 4;
/// Two, so that one slow picture does not hold up every snapshot.
const STILLS_PROCESSES_PER_THREAD: usize = 2;

/// What a controller passes on to a worker about a WebRTC session.
#[derive(Serialize, Deserialize)]
pub(crate) enum Signal {
    Offer(Offer, Purpose),
    Knock(Knock),
    End { session: String },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Purpose {
    Publish { key: Secret },
    Join { key: Secret },
    Watch(Ticket),
}

#[derive(Clone)]
pub struct Engine {
    shared: Arc<Shared>,
    ingest: Ingest,
    /// Outputs that may still be saying goodbye or finishing a file.
    outputs: TaskTracker,
    unreported: Unreported,
    shows: Arc<Shows>,
    peers: Peers,
    shards: Arc<Shards>,
    authorities: Arc<[Vec<u8>]>,
}

impl Engine {
    /// Must be called on a tokio runtime. Codecs run on threads of the calling process.
    pub fn new(settings: Settings, networks: Networks, ingest: Ingest) -> anyhow::Result<Self> {
        let codecs = codec::on_threads(networks.clone());
        Self::build(settings, networks, ingest, (codecs, None), std::thread::available_parallelism()?.get(), 1)
    }

    /// For one of the service's own processes, of which `processes` share the node's memory.
    pub(crate) fn for_process(
        settings: Settings,
        networks: Networks,
        ingest: Ingest,
        processes: u32,
        signer: Option<Signer>,
    ) -> anyhow::Result<Self> {
        Self::build(settings, networks, ingest, (Launcher::of_processes(), signer), 1, processes)
    }

    /// Names the certificates that its networks trust besides the system's, since a probe's process makes its own.
    pub(crate) fn trusting(self, authorities: &[Vec<u8>]) -> Self {
        Self { authorities: authorities.into(), ..self }
    }

    fn build(
        settings: Settings,
        networks: Networks,
        ingest: Ingest,
        (codecs, signer): (Launcher, Option<Signer>),
        threads: usize,
        processes: u32,
    ) -> anyhow::Result<Self> {
        requirements::start()?;
        let downloads = Budget::new((crate::limits::memory_bytes() / DOWNLOADS_SHARE / u64::from(processes)) as usize);
        let stills = Stills::new(codecs.clone(), threads * STILLS_PROCESSES_PER_THREAD);
        let shared =
            Arc::new(Shared { settings, networks, downloads, unpaced: Handle::current(), codecs, stills, signer });
        Ok(Self {
            shared,
            ingest,
            outputs: TaskTracker::new(),
            unreported: Unreported::default(),
            shows: Shows::new(),
            peers: Peers::default(),
            shards: Arc::new(Shards::start(threads)?),
            authorities: Arc::default(),
        })
    }

    /// Tries a source for a few seconds and says what it sends.
    pub(crate) async fn try_source(&self, source: Source, access: Access) -> Result<Findings, Fault> {
        if let Source::Ingest(_) = source {
            // Its stream is in this process already, and no picture of it is decoded.
            return probe(source, self.ingest.clone(), self.context(access)).await;
        }
        reading::ask(Work::Probe, &source, self.for_reading(access), drop).await
    }

    /// Reads all of the one file of a playlist.
    pub(crate) async fn inspect(&self, file: &Source, access: Access) -> Result<Inspection, Fault> {
        reading::ask(Work::Inspect, file, self.for_reading(access), drop).await
    }

    /// Writes the one file of a playlist over `output`, in this format and loudness. Returns warnings.
    pub(crate) async fn convert(
        &self,
        (file, access): (&Source, Access),
        (format, loudness_lufs): (Transcode, f64),
        output: PathBuf,
        progress: impl FnMut(f64),
    ) -> Result<Vec<String>, Fault> {
        let encoders = &self.shared.settings.encoders;
        let encoder = if format.codec == TranscodeCodec::H265 { &encoders.h265 } else { &encoders.h264 }.clone();
        let order = conversion::Order { format, loudness_lufs, encoder, output };
        reading::ask(Work::Convert(order.into()), file, self.for_reading(access), progress).await
    }

    fn for_reading(&self, access: Access) -> (Context, Vec<Vec<u8>>) {
        (self.context(access), self.authorities.to_vec())
    }

    /// Looks at the files that a task needs, for a few seconds at most.
    pub(crate) async fn find_flaws(&self, needed: Vec<Needed>, access: Access) -> Vec<Flaw> {
        flaws::find(needed, &self.context(access)).await
    }

    /// Waits, at most for `patience`, until stopped outputs have closed their connections and files.
    pub async fn finish(&self, patience: Duration) {
        self.outputs.close();
        let _ = tokio::time::timeout(patience, self.outputs.wait()).await;
    }

    /// Names a GStreamer element that the job is sure to need and that this node lacks.
    pub(crate) fn missing_for(&self, job: &Job) -> Option<String> {
        requirements::missing_for(job, &self.shared.settings.encoders)
    }

    pub(crate) fn codec_processes(&self) -> watch::Receiver<Vec<CodecProcess>> {
        self.shared.codecs.running()
    }

    /// Calls `take` with each task and target, and the bytes that no report has told of yet.
    pub(crate) fn each_unreported(&self, take: impl FnMut(&str, &str, u64)) {
        self.unreported.each(take);
    }

    pub(crate) fn shows(&self) -> &Arc<Shows> {
        &self.shows
    }

    /// `reply` gets the session and the answer to an offer.
    pub(crate) fn signal(&self, signal: Signal, reply: impl FnOnce(String, Answer) + Send + 'static) {
        let (offer, purpose) = match signal {
            Signal::Offer(offer, purpose) => (offer, purpose),
            Signal::Knock(knock) => return self.peers.knock(knock),
            Signal::End { session } => return self.peers.end(&session),
        };
        let Self { ingest, shows, peers, .. } = self.clone();
        // Making keys takes a while, and a burst of datagrams must wait for no step.
        self.runtime().spawn(async move {
            let answer = match purpose {
                Purpose::Publish { key } => ingest.answer(&offer, key, Role::Publisher, &peers),
                Purpose::Join { key } => ingest.answer(&offer, key, Role::Guest, &peers),
                Purpose::Watch(ticket) => shows.answer(&offer, ticket, &peers),
            };
            reply(offer.session, answer);
        });
    }

    /// Runs work on a thread of the relays, so that it hangs if they do.
    pub(crate) fn spawn_beside_relays(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.shards.spawn(0, work);
    }

    pub(crate) fn runtime(&self) -> &Handle {
        &self.shared.unpaced
    }

    fn context(&self, access: Access) -> Context {
        Context { shared: self.shared.clone(), access, batching: Default::default() }
    }
}

impl Relays for Engine {
    fn start(&self, setup: Setup, events: mpsc::UnboundedSender<Event>) -> mpsc::UnboundedSender<Command> {
        let (commands, inbox) = mpsc::unbounded_channel();
        let (connections, span) = (1 + setup.job.targets.len(), tracing::error_span!("relay", task = setup.task));
        let context = self.context(setup.access.clone());
        let driver = relay::Driver::new(
            setup,
            context,
            self.ingest.clone(),
            self.outputs.clone(),
            self.unreported.clone(),
            self.shows.clone(),
            events,
        );
        self.shards.spawn(connections, driver.run(inbox).instrument(span));
        commands
    }
}
