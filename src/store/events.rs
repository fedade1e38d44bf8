//! What has happened, in commit order. An event is written in the same transaction as its change.

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::Db;
use super::sql::{Row, cells, json, sql};
use crate::error::Result;
use crate::time::Timestamp;

pub const EVENT_KINDS: [&str; 10] = [
    "task.state_changed",
    "target.state_changed",
    "source.switched",
    "playlist.item_started",
    "playlist.item_skipped",
    "recording.finished",
    "schedule.run_skipped",
    "bill.closed",
    "account.low_balance",
    "account.arrears",
];

#[derive(Clone, Debug)]
pub struct NewEvent {
    pub time: Timestamp,
    pub kind: &'static str,
    pub account: String,
    pub task: Option<String>,
    pub data: Value,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Event {
    /// Rises with every event.
    pub id: i64,
    #[serde(rename = "type")]
    pub kind: String,
    pub timestamp: Timestamp,
    pub account: String,
    pub task: Option<String>,
    pub data: Value,
}

#[derive(Clone, Default)]
pub struct EventFilter {
    pub account: Option<String>,
    pub task: Option<String>,
    pub kind: Option<String>,
    /// Oldest first from here on. Without it, the newest come first.
    pub after: Option<i64>,
    pub before: Option<i64>,
}

impl Event {
    pub(super) fn read(row: &Row) -> Result<Self> {
        let (id, kind, timestamp) = (row.get("id")?, row.get("kind")?, row.get("time_ms")?);
        Ok(Self { id, kind, timestamp, account: row.get("account")?, task: row.get("task")?, data: row.json("data")? })
    }
}

impl Db {
    /// Call it last in a transaction: other writers of events wait from here until the commit.
    pub async fn add_events(&mut self, events: &[NewEvent]) -> Result<()> {
        if events.is_empty() {
            return Ok(());
        }
        let first = self.next_numbers("events", events.len() as i64).await?;
        let rows = (first..)
            .zip(events)
            .map(|(id, event)| cells![id, event.time, event.kind, event.account, event.task, json(&event.data)]);
        let insert = "INSERT INTO events (id, time_ms, kind, account, task, data) VALUES ?";
        self.insert_rows(insert, rows.collect()).await?;
        self.run(sql!(
            "INSERT INTO deliveries (webhook, event, due_ms) SELECT webhooks.id, events.id, 0 FROM webhooks, events
             WHERE events.id >= $1 AND COALESCE(webhooks.account, events.account) = events.account
               AND (kinds = '' OR kinds LIKE '% ' || kind || ' %')",
            first
        ))
        .await?;
        self.announce().await
    }

    pub async fn events(&mut self, filter: &EventFilter, limit: u32) -> Result<Vec<Event>> {
        let mut query = sql!("SELECT * FROM events WHERE id > $1", filter.after.unwrap_or(0));
        query.push_some(" AND id < ?", filter.before);
        query.push_some(" AND account = ?", filter.account.as_ref());
        query.push_some(" AND task = ?", filter.task.as_ref());
        query.push_some(" AND kind = ?", filter.kind.as_ref());
        query.push(if filter.after.is_some() { " ORDER BY id LIMIT ?" } else { " ORDER BY id DESC LIMIT ?" }, limit);
        self.all(query, Event::read).await
    }

    pub async fn latest_event_id(&mut self) -> Result<i64> {
        Ok(self.value(sql!("SELECT value FROM sequences WHERE name = 'events'")).await?.unwrap_or(0))
    }

    /// Removes some of the old events, with their deliveries, and says whether there may be more.
    pub async fn forget_events(&mut self, before: Timestamp) -> Result<bool> {
        Ok(self
            .run(sql!("DELETE FROM events WHERE id IN (SELECT id FROM events WHERE time_ms < $1 LIMIT 2000)", before))
            .await?
            > 0)
    }
}
