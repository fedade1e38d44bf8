//! Making a schedule's runs into tasks, and keeping those in step with it until they start.

use super::{LEAD_MS, Schedules};
use crate::error::{Error, Result};
use crate::node::failures::Failures;
use crate::node::tasks::NewTask;
use crate::secret::Secret;
use crate::store::accounts::Account;
use crate::store::events::{EventData, NewEvent};
use crate::store::schedules::{StoredSchedule, UnstartedRun};
use crate::store::tasks::{Request, StoredTask};
use crate::store::{Connection, Transaction};
use crate::task::lifecycle::{Command, State};
use crate::task::{Schedule, TaskSpec};
use crate::time::Timestamp;

impl Schedules<'_> {
    /// One round: makes a task of each run that is near. A run that ended while the service was down is passed over.
    pub async fn make_runs(&self) -> Result<()> {
        let due = self.store.connect().await?.schedules_due(self.clock.now() + LEAD_MS).await?;
        let mut failures = Failures::default();
        for id in due {
            failures.note(self.make_run(&id).await, || format!("schedule {id}"))?;
        }
        failures.into_result()
    }

    async fn make_run(&self, id: &str) -> Result<()> {
        let (mut db, now) = (self.store.begin().await?, self.clock.now());
        let number = db.lock_admission().await?;
        let Some(mut stored) = db.schedule(id).await? else { return Ok(()) };
        let Some(start) = stored.next_run.filter(|start| *start <= now + LEAD_MS) else { return Ok(()) };
        let schedule = self.open(&stored)?;
        stored.next_run = schedule.run_after(start.max(now - schedule.duration_ms()));
        db.save_schedule(&stored).await?;
        if let (task, None) = self.task_of_run(&mut db, &stored, start).await? {
            let (account, spec) = (stored.account.clone(), schedule.run(start));
            let new = NewTask { id: task, account, schedule: Some(id.to_owned()), spec };
            if let Some(reason) =
                refusal(self.tasks.admit(&mut db, number, new, crate::task::lifecycle::State::Scheduled).await)?
            {
                tracing::warn!(schedule = id, account = stored.account, %start, "the run is skipped: {reason}");
                let skipped = EventData::RunSkipped { schedule: id.to_owned(), start_at: start, reason };
                db.add_events(&[NewEvent::of_account(now, &stored.account, skipped)]).await?;
            }
        }
        db.commit().await?;
        self.changes.notify();
        Ok(())
    }

    /// The id that a run has or will have, and its task if that has been made.
    pub(super) async fn task_of_run(
        &self,
        db: &mut Connection,
        stored: &StoredSchedule,
        start: Timestamp,
    ) -> Result<(String, Option<StoredTask>)> {
        let id = format!("{}-{}", stored.id, start.utc().format("%Y%m%dT%H%MZ"));
        match db.task(&id).await? {
            // Anyone can create a task with the run's id, but not with one that only the service can work out.
            Some(taken) if taken.schedule.as_ref() != Some(&stored.id) || taken.account != stored.account => {
                let id = format!("run-{}", self.vault.fingerprint("schedule run", &Secret::new(id)));
                let task = db.task(&id).await?;
                Ok((id, task))
            }
            task => Ok((id, task)),
        }
    }

    /// Carries a change from `old` to `new` over to the runs that have not started. `new` is `None` on deletion.
    pub(super) async fn update_runs(
        &self,
        db: &mut Transaction,
        stored: &StoredSchedule,
        old: Option<&Schedule>,
        new: Option<&Schedule>,
    ) -> Result<()> {
        let account = db.account(&stored.account).await?;
        let default_retry = self.tasks.default_retry(db, &account).await?;
        let spec_at = |schedule: Option<&Schedule>, start| {
            let spec = schedule.filter(|schedule| schedule.has_run_at(start))?.run(start);
            Some(TaskSpec { retry: Some(default_retry.overridden_by(spec.retry)), ..spec })
        };
        for run in db.lock_unstarted_runs(&stored.id, &account.id).await? {
            let spec = db.task(&run.id).await?.and_then(|task| self.tasks.spec_of(&task).ok());
            let was_edited = run.version > 1
                && spec.clone().map(TaskSpec::unresolved) != spec_at(old, run.start).map(TaskSpec::unresolved);
            if was_edited {
                continue;
            }
            match spec_at(new.filter(|new| new.enabled), run.start) {
                Some(wanted) if spec.as_ref() == Some(&wanted) => {}
                Some(wanted) if self.may_become(db, &run, &account, &wanted).await? => {
                    db.save_spec(&run.id, &self.tasks.seal_spec(&run.id, &wanted)).await?;
                    if run.is_claimed {
                        db.request(&run.id, &Request::Reload).await?;
                    }
                }
                // Made afresh by a later edit, it would have lost its pause and go on air.
                _ if run.state == State::Paused => {}
                _ => call_off(db, &stored.id, &run).await?,
            }
        }
        Ok(())
    }

    async fn may_become(
        &self,
        db: &mut Connection,
        run: &UnstartedRun,
        account: &Account,
        spec: &TaskSpec,
    ) -> Result<bool> {
        Ok(refusal(self.tasks.check_spec(spec, account))?.is_none()
            && refusal(self.tasks.check_terms(db, account, None, spec).await.map(drop))?.is_none()
            && refusal(self.tasks.check_rivals(db, &run.id, &account.id, spec).await)?.is_none())
    }
}

async fn call_off(db: &mut Transaction, schedule: &str, run: &UnstartedRun) -> Result<()> {
    tracing::info!(schedule, task = run.id, "the run is called off");
    if !run.is_claimed {
        return db.forget_run(&run.id).await;
    }
    // A node is about to start it, and needs the row to stop.
    db.detach_run(&run.id).await?;
    db.mark_deleted(&run.id).await?;
    db.request(&run.id, &Request::Command(Command::Stop)).await.map(drop)
}

/// Tells a refusal, which has a reason, from a failure of the service.
pub(super) fn refusal<T>(outcome: Result<T>) -> Result<Option<String>> {
    match outcome {
        Ok(_) => Ok(None),
        Err(failure @ (Error::Store(_) | Error::Internal(_))) => Err(failure),
        Err(refusal) => Ok(Some(refusal.to_string())),
    }
}
