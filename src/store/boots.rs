//! The boots of running nodes and of their workers.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::sql::sql;
use super::{Connection, Transaction};
use crate::error::Result;
use crate::time::Timestamp;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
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

pub(crate) struct WorkerBoot {
    pub id: String,
    pub pid: u32,
    /// The number of its last batch.
    pub batch: i64,
    pub heartbeat_at: Timestamp,
}

impl Connection {
    /// Those of nodes. A worker counts as one only if a node of the first release has retired its parent without it.
    pub async fn boots(&mut self) -> Result<Vec<Boot>> {
        let query = sql!(
            "SELECT id, node, region, capacity, used, draining, started_ms, heartbeat_ms FROM boots
             WHERE parent IS NULL OR parent NOT IN (SELECT id FROM boots) ORDER BY node, id"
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

    pub(crate) async fn worker_boots(&mut self, parent: &str) -> Result<Vec<WorkerBoot>> {
        let query = sql!("SELECT id, pid, batch, heartbeat_ms FROM boots WHERE parent = $1 ORDER BY id", parent);
        self.all(query, |row| {
            Ok(WorkerBoot { id: row.get(0)?, pid: row.get(1)?, batch: row.get(2)?, heartbeat_at: row.get(3)? })
        })
        .await
    }

    /// Of nodes and workers alike.
    pub(crate) async fn boot_ids(&mut self) -> Result<Vec<String>> {
        self.values(sql!("SELECT id FROM boots")).await
    }

    /// Every node and worker has committed its usage up to this time.
    pub(crate) async fn earliest_heartbeat(&mut self) -> Result<Option<Timestamp>> {
        Ok(self.value::<Option<Timestamp>>(sql!("SELECT MIN(heartbeat_ms) FROM boots")).await?.flatten())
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

    /// The caller holds the parent's lock.
    pub(crate) async fn insert_worker_boot(&mut self, boot: &Boot, parent: &str, pid: u32) -> Result<()> {
        self.insert_boot(boot).await?;
        let adopt = "UPDATE boots SET parent = $2, pid = $3, draining = $4 WHERE id = $1";
        self.run(sql!(adopt, boot.id, parent, pid, boot.draining)).await.map(drop)
    }

    /// Gives a boot its new controller's settings. False if there is no such boot.
    pub(crate) async fn resume_boot(&mut self, boot: &Boot) -> Result<bool> {
        let resume =
            sql!("UPDATE boots SET region = $2, capacity = $3 WHERE id = $1", boot.id, boot.region, boot.capacity);
        Ok(self.run(resume).await? > 0 && self.renew_lease(&boot.id, boot.load, boot.heartbeat_at).await?.is_some())
    }

    /// Returns whether the node is draining, or `None` if its boot has been retired.
    pub(crate) async fn renew_lease(&mut self, id: &str, load: u32, now: Timestamp) -> Result<Option<bool>> {
        let renew =
            "UPDATE boots SET used = $2, heartbeat_ms = CASE WHEN heartbeat_ms > $3 THEN heartbeat_ms ELSE $3 END
            WHERE id = $1 RETURNING draining";
        self.value(sql!(renew, id, load, now)).await
    }

    /// Holds off anyone who would retire the boot. False if that has already happened.
    pub async fn lock_boot(&mut self, id: &str) -> Result<bool> {
        Ok(self.run(sql!("UPDATE boots SET batch = batch WHERE id = $1", id)).await? > 0)
    }

    pub async fn set_draining(&mut self, node: &str, draining: bool) -> Result<bool> {
        let set =
            |rows| sql!(format!("UPDATE boots SET draining = $2 WHERE node = $1 AND parent IS {rows}"), node, draining);
        let found = self.run(set("NULL")).await? > 0;
        // A node of the first release takes a worker's boot for a node, and must not hand tasks to one that drains.
        self.run(set("NOT NULL")).await?;
        self.announce().await.map(|()| found)
    }
}
