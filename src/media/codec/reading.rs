//! Probing, inspecting or converting a source in a codec process, which is told of that source and of nothing else.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Place, on_threads};
use crate::media::budget::Budget;
use crate::media::child::{self, Duty, Failure, Loss, Needs, Parent, Terms};
use crate::media::context::{Access, Context, Encoders, Settings, Shared};
use crate::media::conversion::{self, convert};
use crate::media::fault::Fault;
use crate::media::ingest::Ingest;
use crate::media::inspection::inspect;
use crate::media::probe::{PROBE_DEADLINE, probe};
use crate::media::stills::Stills;
use crate::net::Networks;
use crate::secret::{Scrubber, reveal};
use crate::stream::Source;

const MEMORY_BYTES: u64 = 1536 << 20;
/// For an encoder of the largest picture.
const CONVERSION_MEMORY_BYTES: u64 = 8 << 30;
const DOWNLOADS_BYTES: usize = 512 << 20;
const MAX_ANSWER_BYTES: usize = 8 << 20;
/// On top of the probe's own deadline, for the process to start and answer.
const GRACE: Duration = Duration::from_secs(5);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// Long, since a conversion has only the CPU that everything else leaves.
const STALL_DEADLINE: Duration = Duration::from_secs(120);
const CONVERSION_NICENESS: i32 = 15;

#[derive(Serialize, Deserialize)]
pub enum Work {
    Probe,
    Inspect,
    Convert(Box<conversion::Order>),
}

/// It is the body of its message, since a playlist or a bundle of certificates may be too long for a head.
#[derive(Serialize, Deserialize)]
struct Request {
    work: Work,
    source: Source,
    access: Access,
    files_dir: PathBuf,
    /// The media folder, and the recordings that the source names.
    readable: Vec<PathBuf>,
    /// For its files' names in the bucket.
    signed_urls: HashMap<String, String>,
    authorities: Vec<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
enum Reply {
    Progress(f64),
    /// The body is a result, with a [`Failure`] as its error.
    Done,
}

/// `progress` is told the share that is done, about once a second.
pub async fn ask<T: DeserializeOwned>(
    work: Work,
    source: &Source,
    (context, authorities): (Context, Vec<Vec<u8>>),
    mut progress: impl FnMut(f64),
) -> Result<T, Fault> {
    let mut source = source.alone();
    if let Source::Playlist(list) = &mut source {
        // The process may write no such file.
        list.local = false;
    }
    let (mut readable, mut signed_urls) = (vec![context.access.media_dir.clone()], HashMap::new());
    let items = source.playlist().into_iter().flat_map(|list| &list.items);
    let written = source.addresses().into_iter().map(|(_, address)| address);
    for path in Vec::from_iter(items.chain(written).filter(|address| !address.is_url())) {
        let place = context.whereabouts(path);
        // An entry with no file names a folder, which is not the account's to read.
        if place.dir != context.access.media_dir && !place.relative.ends_with('/') {
            readable.push(place.dir.join(place.relative));
        }
        if let Some(sign) = &context.shared.signer {
            signed_urls.extend(sign(place.key.clone()).await.map(|url| (place.key, url)));
        }
    }
    let (memory_bytes, patience) = match work {
        Work::Probe => (MEMORY_BYTES, PROBE_DEADLINE + GRACE),
        Work::Inspect => (MEMORY_BYTES, STALL_DEADLINE),
        Work::Convert(_) => (CONVERSION_MEMORY_BYTES, STALL_DEADLINE),
    };
    let scrubber = Scrubber::new(source.secrets().into_iter().chain(signed_urls.values().map(String::as_str)));
    let terms = Terms { duty: Duty::Reading, task: None, memory_bytes, max_message_bytes: MAX_ANSWER_BYTES, scrubber };
    let mut child = context.shared.codecs.start(terms).await?;
    let (access, files_dir) = (context.access, context.shared.settings.files_dir.clone());
    let request = Request { work, source, access, files_dir, readable, signed_urls, authorities };
    child.send(&(), reveal(&request).to_string().as_bytes());
    loop {
        let late = Err(Loss::Rejected("stopped answering".to_owned()));
        match tokio::time::timeout(patience, child.receive()).await.unwrap_or(late) {
            Ok((Reply::Progress(_), _)) if matches!(request.work, Work::Probe) => {
                return Err(child.bury(Loss::nonsense("a bad message")).await);
            }
            Ok((Reply::Progress(share), _)) => progress(share.clamp(0.0, 1.0)),
            Ok((Reply::Done, answer)) => {
                return Ok(serde_json::from_slice::<Result<T, Failure>>(&answer).map_err(|_| "it gave no answer")??);
            }
            Err(loss) => return Err(child.bury(loss).await),
        }
    }
}

pub(super) fn serve(mut parent: Parent, place: Place) -> anyhow::Result<()> {
    let Some(((), request)) = parent.receive()? else { return Ok(()) };
    let (mut told_at, is_own_process) = (Instant::now(), matches!(place, Place::OwnProcess));
    let progress = |share| {
        if told_at.elapsed() >= PROGRESS_INTERVAL {
            told_at = Instant::now();
            // Nobody is left to want hours of work.
            if parent.send(&Reply::Progress(share), &[]).is_err() && is_own_process {
                std::process::exit(1);
            }
        }
    };
    let answer = run(&request, place, progress).map_err(Failure::from);
    parent.send(&Reply::Done, &serde_json::to_vec(&answer)?)?;
    // The parent ends this process once it has read that.
    Ok(parent.receive::<()>().map(drop)?)
}

fn run(request: &[u8], place: Place, progress: impl FnMut(f64)) -> Result<Value, Fault> {
    let Request { work, source, access, files_dir, readable, signed_urls, authorities } =
        serde_json::from_slice(request).map_err(Fault::crash)?;
    let writable = if let Work::Convert(order) = &work { Some(order.output.as_path()) } else { None };
    if writable.is_some() {
        // On Linux this lowers only the calling thread, and those that it starts.
        let _ = rustix::process::nice(CONVERSION_NICENESS);
    }
    let networks = match place {
        Place::Thread(networks) => networks,
        Place::OwnProcess => {
            let networks = Networks::trusting(&authorities).map_err(Fault::crash)?;
            child::confine(Needs::Source { readable: &readable, writable }).map_err(Fault::crash)?;
            networks
        }
    };
    // The source is read on a thread of its own, which no encoder holds up.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let codecs = on_threads(networks.clone());
    let shared = Shared {
        settings: Settings { files_dir, cache_dir: PathBuf::new(), cache_bytes: 0, encoders: Encoders::default() },
        networks,
        downloads: Budget::new(DOWNLOADS_BYTES),
        unpaced: runtime.handle().clone(),
        stills: Stills::new(codecs.clone(), 1),
        codecs,
        signer: Some(Arc::new(move |key| std::future::ready(signed_urls.get(&key).cloned()).boxed())),
    };
    let context = Context { shared: Arc::new(shared), access, batching: Default::default() };
    let outcome = runtime.block_on(async {
        Ok(match work {
            Work::Probe => json!(probe(source, Ingest::default(), context).await?),
            Work::Inspect => json!(inspect(source, context, progress).await?),
            Work::Convert(order) => json!(convert(source, *order, context, progress).await?),
        })
    });
    // A name lookup that hangs must not hold up the answer.
    runtime.shutdown_background();
    outcome
}
