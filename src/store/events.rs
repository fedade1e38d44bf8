//! What has happened, in commit order. An event is written in the same transaction as its change.

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::sql::{Row, cells, json, sql};
use super::{Connection, Transaction};
use crate::billing::arrears::Stage;
use crate::billing::invoice::InvoiceKind;
use crate::error::Result;
use crate::task::AlarmKind;
use crate::task::lifecycle::State;
use crate::task::status::{OnAir, OutputState};
use crate::time::Timestamp;

/// Gives each kind of event its one name, for the wire and for webhooks' filters.
macro_rules! events {
    ($($variant:ident = $kind:literal { $($field:ident: $type:ty),+ },)+) => {
        /// What happened. A variant's fields are the event's `data`.
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[serde(untagged)]
        pub(crate) enum EventData {
            $($variant { $($field: $type),+ },)+
        }

        impl EventData {
            pub fn kind(&self) -> &'static str {
                match self {
                    $(Self::$variant { .. } => $kind,)+
                }
            }
        }

        pub const EVENT_KINDS: [&str; [$($kind),+].len()] = [$($kind),+];
    };
}

events! {
    TaskStateChanged = "task.state_changed" { state: State, previous_state: State, billable: bool, reason: Option<String> },
    TaskEdited = "task.edited" { version: i64 },
    TaskWarning = "task.warning" { warning: String },
    TargetStateChanged = "target.state_changed" { target: String, state: OutputState, error: Option<String> },
    SourceSwitched = "source.switched" { on_air: OnAir, reason: String },
    ItemStarted = "playlist.item_started" { index: usize, pass: u32, url: String },
    ItemSkipped = "playlist.item_skipped" { index: usize, reason: String },
    AlarmRaised = "alarm.raised" { kind: AlarmKind },
    AlarmCleared = "alarm.cleared" { kind: AlarmKind },
    ConversionEnded = "conversion.ended" { conversion: String, output: String, error: Option<String> },
    RecordingFinished = "recording.finished" { file: String },
    RunSkipped = "schedule.run_skipped" { schedule: String, start_at: Timestamp, reason: String },
    BillClosed = "bill.closed" { day: NaiveDate, total: Decimal, currency: String, complete: bool },
    LowBalance = "account.low_balance" { balance: Decimal, currency: String, stage: Stage },
    Arrears = "account.arrears" { balance: Decimal, currency: String, stage: Stage },
    CreditLimit = "account.credit_limit" { over: bool, available: Decimal, currency: String },
    Suspension = "account.suspension" { suspended: bool, note: Option<String> },
    BudgetReached = "account.budget_reached" { month: String, threshold: u32, amount: Decimal, spent: Decimal, currency: String },
    StorageQuota = "account.storage_quota" { full: bool, stored_bytes: u64 },
    InvoiceIssued = "invoice.issued" { number: i64, kind: InvoiceKind, month: String, total: Decimal, currency: String },
}

/// An event in the form in which it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewEvent {
    pub time: Timestamp,
    #[serde(deserialize_with = "kept_kind")]
    pub kind: Kind,
    pub account: String,
    pub task: Option<String>,
    pub data: Value,
}

/// Under another name, so that serde does not try to borrow it from its input.
type Kind = &'static str;

/// A worker of a newer release may know more kinds. Each name is kept once, for good.
fn kept_kind<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Kind, D::Error> {
    static KEPT: parking_lot::Mutex<Vec<Kind>> = parking_lot::Mutex::new(Vec::new());
    let (name, mut kept) = (String::deserialize(from)?, KEPT.lock());
    Ok(match kept.iter().find(|kind| **kind == name) {
        Some(kind) => kind,
        None => kept.push_mut(name.leak()),
    })
}

impl NewEvent {
    pub(crate) fn of_account(time: Timestamp, account: &str, data: EventData) -> Self {
        Self { time, kind: data.kind(), account: account.to_owned(), task: None, data: serde_json::json!(data) }
    }

    pub(crate) fn of_task(time: Timestamp, account: &str, task: &str, data: EventData) -> Self {
        Self { task: Some(task.to_owned()), ..Self::of_account(time, account, data) }
    }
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
        let data = row.json("data").unwrap_or_else(|error| serde_json::json!({"unreadable": error.to_string()}));
        Ok(Self { id, kind, timestamp, account: row.get("account")?, task: row.get("task")?, data })
    }
}

impl Connection {
    pub async fn events(&mut self, filter: &EventFilter, limit: u32) -> Result<Vec<Event>> {
        let mut query = sql!("SELECT * FROM events WHERE id > $1", filter.after.unwrap_or(0));
        query.push_some(" AND id < ?", filter.before);
        query.push_some(" AND account = ?", filter.account.as_ref());
        query.push_some(" AND task = ?", filter.task.as_ref());
        query.push_some(" AND kind = ?", filter.kind.as_ref());
        query.push(if filter.after.is_some() { " ORDER BY id LIMIT ?" } else { " ORDER BY id DESC LIMIT ?" }, limit);
        self.all_readable(query, "an event", Event::read).await
    }

    pub async fn latest_event_id(&mut self) -> Result<i64> {
        Ok(self.value(sql!("SELECT value FROM sequences WHERE name = 'events'")).await?.unwrap_or(0))
    }
}

impl Transaction {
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
        self.queue_callbacks(first).await?;
        self.announce().await
    }

    /// Removes some of the old events, with their deliveries, and says whether there may be more.
    pub async fn forget_events(&mut self, before: Timestamp) -> Result<bool> {
        Ok(self
            .run(sql!("DELETE FROM events WHERE id IN (SELECT id FROM events WHERE time_ms < $1 LIMIT 2000)", before))
            .await?
            > 0)
    }
}
