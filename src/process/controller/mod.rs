//! The controller's process: a node whose workers have processes of their own, and its API.

mod doors;
mod lines;
mod parent;
mod tls;

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::FutureExt;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::channel::{self, ReceiveError, Receiver};
use super::logging;
use super::messages::{FromChild, ToController};
use super::setup::{Contents, Port, Setup};
use crate::api::{self, Succession};
use crate::config::data_dir::{ADDRESS_FILE, ADMIN_TOKEN_FILE, local_url, read_line, write_private};
use crate::media::{Engine, Ingest};
use crate::net::Networks;
use crate::node::clock::SystemClock;
use crate::node::plans::Plans;
use crate::node::pool::Pool;
use crate::node::vault::Vault;
use crate::node::{Node, Parts};
use crate::secret::Secret;
use crate::store::{Store, Use};
use crate::time::Timestamp;
use lines::Lines;
use parent::Parent;

const GOODBYE_PATIENCE: Duration = Duration::from_secs(3);
/// For encoders that are in the middle of their greeting at a reload.
const GREETING_PATIENCE: Duration = Duration::from_secs(5);

type Message = (ToController, Vec<OwnedFd>);

/// All that can be made ready while another controller is still at work.
struct Prepared {
    contents: Contents,
    store: Store,
    networks: Networks,
    /// For probes, and for knowing what GStreamer has. No relay runs here.
    engine: Engine,
}

/// What [`ToController::Serve`] brings.
struct Start {
    boot: String,
    clock_origin: Option<Timestamp>,
    is_first: bool,
    begins_hold: bool,
    sockets: Vec<(Port, OwnedFd)>,
}

/// Where the supervisor's messages go while the node runs.
struct Inbox {
    node: Arc<Node>,
    parent: Parent,
    lines: Lines,
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Retire,
    Stop,
}

pub async fn run(socket: UnixStream) -> anyhow::Result<()> {
    let (sender, receiver) = channel::open(socket)?;
    let parent = Parent::new(sender);
    if let Err(cause) = control(&parent, receiver).await {
        parent.tell(FromChild::Failed(format!("{cause:#}")));
    }
    parent.flush().await;
    Ok(())
}

async fn control(parent: &Parent, mut receiver: Receiver) -> anyhow::Result<()> {
    let setup = match receiver.receive().await.context("this binary cannot talk to the running service")?.0 {
        ToController::Prepare(setup) => setup,
        ToController::PrepareAnew { invocation, earlier } => Setup::after(&earlier, invocation.config()?)?,
        _ => bail!("a controller must be prepared first"),
    };
    let prepared = prepare(&setup).await?;
    parent.tell(FromChild::Prepared { setup: Box::new(setup), version: env!("CARGO_PKG_VERSION").to_owned() });
    let mut early = Vec::new();
    loop {
        match next(&mut receiver).await {
            (ToController::Serve { boot, clock_origin, is_first, begins_hold, ports }, sockets) => {
                let sockets = ports.into_iter().zip(sockets).collect();
                let start = Start { boot, clock_origin, is_first, begins_hold, sockets };
                return serve(prepared, start, early, parent, receiver).await;
            }
            (ToController::Stop | ToController::Retire, _) => return Ok(()),
            other => early.push(other),
        }
    }
}

async fn next(receiver: &mut Receiver) -> Message {
    loop {
        match receiver.receive().await {
            Ok(message) => return message,
            Err(ReceiveError::Unknown) => {}
            Err(_) => return (ToController::Stop, Vec::new()),
        }
    }
}

async fn prepare(setup: &Setup) -> anyhow::Result<Prepared> {
    let contents = setup.contents()?;
    let config = &contents.config;
    logging::start(config)?;
    let store = Store::open_unlocked(config.database_url().expose(), Use::Serve).await?;
    let networks = contents.networks()?;
    let bucket = config.files_bucket.as_deref().map(crate::node::bucket::Bucket::open).transpose()?;
    let engine = contents.engine(networks.clone(), Ingest::default(), bucket.map(|bucket| bucket.signer()))?;
    let _ = std::fs::create_dir_all(config.media_dir());
    let (vault, plans) = (Vault::new(&secret_key(&contents)?), Plans::of_files(contents.plans.clone()));
    let now = crate::node::clock::Clock::now(&SystemClock::for_store(&store).await?);
    Node::check_store(&store, &vault, &plans, now).await?;
    Ok(Prepared { contents, store, networks, engine })
}

fn secret_key(contents: &Contents) -> anyhow::Result<Secret> {
    contents.config.secret_key.clone().context("the secret key is missing")
}

async fn start_node(prepared: Prepared, start: &Start, parent: &Parent) -> anyhow::Result<Arc<Node>> {
    let Prepared { contents, store, networks, engine } = prepared;
    let clock = Arc::new(match start.clock_origin {
        Some(origin) => SystemClock::going_on_from(origin, &store).await?,
        None => SystemClock::for_store(&store).await?,
    });
    parent.share_clock(clock.clone());
    let (asker, secret_key) = (parent.clone(), secret_key(&contents)?);
    let Contents { config, plans, .. } = contents;
    let pool = Pool::of_processes(config.workers() as usize, move || asker.tell(FromChild::StartIsolatedWorker))
        .listing_codecs_of(&engine);
    let parts =
        Parts { config, store, secret_key, clock, media: Arc::new(engine), ingest: Ingest::default(), networks };
    let node = Node::start_with(parts, Plans::of_files(plans), start.boot.clone(), pool).await?;
    if start.begins_hold
        && let Err(refusal) = node.begin_hold().await
    {
        // Or the cluster that it joined by mistake would list it as lost.
        let _ = node.lease().retire().await;
        return Err(refusal.into());
    }
    if start.is_first {
        issue_first_token(&node).await?;
    }
    Ok(node)
}

async fn serve(
    prepared: Prepared,
    start: Start,
    early: Vec<Message>,
    parent: &Parent,
    mut receiver: Receiver,
) -> anyhow::Result<()> {
    let (engine, decrypt) = (prepared.engine.clone(), prepared.contents.certificate.clone().map(tls::start));
    let node = start_node(prepared, &start, parent).await?;
    let (connections, inherited) = mpsc::unbounded_channel();
    let lines = Lines::new(node.clone(), parent.clone(), connections.clone());
    let inbox = Arc::new(Inbox { node: node.clone(), parent: parent.clone(), lines });
    early.into_iter().for_each(|message| _ = inbox.take(message));
    let (endings, mut ending) = mpsc::unbounded_channel();
    let reader = inbox.clone();
    tokio::spawn(async move {
        // A reload's outcome comes after the word to retire, so this goes on until the word to stop.
        loop {
            let Some(ending) = reader.take(next(&mut receiver).await) else { continue };
            if endings.send(ending).is_err() || ending == Ending::Stop {
                return;
            }
        }
    });
    node.lease().adopt_workers().await?;

    let (mut sockets, closing_ingest, stopping) =
        (start.sockets.into_iter(), CancellationToken::new(), CancellationToken::new());
    let listener = TcpListener::from_std(sockets.next().context("no listener")?.1.into())?;
    let mut doors = doors::open(&node, sockets.collect(), decrypt.as_ref(), &closing_ingest)?;
    announce(&node, &listener).await?;
    parent.tell(FromChild::Serving);
    let duties = node.work();
    let (asker, heir) = (parent.clone(), parent.clone());
    let router = api::supervised_router(
        node.clone(),
        engine,
        Arc::new(move || asker.clone().reload().boxed()),
        stopping.clone(),
    );
    let succession = Succession {
        inherited,
        returns: connections,
        pass_on: Arc::new(move |socket, read| heir.pass_on(socket, read)),
    };
    let mut server = tokio::spawn(api::serve_in_succession(listener, decrypt, router, succession, stopping.clone()));

    // If a listener's task has panicked, the supervisor starts another controller.
    let ending = tokio::select! {
        ending = ending.recv() => ending.unwrap_or(Ending::Stop),
        _ = &mut server => bail!("the API stopped taking connections"),
        Some(_) = doors.join_next() => bail!("ingest stopped taking connections"),
    };
    if ending == Ending::Stop {
        return stop(&node, duties, server, &stopping).await;
    }
    closing_ingest.cancel();
    let _ = timeout(GREETING_PATIENCE, doors.join_all()).await;
    stopping.cancel();
    { duties }.shutdown().await;
    inbox.lines.close().await;
    parent.tell(FromChild::Retired);
    let _ = server.await;
    let _ = timeout(GOODBYE_PATIENCE, node.store.close()).await;
    Ok(())
}

async fn stop(
    node: &Node,
    duties: JoinSet<()>,
    server: JoinHandle<()>,
    stopping: &CancellationToken,
) -> anyhow::Result<()> {
    tracing::info!("stopping");
    let stopped = node.stop(duties).await;
    stopping.cancel();
    let _ = timeout(GOODBYE_PATIENCE, server).await;
    let _ = timeout(GOODBYE_PATIENCE, node.store.close()).await;
    stopped.context("the last usage could not be stored")
}

impl Inbox {
    fn take(&self, (message, mut sockets): Message) -> Option<Ending> {
        match message {
            ToController::Worker { pid, kind } => self.lines.add(pid, kind, sockets.pop()),
            ToController::WorkerEnded { pid, how } => self.node.roster().pool().note_ending(pid, how),
            ToController::Connection { read } => self.lines.take_connection(sockets.pop(), read),
            ToController::Reloaded(outcome) => self.parent.hear_of_reload(outcome),
            ToController::Retire => return Some(Ending::Retire),
            ToController::Stop => return Some(Ending::Stop),
            ToController::Prepare(_) | ToController::PrepareAnew { .. } | ToController::Serve { .. } => {}
        }
        None
    }
}

async fn announce(node: &Node, listener: &TcpListener) -> anyhow::Result<()> {
    node.roster().publish_url(&node.config.url_for_nodes(listener.local_addr()?)).await?;
    let (url, file) = (local_url(listener.local_addr()?), node.config.data_dir.join(ADDRESS_FILE));
    // A command may be reading it.
    if read_line(&file).as_ref() != Some(&url) {
        write_private(&file, &url)?;
    }
    let url = if node.config.tls_cert.is_some() { url.replacen("http", "https", 1) } else { url };
    tracing::info!(node = node.config.node_id(), region = node.config.region, "the API and console are at {url}");
    Ok(())
}

/// Also the way back in for an operator who has revoked every admin token.
async fn issue_first_token(node: &Node) -> anyhow::Result<()> {
    let path = node.config.data_dir.join(ADMIN_TOKEN_FILE);
    if let Some(secret) = node.tokens().issue_first(|secret| write_private(&path, secret)).await? {
        println!("Admin token, shown once and saved in {}: {secret}", path.display());
    }
    Ok(())
}
