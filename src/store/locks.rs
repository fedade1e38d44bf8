//! The order in which transactions take PostgreSQL's row locks, so that no two can wait for each other.
//!
//! 1. admission ([`Transaction::lock_admission`])
//! 2. one node's boot, and then those of its workers
//! 3. accounts, by id, and then the numbering of invoices
//! 4. tasks, by id
//! 5. the numbering of events
//! 6. the numbering of audit entries, which the commit takes
//!
//! A transaction may skip steps but never goes back. Other rows are written only under the lock of the boot, account or
//! task that they belong to. Ids are ordered by their bytes, as Rust orders them. SQLite has one writer and needs none
//! of this.

use super::Transaction;
use super::sql::{Sql, sql};
use crate::error::Result;

impl Transaction {
    /// Locks these tasks and, with a `boot`, all of its tasks too.
    pub(crate) async fn lock_tasks(&mut self, ids: &[&str], boot: Option<&str>) -> Result<()> {
        self.lock_tasks_of(ids, boot.as_slice()).await
    }

    pub(super) async fn lock_tasks_of(&mut self, ids: &[&str], boots: &[&str]) -> Result<()> {
        if ids.is_empty() && boots.is_empty() {
            return Ok(());
        }
        let query =
            "SELECT id FROM tasks WHERE id = ANY(string_to_array($1, ' ')) OR boot = ANY(string_to_array($2, ' '))";
        self.lock_in_order(sql!(query, ids.join(" "), boots.join(" "))).await
    }

    /// Locks the rows that a query selects, which would otherwise be locked in whatever order a change met them.
    pub(super) async fn lock_in_order(&mut self, mut rows: Sql) -> Result<()> {
        if self.is_postgres() {
            rows.text += r#" ORDER BY id COLLATE "C" FOR NO KEY UPDATE"#;
            self.run(rows).await?;
        }
        Ok(())
    }
}
