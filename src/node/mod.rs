//! What runs: workers with one owner per task, placement, leases, day close and webhooks.
//!
//! [`Node`] only holds the parts. Each duty is a type that borrows those that it needs, such as [`Node::tasks`] or
//! [`Node::lease`], and the API reaches the store through these alone. [`Node::work`] repeats their rounds in real
//! time, and simulations call the rounds by hand.

mod access_keys;
pub mod accounts;
pub mod books;
mod boot;
pub mod bucket;
mod changes;
pub mod clock;
mod duties;
mod events;
mod failures;
pub mod files;
pub(crate) mod hold;
pub mod lease;
pub(crate) mod library;
pub(crate) mod owner;
pub mod placement;
pub mod plans;
pub(crate) mod pool;
pub(crate) mod progress;
pub mod publishers;
mod roster;
pub mod schedules;
mod spending;
mod tally;
pub mod tasks;
mod tokens;
mod udp_ports;
pub mod vault;
pub(crate) mod viewers;
pub mod webhooks;
pub(crate) mod webrtc;
pub(crate) mod worker;

use std::sync::Arc;

use tokio::sync::watch;

use crate::config::Config;
use crate::media::{Ingest, Media};
use crate::net::Networks;
use crate::secret::Secret;
use crate::store::Store;
use crate::time::Timestamp;
use boot::Boot;
use changes::Changes;
use clock::Clock;
use plans::Plans;
use pool::Pool;
use vault::Vault;

/// What a node is made of. Simulations supply their own clock and media.
pub struct Parts {
    pub config: Config,
    pub store: Store,
    pub secret_key: Secret,
    pub clock: Arc<dyn Clock>,
    pub media: Arc<dyn Media>,
    pub ingest: Ingest,
    pub networks: Networks,
}

pub struct Node {
    pub config: Config,
    pub store: Store,
    pub clock: Arc<dyn Clock>,
    pub vault: Vault,
    pub plans: Plans,
    pub bucket: Option<bucket::Bucket>,
    pub tally: tally::Tally,
    /// Changes whenever any node may have committed something that a reader waits for.
    pub news: watch::Sender<()>,
    pub changes: Changes,
    media: Arc<dyn Media>,
    ingest: Ingest,
    networks: Networks,
    boot: Boot,
    held_commands: tasks::HeldCommands,
    imports: tokio::sync::Mutex<()>,
    funds: spending::KnownFunds,
    downloads: files::Downloads,
    library_work: library::Work,
    pub(crate) udp_ports: udp_ports::UdpPorts,
    /// Once it is open.
    webrtc_port: std::sync::OnceLock<std::net::SocketAddr>,
    /// Once the API is up.
    callback_wording: std::sync::OnceLock<webhooks::Wording>,
    pub(crate) progress: progress::Progress,
}

impl Node {
    /// Joins the store as a new boot, after tidying up behind this node's last one. Its tasks run in this process.
    pub async fn start(parts: Parts) -> anyhow::Result<Arc<Self>> {
        let plans = Plans::load(&parts.config.plans_dir())?;
        let pool = Pool::within(parts.config.clone(), parts.clock.clone(), parts.media.clone(), parts.ingest.clone());
        let node = Self::start_with(parts, plans, crate::random::id("boot"), pool).await?;
        node.lease().adopt_workers().await?;
        Ok(node)
    }

    /// Takes the lease for `boot`, or goes on with it. No round may run before the workers have been adopted.
    pub(crate) async fn start_with(parts: Parts, plans: Plans, boot: String, pool: Pool) -> anyhow::Result<Arc<Self>> {
        let Parts { config, store, secret_key, clock, media, ingest, networks } = parts;
        let (vault, news) = (Vault::new(&secret_key), watch::Sender::default());
        let bucket = config.files_bucket.as_deref().map(bucket::Bucket::open).transpose()?;
        Self::check_store(&store, &vault, &plans, clock.now()).await?;
        let node = Arc::new(Self {
            held_commands: tasks::HeldCommands::load(&config, store.is_shared()),
            imports: Default::default(),
            funds: Default::default(),
            downloads: Default::default(),
            library_work: Default::default(),
            udp_ports: Default::default(),
            webrtc_port: Default::default(),
            callback_wording: Default::default(),
            progress: Default::default(),
            boot: Boot::new(boot, pool, &config, clock.now()),
            config,
            store,
            clock,
            vault,
            plans,
            bucket,
            tally: Default::default(),
            changes: Changes::new(news.clone()),
            news,
            media,
            ingest,
            networks,
        });
        node.lease().begin().await?;
        Ok(node)
    }

    /// Fails unless the key and the plans are those that the store needs. It disturbs no node that is running.
    pub(crate) async fn check_store(store: &Store, vault: &Vault, plans: &Plans, now: Timestamp) -> anyhow::Result<()> {
        let mut db = store.begin().await?;
        vault.check_key(&db.setting_or("key_check", &vault.key_check()).await?)?;
        let catalog = plans.in_force(&mut db).await?;
        db.insert_account(&accounts::default_account(&catalog, now)?).await?;
        let (accounts, unreadable) = db.readable_accounts().await?;
        let mut unreadable_plans = db.plan_files().await?;
        unreadable_plans.retain(|(name, _)| catalog.find(name).is_none());
        for account in accounts {
            if !account.calendar.terms().iter().any(|term| unreadable_plans.iter().any(|(name, _)| *name == term.plan))
            {
                plans::check_fit(&catalog, &account)?;
            }
        }
        for account in unreadable {
            tracing::error!(account = account.id, "{}", account.reason);
        }
        Ok(db.commit().await?)
    }
}
