//! Storing a large import on SQLite in many short transactions, since it has one writer and others must not wait.
//!
//! A setting names the last row that counts. Later rows are unseen until it is removed, which is the import's commit.
//! PostgreSQL has many writers, and takes an import in one transaction.

use super::sql::sql;
use super::{Connection, Transaction};
use crate::error::Result;

/// The row's number, a space, and a token for the import that is under way.
const STAGED_AFTER: &str = "imports_staged_after";
const ROWS_AT_ONCE: u32 = 500;

impl Connection {
    pub(crate) fn needs_staging(&self) -> bool {
        !self.is_postgres()
    }

    /// A condition on rows of `imports`.
    pub(super) fn unless_staged(&self) -> String {
        let last = format!("(SELECT CAST(value AS INTEGER) FROM settings WHERE name = '{STAGED_AFTER}')");
        if self.needs_staging() { format!(" AND rowid <= COALESCE({last}, rowid)") } else { String::new() }
    }

    /// False once another import has begun to clear this one away.
    pub(crate) async fn is_staging(&mut self, token: &str) -> Result<bool> {
        Ok(self.setting(STAGED_AFTER).await?.is_some_and(|value| value.ends_with(token)))
    }
}

impl Transaction {
    /// Nothing may be staged.
    pub(crate) async fn begin_staging(&mut self, token: &str) -> Result<()> {
        let last = self.value::<i64>(sql!("SELECT COALESCE(MAX(rowid), 0) FROM imports")).await?.unwrap_or(0);
        self.replace_note(STAGED_AFTER, Some(format!("{last} {token}"))).await
    }

    pub(crate) async fn finish_staging(&mut self) -> Result<()> {
        self.replace_note(STAGED_AFTER, None).await
    }

    /// Removes some of what an import that failed has left. Says whether nothing is staged any more.
    pub(crate) async fn clear_staged(&mut self) -> Result<bool> {
        if !self.needs_staging() {
            return Ok(true);
        }
        let Some(value) = self.setting(STAGED_AFTER).await? else { return Ok(true) };
        let last = value.split(' ').next().unwrap_or_default();
        let remove = "DELETE FROM imports WHERE rowid IN
            (SELECT rowid FROM imports WHERE rowid > CAST($1 AS INTEGER) ORDER BY rowid DESC LIMIT $2)";
        let is_clear = self.run(sql!(remove, last, ROWS_AT_ONCE)).await? < u64::from(ROWS_AT_ONCE);
        self.replace_note(STAGED_AFTER, (!is_clear).then(|| last.to_owned())).await?;
        Ok(is_clear)
    }
}
