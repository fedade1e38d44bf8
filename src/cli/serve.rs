//! `relaymeter serve`

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::FutureExt;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::settings::{
    ADDRESS_FILE, ADMIN_TOKEN_FILE, SECRET_KEY_FILE, Settings, create_private_dir, local_url, read_line, write_private,
};
use crate::api;
use crate::config::{Config, LogFormat};
use crate::media::{self, Engine, Ingest};
use crate::net::Networks;
use crate::node::clock::SystemClock;
use crate::node::{Node, Parts};
use crate::secret::Secret;
use crate::store::{Store, Use};

const GOODBYE_PATIENCE: Duration = Duration::from_secs(3);

/// Run the service
#[derive(clap::Args, Serialize)]
pub struct Serve {
    #[command(flatten)]
    #[serde(flatten)]
    settings: Settings,
    /// Where the API and console listen [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    listen: Option<SocketAddr>,
    /// Where encoders publish over RTMP [default: off]
    #[arg(long, value_name = "ADDR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    ingest_listen: Option<SocketAddr>,
    /// The files that tasks may play [default: media in the data folder]
    #[arg(long, value_name = "DIR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    media_dir: Option<PathBuf>,
    /// Unique in a cluster [default: the host name]
    #[arg(long, value_name = "NAME")]
    #[serde(skip_serializing_if = "Option::is_none")]
    node_id: Option<String>,
    /// Where this node is, for placement and prices [default: default]
    #[arg(long, value_name = "NAME")]
    #[serde(skip_serializing_if = "Option::is_none")]
    region: Option<String>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    #[serde(skip_serializing_if = "Option::is_none")]
    log_format: Option<LogFormat>,
    /// error, warn, info, debug or trace [default: info]
    #[arg(long, value_name = "LEVEL")]
    #[serde(skip_serializing_if = "Option::is_none")]
    log_level: Option<String>,
}

impl Serve {
    pub async fn run(self) -> anyhow::Result<()> {
        let config = Config::load(self.settings.config.as_deref(), &self)?;
        start_logging(&config)?;
        allow_many_sockets();
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        create_private_dir(&config.data_dir)?;
        let store = Store::open(config.database_url().expose(), Use::Serve).await?;
        let listener = bind(config.listen).await?;
        let ingest_listener = match config.ingest_listen {
            Some(address) => Some(bind(address).await?),
            None => None,
        };
        let (node, engine, ingest) = assemble(config, store).await?;
        issue_first_token(&node).await?;

        let (duties, mut ingest_server) = (node.work(), JoinSet::new());
        if let Some(listener) = ingest_listener {
            tracing::info!("encoders publish to rtmp://{}/live/KEY", listener.local_addr()?);
            let node = node.clone();
            let gate = move |key: Secret| {
                let (node, ingest) = (node.clone(), ingest.clone());
                let here: media::ingest::Destination = Box::new(move |arrival| ingest.take(arrival));
                async move { admit(&node, &key).await.map(|()| here) }.boxed()
            };
            ingest_server.spawn(media::ingest::greet_encoders(listener, Arc::new(gate), CancellationToken::new()));
        }
        let url = local_url(listener.local_addr()?);
        write_private(&node.config.data_dir.join(ADDRESS_FILE), &url)?;
        tracing::info!(node = node.config.node_id(), region = node.config.region, "the API and console are at {url}");
        let stopping = CancellationToken::new();
        let router = api::router(node.clone(), Some(engine.clone()), stopping.clone());
        let mut server = tokio::spawn(api::serve(listener, router, api::HEAD_DEADLINE, stopping.clone()));

        // A node that has lost a listener hands its tasks over and exits, so that whatever runs it starts it again.
        let lost_listener = tokio::select! {
            _ = terminate.recv() => None,
            _ = interrupt.recv() => None,
            _ = &mut server => Some("the API"),
            Some(_) = ingest_server.join_next() => Some("ingest"),
        };
        tracing::info!("stopping");
        let stopped = node.stop(duties).await;
        drop(ingest_server);
        stopping.cancel();
        let answered = async {
            if !server.is_finished() {
                let _ = server.await;
            }
        };
        let _ = tokio::join!(engine.finish(GOODBYE_PATIENCE), tokio::time::timeout(GOODBYE_PATIENCE, answered));
        let _ = tokio::time::timeout(GOODBYE_PATIENCE, node.store.close()).await;
        stopped.context("the last usage could not be stored, and is not billed")?;
        lost_listener.map_or(Ok(()), |which| Err(anyhow::anyhow!("{which} stopped taking connections")))
    }
}

/// The error is what the encoder is told.
async fn admit(node: &Node, key: &Secret) -> Result<(), &'static str> {
    match node.publishers().refusal(key).await {
        Ok(refusal) => refusal.map_or(Ok(()), Err),
        Err(cause) => {
            tracing::error!(%cause, "cannot check an encoder's key");
            Err("the service cannot check stream keys now; try again shortly")
        }
    }
}

async fn assemble(config: Config, store: Store) -> anyhow::Result<(Arc<Node>, Engine, Ingest)> {
    let _ = std::fs::create_dir_all(config.media_dir());
    let (networks, ingest) = (Networks::new(config.ca_file.as_deref())?, Ingest::default());
    let (cache_dir, cache_bytes) = (config.data_dir.join("cache"), u64::from(config.cache_mib) << 20);
    let settings =
        media::Settings { files_dir: config.files_dir(), cache_dir, cache_bytes, encoders: config.encoders.clone() };
    let engine = Engine::for_process(settings, networks.clone(), ingest.clone(), 1)?;
    let clock = Arc::new(SystemClock::for_store(&store).await?);
    let parts = Parts {
        secret_key: secret_key(&config)?,
        config,
        store,
        clock,
        media: Arc::new(engine.clone()),
        ingest: ingest.clone(),
        networks,
    };
    Ok((Node::start(parts).await?, engine, ingest))
}

async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

fn start_logging(config: &Config) -> anyhow::Result<()> {
    // Libraries stay at warnings whatever the level, since their debug output holds URLs and statements.
    let level: Level = config.log_level.parse().ok().context("log_level must be error, warn, info, debug or trace")?;
    let wanted = Targets::new().with_default(Level::WARN).with_targets([("sqlx", Level::ERROR), ("relaymeter", level)]);
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let logger = tracing_subscriber::registry().with(wanted);
    match config.log_format {
        LogFormat::Text => logger.with(lines.with_ansi(std::io::stderr().is_terminal())).init(),
        LogFormat::Json => logger.with(lines.json().flatten_event(true).with_span_list(true)).init(),
    }
    // Through the log, a panic gets the fields of its duty, request or task, and JSON output stays JSON.
    std::panic::set_hook(Box::new(|panic| {
        let backtrace = Backtrace::capture();
        let backtrace = (backtrace.status() == BacktraceStatus::Captured).then(|| backtrace.to_string());
        let place = panic.location().map(ToString::to_string);
        tracing::error!(cause = panic.payload_as_str(), place, backtrace, "panicked");
    }));
    Ok(())
}

/// The usual soft limit of 1,024 files is a few hundred relays.
fn allow_many_sockets() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

fn secret_key(config: &Config) -> anyhow::Result<Secret> {
    let path = config.data_dir.join(SECRET_KEY_FILE);
    if config.secret_key.is_none() && !path.exists() {
        write_private(&path, &hex::encode(crate::random::bytes::<32>()))?;
    }
    config
        .secret_key
        .clone()
        .or_else(|| read_line(&path).map(Secret::new))
        .with_context(|| format!("cannot read a key from {}", path.display()))
}

/// Also the way back in for an operator who has revoked every admin token.
async fn issue_first_token(node: &Node) -> anyhow::Result<()> {
    let path = node.config.data_dir.join(ADMIN_TOKEN_FILE);
    if let Some(secret) = node.tokens().issue_first(|secret| write_private(&path, secret)).await? {
        println!("Admin token, shown once and saved in {}: {secret}", path.display());
    }
    Ok(())
}
