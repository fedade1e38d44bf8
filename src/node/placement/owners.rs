//! Starting owners in the workers, and passing requests on to them.

use super::{Placement, PlacementState};
use crate::error::Result;
use crate::node::owner::Assignment;
use crate::node::pool::WorkerHandle;
use crate::node::worker::messages::{Order, Share, Terms};
use crate::store::Connection;
use crate::store::placement::TaskRow;
use crate::store::tasks::Request;
use crate::task::lifecycle::Command;

impl Placement<'_> {
    pub(super) async fn deliver_requests(&self, db: &mut Connection, state: &mut PlacementState) -> Result<()> {
        let asked = db.tasks_with_requests(&self.boot.id).await?;
        for id in asked {
            if self.boot.pool.owner_of(&id).is_some()
                && let Some((row, assignment)) = self.runnable(db, &id, state).await?
                && let Some(worker) = row.boot.as_ref().and_then(|boot| self.boot.pool.with_boot(boot))
            {
                self.deliver(&worker, row, &assignment);
            }
        }
        Ok(())
    }

    fn deliver(&self, worker: &WorkerHandle, row: TaskRow, assignment: &Assignment) {
        let (task, key) = (row.task.id.clone(), assignment.spec.source.ingest_key().cloned());
        // Its targets reconnect anyway, so the task restarts on a current worker. An encoder would not come along.
        let restarts = row.requests.iter().any(|(_, request)| *request == Request::Command(Command::Restart));
        if worker.kind.outdated && restarts && key.is_none() {
            return worker.order(Order::Move { task, warm: false });
        }
        let Some(held) = worker.state.lock().owners.get(&task).map(|(_, share)| share.load) else { return };
        let share = self.share(assignment, held);
        worker.state.lock().owners.entry(task.clone()).and_modify(|owner| owner.1 = share.clone());
        worker.order(Order::Update { task: task.clone(), terms: Box::new(self.terms(&row, assignment, share)) });
        if worker.kind.outdated && row.wants_to_move {
            worker.order(Order::Move { task, warm: true });
            key.into_iter().for_each(|key| worker.order(Order::HangUp { key }));
        }
    }

    pub(super) async fn start_owners(&self, db: &mut Connection, state: &mut PlacementState) -> Result<()> {
        for (boot, worker) in self.boot.pool.joined() {
            let mut unstarted = Vec::from_iter(worker.state.lock().unstarted.iter().cloned());
            unstarted.sort();
            for id in unstarted {
                // Read again, since an edit may have come between the choice and the claim.
                let is_settled = match self.runnable(db, &id, state).await? {
                    Some((row, assignment)) => {
                        if row.boot.as_ref() == Some(&boot) {
                            self.start_owner(&worker, boot.clone(), row, &assignment);
                        }
                        true
                    }
                    None => db.owned_task(&id, &boot).await?.is_none(),
                };
                if is_settled {
                    worker.state.lock().unstarted.remove(&id);
                }
            }
        }
        Ok(())
    }

    fn start_owner(&self, worker: &WorkerHandle, boot: String, row: TaskRow, assignment: &Assignment) {
        let (share, epoch) = (self.share(assignment, 0), row.task.epoch);
        {
            let mut state = worker.state.lock();
            let has_owner = state.owners.get(&row.task.id).is_some_and(|(owned, _)| *owned == epoch);
            if has_owner || state.boot.as_ref() != Some(&boot) {
                return;
            }
            state.owners.insert(row.task.id.clone(), (epoch, share.clone()));
        }
        let (task, load) = (&row.task, assignment.spec.load());
        tracing::info!(task = task.id, account = task.account, epoch, state = %task.phase.state, load, pid = worker.pid, "claimed");
        let terms = self.terms(&row, assignment, share);
        worker.order(Order::Start { boot, task: Box::new(row.task), terms: Box::new(terms) });
    }

    fn share(&self, assignment: &Assignment, held: u32) -> Share {
        let ingests = assignment.spec.ingests();
        Share {
            load: self.boot.grant(assignment.spec.load(), held),
            ingest_key: assignment.spec.source.ingest_key().cloned(),
            cue_keys: assignment.spec.joiners_keys().cloned().collect(),
            passphrases: ingests.filter_map(|ingest| Some((ingest.key.clone(), ingest.passphrase.clone()?))).collect(),
            has_playback: assignment.spec.playback.is_some(),
        }
    }

    pub(super) fn terms(&self, row: &TaskRow, assignment: &Assignment, share: Share) -> Terms {
        Terms {
            spec: self.node.tasks().open_spec(&row.task).unwrap_or_default(),
            requests: serde_json::json!(row.requests),
            access: assignment.access.clone(),
            standing: assignment.standing,
            is_storage_full: assignment.is_storage_full,
            share,
        }
    }
}
