//! Tasks as operators see and edit them.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::sql::{FromCell, Row, json, sql};
use super::tolerant::readable_part;
use super::{Connection, Transaction};
use crate::error::Result;
use crate::task::TaskSpec;
use crate::task::lifecycle::{Command, Phase, State};
use crate::task::status::MediaStatus;
use crate::time::{Span, Timestamp, earliest};

/// A boot that has beaten this recently is taken to be alive now.
const FRESH_HEARTBEAT_MS: i64 = 3000;
pub(super) const SELECT: &str =
    "SELECT tasks.*, boots.node, boots.heartbeat_ms FROM tasks LEFT JOIN boots ON boots.id = tasks.boot";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredTask {
    pub id: String,
    pub number: i64,
    pub account: String,
    pub schedule: Option<String>,
    pub created_at: Timestamp,
    pub request_fingerprint: String,
    pub version: i64,
    pub deleted: bool,
    #[serde(skip)]
    pub sealed_spec: String,
    pub phase: Phase,
    pub deadline: Option<Timestamp>,
    pub billed_ms: i64,
    pub degraded: bool,
    pub status: MediaStatus,
    pub node: Option<String>,
    pub heartbeat: Option<Timestamp>,
    pub epoch: i64,
    pub wake_at: Option<Timestamp>,
    pub commands_done: i64,
}

/// A spec with the parts that only the holder of the secret key can work out.
pub struct SealedSpec<'a> {
    pub spec: &'a TaskSpec,
    pub sealed: String,
    pub ingest_fingerprint: Option<String>,
    pub reservations: Vec<String>,
}

/// What a task's owner is asked to do. It waits in the store, so any node can ask.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Command(Command),
    /// The spec or the account has changed.
    Reload,
    RestartTarget(String),
    Preview,
    Skip,
    /// Another node is ready to take the task.
    HandOver,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct TimelineEntry {
    pub state: State,
    pub start: Timestamp,
    /// Null while open.
    pub end: Option<Timestamp>,
    pub billable: bool,
    pub reason: Option<String>,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct TaskFilter {
    pub state: Option<State>,
    pub degraded: Option<bool>,
    pub account: Option<String>,
    /// `name=value`, or a name alone.
    pub label: Option<String>,
    /// Text in the id, name or labels.
    pub q: Option<String>,
    pub limit: Option<u32>,
    pub cursor: Option<i64>,
}

/// Reads a task's columns. One that is unreadable gets a stand-in, so that the task can still be shown and stopped.
pub(super) struct TaskColumns<'a> {
    row: &'a Row,
    /// Names the first that was.
    pub damage: Option<String>,
}

impl<'a> TaskColumns<'a> {
    pub fn of(row: &'a Row) -> Self {
        Self { row, damage: None }
    }

    pub fn get<T: FromCell + Default>(&mut self, column: &str) -> T {
        self.note(column, self.row.get(column).ok()).unwrap_or_default()
    }

    fn note<T>(&mut self, column: &str, read: Option<T>) -> Option<T> {
        if read.is_none() {
            self.damage.get_or_insert_with(|| format!("the task's stored {column} cannot be read"));
        }
        read
    }

    pub fn task(&mut self) -> StoredTask {
        let (since, billable) = (self.get("since_ms"), self.get("billable"));
        let phase = match self.note("state", self.row.get("state").ok()) {
            Some(state) => Phase { state, since, billable, reason: self.get("reason") },
            None => Phase { state: State::Failed, since, billable, reason: self.damage.clone() },
        };
        let status =
            self.row.json("media_status").ok().or_else(|| readable_part(self.row.json("media_status").ok()?).ok());
        let mut task = StoredTask {
            status: self.note("media_status", status).unwrap_or_default(),
            id: self.get("id"),
            number: self.get("number"),
            account: self.get("account"),
            schedule: self.get("schedule"),
            created_at: self.get("created_ms"),
            request_fingerprint: self.get("request_fingerprint"),
            version: self.get("version"),
            deleted: self.get("deleted"),
            sealed_spec: self.get("sealed_spec"),
            phase,
            deadline: self.get("deadline_ms"),
            billed_ms: self.get("billed_ms"),
            degraded: self.get("degraded"),
            node: self.get("node"),
            heartbeat: self.get("heartbeat_ms"),
            epoch: self.get("epoch"),
            wake_at: self.get("wake_ms"),
            commands_done: self.get("commands_done"),
        };
        task.status.warnings.extend(self.damage.clone());
        task
    }
}

/// A state that this release does not know counts as failed.
pub(super) fn state_in(row: &Row, column: usize) -> State {
    row.get(column).unwrap_or(State::Failed)
}

impl StoredTask {
    pub(super) fn read(row: &Row) -> Result<Self> {
        Ok(TaskColumns::of(row).task())
    }

    pub fn billable_ms(&self, now: Timestamp) -> i64 {
        let silent_since = self.heartbeat.filter(|beat| now - *beat > FRESH_HEARTBEAT_MS);
        let until = earliest(silent_since, self.deadline).map_or(now, |limit| limit.min(now));
        self.billed_ms + i64::from(self.phase.billable) * (until - self.phase.since).max(0)
    }
}

impl Connection {
    /// Deleted tasks too.
    pub async fn task(&mut self, id: &str) -> Result<Option<StoredTask>> {
        self.one(sql!(format!("{SELECT} WHERE tasks.id = $1"), id), StoredTask::read).await
    }

    /// Newest first.
    pub async fn tasks(&mut self, filter: &TaskFilter, limit: u32) -> Result<Vec<StoredTask>> {
        let containing = |text: String| format!("%{}%", text.replace('!', "!!").replace('%', "!%").replace('_', "!_"));
        let label = filter.label.as_ref().map(|label| match label.split_once(['=', ':']) {
            Some((name, value)) => format!("\n{name}={value}\n"),
            None => format!("\n{label}="),
        });
        let mut query = sql!(format!("{SELECT} WHERE deleted = 0"));
        query.push_some(" AND state = ?", filter.state);
        query.push_some(" AND degraded = ?", filter.degraded);
        query.push_some(" AND account = ?", filter.account.as_ref());
        // LIKE would ignore case on SQLite alone.
        query.push_some(" AND REPLACE(labels, ?, '') <> labels", label);
        if let Some(text) = filter.q.as_deref().map(str::to_lowercase) {
            query.push_some(" AND number IN (SELECT value FROM json_each(?))", self.search_candidates(&text).await?);
            query.push(" AND search LIKE ? ESCAPE '!'", containing(text));
        }
        query.push_some(" AND number < ?", filter.cursor);
        query.push(" ORDER BY number DESC LIMIT ?", limit);
        self.all(query, StoredTask::read).await
    }

    /// Another task, and its account, that holds this reservation at some time in `window`.
    /// One with a command under way counts, since that command may be a resume.
    pub async fn rival(&mut self, id: &str, fingerprint: &str, window: Span) -> Result<Option<(String, String)>> {
        let query = sql!(
            "SELECT id, account FROM reservations JOIN tasks ON tasks.id = reservations.task
             WHERE fingerprint = $1 AND id <> $2 AND start_ms < $4 AND end_ms > $3 AND deleted = 0 AND state <> 'ended'
               AND (state NOT IN ('paused', 'failed') OR commands_issued > commands_done) LIMIT 1",
            fingerprint,
            id,
            window.start,
            window.end
        );
        self.one(query, |row| Ok((row.get(0)?, row.get(1)?))).await
    }

    pub async fn unended_tasks(&mut self, account: &str) -> Result<Vec<String>> {
        self.values(sql!("SELECT id FROM tasks WHERE account = $1 AND state <> 'ended' ORDER BY id", account)).await
    }

    /// Those that have not ended, and play folders or recordings.
    pub(crate) async fn tasks_with_lookups(&mut self) -> Result<Vec<StoredTask>> {
        self.all(sql!(format!("{SELECT} WHERE has_lookups = 1 AND state <> 'ended' AND deleted = 0")), StoredTask::read)
            .await
    }

    /// Those that have not ended, and name a UDP port.
    pub(crate) async fn tasks_with_udp(&mut self) -> Result<Vec<StoredTask>> {
        self.all(sql!(format!("{SELECT} WHERE has_udp = 1 AND state <> 'ended' AND deleted = 0")), StoredTask::read)
            .await
    }

    /// A schedule's last runs that have ended, the newest first.
    pub(crate) async fn ended_runs(&mut self, schedule: &str, account: &str, limit: u32) -> Result<Vec<String>> {
        let query = "SELECT id FROM tasks WHERE account = $1 AND schedule = $2 AND state = 'ended' ORDER BY start_ms DESC LIMIT $3";
        self.values(sql!(query, account, schedule, limit)).await
    }

    pub async fn task_ids(&mut self, account: &str) -> Result<Vec<String>> {
        self.values(sql!("SELECT id FROM tasks WHERE account = $1", account)).await
    }

    /// Oldest first, from `from` on, and ending with the open entry.
    pub async fn timeline(&mut self, id: &str, from: Timestamp, limit: u32) -> Result<Vec<TimelineEntry>> {
        let query = sql!(
            "SELECT state, start_ms, end_ms, billable, reason FROM timeline WHERE task = $1 AND start_ms >= $2
             UNION ALL SELECT state, since_ms, NULL, billable, reason FROM tasks WHERE id = $1 ORDER BY 2 LIMIT $3",
            id,
            from,
            limit
        );
        self.all(query, |row| {
            Ok(TimelineEntry {
                state: state_in(row, 0),
                start: row.get(1)?,
                end: row.get(2)?,
                billable: row.get(3)?,
                reason: row.get(4)?,
            })
        })
        .await
    }

    /// How many tasks are in each state, and how many of those are degraded.
    pub async fn task_counts(&mut self) -> Result<Vec<(State, i64, i64)>> {
        let query =
            sql!("SELECT state, COUNT(*), CAST(SUM(degraded) AS BIGINT) FROM tasks WHERE deleted = 0 GROUP BY state");
        self.all(query, |row| Ok((state_in(row, 0), row.get(1)?, row.get(2)?))).await
    }
}

impl Transaction {
    /// Makes checks across tasks, such as for a shared target, wait their turn. Returns a number for a new task.
    pub async fn lock_admission(&mut self) -> Result<i64> {
        self.next_numbers("tasks", 1).await
    }

    pub async fn insert_task(&mut self, task: &StoredTask, spec: &SealedSpec<'_>) -> Result<()> {
        self.run(sql!(
            "INSERT INTO tasks (id, number, account, schedule, created_ms, request_fingerprint, state, since_ms, wake_ms,
                version, sealed_spec, search, labels, start_ms, end_ms, weight)
             VALUES ($1, $2, $3, $4, $5, $6, $8, $5, $7, 0, '', '', '', 0, 0, 0)",
            task.id, task.number, task.account, task.schedule, task.created_at, task.request_fingerprint, task.wake_at,
            task.phase.state
        ))
        .await?;
        self.save_spec(&task.id, spec).await
    }

    pub async fn save_spec(&mut self, id: &str, sealed: &SealedSpec<'_>) -> Result<()> {
        let spec = sealed.spec;
        let labels = spec.labels.iter().fold("\n".to_owned(), |text, (name, value)| format!("{text}{name}={value}\n"));
        let search = format!("{id}\n{}{labels}", spec.name.as_deref().unwrap_or_default()).to_lowercase();
        self.run(sql!(
            "UPDATE tasks SET version = version + 1, sealed_spec = $2, search = $3, labels = $4, region = $5, start_ms = $6,
                end_ms = $7, weight = $8, ingest_fingerprint = $9, before_show = $10, has_lookups = $11, has_udp = $12
             WHERE id = $1",
            id, sealed.sealed, search, labels, spec.region, spec.window().start, spec.window().end, spec.load(), sealed.ingest_fingerprint,
            spec.source.airs_backup_before_show(), spec.has_lookups(), spec.ingests().any(|ingest| ingest.udp.is_some())
        ))
        .await?;
        self.save_origin(id, spec.origin.as_ref()).await?;
        self.run(sql!("DELETE FROM reservations WHERE task = $1", id)).await?;
        for fingerprint in &sealed.reservations {
            self.run(sql!(
                "INSERT INTO reservations (fingerprint, task) VALUES ($1, $2) ON CONFLICT DO NOTHING",
                fingerprint,
                id
            ))
            .await?;
        }
        Ok(())
    }

    pub async fn mark_deleted(&mut self, id: &str) -> Result<()> {
        self.run(sql!("UPDATE tasks SET deleted = 1 WHERE id = $1", id)).await.map(drop)
    }

    /// Returns the request's number, which the task's `commands_done` reaches once it has been carried out.
    pub async fn request(&mut self, id: &str, request: &Request) -> Result<i64> {
        let issued =
            sql!("UPDATE tasks SET commands_issued = commands_issued + 1 WHERE id = $1 RETURNING commands_issued", id);
        let number = self.value::<i64>(issued).await?.unwrap_or_default();
        self.run(sql!("INSERT INTO commands (task, number, command) VALUES ($1, $2, $3)", id, number, json(request)))
            .await?;
        self.announce().await.map(|()| number)
    }
}
