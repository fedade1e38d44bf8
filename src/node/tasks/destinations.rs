//! Saved destinations, and keeping the tasks and schedules that use them in step.

use super::dormant::position_after_edit;
use super::{Tasks, check_reach, unknown_account};
use crate::error::{Error, Result};
use crate::input::{Invalid, check_id};
use crate::node::accounts::access_of;
use crate::node::schedules::{open_schedule, seal_schedule};
use crate::secret::reveal;
use crate::store::destinations::StoredDestination;
use crate::store::schedules::StoredSchedule;
use crate::store::tasks::{Request, StoredTask};
use crate::store::{Connection, Transaction};
use crate::task::{Destination, Schedule, TaskSpec};

/// What uses a destination or a file. Tasks that have ended do not count.
#[derive(Default)]
pub struct Users {
    pub tasks: Vec<StoredTask>,
    pub schedules: Vec<(StoredSchedule, Schedule)>,
}

impl Users {
    /// As a message names it.
    pub fn first(&self) -> Option<String> {
        let task = self.tasks.first().map(|task| format!("task {:?}", task.id));
        task.or(self.schedules.first().map(|(row, _)| format!("schedule {:?}", row.id)))
    }
}

pub fn no_destination(id: &str) -> Error {
    Error::NotFound(format!("destination {id:?}"))
}

impl Tasks<'_> {
    pub(crate) fn open_destination(&self, stored: &StoredDestination) -> Result<Destination> {
        self.vault.open(&format!("destination {}", stored.id), &stored.sealed)
    }

    pub(crate) async fn destination(&self, id: &str) -> Result<Option<StoredDestination>> {
        self.store.connect().await?.destination(id).await
    }

    pub(crate) async fn destinations(&self, account: Option<&str>) -> Result<Vec<StoredDestination>> {
        self.store.connect().await?.destinations(account).await
    }

    pub(crate) async fn users_of(&self, stored: &StoredDestination) -> Result<Users> {
        self.users_of_destination(&mut self.store.connect().await?, stored).await
    }

    /// `edit` is given the destination if it exists. Every user follows it, or else nothing changes.
    pub(crate) async fn save_destination(
        &self,
        (id, account): (&str, &str),
        edit: impl FnOnce(Option<&StoredDestination>) -> Result<Destination>,
    ) -> Result<StoredDestination> {
        check_id("id", id)?;
        let mut db = self.store.begin().await?;
        db.lock_admission().await?;
        let old = db.destination(id).await?;
        if old.as_ref().is_some_and(|old| old.account != account) {
            return Err(Error::Conflict(format!("the id {id:?} is taken")));
        }
        let (new, holder) = (edit(old.as_ref())?, db.account(account).await.map_err(unknown_account)?);
        check_reach(access_of(self.config, &holder).reach, vec![("url".to_owned(), &new.url)])?;
        let sealed = self.vault.seal(&format!("destination {id}"), &new);
        let stored = StoredDestination { id: id.to_owned(), account: account.to_owned(), sealed };
        db.save_destination(&stored).await?;
        let Users { tasks, schedules } = self.users_of_destination(&mut db, &stored).await?;
        for task in tasks {
            let id = task.id.clone();
            self.resolve_again(&mut db, task).await.map_err(|error| refused_by("task", &id, error))?;
        }
        for (row, schedule) in schedules {
            let task = self.resolve(&mut db, account, schedule.task.clone().unresolved()).await;
            let schedule = Schedule { task: task.map_err(|error| refused_by("schedule", &row.id, error))?, ..schedule };
            db.save_schedule(&StoredSchedule { sealed: seal_schedule(self.vault, &row.id, &schedule), ..row }).await?;
        }
        db.commit().await?;
        self.changes.notify();
        Ok(stored)
    }

    pub(crate) async fn delete_destination(&self, stored: &StoredDestination) -> Result<()> {
        let mut db = self.store.begin().await?;
        db.lock_admission().await?;
        if let Some(user) = self.users_of_destination(&mut db, stored).await?.first() {
            return Err(Error::Conflict(format!("{user} uses it; remove it there first")));
        }
        db.delete_destination(&stored.id).await?;
        db.commit().await
    }

    /// For a look at a spec that is not being stored.
    pub(crate) async fn resolved(&self, account: &str, spec: TaskSpec) -> Result<TaskSpec> {
        self.resolve(&mut self.store.connect().await?, account, spec).await
    }

    /// Gives each target that names a saved destination its address, and each folder its files.
    pub(in crate::node) async fn resolve(
        &self,
        db: &mut Connection,
        account: &str,
        mut spec: TaskSpec,
    ) -> Result<TaskSpec> {
        self.look_up(db, account, &mut spec).await?;
        if spec.targets.iter().all(|target| target.saved.is_none()) {
            return Ok(spec);
        }
        for (at, target) in spec.targets.iter_mut().enumerate() {
            let Some(id) = &target.saved else { continue };
            let stored = db.destination(id).await?.filter(|stored| stored.account == account);
            let filled = match stored {
                Some(stored) => self.open_destination(&stored)?.fill_in(target),
                None => Err(Invalid::new("destination", format!("account {account:?} has none called {id:?}"))),
            };
            filled.map_err(|invalid| invalid.within(format!("targets[{at}]")))?;
        }
        Ok(TaskSpec::read(reveal(&spec))?)
    }

    pub(super) async fn resolve_again(&self, db: &mut Transaction, mut task: StoredTask) -> Result<()> {
        let old = self.spec_of(&task)?;
        let spec = self.resolve(db, &task.account, old.clone().unresolved()).await?;
        if spec == old {
            return Ok(());
        }
        if task.phase.state.holds_targets() {
            self.check_rivals(db, &task.id, &task.account, &spec).await?;
        }
        db.save_spec(&task.id, &self.seal_spec(&task.id, &spec)).await?;
        let position = position_after_edit(task.status.position, &old.source, &spec.source);
        self.note_dormant(db, &mut task, position, None).await?;
        db.request(&task.id, &Request::Reload).await.map(drop)
    }

    async fn users_of_destination(&self, db: &mut Connection, stored: &StoredDestination) -> Result<Users> {
        self.users(db, &stored.account, |spec| spec.uses_destination(&stored.id)).await
    }

    pub(in crate::node) async fn users(
        &self,
        db: &mut Connection,
        account: &str,
        is_user: impl Fn(&TaskSpec) -> bool,
    ) -> Result<Users> {
        let mut users = Users::default();
        for id in db.unended_tasks(account).await? {
            let task = db.task(&id).await?.filter(|task| !task.deleted);
            users.tasks.extend(task.filter(|task| self.known_spec(task).is_ok_and(|spec| is_user(&spec))));
        }
        for row in db.schedules(Some(account)).await? {
            let schedule = open_schedule(self.vault, &row).ok().filter(|schedule| is_user(&schedule.task));
            users.schedules.extend(schedule.map(|schedule| (row, schedule)));
        }
        Ok(users)
    }
}

fn refused_by(kind: &str, id: &str, error: Error) -> Error {
    match error {
        Error::Store(_) | Error::Internal(_) => error,
        refusal => Error::Conflict(format!("{kind} {id:?} uses it, and cannot follow: {refusal}")),
    }
}
