//! Connections, which read, and transactions, which also write. Every call on either has a deadline.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Postgres, Sqlite};

use super::audit::PendingAudit;
use super::sql::{Cell, FromCell, Row, Sql, sql};
use crate::error::{Error, Result};

/// A scan of a month's usage may pass over many rows between two that it wants.
const SCAN_DEADLINE: Duration = Duration::from_secs(60);

/// Reads the store.
pub struct Connection {
    /// `None` once it has missed a deadline.
    link: Option<Link>,
    /// The longest wait for an answer, or for its next row.
    pub(super) deadline: Duration,
    stage: Stage,
}

/// Reads and writes the store. It is rolled back unless [`Transaction::commit`] is called.
pub struct Transaction(Connection);

pub(super) enum Link {
    Sqlite(PoolConnection<Sqlite>),
    Postgres(PoolConnection<Postgres>),
}

/// Transactions are ours and not sqlx's, whose connection cannot be kept from going back to the pool.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Outside,
    InTransaction,
    RollingBack,
}

/// Expands `$body` once for each kind of connection, with the query bound for it.
macro_rules! on_link {
    ($link:expr, $sql:expr, |$query:ident, $connection:ident, $wrap:pat_param| $body:expr) => {
        match $link {
            Some(Link::Sqlite(held)) => on_link!(@ held, Row::Sqlite, $sql, $query, $connection, $wrap, $body),
            Some(Link::Postgres(held)) => on_link!(@ held, Row::Postgres, $sql, $query, $connection, $wrap, $body),
            None => None,
        }
    };
    (@ $held:ident, $row:expr, $sql:expr, $query:ident, $connection:ident, $wrap:pat_param, $body:expr) => {{
        let $query = $sql.arguments.into_iter().fold(sqlx::query(AssertSqlSafe($sql.text)), |query, cell| match cell {
            Cell::Integer(value) => query.bind(value),
            Cell::Text(value) => query.bind(value),
        });
        let ($connection, $wrap) = (&mut **$held, $row);
        $body
    }};
}

pub(super) fn no_answer(deadline: Duration) -> sqlx::Error {
    std::io::Error::new(std::io::ErrorKind::TimedOut, format!("no answer within {} s", deadline.as_secs())).into()
}

impl Connection {
    pub(super) fn new(link: Link, deadline: Duration) -> Self {
        Self { link: Some(link), deadline, stage: Stage::Outside }
    }

    pub(super) fn is_postgres(&self) -> bool {
        matches!(self.link, Some(Link::Postgres(_)))
    }

    pub(super) async fn begin(mut self) -> Result<Transaction> {
        self.stage = Stage::InTransaction;
        self.execute(sql!(if self.is_postgres() { "BEGIN" } else { "BEGIN IMMEDIATE" })).await?;
        Ok(Transaction(self))
    }

    /// Lets it write with no transaction, as the released `Db` could. Nothing else may use this.
    #[deprecated = "use `Store::begin`"]
    pub(crate) fn autocommitting(self) -> Transaction {
        Transaction(self)
    }

    async fn execute(&mut self, sql: Sql) -> Result<u64> {
        let deadline = self.deadline;
        let changed = on_link!(&mut self.link, sql, |query, connection, _| {
            let answer = tokio::time::timeout(deadline, query.execute(connection)).await.ok();
            answer.transpose()?.map(|done| done.rows_affected())
        });
        changed.ok_or_else(|| self.give_up(deadline))
    }

    async fn fetch(
        &mut self,
        sql: Sql,
        deadline: Duration,
        take: &mut (dyn FnMut(Row) -> Result<()> + Send),
    ) -> Result<()> {
        let ended = on_link!(&mut self.link, sql, |query, connection, wrap| {
            let mut rows = query.fetch(connection);
            loop {
                let Ok(next) = tokio::time::timeout(deadline, rows.try_next()).await else { break None };
                let Some(row) = next? else { break Some(()) };
                take(wrap(row))?;
                // Rows that are ready would otherwise keep this thread from every other task.
                tokio::task::coop::consume_budget().await;
            }
        });
        ended.ok_or_else(|| self.give_up(deadline))
    }

    fn give_up(&mut self, missed: Duration) -> Error {
        self.discard();
        no_answer(missed).into()
    }

    /// Closes the connection without a word, which also ends its transaction. The pool opens another.
    fn discard(&mut self) {
        match self.link.take() {
            Some(Link::Sqlite(held)) => drop(held.detach()),
            Some(Link::Postgres(held)) => drop(held.detach()),
            None => {}
        }
    }

    async fn roll_back(mut self) {
        // SQLite rolls back by itself when its disk is full, and then refuses to do so again.
        if self.execute(sql!("ROLLBACK")).await.is_ok() || !self.is_postgres() {
            self.stage = Stage::Outside;
        }
    }

    /// Hands over rows one at a time, so that a large result is never held whole.
    pub(super) async fn each(&mut self, sql: Sql, take: &mut (dyn FnMut(Row) -> Result<()> + Send)) -> Result<()> {
        self.fetch(sql, self.deadline.max(SCAN_DEADLINE), take).await
    }

    pub(super) async fn all<T: Send>(
        &mut self,
        sql: Sql,
        read: impl Fn(&Row) -> Result<T> + Send + Sync,
    ) -> Result<Vec<T>> {
        let mut all = Vec::new();
        self.fetch(sql, self.deadline, &mut |row| read(&row).map(|item| all.push(item))).await?;
        Ok(all)
    }

    /// As [`Connection::all`], but a row that cannot be read is logged and left out. Each must have an `id`.
    pub(super) async fn all_readable<T: Send>(
        &mut self,
        sql: Sql,
        what: &str,
        read: impl Fn(&Row) -> Result<T> + Send + Sync,
    ) -> Result<Vec<T>> {
        let logged = |row: &Row| {
            Ok(read(row).inspect_err(|cause| tracing::warn!(id = row.id(), %cause, "cannot read {what}")).ok())
        };
        Ok(self.all(sql, logged).await?.into_iter().flatten().collect())
    }

    pub(super) async fn one<T: Send>(
        &mut self,
        sql: Sql,
        read: impl Fn(&Row) -> Result<T> + Send + Sync,
    ) -> Result<Option<T>> {
        Ok(self.all(sql, read).await?.pop())
    }

    /// The first column of every row.
    pub(super) async fn values<T: FromCell + Send>(&mut self, sql: Sql) -> Result<Vec<T>> {
        self.all(sql, |row| row.get(0)).await
    }

    pub(super) async fn value<T: FromCell + Send>(&mut self, sql: Sql) -> Result<Option<T>> {
        Ok(self.values(sql).await?.pop())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.stage == Stage::InTransaction
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime
                .spawn(Self { link: self.link.take(), deadline: self.deadline, stage: Stage::RollingBack }.roll_back());
        } else if self.stage != Stage::Outside {
            self.discard();
        }
    }
}

impl Transaction {
    /// The first commit of an API request also stores the request's audit entry.
    pub async fn commit(mut self) -> Result<()> {
        let Some(entry) = PendingAudit::peek() else { return self.commit_unaudited().await };
        self.add_audit_entry(entry).await?;
        self.commit_unaudited().await?;
        PendingAudit::take();
        Ok(())
    }

    /// For work that a request sets off, but that is not its own change.
    pub(crate) async fn commit_unaudited(mut self) -> Result<()> {
        if self.stage == Stage::InTransaction {
            self.execute(sql!("COMMIT")).await?;
            self.stage = Stage::Outside;
        }
        Ok(())
    }

    /// Returns the number of rows changed.
    pub(super) async fn run(&mut self, sql: Sql) -> Result<u64> {
        self.execute(sql).await
    }

    /// `?` in the text stands for the rows, as in [`Sql::over_rows`].
    pub(super) async fn insert_rows(&mut self, text: &str, rows: Vec<Vec<Cell>>) -> Result<()> {
        for insert in Sql::over_rows(text, rows) {
            self.run(insert).await?;
        }
        Ok(())
    }
}

impl Deref for Transaction {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl DerefMut for Transaction {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.0
    }
}
