//! Finding tasks by the API that made them, and the queue of their callbacks.

use super::events::Event;
use super::sql::sql;
use super::tasks::{SELECT, StoredTask};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::task::Origin;
use crate::time::Timestamp;

const OF_API: &str = "JOIN origins ON origins.task = tasks.id WHERE account = $1 AND api = $2";

/// Newest first, in either case.
#[derive(Clone, Copy)]
pub(crate) enum Order {
    Created,
    Updated,
}

impl Connection {
    /// Some of an account's tasks from one API, and how many there are in all.
    pub(crate) async fn tasks_from(
        &mut self,
        (account, api): (&str, &str),
        order: Order,
        (skip, limit): (i64, i64),
    ) -> Result<(Vec<StoredTask>, i64)> {
        let first = match order {
            Order::Created => "",
            Order::Updated => "COALESCE(updated_ms, created_ms) DESC,",
        };
        let page = format!("{SELECT} {OF_API} AND deleted = 0 ORDER BY {first} number DESC LIMIT $3 OFFSET $4");
        let total =
            self.value(sql!(format!("SELECT COUNT(*) FROM tasks {OF_API} AND deleted = 0"), account, api)).await?;
        Ok((self.all(sql!(page, account, api, limit, skip), StoredTask::read).await?, total.unwrap_or(0)))
    }

    /// The last to have had this alias, even if it has been deleted.
    pub(crate) async fn task_by_alias(
        &mut self,
        (account, api): (&str, &str),
        alias: &str,
    ) -> Result<Option<StoredTask>> {
        let query = format!("{SELECT} {OF_API} AND alias = $3 ORDER BY number DESC LIMIT 1");
        self.one(sql!(query, account, api, alias), StoredTask::read).await
    }

    /// Those whose oldest callback is due, each with its account.
    pub(crate) async fn tasks_with_callbacks(&mut self, now: Timestamp) -> Result<Vec<(String, String)>> {
        let query = "SELECT task, (SELECT account FROM tasks WHERE id = task) FROM callbacks
            GROUP BY task HAVING MAX(due_ms) <= $1 ORDER BY MIN(event)";
        self.all(sql!(query, now), |row| Ok((row.get(0)?, row.get(1)?))).await
    }
}

impl Transaction {
    pub(super) async fn save_origin(&mut self, task: &str, origin: Option<&Origin>) -> Result<()> {
        self.run(sql!("DELETE FROM origins WHERE task = $1", task)).await?;
        let Some(origin) = origin else { return Ok(()) };
        let insert = "INSERT INTO origins (task, api, alias, updated_ms, has_callback) VALUES ($1, $2, $3, $4, $5)";
        let has_callback = origin.callback_url.is_some();
        self.run(sql!(insert, task, origin.api, origin.alias, origin.updated_at, has_callback)).await.map(drop)
    }

    /// Of the events from this one on.
    pub(super) async fn queue_callbacks(&mut self, first: i64) -> Result<()> {
        let queue = "INSERT INTO callbacks (task, event) SELECT events.task, id FROM events
            JOIN origins ON origins.task = events.task WHERE id >= $1 AND has_callback = 1";
        self.run(sql!(queue, first)).await.map(drop)
    }

    /// Takes a task's oldest callback, if it is due, so that no node sends it or a later one before `until`. It comes
    /// with the number of this attempt.
    pub(crate) async fn claim_callback(
        &mut self,
        task: &str,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<Option<(Event, u32)>> {
        let claim = "UPDATE callbacks SET due_ms = $3, attempts = attempts + 1 WHERE task = $1 AND due_ms <= $2
            AND event = (SELECT MIN(event) FROM callbacks WHERE task = $1) RETURNING event, attempts";
        let claimed = self.one(sql!(claim, task, now, until), |row| Ok((row.get::<i64>(0)?, row.get(1)?))).await?;
        let Some((event, attempt)) = claimed else { return Ok(None) };
        Ok(self
            .one(sql!("SELECT * FROM events WHERE id = $1", event), Event::read)
            .await?
            .map(|event| (event, attempt)))
    }

    /// With no time for another attempt, it leaves the queue.
    pub(crate) async fn settle_callback(&mut self, task: &str, event: i64, again_at: Option<Timestamp>) -> Result<()> {
        let change = match again_at {
            Some(due) => sql!("UPDATE callbacks SET due_ms = $3 WHERE task = $1 AND event = $2", task, event, due),
            None => sql!("DELETE FROM callbacks WHERE task = $1 AND event = $2", task, event),
        };
        self.run(change).await.map(drop)
    }
}
