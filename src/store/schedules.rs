//! Repeating schedules.

use super::sql::{Row, sql};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::task::lifecycle::State;
use crate::time::Timestamp;

#[derive(Clone, Debug)]
pub struct StoredSchedule {
    pub id: String,
    pub account: String,
    pub sealed: String,
    /// The start of the first run that has no task yet.
    pub next_run: Option<Timestamp>,
}

/// A task that a schedule has made, and that has never tried to get on air.
pub(crate) struct UnstartedRun {
    pub id: String,
    pub start: Timestamp,
    pub state: State,
    pub version: i64,
    /// Whether a node owns it.
    pub is_claimed: bool,
}

fn read(row: &Row) -> Result<StoredSchedule> {
    Ok(StoredSchedule {
        id: row.get("id")?,
        account: row.get("account")?,
        sealed: row.get("sealed_schedule")?,
        next_run: row.get("next_ms")?,
    })
}

impl Connection {
    pub async fn schedule(&mut self, id: &str) -> Result<Option<StoredSchedule>> {
        self.one(sql!("SELECT * FROM schedules WHERE id = $1", id), read).await
    }

    pub async fn schedules(&mut self, account: Option<&str>) -> Result<Vec<StoredSchedule>> {
        self.all(sql!("SELECT * FROM schedules WHERE account = COALESCE($1, account) ORDER BY id", account), read).await
    }

    /// How many of an account's tasks will not have ended by `time`, unless they are stopped.
    pub(crate) async fn count_tasks_unended_at(&mut self, account: &str, time: Timestamp) -> Result<i64> {
        let query = "SELECT COUNT(*) FROM tasks WHERE account = $1 AND state <> 'ended' AND end_ms > $2";
        Ok(self.value(sql!(query, account, time)).await?.unwrap_or(0))
    }

    pub async fn schedules_due(&mut self, until: Timestamp) -> Result<Vec<String>> {
        self.values(sql!("SELECT id FROM schedules WHERE next_ms <= $1 ORDER BY next_ms, id", until)).await
    }
}

impl Transaction {
    pub async fn save_schedule(&mut self, schedule: &StoredSchedule) -> Result<()> {
        let save = "INSERT INTO schedules (id, account, sealed_schedule, next_ms) VALUES ($1, $2, $3, $4)
            ON CONFLICT (id) DO UPDATE SET sealed_schedule = $3, next_ms = $4";
        self.run(sql!(save, schedule.id, schedule.account, schedule.sealed, schedule.next_run)).await.map(drop)
    }

    pub async fn delete_schedule(&mut self, id: &str) -> Result<()> {
        self.run(sql!("DELETE FROM schedules WHERE id = $1", id)).await.map(drop)
    }

    /// No node can claim them until the transaction ends.
    pub(crate) async fn lock_unstarted_runs(&mut self, schedule: &str, account: &str) -> Result<Vec<UnstartedRun>> {
        let lock = if self.is_postgres() { r#"ORDER BY id COLLATE "C" FOR UPDATE"# } else { "" };
        let waiting = "('scheduled', 'paused', 'suspended')";
        let query = format!(
            "SELECT id, start_ms, state, version, boot FROM tasks WHERE schedule = $1 AND account = $2 AND deleted = 0 AND state IN {waiting}
               AND NOT EXISTS (SELECT 1 FROM timeline WHERE task = id AND timeline.state NOT IN {waiting}) {lock}"
        );
        self.all(sql!(query, schedule, account), |row| {
            let is_claimed = row.get::<Option<String>>(4)?.is_some();
            Ok(UnstartedRun {
                id: row.get(0)?,
                start: row.get(1)?,
                state: row.get(2)?,
                version: row.get(3)?,
                is_claimed,
            })
        })
        .await
    }

    /// Removes an unstarted, unclaimed run, which has no usage. Its id is free for the schedule to use again.
    pub(crate) async fn forget_run(&mut self, id: &str) -> Result<()> {
        for table in ["reservations", "commands", "timeline"] {
            self.run(sql!(format!("DELETE FROM {table} WHERE task = $1"), id)).await?;
        }
        self.run(sql!("DELETE FROM tasks WHERE id = $1", id)).await.map(drop)
    }

    /// The task no longer stands for its run, so the schedule can make that again.
    pub(crate) async fn detach_run(&mut self, id: &str) -> Result<()> {
        self.run(sql!("UPDATE tasks SET schedule = NULL WHERE id = $1", id)).await.map(drop)
    }
}
