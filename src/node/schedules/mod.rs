//! Repeating schedules. Each run becomes a task exactly once, and follows its schedule until it starts.

mod forecast;
mod runs;

pub(crate) use forecast::{Forecast, RefusedRun};

use super::Node;
use super::changes::Changes;
use super::clock::Clock;
use super::tasks::{Tasks, unknown_account};
use super::vault::Vault;
use crate::error::{Error, Result};
use crate::input::{check_id, require};
use crate::store::Store;
use crate::store::schedules::StoredSchedule;
use crate::task::Schedule;
use crate::time::MINUTE_MS;

/// A run becomes a task this long before it starts.
const LEAD_MS: i64 = 10 * MINUTE_MS;
/// Leaves room in a task's id for the run's time.
const MAX_ID_LENGTH: usize = 48;

#[derive(Clone, Copy)]
pub struct Schedules<'a> {
    store: &'a Store,
    clock: &'a dyn Clock,
    vault: &'a Vault,
    changes: &'a Changes,
    tasks: Tasks<'a>,
}

impl Node {
    pub fn schedules(&self) -> Schedules<'_> {
        let (store, vault, changes) = (&self.store, &self.vault, &self.changes);
        Schedules { store, clock: &*self.clock, vault, changes, tasks: self.tasks() }
    }
}

pub(crate) fn open_schedule(vault: &Vault, stored: &StoredSchedule) -> Result<Schedule> {
    vault.open(&format!("schedule {}", stored.id), &stored.sealed)
}

pub(super) fn seal_schedule(vault: &Vault, id: &str, schedule: &Schedule) -> String {
    vault.seal(&format!("schedule {id}"), schedule)
}

impl Schedules<'_> {
    pub fn open(&self, stored: &StoredSchedule) -> Result<Schedule> {
        open_schedule(self.vault, stored)
    }

    pub(crate) async fn find(&self, id: &str) -> Result<Option<StoredSchedule>> {
        self.store.connect().await?.schedule(id).await
    }

    pub(crate) async fn list(&self, account: Option<&str>) -> Result<Vec<StoredSchedule>> {
        self.store.connect().await?.schedules(account).await
    }

    /// `edit` is given the schedule if it exists.
    pub async fn save(
        &self,
        id: &str,
        account: &str,
        edit: impl FnOnce(Option<Schedule>) -> Result<Schedule>,
    ) -> Result<StoredSchedule> {
        check_id("id", id)?;
        require(id.len() <= MAX_ID_LENGTH, "id", format!("must be at most {MAX_ID_LENGTH} characters"))?;
        let mut db = self.store.begin().await?;
        db.lock_admission().await?;
        let old = db.schedule(id).await?;
        if old.as_ref().is_some_and(|old| old.account != account) {
            return Err(Error::Conflict(format!("the id {id:?} is taken")));
        }
        let old = old.map(|old| self.open(&old)).transpose()?;
        let mut schedule = edit(old.clone())?;
        let holder = db.account(account).await.map_err(unknown_account)?;
        let in_task = |error| if let Error::Invalid(invalid) = error { invalid.within("task").into() } else { error };
        schedule.task = self.tasks.resolve(&mut db, account, schedule.task).await.map_err(in_task)?;
        self.tasks.check_terms(&mut db, &holder, old.as_ref().map(|old| &old.task), &schedule.task).await?;
        self.tasks.check_spec(&schedule.task, &holder).map_err(in_task)?;
        let stored = StoredSchedule {
            id: id.to_owned(),
            account: account.to_owned(),
            sealed: seal_schedule(self.vault, id, &schedule),
            next_run: if schedule.enabled { schedule.run_after(self.clock.now()) } else { None },
        };
        db.save_schedule(&stored).await?;
        self.update_runs(&mut db, &stored, old.as_ref(), Some(&schedule)).await?;
        db.commit().await?;
        self.changes.notify();
        Ok(stored)
    }

    /// Works for a schedule that cannot be read, too.
    pub(crate) async fn delete(&self, id: &str) -> Result<()> {
        let mut db = self.store.begin().await?;
        db.lock_admission().await?;
        if let Some(stored) = db.schedule(id).await? {
            db.delete_schedule(id).await?;
            self.update_runs(&mut db, &stored, self.open(&stored).ok().as_ref(), None).await?;
        }
        db.commit().await?;
        self.changes.notify();
        Ok(())
    }
}
