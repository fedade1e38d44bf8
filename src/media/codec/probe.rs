//! Trying a source in a codec process, which is told of that source and of nothing else.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Place, on_threads};
use crate::media::budget::Budget;
use crate::media::child::{self, Duty, Failure, Launcher, Loss, Needs, Parent, Terms};
use crate::media::context::{Access, Context, Encoders, Settings, Shared};
use crate::media::fault::Fault;
use crate::media::ingest::Ingest;
use crate::media::probe::{Findings, PROBE_DEADLINE, probe};
use crate::media::stills::Stills;
use crate::net::Networks;
use crate::secret::{Scrubber, reveal};
use crate::stream::Source;

const MEMORY_BYTES: u64 = 1536 << 20;
const DOWNLOADS_BYTES: usize = 512 << 20;
const MAX_ANSWER_BYTES: usize = 8 << 20;
/// On top of the probe's own deadline, for the process to start and answer.
const GRACE: Duration = Duration::from_secs(5);

/// It is the body of its message, since a playlist or a bundle of certificates may be too long for a head.
#[derive(Serialize, Deserialize)]
struct Request {
    source: Source,
    access: Access,
    authorities: Vec<Vec<u8>>,
}

/// In the body too.
type Answer = Result<Findings, Failure>;

pub async fn ask(
    launcher: &Launcher,
    mut source: Source,
    access: Access,
    authorities: Vec<Vec<u8>>,
) -> Result<Findings, Fault> {
    match &mut source {
        Source::Live(live) => live.backup = None,
        // The process may write no file.
        Source::Playlist(list) => list.local = false,
        Source::Image(_) | Source::Ingest(_) => {}
    }
    let terms = Terms {
        duty: Duty::Probe,
        task: None,
        memory_bytes: MEMORY_BYTES,
        max_message_bytes: MAX_ANSWER_BYTES,
        scrubber: Scrubber::new(source.secrets()),
    };
    let mut child = launcher.start(terms).await?;
    child.send(&(), reveal(&Request { source, access, authorities }).to_string().as_bytes());
    let late = Err(Loss::Rejected("stopped answering".to_owned()));
    match tokio::time::timeout(PROBE_DEADLINE + GRACE, child.receive::<()>()).await.unwrap_or(late) {
        Ok(((), answer)) => Ok(serde_json::from_slice::<Answer>(&answer).map_err(|_| "the probe gave no answer")??),
        Err(loss) => Err(child.bury(loss).await),
    }
}

pub(super) fn serve(mut parent: Parent, place: Place) -> anyhow::Result<()> {
    let Some(((), request)) = parent.receive()? else { return Ok(()) };
    let answer: Answer = run(&request, place).map_err(Failure::from);
    parent.send(&(), &serde_json::to_vec(&answer)?)?;
    // The parent ends this process once it has read that.
    Ok(parent.receive::<()>().map(drop)?)
}

fn run(request: &[u8], place: Place) -> Result<Findings, Fault> {
    let Request { source, access, authorities } = serde_json::from_slice(request).map_err(Fault::crash)?;
    let networks = match place {
        Place::Thread(networks) => networks,
        Place::OwnProcess => {
            let networks = Networks::trusting(&authorities).map_err(Fault::crash)?;
            child::confine(Needs::Source(&access.media_dir)).map_err(Fault::crash)?;
            networks
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let codecs = on_threads(networks.clone());
    let (files_dir, cache_dir) = Default::default();
    let shared = Shared {
        settings: Settings { files_dir, cache_dir, cache_bytes: 0, encoders: Encoders::default() },
        networks,
        downloads: Budget::new(DOWNLOADS_BYTES),
        unpaced: runtime.handle().clone(),
        stills: Stills::new(codecs.clone(), 1),
        codecs,
    };
    let context = Context { shared: Arc::new(shared), access };
    let outcome = runtime.block_on(probe(source, Ingest::default(), context));
    // A name lookup that hangs must not hold up the answer.
    runtime.shutdown_background();
    outcome
}
