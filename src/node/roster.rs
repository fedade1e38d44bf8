//! The nodes and their processes, as operators see and steer them.

use super::Node;
use super::pool::Pool;
use crate::error::{Error, Result};
use crate::store::nodes::ListedNode;
use crate::store::tasks::Request;

#[derive(Clone, Copy)]
pub(crate) struct Roster<'a> {
    node: &'a Node,
}

impl Node {
    pub(crate) fn roster(&self) -> Roster<'_> {
        Roster { node: self }
    }
}

impl<'a> Roster<'a> {
    /// Running and lost ones. The processes of other nodes are as of their last heartbeats.
    pub async fn nodes(&self) -> Result<Vec<ListedNode>> {
        let mut nodes = self.node.store.connect().await?.nodes().await?;
        if let Some(own) = nodes.iter_mut().find(|listed| listed.boot.id == self.node.boot.id) {
            own.processes = self.pool().processes();
        }
        Ok(nodes)
    }

    /// This node's workers.
    pub fn pool(&self) -> &'a Pool {
        &self.node.boot.pool
    }

    /// Tells other nodes where this one's API is.
    pub async fn publish_url(&self, url: &str) -> Result<()> {
        if !self.node.store.is_shared() {
            return Ok(());
        }
        let mut db = self.node.store.begin().await?;
        db.save_node_url(&self.node.config.node_id(), url).await?;
        db.commit().await
    }

    /// Has any node hand its tasks over, or take tasks again.
    pub async fn set_draining(&self, node: &str, draining: bool) -> Result<()> {
        let mut db = self.node.store.begin().await?;
        if !db.keep_draining(node, draining).await? {
            return Err(Error::NotFound(format!("running or lost node {node:?}")));
        }
        db.commit().await
    }

    pub async fn forget(&self, node: &str) -> Result<()> {
        let mut db = self.node.store.begin().await?;
        if db.boots().await?.iter().any(|boot| boot.node == node) {
            return Err(Error::Conflict(format!("node {node:?} is running; only a lost node can be forgotten")));
        }
        if !db.forget_node(node).await? {
            return Err(Error::NotFound(format!("lost node {node:?}")));
        }
        db.commit().await
    }

    /// Asks for a task to leave its outdated worker. Returns the request's number.
    pub async fn move_task(&self, id: &str) -> Result<i64> {
        let nodes = self.nodes().await?;
        let mut processes = nodes.iter().flat_map(|node| &node.processes);
        if !processes.any(|process| process.outdated && process.tasks.iter().any(|task| task == id)) {
            return Err(Error::Conflict(format!("task {id:?} is not on a worker from before the last reload")));
        }
        let mut db = self.node.store.begin().await?;
        db.ask_to_move(id).await?;
        let number = db.request(id, &Request::Reload).await?;
        db.commit().await?;
        self.node.changes.notify();
        Ok(number)
    }
}
