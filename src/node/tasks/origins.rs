//! The tasks that an account has made through one of the vendors' APIs.

use super::Tasks;
use crate::error::Result;
use crate::secret::Secret;
use crate::store::origins::Order;
use crate::store::tasks::StoredTask;

impl Tasks<'_> {
    /// `range` is how many to skip and to take. They come with how many there are in all.
    pub(crate) async fn list_from(
        &self,
        maker: (&str, &str),
        order: Order,
        range: (i64, i64),
    ) -> Result<(Vec<StoredTask>, i64)> {
        let (mut tasks, total) = self.store.connect().await?.tasks_from(maker, order, range).await?;
        tasks.iter_mut().for_each(|task| self.held.apply_to(task));
        tasks.retain(|task| !task.deleted);
        Ok((tasks, total))
    }

    /// The id of the task that has this alias, or else of the next to get it. Requests that race get the same one, and
    /// no other account can tell it in advance.
    pub(crate) async fn id_for_alias(&self, maker @ (account, api): (&str, &str), alias: &str) -> Result<String> {
        let deleted = match self.store.connect().await?.task_by_alias(maker, alias).await? {
            Some(task) if !task.deleted => return Ok(task.id),
            last => last.map(|task| task.id).unwrap_or_default(),
        };
        let name = Secret::new([account, api, &deleted, alias].join("\n"));
        Ok(format!("task-{}", &self.vault.fingerprint("alias", &name)[..16]))
    }
}
