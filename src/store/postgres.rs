//! Connections to PostgreSQL, any of which may go silent without closing.

use std::time::Duration;

use sqlx::postgres::{PgConnection, PgListener, PgPool, PgPoolOptions};
use sqlx::{Connection as _, Executor, Row};
use tokio::time::timeout;

use super::ACQUIRE_DEADLINE;
use super::connection::no_answer;
use crate::error::Result;

pub(super) const CHANNEL: &str = "relaymeter";
pub(super) const CALL_DEADLINE: Duration = Duration::from_secs(10);
/// Short enough for a heartbeat to be sent again on another connection before the lease runs out.
pub(super) const LEDGER_DEADLINE: Duration = Duration::from_secs(3);
const PING_DEADLINE: Duration = Duration::from_secs(1);
/// A listener that has heard nothing for this long checks that the server is still there.
const LISTENER_QUIET: Duration = Duration::from_secs(3);

/// A node that freezes inside a transaction must not hold its locks past its lease.
const SESSION_SETTINGS: &str = "SET idle_in_transaction_session_timeout = '4s'; SET client_min_messages = warning";

/// The pool's own pings have no deadline, so a silent connection would keep its place in the pool for good.
pub(super) fn pool_of(size: u32) -> PgPoolOptions {
    PgPoolOptions::new()
        .max_connections(size)
        .acquire_timeout(ACQUIRE_DEADLINE)
        .test_before_acquire(false)
        .after_connect(|connection, _| Box::pin(set_up(connection)))
        .before_acquire(|connection, _| Box::pin(ping(connection)))
        .after_release(|connection, _| Box::pin(ping(connection)))
}

/// By statements, since a pooler refuses these settings at start-up.
async fn set_up(connection: &mut PgConnection) -> sqlx::Result<()> {
    within(CALL_DEADLINE, connection.execute(SESSION_SETTINGS)).await.map(drop)
}

/// Settings, prepared statements, LISTEN and the migrations' lock all need a server process of their own. Behind a pooler
/// that shares those, two connections in turn get the same one, or one connection gets two.
pub(super) async fn check_sessions(pool: &PgPool) -> anyhow::Result<()> {
    let (mut one, mut other) = (pool.acquire().await?, pool.acquire().await?);
    let (first, second) = (process_of(&mut one).await?, process_of(&mut other).await?);
    anyhow::ensure!(
        first != second && first == process_of(&mut one).await?,
        "a pooler shares its sessions between connections; set PgBouncer's pool_mode = session for this database"
    );
    Ok(())
}

/// Not prepared, since that is one of the things that may not work.
async fn process_of(connection: &mut PgConnection) -> sqlx::Result<i32> {
    within(CALL_DEADLINE, connection.fetch_one("SELECT pg_backend_pid()")).await?.try_get(0)
}

async fn ping(connection: &mut PgConnection) -> sqlx::Result<bool> {
    within(PING_DEADLINE, connection.ping()).await.map(|()| true)
}

async fn within<T>(deadline: Duration, call: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
    timeout(deadline, call).await.map_err(|_| no_answer(deadline))?
}

pub(super) async fn listen(pool: &PgPool, heard: impl Fn(), alive: impl Fn()) -> Result<()> {
    // A pool of its own, since a listener that is dropped keeps its connection until the server answers.
    let own = pool_of(1).connect_lazy_with(pool.connect_options().as_ref().clone());
    let mut listener = PgListener::connect_with(&own).await?;
    listener.eager_reconnect(false);
    within(CALL_DEADLINE, listener.listen(CHANNEL)).await?;
    loop {
        alive();
        match timeout(LISTENER_QUIET, listener.try_recv()).await {
            Ok(Ok(Some(_))) => heard(),
            Ok(Ok(None)) => return Ok(()),
            Ok(Err(error)) => return Err(error.into()),
            Err(_) => _ = within(LISTENER_QUIET, sqlx::query("SELECT 1").execute(&mut listener)).await?,
        }
    }
}
