//! The hold on a restored store, and the tasks for which it has been lifted. Both are rows of `settings`.

use super::sql::sql;
use super::tasks::Request;
use super::{Connection, Transaction};
use crate::error::Result;
use crate::time::Timestamp;

/// The `reason` of a task that waits because of the hold.
pub(crate) const HELD: &str = "held: the service is on hold; an admin lets the task go on with `relaymeter hold lift`";
const HOLD: &str = "hold";
/// Followed by a task's id.
const LIFTED_FOR: &str = "hold lifted for ";

impl Connection {
    /// When the hold began, if there is one. A value that cannot be read still holds.
    pub(crate) async fn held_since(&mut self) -> Result<Option<Timestamp>> {
        let value: Option<String> = self.value(sql!("SELECT value FROM settings WHERE name = $1", HOLD)).await?;
        Ok(value.map(|since| since.parse().unwrap_or_default()))
    }

    pub(crate) async fn is_held(&mut self) -> Result<bool> {
        Ok(self.held_since().await?.is_some())
    }

    pub(crate) async fn holds_task(&mut self, id: &str) -> Result<bool> {
        let query = sql!("SELECT name FROM settings WHERE name IN ($1, $2)", HOLD, format!("{LIFTED_FOR}{id}"));
        Ok(self.values::<String>(query).await? == [HOLD])
    }

    /// The nodes that have tasks and have beaten after `since`.
    pub(crate) async fn busy_nodes(&mut self, since: Timestamp) -> Result<Vec<String>> {
        self.values(sql!(
            "SELECT DISTINCT node FROM boots WHERE heartbeat_ms > $1 AND EXISTS (SELECT 1 FROM tasks WHERE boot = boots.id)
             ORDER BY node",
            since
        ))
        .await
    }
}

impl Transaction {
    /// Holds every task, also those that an earlier hold was lifted for, since this may be a copy of a held store.
    pub(crate) async fn begin_hold(&mut self, now: Timestamp) -> Result<()> {
        self.forget_hold().await?;
        self.setting_or(HOLD, &now.to_string()).await?;
        self.run(sql!(
            "UPDATE tasks SET reason = $1 WHERE state IN ('scheduled', 'interrupted') AND boot IS NULL",
            HELD
        ))
        .await?;
        // The original has used the next ids for other events, and a receiver drops an id that it has seen.
        self.run(sql!("UPDATE sequences SET value = $1 WHERE name = 'events' AND value < $1", now)).await.map(drop)
    }

    pub(crate) async fn mark_held(&mut self, id: &str) -> Result<()> {
        self.run(sql!("UPDATE tasks SET reason = $2 WHERE id = $1", id, HELD)).await.map(drop)
    }

    /// Returns the number of the request that has a node look at the task.
    pub(crate) async fn lift_hold_for(&mut self, id: &str) -> Result<i64> {
        self.setting_or(&format!("{LIFTED_FOR}{id}"), "").await?;
        self.run(sql!("UPDATE tasks SET reason = NULL WHERE id = $1 AND reason = $2", id, HELD)).await?;
        self.request(id, &Request::Reload).await
    }

    pub(crate) async fn lift_hold(&mut self, due_by: Timestamp) -> Result<()> {
        self.forget_hold().await?;
        // Nodes pass a held task over for a while, unless it has a new request.
        let query = sql!("SELECT id FROM tasks WHERE reason = $1 AND wake_ms <= $2", HELD, due_by);
        let due: Vec<String> = self.values(query).await?;
        self.lock_tasks(&due.iter().map(String::as_str).collect::<Vec<_>>(), None).await?;
        self.run(sql!("UPDATE tasks SET reason = NULL WHERE reason = $1", HELD)).await?;
        for id in &due {
            self.request(id, &Request::Reload).await?;
        }
        self.announce().await
    }

    async fn forget_hold(&mut self) -> Result<()> {
        let query = sql!("DELETE FROM settings WHERE name = $1 OR name LIKE $2", HOLD, format!("{LIFTED_FOR}%"));
        self.run(query).await.map(drop)
    }
}
