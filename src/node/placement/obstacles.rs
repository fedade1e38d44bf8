//! Tasks that this node cannot run in full, or that are held. They get no owner and cost nothing, but still
//! obey commands and end on time.

use std::sync::Arc;

use super::{Placement, PlacementState};
use crate::error::{Error, Result};
use crate::node::accounts::access_of;
use crate::node::owner::Assignment;
use crate::node::tasks::Obstacle;
use crate::node::worker::messages::Order;
use crate::store::Connection;
use crate::store::placement::TaskRow;
use crate::store::tasks::Request;
use crate::task::lifecycle::{Effect, Input, Lifecycle, Phase, Policy, Standing, State, Wait};
use crate::time::Timestamp;

impl Placement<'_> {
    /// The task with its assignment, if this node can run it. If not, and no other node has it, it is set aside.
    pub(super) async fn runnable(
        &self,
        db: &mut Connection,
        id: &str,
        state: &mut PlacementState,
    ) -> Result<Option<(TaskRow, Assignment)>> {
        let now = self.node.clock.now();
        let Some(row) = db.task_row(id).await? else { return Ok(None) };
        if state.passed_over.contains(&row, now) {
            return Ok(None);
        }
        if let Ok(assignment) = self.assignment(db, &row).await? {
            return Ok(Some((row, assignment)));
        }
        match self.set_aside(id).await {
            Err(outage @ Error::Store(_)) => return Err(outage),
            Err(cause) => tracing::error!(task = id, %cause, "cannot set the task aside"),
            Ok(()) => {}
        }
        state.passed_over.add(&row, now);
        Ok(None)
    }

    async fn assignment(&self, db: &mut Connection, row: &TaskRow) -> Result<Result<Assignment, Obstacle>> {
        // Before any other obstacle, which may be only this copy's.
        if row.damage.is_none() && db.holds_task(&row.task.id).await? {
            return Ok(Err(Obstacle::Held));
        }
        let spec = match &row.damage {
            Some(damage) => Err(Obstacle::Damage(damage.clone())),
            None => self.node.tasks().runnable_spec(&row.task),
        };
        let read = async { Ok((db.account(&row.task.account).await?, db.restraints(&row.task.account).await?)) };
        let account = match read.await {
            Err(outage @ Error::Store(_)) => return Err(outage),
            read => read.map_err(|error| Obstacle::Unsupported(error.to_string())),
        };
        Ok(spec.and_then(|spec| {
            let (account, restraints) = account?;
            // With no other node to leave it to, the outputs that can work are better than none.
            if self.node.store.is_shared()
                && let Some(why) = self.node.media.lacks(&spec)
            {
                return Err(Obstacle::Unsupported(why));
            }
            let is_storage_full = restraints.is_storage_full && (spec.recording.is_some() || spec.snapshots.is_some());
            let mut standing = restraints.standing_of(&account);
            if is_storage_full && standing.suspension().is_none() && spec.enabled_targets().next().is_none() {
                standing = Standing::StorageFull;
            }
            Ok(Assignment {
                spec: Arc::new(spec),
                access: access_of(&self.node.config, &account),
                standing,
                is_storage_full,
            })
        }))
    }

    async fn set_aside(&self, id: &str) -> Result<()> {
        let mut db = self.node.store.begin().await?;
        if !db.lock_boot(&self.boot.id).await? {
            return Ok(());
        }
        db.lock_tasks(&[id], None).await?;
        let is_elsewhere =
            |row: &TaskRow| row.boot.as_ref().is_some_and(|boot| self.boot.pool.with_boot(boot).is_none());
        let Some(row) = db.task_row(id).await?.filter(|row| !is_elsewhere(row)) else { return Ok(()) };
        let Err(obstacle) = self.assignment(&mut db, &row).await? else { return Ok(()) };
        let reason = match &obstacle {
            Obstacle::Damage(damage) => damage.clone(),
            Obstacle::Held => obstacle.to_string(),
            Obstacle::Unsupported(why) => {
                format!("{}: node {} cannot run it: {why}", Wait::Node, self.node.config.node_id())
            }
        };
        let (phases, last) = phases_without_owner(&row, &obstacle, &reason, self.node.clock.now());
        let is_waiting = matches!(last.state, State::Scheduled | State::Interrupted);
        // A waiting task keeps its place in the queue.
        let wake_at = is_waiting.then(|| row.window.start.max(last.since));
        let is_news = !phases.is_empty() || !row.requests.is_empty() || last.reason != row.task.phase.reason;
        // A hold sets every task aside again and again, which must not cost a write each time.
        if !is_news && row.boot.is_none() && matches!(obstacle, Obstacle::Held) && wake_at == row.task.wake_at {
            return Ok(());
        }
        db.set_aside(&row, &phases, last.reason.as_deref(), wake_at).await?;
        db.commit().await?;
        if let Some(worker) = self.boot.pool.owner_of(id) {
            worker.order(Order::Evict { task: id.to_owned(), epoch: row.task.epoch });
        }
        if is_news {
            tracing::warn!(task = id, account = row.task.account, state = %last.state, cause = %obstacle, "cannot run the task");
            self.node.changes.notify();
        }
        Ok(())
    }
}

/// The phases that the task enters as its requests and the time act on it, and the phase that it is left in.
fn phases_without_owner(row: &TaskRow, obstacle: &Obstacle, reason: &str, now: Timestamp) -> (Vec<Phase>, Phase) {
    let free = |state, since| Phase { state, since, billable: false, reason: Some(reason.to_owned()) };
    let (mut phases, mut phase) = (Vec::new(), row.task.phase.clone());
    if phase.billable || (phase.state.is_active() && phase.state != State::Interrupted) {
        phase = free(State::Interrupted, row.task.heartbeat.unwrap_or_default().max(phase.since));
        phases.push(phase.clone());
    }
    let policy = Policy {
        start_at: Some(row.window.start),
        end_at: Some(row.window.end),
        standing: Standing::Good,
        waits_for: Some(Wait::Node),
        ..Policy::default()
    };
    let commands = row.requests.iter().filter_map(|(_, request)| match request {
        Request::Command(command) => Some(Input::Command(*command)),
        _ => None,
    });
    let mut lifecycle = Lifecycle::new(phase, policy);
    for effect in commands.chain([Input::Tick]).flat_map(|input| lifecycle.step(input, now)) {
        if let Effect::Enter(entered) = effect {
            phases.push(entered);
        }
    }
    let mut last = lifecycle.phase().clone();
    match (last.state, obstacle) {
        (State::Ended | State::Paused, _) | (State::Failed, Obstacle::Unsupported(_) | Obstacle::Held) => {}
        // Even if it reads as failed already, since that is also how a damaged state reads.
        (_, Obstacle::Damage(_)) => {
            last = free(State::Failed, now.max(last.since));
            phases.push(last.clone());
        }
        (_, Obstacle::Unsupported(_) | Obstacle::Held) => last.reason = Some(reason.to_owned()),
    }
    (phases, last)
}
