//! What runs: one owner per task, the ledger, placement, leases, day close and webhooks.
//!
//! [`Node`] only holds the parts. Each duty is a type that borrows those that it needs, such as [`Node::tasks`] or
//! [`Node::lease`], and the API reaches the store through these alone. [`Node::work`] repeats their rounds in real
//! time, and simulations call the rounds by hand.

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
pub mod lease;
mod ledger;
pub(crate) mod owner;
pub mod placement;
pub mod plans;
pub(crate) mod progress;
pub mod publishers;
pub mod schedules;
mod tally;
pub mod tasks;
mod tokens;
pub mod vault;
pub mod webhooks;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::config::Config;
use crate::media::{Ingest, Media};
use crate::net::Networks;
use crate::secret::Secret;
use crate::store::Store;
use boot::Boot;
use changes::Changes;
use clock::Clock;
use plans::Plans;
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
    /// Replaced if the other nodes have taken this one for dead.
    boot: Mutex<Arc<Boot>>,
    held_commands: tasks::HeldCommands,
    pub(crate) progress: progress::Progress,
}

impl Node {
    /// Joins the store as a new boot, after tidying up behind this node's last one.
    pub async fn start(parts: Parts) -> anyhow::Result<Arc<Self>> {
        let Parts { config, store, secret_key, clock, media, ingest, networks } = parts;
        let (vault, plans) = (Vault::new(&secret_key), Plans::load(&config.plans_dir())?);
        let bucket = config.files_bucket.as_deref().map(bucket::Bucket::open).transpose()?;
        let mut db = store.begin().await?;
        vault.check_key(&db.setting_or("key_check", &vault.key_check()).await?)?;
        let catalog = plans.in_force(&mut db).await?;
        db.insert_account(&accounts::default_account(&catalog, clock.now())?).await?;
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
        db.commit().await?;

        lease::retire_earlier_boots(&store, &config.node_id(), &*clock).await?;
        let boot = Mutex::new(Boot::begin(&config, &store, &clock).await?);
        let news = watch::Sender::default();
        Ok(Arc::new(Self {
            held_commands: tasks::HeldCommands::load(&config, store.is_shared()),
            progress: Default::default(),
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
            boot,
        }))
    }

    fn boot(&self) -> Arc<Boot> {
        self.boot.lock().clone()
    }
}
