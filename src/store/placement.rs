//! Finding dormant tasks that need a node, and taking them.

use super::sql::{Row, Sql, cells, sql};
use super::tasks::{Request, SELECT, StoredTask};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::time::Timestamp;

const MAX_AT_ONCE: u32 = 500;
const CANDIDATE: &str = "SELECT id, region, weight, successor FROM tasks";

#[derive(Clone, Debug)]
pub struct Candidate {
    pub id: String,
    pub region: Option<String>,
    pub load: u32,
    pub successor: Option<String>,
}

fn candidate(row: &Row) -> Result<Candidate> {
    Ok(Candidate { id: row.get(0)?, region: row.get(1)?, load: row.get(2)?, successor: row.get(3)? })
}

impl Connection {
    /// Tasks that want to run by `until` and would fit here. Ingest tasks go to their publisher instead.
    pub async fn due_tasks(&mut self, until: Timestamp, region: &str, room: u32) -> Result<Vec<Candidate>> {
        let conditions = "wake_ms <= $1 AND ingest_fingerprint IS NULL AND COALESCE(region, $2) = $2 AND weight <= $3";
        self.all(
            sql!(
                format!("{CANDIDATE} WHERE {conditions} ORDER BY wake_ms, number LIMIT $4"),
                until,
                region,
                room,
                MAX_AT_ONCE
            ),
            candidate,
        )
        .await
    }

    /// The tasks that want to run by `until` and have one of these ingest keys.
    pub async fn due_ingest_tasks(&mut self, fingerprints: Vec<String>, until: Timestamp) -> Result<Vec<Candidate>> {
        let query = format!(
            "{CANDIDATE}, (VALUES ?) AS given WHERE ingest_fingerprint = given.column1 AND wake_ms <= given.column2"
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

    pub async fn owned_task(&mut self, id: &str, boot: &str) -> Result<Option<StoredTask>> {
        self.one(sql!(format!("{SELECT} WHERE tasks.id = $1 AND boot = $2"), id, boot), StoredTask::read).await
    }

    /// The requests that wait for a boot's tasks, in order.
    pub async fn requests(&mut self, boot: &str) -> Result<Vec<(String, i64, Request)>> {
        let query = sql!(
            "SELECT task, number, command FROM commands WHERE (SELECT boot FROM tasks WHERE id = task) = $1 ORDER BY task, number",
            boot
        );
        self.all(query, |row| Ok((row.get(0)?, row.get(1)?, row.json(2)?))).await
    }

    pub async fn tasks_seeking_successor(&mut self) -> Result<Vec<Candidate>> {
        self.all(sql!(format!("{CANDIDATE} WHERE successor = '' LIMIT $1"), MAX_AT_ONCE), candidate).await
    }
}

impl Transaction {
    /// Starts a new epoch, unless another boot has the task or is taking it. The caller holds its own boot's lock.
    pub async fn claim(&mut self, id: &str, boot: &str, now: Timestamp) -> Result<Option<StoredTask>> {
        let skip = if self.is_postgres() { " FOR NO KEY UPDATE SKIP LOCKED" } else { "" };
        let query = format!(
            "UPDATE tasks SET boot = $2, epoch = epoch + 1, claimed_ms = $3, wake_ms = NULL, successor = NULL
             WHERE id IN (SELECT id FROM tasks WHERE id = $1 AND boot IS NULL{skip})"
        );
        if self.run(sql!(query, id, boot, now)).await? == 0 { Ok(None) } else { self.task(id).await }
    }

    pub async fn become_successor(&mut self, id: &str, boot: &str) -> Result<Option<StoredTask>> {
        let taken = self
            .run(sql!("UPDATE tasks SET successor = $2 WHERE id = $1 AND successor = '' AND boot <> $2", id, boot))
            .await?;
        if taken == 0 { Ok(None) } else { self.task(id).await }
    }
}
