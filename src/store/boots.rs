//! Running nodes, and tidying up after one that has died.

use ring::digest::{SHA256, digest};
use serde::Serialize;
use utoipa::ToSchema;

use super::sql::sql;
use super::tasks::{SELECT, StoredTask};
use super::tolerant::keeping_unknown_fields;
use super::{Connection, Transaction};
use crate::error::Result;
use crate::task::lifecycle::{Phase, State};
use crate::time::{SECOND_MS, Timestamp};

/// A task is a suspect when its node dies this soon after taking it.
const SUSPECT_MS: i64 = 10 * SECOND_MS;
/// From this many crashes in a row, suspects start at different times, so that the innocent are cleared.
const CRASHES_TO_ISOLATE: i64 = 3;
const ISOLATION_GROUPS: u8 = 6;
const CRASHES_TO_FAIL: i64 = 8;

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Boot {
    #[serde(rename = "boot")]
    pub id: String,
    #[serde(rename = "id")]
    pub node: String,
    pub region: String,
    /// In passthrough relays.
    pub capacity: u32,
    pub load: u32,
    pub draining: bool,
    pub started_at: Timestamp,
    pub heartbeat_at: Timestamp,
}

impl Connection {
    pub async fn boots(&mut self) -> Result<Vec<Boot>> {
        let query = sql!(
            "SELECT id, node, region, capacity, used, draining, started_ms, heartbeat_ms FROM boots ORDER BY node, id"
        );
        self.all(query, |row| {
            let (id, node, region, capacity, load) = (row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?, row.get(4)?);
            Ok(Boot {
                id,
                node,
                region,
                capacity,
                load,
                draining: row.get(5)?,
                started_at: row.get(6)?,
                heartbeat_at: row.get(7)?,
            })
        })
        .await
    }

    /// No clock may start before this, or a task's new time would overlap its old.
    pub async fn latest_heartbeat(&mut self) -> Result<Timestamp> {
        let query = sql!(
            "SELECT MAX(at) FROM (SELECT heartbeat_ms AS at FROM boots UNION ALL SELECT value FROM sequences WHERE name = 'clock') AS times"
        );
        Ok(self.value::<Option<Timestamp>>(query).await?.flatten().unwrap_or_default())
    }
}

impl Transaction {
    pub async fn insert_boot(&mut self, boot: &Boot) -> Result<()> {
        self.run(sql!(
            "INSERT INTO boots (id, node, region, capacity, started_ms, heartbeat_ms) VALUES ($1, $2, $3, $4, $5, $5)",
            boot.id,
            boot.node,
            boot.region,
            boot.capacity,
            boot.started_at
        ))
        .await
        .map(drop)
    }

    /// Holds off anyone who would retire the boot. False if that has already happened.
    pub async fn lock_boot(&mut self, id: &str) -> Result<bool> {
        Ok(self.run(sql!("UPDATE boots SET batch = batch WHERE id = $1", id)).await? > 0)
    }

    pub async fn set_draining(&mut self, node: &str, draining: bool) -> Result<bool> {
        let found = self.run(sql!("UPDATE boots SET draining = $2 WHERE node = $1", node, draining)).await? > 0;
        self.announce().await.map(|()| found)
    }

    /// Ends a boot's open time at its last heartbeat and frees its tasks, unless it has beaten since `silent_since`.
    /// Whatever the boot tries to write afterwards is refused.
    pub async fn retire_boot(&mut self, id: &str, silent_since: Timestamp, now: Timestamp) -> Result<bool> {
        let removed =
            sql!("DELETE FROM boots WHERE id = $1 AND heartbeat_ms <= $2 RETURNING heartbeat_ms", id, silent_since);
        let Some(heartbeat) = self.value::<Timestamp>(removed).await? else { return Ok(false) };
        self.lock_tasks(&[], Some(id)).await?;
        self.close_open_intervals(id, None, heartbeat).await?;
        self.run(sql!(
            "UPDATE tasks SET crashes = CASE WHEN claimed_ms > $2 AND state IN ('starting', 'running', 'retrying', 'interrupted')
                THEN crashes + 1 ELSE 0 END WHERE boot = $1",
            id, heartbeat - SUSPECT_MS
        ))
        .await?;
        let owned = sql!(format!("{SELECT} WHERE boot = $1"), id);
        let tasks = self
            .all(owned, |row| {
                Ok((
                    StoredTask::read(row)?,
                    row.get::<i64>("crashes").unwrap_or(0),
                    row.get::<String>("media_status").unwrap_or_default(),
                ))
            })
            .await?;
        let (mut events, several) = (Vec::new(), tasks.len() > 1);
        for (mut task, crashes, stored_status) in tasks {
            let (state, reason) = match crashes {
                CRASHES_TO_FAIL.. => {
                    (State::Failed, format!("the service died {crashes} times in a row just after starting this task"))
                }
                _ => (State::Interrupted, "node_lost".to_owned()),
            };
            if task.phase.billable || (task.phase.state.is_active() && task.phase.state != state) {
                let phase = Phase { state, since: heartbeat, billable: false, reason: Some(reason) };
                events.push(self.enter_phase(&task.id, &phase).await?);
            }
            if task.phase.state.is_active() {
                tracing::warn!(task = task.id, account = task.account, crashes, %state, "its node is gone");
            }
            let group = if several && crashes >= CRASHES_TO_ISOLATE {
                digest(&SHA256, format!("{crashes} {}", task.id).as_bytes()).as_ref()[0] % ISOLATION_GROUPS
            } else {
                0
            };
            task.status.disconnect();
            self.run(sql!(
                "UPDATE tasks SET boot = NULL, epoch = epoch + 1, wake_ms = $2, degraded = 0, media_status = $3, successor = NULL,
                    crashes = CASE WHEN state = 'failed' THEN 0 ELSE crashes END WHERE id = $1",
                task.id, now + i64::from(group) * SUSPECT_MS, keeping_unknown_fields(&task.status, &stored_status)
            ))
            .await?;
        }
        self.run(sql!(
            "INSERT INTO sequences (name, value) VALUES ('clock', $1) ON CONFLICT (name) DO UPDATE SET value = $1 WHERE sequences.value < $1",
            heartbeat
        ))
        .await?;
        self.add_events(&events).await?;
        self.announce().await.map(|()| true)
    }
}
