//! Committing what a dead worker had done since its last batch, from its last pulse.

use std::collections::{BTreeMap, HashSet};

use super::Lease;
use crate::error::Result;
use crate::node::Node;
use crate::node::owner::meters::count_sent;
use crate::node::worker::pulse::PulseFiles;
use crate::store::boots::WorkerBoot;
use crate::store::ledger::{Batch, Entry, TaskWrite};
use crate::store::tasks::StoredTask;
use crate::time::Span;

impl Lease<'_> {
    pub(super) async fn recover_workers_of(&self, node_boot: &str) -> Result<()> {
        let workers = self.node.store.connect().await?.worker_boots(node_boot).await?;
        for worker in workers {
            self.recover(&worker, node_boot).await?;
        }
        Ok(())
    }

    /// Doing it twice adds nothing, since a pulse has totals and the store has the totals that it has counted.
    pub(super) async fn recover(&self, worker: &WorkerBoot, node_boot: &str) -> Result<()> {
        let Node { config, store, clock, .. } = self.node;
        let (files, id) = (PulseFiles::new(&config.data_dir), worker.id.clone());
        let Some(pulse) = tokio::task::spawn_blocking(move || files.read(&id)).await? else { return Ok(()) };
        if pulse.after_batch > worker.batch || pulse.at > clock.now() {
            return Ok(());
        }
        let (mut db, mut entries) = (store.begin().await?, Vec::new());
        db.lock_boot(node_boot).await?;
        // A batch that came after the pulse still lacks the bytes that its relays had not reported.
        let span = Span::new(worker.heartbeat_at.min(pulse.at), pulse.at);
        for (id, totals) in &pulse.bytes_sent {
            let Some(task) = db.owned_task(id, &worker.id).await? else { continue };
            if task.phase.billable && task.phase.since <= pulse.at && task.deadline.is_none_or(|due| due > pulse.at) {
                entries.extend(self.uncounted(task, totals, span).map(|write| Entry::Task(Box::new(write))));
            }
        }
        let heartbeat = pulse.at.max(worker.heartbeat_at);
        let batch = Batch { boot: worker.id.clone(), number: worker.batch + 1, heartbeat, load: 0, entries };
        db.write_batches(node_boot, &[&batch], &mut HashSet::new()).await?;
        db.commit().await
    }

    fn uncounted(&self, task: StoredTask, totals: &BTreeMap<String, u64>, span: Span) -> Option<TaskWrite> {
        let spec = self.node.tasks().known_spec(&task).ok()?;
        let StoredTask { id, account, epoch, status, degraded, .. } = task;
        let mut write = TaskWrite { task: id, account, epoch, status, degraded, ..TaskWrite::default() };
        for target in spec.enabled_targets() {
            let (Some(total), Some(counted)) = (totals.get(&target.name), write.status.targets.get_mut(&target.name))
            else {
                continue;
            };
            let bytes = total.saturating_sub(counted.bytes_sent);
            counted.bytes_sent += bytes;
            let host = target.url.parts().map_or("", |url| url.host);
            count_sent((&target.name, host), bytes, span, &spec.labels, &self.node.config, &mut write);
        }
        Some(write)
    }

    pub(super) async fn remove_stale_pulses(&self) -> Result<()> {
        // Listed before the store is read, since a worker writes its first only once it has a boot.
        let files = PulseFiles::new(&self.node.config.data_dir);
        let mut stale = files.boots();
        if !stale.is_empty() {
            let live = self.node.store.connect().await?.boot_ids().await?;
            stale.retain(|boot| !live.contains(boot));
            stale.iter().for_each(|boot| files.remove(boot));
        }
        Ok(())
    }
}
