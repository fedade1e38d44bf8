//! Which encoders may publish here, and bringing their tasks to this node.

use super::Node;
use super::tasks::Tasks;
use super::vault::Vault;
use crate::error::Result;
use crate::media::Ingest;
use crate::secret::Secret;
use crate::store::Store;
use crate::store::tasks::Request;

pub struct Publishers<'a> {
    store: &'a Store,
    vault: &'a Vault,
    ingest: &'a Ingest,
    tasks: Tasks<'a>,
    boot: std::sync::Arc<super::Boot>,
}

impl Node {
    pub fn publishers(&self) -> Publishers<'_> {
        Publishers {
            store: &self.store,
            vault: &self.vault,
            ingest: &self.ingest,
            tasks: self.tasks(),
            boot: self.boot(),
        }
    }
}

impl Publishers<'_> {
    /// Whether some task has this key.
    pub async fn admit(&self, key: &Secret) -> Result<bool> {
        // Without the store, so that an encoder can come back during an outage of it.
        Ok(self.boot.owns_ingest_key(key) || self.call_tasks_with(key).await?)
    }

    /// One round: asks again for the tasks of this node's publishers. An owner agrees only once its own has gone quiet.
    pub async fn follow(&self) -> Result<()> {
        for key in self.ingest.keys().iter().filter(|key| !self.boot.owns_ingest_key(key)) {
            self.call_tasks_with(key).await?;
        }
        Ok(())
    }

    /// Asks other nodes to give up the tasks with this ingest key. Returns whether any task has it.
    async fn call_tasks_with(&self, key: &Secret) -> Result<bool> {
        let tasks = self.store.connect().await?.ingest_tasks(&self.vault.ingest_fingerprint(key)).await?;
        for (id, _) in tasks.iter().filter(|(_, boot)| boot.as_ref().is_some_and(|boot| *boot != self.boot.id)) {
            self.tasks.request(id, &Request::HandOver).await?;
        }
        Ok(!tasks.is_empty())
    }
}
