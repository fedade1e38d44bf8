//! Connections, which read, and transactions, which also write.

use std::ops::{Deref, DerefMut};

use futures_util::TryStreamExt;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Postgres, Sqlite};

use super::sql::{Cell, FromCell, Row, Sql};
use crate::error::Result;

/// Reads the store.
pub struct Connection(pub(super) Link);

/// Reads and writes the store. It is rolled back unless [`Transaction::commit`] is called.
pub struct Transaction(pub(crate) Connection);

pub(super) enum Link {
    Sqlite(PoolConnection<Sqlite>),
    SqliteWriting(sqlx::Transaction<'static, Sqlite>),
    Postgres(PoolConnection<Postgres>),
    PostgresWriting(sqlx::Transaction<'static, Postgres>),
}

/// Expands `$body` once for each kind of connection, with the query bound for it.
macro_rules! on_link {
    ($link:expr, $sql:expr, |$query:ident, $connection:ident, $wrap:pat_param| $body:expr) => {
        match $link {
            Link::Sqlite(held) => on_link!(@ held, Row::Sqlite, $sql, $query, $connection, $wrap, $body),
            Link::SqliteWriting(held) => on_link!(@ held, Row::Sqlite, $sql, $query, $connection, $wrap, $body),
            Link::Postgres(held) => on_link!(@ held, Row::Postgres, $sql, $query, $connection, $wrap, $body),
            Link::PostgresWriting(held) => on_link!(@ held, Row::Postgres, $sql, $query, $connection, $wrap, $body),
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

impl Connection {
    pub(super) fn is_postgres(&self) -> bool {
        matches!(self.0, Link::Postgres(_) | Link::PostgresWriting(_))
    }

    /// Hands over rows one at a time, so that a large result is never held whole.
    pub(super) async fn each(&mut self, sql: Sql, take: &mut (dyn FnMut(Row) -> Result<()> + Send)) -> Result<()> {
        on_link!(&mut self.0, sql, |query, connection, wrap| {
            let mut rows = query.fetch(connection);
            while let Some(row) = rows.try_next().await? {
                take(wrap(row))?;
            }
        });
        Ok(())
    }

    pub(super) async fn all<T: Send>(
        &mut self,
        sql: Sql,
        read: impl Fn(&Row) -> Result<T> + Send + Sync,
    ) -> Result<Vec<T>> {
        let mut all = Vec::new();
        self.each(sql, &mut |row| read(&row).map(|item| all.push(item))).await?;
        Ok(all)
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

impl Transaction {
    pub async fn commit(self) -> Result<()> {
        match self.0.0 {
            Link::SqliteWriting(transaction) => Ok(transaction.commit().await?),
            Link::PostgresWriting(transaction) => Ok(transaction.commit().await?),
            Link::Sqlite(_) | Link::Postgres(_) => Ok(()),
        }
    }

    /// Returns the number of rows changed.
    pub(super) async fn run(&mut self, sql: Sql) -> Result<u64> {
        Ok(on_link!(&mut self.0.0, sql, |query, connection, _| query.execute(connection).await?.rows_affected()))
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
