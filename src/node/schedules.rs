//! Turning repeating schedules into tasks, each exactly once.

use serde_json::json;

use super::Node;
use super::tasks::{NewTask, unknown_account};
use crate::error::{Error, Result};
use crate::input::{check_id, require};
use crate::secret::Secret;
use crate::store::events::NewEvent;
use crate::store::schedules::StoredSchedule;
use crate::task::Schedule;
use crate::time::MINUTE_MS;

/// A run becomes a task this long before it starts.
const LEAD_MS: i64 = 10 * MINUTE_MS;
/// Leaves room in a task's id for the run's time.
const LONGEST_ID: usize = 48;

impl Node {
    pub fn schedule_of(&self, stored: &StoredSchedule) -> Result<Schedule> {
        self.vault.open(&format!("schedule {}", stored.id), &stored.sealed)
    }

    /// `edit` is given the schedule if it exists. Runs that are already tasks are left as they are.
    pub async fn save_schedule(
        &self,
        id: &str,
        account: &str,
        edit: impl FnOnce(Option<Schedule>) -> Result<Schedule>,
    ) -> Result<StoredSchedule> {
        check_id("id", id)?;
        require(id.len() <= LONGEST_ID, "id", format!("must be at most {LONGEST_ID} characters"))?;
        let mut db = self.store.write().await?;
        db.lock_admission().await?;
        let old = db.schedule(id).await?;
        if old.as_ref().is_some_and(|old| old.account != account) {
            return Err(Error::Conflict(format!("the id {id:?} is taken")));
        }
        let schedule = edit(old.map(|old| self.schedule_of(&old)).transpose()?)?;
        match self.check_spec(&schedule.task, &db.account(account).await.map_err(unknown_account)?) {
            Err(Error::Invalid(invalid)) => return Err(invalid.within("task").into()),
            checked => checked?,
        }
        let next_run = schedule.run_after(self.clock.now()).filter(|_| schedule.enabled);
        let stored = StoredSchedule {
            id: id.to_owned(),
            account: account.to_owned(),
            sealed: self.vault.seal(&format!("schedule {id}"), &schedule),
            next_run,
        };
        db.save_schedule(&stored).await?;
        db.commit().await.map(|()| stored)
    }

    /// One round: makes a task of each run that is near. A run that ended while the service was down is passed over.
    pub async fn run_schedules(&self) -> Result<()> {
        let now = self.clock.now();
        let due = self.store.read().await?.schedules_due(now + LEAD_MS).await?;
        for id in due {
            let mut db = self.store.write().await?;
            let number = db.lock_admission().await?;
            let Some(mut stored) = db.schedule(&id).await? else { continue };
            let Some(start) = stored.next_run.filter(|start| *start <= now + LEAD_MS) else { continue };
            let schedule = self.schedule_of(&stored)?;
            let mut task = format!("{id}-{}", start.utc().format("%Y%m%dT%H%MZ"));
            // Anyone can create a task with the run's id, but not with one that only the service can work out.
            if db
                .task(&task)
                .await?
                .is_some_and(|taken| taken.schedule.as_ref() != Some(&id) || taken.account != stored.account)
            {
                task = format!("run-{}", self.vault.fingerprint("schedule run", &Secret::new(task)));
            }
            let new = NewTask {
                id: task.clone(),
                account: stored.account.clone(),
                schedule: Some(id.clone()),
                spec: schedule.run(start),
            };
            let refusal = match db.task(&task).await? {
                Some(_) => None,
                None => self.admit_task(&mut db, number, new).await.err(),
            };
            stored.next_run = schedule.run_after(start.max(now - schedule.duration_ms()));
            db.save_schedule(&stored).await?;
            match refusal {
                Some(error @ (Error::Store(_) | Error::Internal(_))) => return Err(error),
                Some(refusal) => {
                    let data = json!({"schedule": id, "start_at": start, "reason": refusal.to_string()});
                    db.add_events(&[NewEvent {
                        time: now,
                        kind: "schedule.run_skipped",
                        account: stored.account,
                        task: None,
                        data,
                    }])
                    .await?;
                }
                None => {}
            }
            db.commit().await?;
            self.poke();
        }
        Ok(())
    }
}
