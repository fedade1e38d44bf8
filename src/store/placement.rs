//! Finding dormant tasks that need a node, and taking them.

use std::collections::HashSet;

use super::retiring::WORKER_CRASHES_TO_ISOLATE;
use super::sql::{Row, Sql, cells, json, sql};
use super::tasks::{Request, SELECT, StoredTask, TaskColumns, state_in};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::task::lifecycle::{Phase, State};
use crate::time::{Span, Timestamp};

const MAX_AT_ONCE: u32 = 500;
/// The `ingest_fingerprint` of a task that waits for any of the keys that it has reserved.
pub(crate) const ANY_KEY: &str = "any";
const CANDIDATE: &str = "SELECT id, region, weight, successor FROM tasks";
const REQUESTS_OF_NODE: &str =
    "commands WHERE (SELECT boot FROM tasks WHERE id = task) IN (SELECT id FROM boots WHERE id = $1 OR parent = $1)";

#[derive(Clone, Debug)]
pub struct Candidate {
    pub id: String,
    pub region: Option<String>,
    pub load: u32,
    pub successor: Option<String>,
}

/// All that a node must know of a task in order to decide whether it can run it.
pub(crate) struct TaskRow {
    pub task: StoredTask,
    /// Why the row, or a request that waits for it, cannot be read.
    pub damage: Option<String>,
    pub boot: Option<String>,
    /// Those that can be read, in order.
    pub requests: Vec<(i64, Request)>,
    pub requests_issued: i64,
    /// Copied out of the spec by the node that stored it.
    pub load: u32,
    pub window: Span,
    /// Whether its workers have died so often that it is kept apart.
    pub is_suspect: bool,
    pub wants_to_move: bool,
}

/// A task that has not ended and has an ingest key, for its own source or for a cue.
pub(crate) struct IngestTask {
    pub fingerprint: String,
    pub id: String,
    pub boot: Option<String>,
    pub epoch: i64,
    pub state: State,
    pub requests_done: i64,
    pub is_suspect: bool,
    pub is_for_cue: bool,
}

/// A column that cannot be read is found again, and named, when the whole row is.
fn candidate(row: &Row) -> Result<Candidate> {
    let (region, load) = (row.get(1).unwrap_or_default(), row.get(2).unwrap_or_default());
    Ok(Candidate { id: row.id(), region, load, successor: row.get(3).unwrap_or_default() })
}

fn is_suspect(row: &Row) -> bool {
    row.get::<i64>("worker_crashes").is_ok_and(|crashes| crashes >= WORKER_CRASHES_TO_ISOLATE)
}

impl Connection {
    /// Tasks that want to run by `until` and would fit here. Ingest tasks go to their publisher instead, unless
    /// they start on their backup.
    pub async fn due_tasks(&mut self, until: Timestamp, region: &str, room: u32) -> Result<Vec<Candidate>> {
        self.due_tasks_except(until, region, room, &HashSet::new()).await
    }

    /// However many tasks are left out, they do not crowd out the others.
    pub(crate) async fn due_tasks_except(
        &mut self,
        until: Timestamp,
        region: &str,
        room: u32,
        except: &HashSet<&str>,
    ) -> Result<Vec<Candidate>> {
        let conditions = "wake_ms <= $1 AND COALESCE(region, $2) = $2 AND weight <= $3
            AND (ingest_fingerprint IS NULL OR before_show = 1 AND COALESCE(reason, '') <> 'waiting_for_publisher')";
        // A task that was on air gets its place back before one that has been waiting for room.
        let query = format!("{CANDIDATE} WHERE {conditions} ORDER BY state <> 'interrupted', wake_ms, number LIMIT $4");
        let mut due = self.all(sql!(query, until, region, room, MAX_AT_ONCE + except.len() as u32), candidate).await?;
        due.retain(|task| !except.contains(task.id.as_str()));
        Ok(due)
    }

    /// The tasks that want to run by `until` and have one of these ingest keys.
    pub async fn due_ingest_tasks(&mut self, fingerprints: Vec<String>, until: Timestamp) -> Result<Vec<Candidate>> {
        let query = format!(
            "{CANDIDATE} WHERE id IN (
                SELECT task FROM (VALUES ?) AS given JOIN reservations ON fingerprint = given.column1 JOIN tasks ON id = task
                WHERE ingest_fingerprint IN (fingerprint, '{ANY_KEY}') AND wake_ms <= given.column2)"
        );
        let mut due = Vec::new();
        for query in Sql::over_rows(&query, fingerprints.iter().map(|fingerprint| cells![fingerprint, until]).collect())
        {
            due.extend(self.all(query, candidate).await?);
        }
        Ok(due)
    }

    /// The tasks with this ingest key that have not ended, each with its boot.
    pub async fn ingest_tasks(&mut self, fingerprint: &str) -> Result<Vec<(String, Option<String>)>> {
        let query = sql!("SELECT id, boot FROM tasks WHERE ingest_fingerprint = $1 AND state <> 'ended'", fingerprint);
        self.all(query, |row| Ok((row.get(0)?, row.get(1)?))).await
    }

    /// Dormant tasks whose state must change even if no node has room for them.
    pub async fn unattended_tasks(&mut self, now: Timestamp) -> Result<Vec<Candidate>> {
        let query = format!(
            "{CANDIDATE} WHERE id IN (SELECT task FROM commands) AND boot IS NULL
             UNION {CANDIDATE} WHERE state <> 'ended' AND end_ms <= $1 AND boot IS NULL
             UNION {CANDIDATE} WHERE state = 'interrupted' AND COALESCE(ingest_fingerprint, '') <> '' AND boot IS NULL LIMIT $2"
        );
        self.all(sql!(query, now, MAX_AT_ONCE), candidate).await
    }

    pub(crate) async fn ingest_tasks_with(&mut self, fingerprints: &[String]) -> Result<Vec<IngestTask>> {
        let query = "SELECT fingerprint, id, boot, epoch, state, commands_done, worker_crashes, ingest_fingerprint
            FROM (VALUES ?) AS given JOIN reservations ON fingerprint = given.column1 JOIN tasks ON id = task
            WHERE state <> 'ended' AND deleted = 0";
        let read = |row: &Row| {
            let (fingerprint, id, boot, epoch) = (row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?);
            let (state, requests_done) = (state_in(row, 4), row.get(5)?);
            let is_for_cue = row.get::<Option<String>>(7)?.as_ref() != Some(&fingerprint);
            Ok(IngestTask {
                fingerprint,
                id,
                boot,
                epoch,
                state,
                requests_done,
                is_suspect: is_suspect(row),
                is_for_cue,
            })
        };
        let mut tasks = Vec::new();
        for query in Sql::over_rows(query, fingerprints.iter().map(|fingerprint| cells![fingerprint]).collect()) {
            tasks.extend(self.all_readable(query, "a task", read).await?);
        }
        Ok(tasks)
    }

    pub(crate) async fn task_row(&mut self, id: &str) -> Result<Option<TaskRow>> {
        // One statement, so that the spec is no older than any edit that a request tells of.
        let query = format!(
            "SELECT task.*, commands.number AS request_number, commands.command FROM ({SELECT} WHERE tasks.id = $1) AS task
             LEFT JOIN commands ON commands.task = task.id ORDER BY commands.number"
        );
        let read = |row: &Row| {
            let mut columns = TaskColumns::of(row);
            let mut requests = Vec::new();
            match (row.get::<Option<i64>>("request_number"), row.json("command")) {
                (Ok(None), _) => {}
                (Ok(Some(number)), Ok(request)) => requests.push((number, request)),
                _ => columns.damage = Some("a stored request to the task cannot be read".to_owned()),
            }
            Ok(TaskRow {
                task: columns.task(),
                boot: columns.get("boot"),
                requests,
                requests_issued: columns.get("commands_issued"),
                load: columns.get("weight"),
                window: Span::new(columns.get("start_ms"), columns.get("end_ms")),
                is_suspect: is_suspect(row),
                wants_to_move: row.get::<Option<i64>>("move_epoch").ok().flatten() == Some(columns.get("epoch")),
                damage: columns.damage,
            })
        };
        Ok(self.all(sql!(query, id), read).await?.into_iter().reduce(|mut first, next| {
            first.requests.extend(next.requests);
            first.damage = first.damage.or(next.damage);
            first
        }))
    }

    /// The tasks of a node's boot and of its workers for which requests wait.
    pub(crate) async fn tasks_with_requests(&mut self, boot: &str) -> Result<Vec<String>> {
        self.values(sql!(format!("SELECT DISTINCT task FROM {REQUESTS_OF_NODE} ORDER BY task"), boot)).await
    }

    /// Each with its epoch.
    pub(crate) async fn tasks_of_boot(&mut self, boot: &str) -> Result<Vec<(String, i64)>> {
        self.all(sql!("SELECT id, epoch FROM tasks WHERE boot = $1", boot), |row| Ok((row.get(0)?, row.get(1)?))).await
    }

    pub async fn owned_task(&mut self, id: &str, boot: &str) -> Result<Option<StoredTask>> {
        self.one(sql!(format!("{SELECT} WHERE tasks.id = $1 AND boot = $2"), id, boot), StoredTask::read).await
    }

    /// The requests that wait for a boot's tasks, in order.
    pub async fn requests(&mut self, boot: &str) -> Result<Vec<(String, i64, Request)>> {
        let query = sql!(format!("SELECT task, number, command FROM {REQUESTS_OF_NODE} ORDER BY task, number"), boot);
        self.all(query, |row| Ok((row.get(0)?, row.get(1)?, row.json(2)?))).await
    }

    pub async fn tasks_seeking_successor(&mut self) -> Result<Vec<Candidate>> {
        self.all(sql!(format!("{CANDIDATE} WHERE successor = '' LIMIT $1"), MAX_AT_ONCE), candidate).await
    }
}

impl Transaction {
    /// Starts a new epoch, unless another boot has the task or is taking it. The caller holds its own boot's lock.
    pub async fn claim(&mut self, id: &str, boot: &str, now: Timestamp) -> Result<Option<StoredTask>> {
        if self.take_task(id, boot, now).await? { self.task(id).await } else { Ok(None) }
    }

    /// As [`Transaction::claim`], without reading the task. It waits for no lock, so tasks may be taken in any order.
    pub(crate) async fn take_task(&mut self, id: &str, boot: &str, now: Timestamp) -> Result<bool> {
        let skip = if self.is_postgres() { " FOR NO KEY UPDATE SKIP LOCKED" } else { "" };
        let query = format!(
            "UPDATE tasks SET boot = $2, epoch = epoch + 1, claimed_ms = $3, wake_ms = NULL, successor = NULL
             WHERE id IN (SELECT id FROM tasks WHERE id = $1 AND boot IS NULL{skip})"
        );
        Ok(self.run(sql!(query, id, boot, now)).await? > 0)
    }

    /// Corrects a load that another release worked out differently, unless the task has been edited since.
    pub(crate) async fn correct_load(&mut self, task: &StoredTask, load: u32) -> Result<()> {
        self.run(sql!("UPDATE tasks SET weight = $3 WHERE id = $1 AND version = $2", task.id, task.version, load))
            .await
            .map(drop)
    }

    /// Does an owner's last write for a task that gets no owner: it goes through `phases`, its requests are done, and it
    /// is dormant until `wake_at`. If it had an owner, that one's usage ends at the heartbeat and its writes are refused.
    /// The caller holds the locks of its own boot and of the task.
    pub(crate) async fn set_aside(
        &mut self,
        row: &TaskRow,
        phases: &[Phase],
        reason: Option<&str>,
        wake_at: Option<Timestamp>,
    ) -> Result<()> {
        let (task, mut events) = (&row.task, Vec::new());
        if let Some(boot) = &row.boot {
            self.close_open_intervals(boot, Some(&task.id), task.heartbeat.unwrap_or_default()).await?;
        }
        for phase in phases {
            events.push(self.enter_phase(&task.id, phase).await?);
        }
        if row.boot.is_some() || row.damage.is_some() {
            let mut status = task.status.clone();
            status.disconnect();
            status.warnings.clear();
            let release = "UPDATE tasks SET boot = NULL, epoch = epoch + 1, successor = NULL, degraded = 0, media_status = $2 WHERE id = $1";
            self.run(sql!(release, task.id, json(&status))).await?;
        }
        let rest = "UPDATE tasks SET reason = $2, wake_ms = $3, commands_done = commands_issued WHERE id = $1";
        self.run(sql!(rest, task.id, reason, wake_at)).await?;
        self.run(sql!("DELETE FROM commands WHERE task = $1", task.id)).await?;
        self.add_events(&events).await
    }

    pub(crate) async fn ask_to_move(&mut self, id: &str) -> Result<()> {
        self.run(sql!("UPDATE tasks SET move_epoch = epoch WHERE id = $1", id)).await.map(drop)
    }

    pub async fn become_successor(&mut self, id: &str, boot: &str) -> Result<Option<StoredTask>> {
        let taken = self
            .run(sql!("UPDATE tasks SET successor = $2 WHERE id = $1 AND successor = '' AND boot <> $2", id, boot))
            .await?;
        if taken == 0 { Ok(None) } else { self.task(id).await }
    }
}
