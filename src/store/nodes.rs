//! What outlasts a node's boots: its drain, and the word that it was lost. Also its processes, for others to show.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::boots::Boot;
use super::sql::{json, sql};
use super::{Connection, Transaction};
use crate::error::Result;

#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct ListedNode {
    #[serde(flatten)]
    pub boot: Boot,
    pub state: NodeState,
    /// Empty for a node that is lost, or that runs the first release.
    pub processes: Vec<Process>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NodeState {
    Running,
    /// It ended without a goodbye, and has not started since.
    Lost,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Process {
    pub pid: u32,
    pub role: ProcessRole,
    pub version: String,
    pub tasks: Vec<String>,
    /// It was started before the last reload. Such a worker takes no new tasks, and exits once it has none.
    pub outdated: bool,
    /// It is kept for tasks whose workers have died more than once.
    pub isolated: bool,
}

crate::input::named_enum! {
    pub enum ProcessRole {
        Controller = "controller",
        Worker = "worker",
        Codec = "codec",
    }
}

impl Connection {
    /// False for a store that no service of this release has started on, such as an old backup.
    pub(crate) async fn lists_nodes(&mut self) -> Result<bool> {
        Ok(self.value::<i64>(sql!("SELECT version FROM _sqlx_migrations WHERE version = 3")).await?.is_some())
    }

    pub(crate) async fn node_url(&mut self, node: &str) -> Result<Option<String>> {
        self.value(sql!("SELECT url FROM nodes WHERE id = $1 AND url IS NOT NULL", node)).await
    }

    /// Running and lost nodes, by name.
    pub(crate) async fn nodes(&mut self) -> Result<Vec<ListedNode>> {
        let running = self.boots().await?.into_iter();
        let mut nodes: Vec<_> =
            running.map(|boot| ListedNode { boot, state: NodeState::Running, processes: Vec::new() }).collect();
        let rows = self.all(sql!("SELECT id, draining, processes, lost_boot FROM nodes"), |row| {
            Ok((row.get::<String>(0)?, row.get(1)?, row.json(2).unwrap_or_default(), row.json::<Boot>(3).ok()))
        });
        for (id, draining, processes, lost) in rows.await? {
            if let Some(node) = nodes.iter_mut().find(|node| node.boot.node == id) {
                node.processes = processes;
            } else if let Some(boot) = lost {
                let boot = Boot { capacity: 0, load: 0, draining, ..boot };
                nodes.push(ListedNode { boot, state: NodeState::Lost, processes: Vec::new() });
            }
        }
        nodes.sort_by(|a, b| a.boot.node.cmp(&b.boot.node));
        Ok(nodes)
    }
}

impl Transaction {
    /// Notes that the node runs. Returns whether it has been told to drain.
    pub(crate) async fn note_running(&mut self, node: &str) -> Result<bool> {
        let note =
            "INSERT INTO nodes (id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET lost_boot = NULL RETURNING draining";
        Ok(self.value(sql!(note, node)).await?.unwrap_or(false))
    }

    pub(crate) async fn note_lost(&mut self, boot: &Boot) -> Result<()> {
        let note = "INSERT INTO nodes (id, lost_boot) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET lost_boot = $2";
        self.run(sql!(note, boot.node, json(boot))).await.map(drop)
    }

    pub(crate) async fn save_node_url(&mut self, node: &str, url: &str) -> Result<()> {
        self.run(sql!("UPDATE nodes SET url = $2 WHERE id = $1", node, url)).await.map(drop)
    }

    pub(crate) async fn save_processes(&mut self, node: &str, processes: &[Process]) -> Result<()> {
        self.run(sql!("UPDATE nodes SET processes = $2 WHERE id = $1", node, json(&processes))).await.map(drop)
    }

    /// For this boot of the node and all later ones. False if it is neither running nor lost.
    pub(crate) async fn keep_draining(&mut self, node: &str, draining: bool) -> Result<bool> {
        if self.set_draining(node, draining).await? {
            self.note_running(node).await?;
            return Ok(self.run(sql!("UPDATE nodes SET draining = $2 WHERE id = $1", node, draining)).await? > 0);
        }
        let lost = sql!("UPDATE nodes SET draining = $2 WHERE id = $1 AND lost_boot IS NOT NULL", node, draining);
        Ok(self.run(lost).await? > 0)
    }

    /// False unless the node was lost.
    pub(crate) async fn forget_node(&mut self, node: &str) -> Result<bool> {
        Ok(self.run(sql!("DELETE FROM nodes WHERE id = $1 AND lost_boot IS NOT NULL", node)).await? > 0)
    }
}
