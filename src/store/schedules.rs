//! Repeating schedules.

use super::sql::{Row, sql};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::time::Timestamp;

#[derive(Clone, Debug)]
pub struct StoredSchedule {
    pub id: String,
    pub account: String,
    pub sealed: String,
    /// The start of the first run that has no task yet.
    pub next_run: Option<Timestamp>,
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

    pub async fn schedules_due(&mut self, until: Timestamp) -> Result<Vec<String>> {
        self.values(sql!("SELECT id FROM schedules WHERE next_ms <= $1", until)).await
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
}
