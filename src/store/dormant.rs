//! The status of a task that has no owner to write it.

use super::Transaction;
use super::sql::{json, sql};
use super::tasks::StoredTask;
use crate::error::Result;

impl Transaction {
    /// Returns false, and changes nothing, if an owner has had the task since it was read.
    pub(crate) async fn save_dormant_status(&mut self, task: &StoredTask) -> Result<bool> {
        let query = "UPDATE tasks SET media_status = $3 WHERE id = $1 AND epoch = $2 AND boot IS NULL";
        Ok(self.run(sql!(query, task.id, task.epoch, json(&task.status))).await? > 0)
    }
}
