//! Taking tasks over from a draining node or an outdated worker, with their sources connected beforehand.

use super::{Placement, PlacementState};
use crate::error::Result;
use crate::node::worker::messages::{Order, Share};
use crate::store::Connection;
use crate::store::tasks::Request;

impl Placement<'_> {
    /// Connects the sources of tasks that seek a successor.
    pub(super) async fn offer_to_succeed(&self, db: &mut Connection, state: &mut PlacementState) -> Result<()> {
        let (mut room, mut plan) = (self.boot.room(), super::Plan::default());
        if self.boot.is_draining() {
            return Ok(());
        }
        let offered = db.tasks_seeking_successor().await?;
        for candidate in offered {
            let Some((row, assignment)) = self.runnable(db, &candidate.id, state).await? else { continue };
            let Some(worker) = self.boot.pool.emptiest(|worker| plan.load_for(worker)) else { return Ok(()) };
            // A task that only changes workers needs no more of its node than it has.
            let load = if self.boot.pool.owner_of(&candidate.id).is_some() { 0 } else { assignment.spec.load() };
            let (Some(boot), true) = (worker.boot(), self.fits(load, assignment.spec.region.as_deref(), room)) else {
                continue;
            };
            let mut db = self.node.store.begin().await?;
            if db.become_successor(&candidate.id, &boot).await?.is_some() {
                db.commit().await?;
                room -= load;
                tracing::info!(
                    task = row.task.id,
                    account = row.task.account,
                    from = row.task.node,
                    "connecting the source for a handover"
                );
                let terms = self.terms(&row, &assignment, Share::default());
                worker.order(Order::WarmUp { task: Box::new(row.task), terms: Box::new(terms) });
                plan.add(worker, candidate.id, assignment.spec.load());
            }
        }
        Ok(())
    }

    /// Asks for each task whose source has a keyframe ready here.
    pub(super) async fn ask_for_warm_tasks(&self) {
        for worker in self.boot.pool.all() {
            let warmed = std::mem::take(&mut worker.state.lock().warmed);
            for task in warmed {
                if let Err(cause) = self.node.tasks().request(&task, &Request::HandOver).await {
                    tracing::warn!(task, %cause, "cannot ask for the handover; the task's owner will give it up");
                }
            }
        }
    }
}
