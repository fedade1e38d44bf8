//! All of the SQL. Each query is written once and runs on both SQLite and PostgreSQL.

pub mod access;
mod access_keys;
pub mod accounts;
pub(crate) mod adjustments;
pub(crate) mod audit;
pub mod bills;
pub mod boots;
pub(crate) mod clock;
mod connection;
pub(crate) mod conversions;
mod copy;
mod counts;
pub(crate) mod destinations;
mod dormant;
pub mod events;
pub(crate) mod hold;
pub(crate) mod invoices;
pub mod ledger;
pub(crate) mod library;
mod locks;
pub(crate) mod nodes;
pub(crate) mod origins;
pub mod placement;
mod postgres;
mod repricings;
pub(crate) mod restraints;
pub(crate) mod retiring;
mod samples;
pub mod schedules;
mod search;
mod sql;
mod staging;
pub mod tasks;
pub(crate) mod tolerant;
pub mod usage;
pub mod webhooks;

use std::fs::File;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use sqlx::SqlSafeStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::postgres::{PgConnectOptions, PgPool};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions, SqliteSynchronous};

#[allow(deprecated, reason = "it keeps its released path")]
pub use crate::released::store::Db;
pub use connection::{Connection, Transaction};

use crate::error::Result;
use crate::time::Timestamp;
use connection::Link;
use sql::sql;

/// Never edit one that has been released; add another. Older releases pass over migrations that they do not know, so
/// one that does more than add must store its own number as the setting `needs_migration`, which keeps them out.
const MIGRATIONS: [(&str, &str); 9] = [
    ("start", include_str!("../../migrations/0001_start.sql")),
    ("sample days", include_str!("../../migrations/0002_sample_days.sql")),
    ("workers", include_str!("../../migrations/0003_workers.sql")),
    ("money", include_str!("../../migrations/0004_money.sql")),
    ("resends", include_str!("../../migrations/0005_resends.sql")),
    ("destinations", include_str!("../../migrations/0006_destinations.sql")),
    ("library", include_str!("../../migrations/0007_library.sql")),
    ("delivery", include_str!("../../migrations/0008_delivery.sql")),
    ("origins", include_str!("../../migrations/0009_origins.sql")),
];
const MIGRATION_DEADLINE: Duration = Duration::from_secs(600);
const ACQUIRE_DEADLINE: Duration = Duration::from_secs(5);
/// Only a failing disk makes SQLite silent, and another connection would do no better.
const SQLITE_DEADLINE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Store {
    pools: Pools,
    /// Held by the one service that may use a SQLite file.
    _lock: Option<Arc<File>>,
    is_shared: bool,
}

#[derive(Clone)]
enum Pools {
    /// SQLite has one writer at a time, and queueing for a connection is fairer than polling a busy file.
    Sqlite { readers: SqlitePool, writer: SqlitePool },
    /// The ledger has connections of its own, so that a flood of requests cannot cost a node its lease.
    Postgres { pool: PgPool, ledger: PgPool },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    /// Creates and migrates the store, and keeps other services off a SQLite file.
    Serve,
    /// Looks at a store that a service may be using.
    Inspect,
}

impl Store {
    pub async fn open(url: &str, purpose: Use) -> anyhow::Result<Self> {
        let lock = if purpose == Use::Serve { Self::lock(url)?.map(Arc::new) } else { None };
        Ok(Self { _lock: lock, ..Self::open_unlocked(url, purpose).await? })
    }

    /// Keeps other services off a SQLite file for as long as the result is kept.
    pub(crate) fn lock(url: &str) -> anyhow::Result<Option<File>> {
        sqlite_path(url).map(lock_beside).transpose()
    }

    /// For a process whose parent holds the lock.
    pub(crate) async fn open_unlocked(url: &str, purpose: Use) -> anyhow::Result<Self> {
        let store = match (sqlite_path(url), url.split_once(':')) {
            (Some(path), _) => Self::open_sqlite(path, purpose, SqliteSynchronous::Full).await?,
            (None, Some(("postgres" | "postgresql", _))) => Self::open_postgres(url).await?,
            (None, _) => bail!("database_url must start with sqlite: or postgres://"),
        };
        if purpose == Use::Serve {
            store.migrate().await?;
        }
        Ok(store)
    }

    /// A SQLite store in `dir` that never waits for the disk. Nodes that are given clones of it behave as a cluster.
    #[cfg(test)]
    pub(crate) async fn shared_in(dir: &Path) -> anyhow::Result<Self> {
        let store = Self::open_sqlite(&dir.join("relaymeter.db"), Use::Serve, SqliteSynchronous::Off).await?;
        store.migrate().await?;
        Ok(Self { is_shared: true, ..store })
    }

    async fn migrate(&self) -> anyhow::Result<()> {
        let migrations = (1..).zip(MIGRATIONS).map(|(number, (name, text))| {
            Migration::new(number, name.into(), MigrationType::Simple, text.into_sql_str(), false)
        });
        let mut migrator = Migrator::with_migrations(migrations.collect());
        migrator.set_ignore_missing(true);
        let migrated = match &self.pools {
            Pools::Sqlite { writer, .. } => tokio::time::timeout(MIGRATION_DEADLINE, migrator.run(writer)).await,
            Pools::Postgres { pool, .. } => tokio::time::timeout(MIGRATION_DEADLINE, migrator.run(pool)).await,
        };
        migrated
            .map_err(anyhow::Error::from)
            .and_then(|outcome| Ok(outcome?))
            .context("cannot bring the store up to date")?;
        if let Pools::Sqlite { writer, .. } = &self.pools {
            search::make_indexes(writer).await.context("cannot bring the store up to date")?;
        }
        match self.connect().await?.setting("needs_migration").await? {
            Some(needed) if !needed.parse().is_ok_and(|number: usize| number <= MIGRATIONS.len()) => {
                bail!("a newer release has changed this store in a way that this one cannot use; run that release")
            }
            _ => Ok(()),
        }
    }

    async fn open_sqlite(path: &Path, purpose: Use, syncing: SqliteSynchronous) -> anyhow::Result<Self> {
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(purpose == Use::Serve)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(syncing);
        let pool = |size| {
            SqlitePoolOptions::new().max_connections(size).acquire_timeout(ACQUIRE_DEADLINE).test_before_acquire(false)
        };
        let writer =
            pool(1).connect_with(options.clone()).await.with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self {
            pools: Pools::Sqlite { readers: pool(6).connect_lazy_with(options), writer },
            _lock: None,
            is_shared: false,
        })
    }

    async fn open_postgres(url: &str) -> anyhow::Result<Self> {
        let options =
            PgConnectOptions::from_str(url).map_err(|_| anyhow::anyhow!("database_url is not a PostgreSQL URL"))?;
        // PgBouncer refuses start-up parameters that it does not know, and numbers travel in binary anyway.
        let options = options.extra_float_digits(None);
        let place = format!("{}:{}", options.get_host(), options.get_port());
        let pool = postgres::pool_of(12).connect_with(options.clone()).await;
        let pool = pool.with_context(|| format!("cannot reach PostgreSQL at {place}"))?;
        postgres::check_sessions(&pool).await.with_context(|| format!("cannot use PostgreSQL at {place}"))?;
        Ok(Self {
            pools: Pools::Postgres { pool, ledger: postgres::pool_of(3).connect_lazy_with(options) },
            _lock: None,
            is_shared: true,
        })
    }

    /// Whether other nodes may be using it too.
    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub async fn connect(&self) -> Result<Connection> {
        Ok(match &self.pools {
            Pools::Sqlite { readers, .. } => Connection::new(Link::Sqlite(readers.acquire().await?), SQLITE_DEADLINE),
            Pools::Postgres { pool, .. } => {
                Connection::new(Link::Postgres(pool.acquire().await?), postgres::CALL_DEADLINE)
            }
        })
    }

    pub async fn begin(&self) -> Result<Transaction> {
        let connection = match &self.pools {
            Pools::Sqlite { writer, .. } => Connection::new(Link::Sqlite(writer.acquire().await?), SQLITE_DEADLINE),
            Pools::Postgres { .. } => self.connect().await?,
        };
        connection.begin().await
    }

    /// As [`Store::begin`], for the one writer of a node's heartbeat.
    pub(crate) async fn begin_ledger(&self) -> Result<Transaction> {
        let Pools::Postgres { ledger, .. } = &self.pools else { return self.begin().await };
        Connection::new(Link::Postgres(ledger.acquire().await?), postgres::LEDGER_DEADLINE).begin().await
    }

    /// The database server's clock, if there is a server.
    pub async fn server_time(&self) -> Result<Option<Timestamp>> {
        if matches!(self.pools, Pools::Sqlite { .. }) {
            return Ok(None);
        }
        self.connect().await?.value(sql!("SELECT CAST(EXTRACT(EPOCH FROM clock_timestamp()) * 1000 AS BIGINT)")).await
    }

    /// Calls `heard` whenever any node has called [`Transaction::announce`]. Returns when the connection is lost.
    pub async fn listen(&self, heard: impl Fn()) -> Result<()> {
        self.listen_with(heard, || {}).await
    }

    /// Also calls `alive` every few seconds, for as long as the server answers.
    pub(crate) async fn listen_with(&self, heard: impl Fn(), alive: impl Fn()) -> Result<()> {
        match &self.pools {
            Pools::Postgres { pool, .. } => postgres::listen(pool, heard, alive).await,
            Pools::Sqlite { .. } => std::future::pending().await,
        }
    }

    pub async fn close(&self) {
        match &self.pools {
            Pools::Sqlite { readers, writer } => _ = tokio::join!(readers.close(), writer.close()),
            Pools::Postgres { pool, ledger } => _ = tokio::join!(pool.close(), ledger.close()),
        }
    }
}

impl Connection {
    /// Also `None` in a database that no service has started on.
    pub async fn setting(&mut self, name: &str) -> Result<Option<String>> {
        if self.is_postgres()
            && self
                .value::<String>(sql!("SELECT relname::text FROM pg_class WHERE oid = to_regclass('settings')"))
                .await?
                .is_none()
        {
            return Ok(None);
        }
        self.value(sql!("SELECT value FROM settings WHERE name = $1", name)).await
    }
}

impl Transaction {
    /// Tells the other nodes, once this transaction commits, that there is something to look at.
    pub async fn announce(&mut self) -> Result<()> {
        if self.is_postgres() {
            self.run(sql!("SELECT pg_notify($1, '')", postgres::CHANNEL)).await?;
        }
        Ok(())
    }

    /// The stored value, which is `proposed` if there was none.
    pub async fn setting_or(&mut self, name: &str, proposed: &str) -> Result<String> {
        self.run(sql!("INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT DO NOTHING", name, proposed))
            .await?;
        Ok(self.setting(name).await?.unwrap_or_default())
    }

    /// Takes `count` numbers and returns the first. Other writers wait here until this transaction ends.
    async fn next_numbers(&mut self, sequence: &str, count: i64) -> Result<i64> {
        let last = self.value::<i64>(sql!(
            "UPDATE sequences SET value = value + $2 WHERE name = $1 RETURNING value",
            sequence,
            count
        ));
        Ok(last.await?.unwrap_or(count) - count + 1)
    }
}

fn sqlite_path(url: &str) -> Option<&Path> {
    url.strip_prefix("sqlite:").map(|path| Path::new(path.strip_prefix("//").unwrap_or(path)))
}

fn lock_beside(path: &Path) -> anyhow::Result<File> {
    let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let lock = File::create(real.with_added_extension("lock"))
        .with_context(|| format!("cannot write beside {}", path.display()))?;
    match lock.try_lock() {
        Err(std::fs::TryLockError::WouldBlock) => {
            bail!("another relaymeter is using {}; stop it, or use PostgreSQL for several nodes", path.display())
        }
        locked => Ok(locked.map(|()| lock)?),
    }
}
