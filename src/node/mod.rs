//! What runs: one owner per task, the ledger, placement, leases, day close and webhooks.
//!
//! Each duty is a method that does one round, such as [`Node::beat`]. [`Node::work`] repeats them in real time, and
//! simulations call them by hand.

pub mod accounts;
pub mod books;
pub mod bucket;
pub mod clock;
pub mod files;
mod ledger;
mod meters;
mod owner;
mod placement;
pub mod plans;
mod rounds;
mod run;
pub mod schedules;
mod tally;
pub mod tasks;
pub mod vault;
pub mod webhooks;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::config::Config;
use crate::media::{Ingest, Media};
use crate::net::Networks;
use crate::secret::Secret;
use crate::store::Store;
use clock::Clock;
use plans::Plans;
use run::Run;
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
    media: Arc<dyn Media>,
    ingest: Ingest,
    networks: Networks,
    /// Replaced if the other nodes have taken this one for dead.
    run: Mutex<Arc<Run>>,
    /// Asks for a round of placement now.
    poked: Notify,
    /// Changes whenever any node may have committed something that a reader waits for.
    pub news: watch::Sender<()>,
}

impl Node {
    /// Joins the store as a new boot, after tidying up behind this node's last one.
    pub async fn start(parts: Parts) -> anyhow::Result<Arc<Self>> {
        let Parts { config, store, secret_key, clock, media, ingest, networks } = parts;
        let (vault, plans) = (Vault::new(&secret_key), Plans::load(&config.plans_dir())?);
        let bucket = config.files_bucket.as_deref().map(bucket::Bucket::open).transpose()?;
        let mut db = store.write().await?;
        vault.check_key(&db.setting_or("key_check", &vault.key_check()).await?)?;
        let catalog = plans.catalog(&mut db).await?;
        db.insert_account(&accounts::default_account(&catalog, clock.now())?).await?;
        for account in db.accounts().await? {
            plans::check_fit(&catalog, &account)?;
        }
        db.commit().await?;

        run::retire_earlier_boots(&store, &config.node_id(), &*clock).await?;
        let run = Mutex::new(Run::begin(&config, &store, &clock).await?);
        Ok(Arc::new(Self {
            config,
            store,
            clock,
            vault,
            plans,
            bucket,
            tally: Default::default(),
            media,
            ingest,
            networks,
            run,
            poked: Notify::new(),
            news: Default::default(),
        }))
    }

    fn run(&self) -> Arc<Run> {
        self.run.lock().clone()
    }

    /// Says that the store has something new.
    pub fn poke(&self) {
        self.poked.notify_one();
        self.news.send_replace(());
    }
}
