//! Creating, editing and commanding tasks. Any node can do so for any task.

mod checks;
pub(crate) mod destinations;
mod dormant;
mod held;
mod lookups;
mod origins;
pub(crate) mod rehearsal;
mod specs;
mod terms;

use std::time::Duration;

pub(crate) use checks::TOO_MANY_TASKS;
pub use checks::check_reach;
pub(super) use checks::reservations;
pub(super) use held::HeldCommands;
pub(crate) use specs::Obstacle;

use super::Node;
use super::boot::Boot;
use super::bucket::Bucket;
use super::changes::Changes;
use super::clock::Clock;
use super::plans::Plans;
use super::vault::Vault;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::input::Invalid;
use crate::secret::{Secret, reveal};
use crate::store::accounts::Account;
use crate::store::events::{EventData, NewEvent};
use crate::store::hold::HELD;
use crate::store::tasks::{Request, StoredTask, TaskFilter, TimelineEntry};
use crate::store::{Connection, Store, Transaction};
use crate::task::lifecycle::{Command, Phase, State};
use crate::task::{Retry, TaskSpec};
use crate::time::Timestamp;
use checks::{check_quota, check_room};
use held::Halt;

/// After this a reply shows the task as it is. The request stays in the store and is still carried out.
const REQUEST_PATIENCE: Duration = Duration::from_secs(3);
const REQUEST_POLL: Duration = Duration::from_millis(100);

pub struct NewTask {
    pub id: String,
    pub account: String,
    pub schedule: Option<String>,
    pub spec: TaskSpec,
}

/// Tasks as operators see and change them.
#[derive(Clone, Copy)]
pub struct Tasks<'a> {
    config: &'a Config,
    store: &'a Store,
    clock: &'a dyn Clock,
    vault: &'a Vault,
    plans: &'a Plans,
    changes: &'a Changes,
    boot: &'a Boot,
    held: &'a HeldCommands,
    bucket: Option<&'a Bucket>,
}

impl Node {
    pub fn tasks(&self) -> Tasks<'_> {
        Tasks {
            config: &self.config,
            store: &self.store,
            clock: &*self.clock,
            vault: &self.vault,
            plans: &self.plans,
            changes: &self.changes,
            boot: &self.boot,
            held: &self.held_commands,
            bucket: self.bucket.as_ref(),
        }
    }
}

impl Tasks<'_> {
    /// Deleted tasks too.
    pub async fn find(&self, id: &str) -> Result<Option<StoredTask>> {
        let mut task = self.store.connect().await?.task(id).await?;
        task.iter_mut().for_each(|task| self.held.apply_to(task));
        Ok(task)
    }

    /// Newest first.
    pub(crate) async fn list(&self, filter: &TaskFilter, limit: u32) -> Result<Vec<StoredTask>> {
        let mut tasks = self.store.connect().await?.tasks(filter, limit).await?;
        tasks.iter_mut().for_each(|task| self.held.apply_to(task));
        tasks.retain(|task| !task.deleted);
        Ok(tasks)
    }

    pub(crate) async fn timeline(&self, id: &str, from: Timestamp, limit: u32) -> Result<Vec<TimelineEntry>> {
        self.store.connect().await?.timeline(id, from, limit).await
    }

    /// How many tasks are in each state, and how many of those are degraded.
    pub(crate) async fn counts(&self) -> Result<Vec<(State, i64, i64)>> {
        self.store.connect().await?.task_counts().await
    }

    /// Returns the task, and whether it is new. The same id with the same request is the same task.
    pub async fn create(&self, new: NewTask) -> Result<(StoredTask, bool)> {
        self.create_with(new, State::Scheduled, Vec::new()).await
    }

    /// `state` is scheduled or paused. The task shows `warnings` until it starts.
    pub(crate) async fn create_with(
        &self,
        new: NewTask,
        state: State,
        mut warnings: Vec<String>,
    ) -> Result<(StoredTask, bool)> {
        let mut db = self.store.begin().await?;
        let number = db.lock_admission().await?;
        let (mut task, is_new) = self.admit(&mut db, number, new, state).await?;
        if is_new {
            let account = db.account(&task.account).await?;
            warnings.extend(self.check_terms(&mut db, &account, None, &self.spec_of(&task)?).await?);
            self.note_dormant(&mut db, &mut task, None, Some(warnings)).await?;
        }
        db.commit().await?;
        self.changes.notify();
        Ok((task, is_new))
    }

    /// Fails as creating it would, and stores nothing.
    pub(crate) async fn try_create(&self, new: NewTask, state: State) -> Result<()> {
        let mut db = self.store.begin().await?;
        let number = db.lock_admission().await?;
        self.admit(&mut db, number, new, state).await.map(drop)
    }

    /// The caller holds the admission lock, from which `number` came.
    pub(in crate::node) async fn admit(
        &self,
        db: &mut Transaction,
        number: i64,
        new: NewTask,
        state: State,
    ) -> Result<(StoredTask, bool)> {
        let NewTask { id, account, schedule, spec } = new;
        let request_fingerprint = self.vault.fingerprint(&account, &Secret::new(reveal(&spec).to_string()));
        match db.task(&id).await? {
            Some(task) if !task.deleted && task.request_fingerprint == request_fingerprint => return Ok((task, false)),
            Some(task) if task.deleted => {
                return Err(Error::Conflict(format!("the id {id:?} was a deleted task's; ids are never reused")));
            }
            Some(_) => {
                return Err(Error::Conflict(format!(
                    "the id {id:?} is taken by a task made with another body; use PATCH or another id"
                )));
            }
            None => {}
        }
        let account = db.account(&account).await.map_err(unknown_account)?;
        let now = self.clock.now();
        let spec = self.complete(db, &account, None, spec).await?;
        check_quota(db, &account).await?;
        self.check_spec(&spec, &account)?;
        self.check_terms(db, &account, None, &spec).await?;
        if state.holds_targets() {
            self.check_rivals(db, &id, &account.id, &spec).await?;
        }
        let sealed = self.seal_spec(&id, &spec);
        let mut task = StoredTask {
            id,
            number,
            account: account.id,
            schedule,
            created_at: now,
            request_fingerprint,
            version: 1,
            deleted: false,
            sealed_spec: sealed.sealed.clone(),
            phase: Phase { state, ..Phase::scheduled(now) },
            deadline: None,
            billed_ms: 0,
            degraded: false,
            status: Default::default(),
            node: None,
            heartbeat: None,
            epoch: 0,
            wake_at: Some(spec.window().start.max(now)),
            commands_done: 0,
        };
        db.insert_task(&task, &sealed).await?;
        if db.is_held().await? {
            db.mark_held(&task.id).await?;
            task.phase.reason = Some(HELD.to_owned());
        }
        db.announce().await.map(|()| (task, true))
    }

    /// Fills in what comes from the account's plan, its saved destinations and its library.
    async fn complete(
        &self,
        db: &mut Connection,
        account: &Account,
        old: Option<&TaskSpec>,
        mut spec: TaskSpec,
    ) -> Result<TaskSpec> {
        if spec.retry.is_none() || old.is_none_or(|old| old.retry != spec.retry) {
            spec.retry = Some(self.default_retry(db, account).await?.overridden_by(spec.retry));
        }
        self.resolve(db, &account.id, spec).await
    }

    /// The retry policy of the account's plan today.
    pub(in crate::node) async fn default_retry(&self, db: &mut Connection, account: &Account) -> Result<Retry> {
        let plan = &account.calendar.term(account.calendar.day_at(self.clock.now())).plan;
        Ok(self.plans.in_force(db).await?.get(plan)?.retry.unwrap_or_default())
    }

    /// Returns the number of the request that tells the owner, or 0 if nothing changed.
    pub async fn edit(
        &self,
        id: &str,
        version: Option<i64>,
        edit: impl FnOnce(&TaskSpec) -> Result<TaskSpec>,
    ) -> Result<i64> {
        self.edit_with(id, version, None, edit).await
    }

    /// A task that is not running shows `warnings` in place of those that it had.
    pub(crate) async fn edit_with(
        &self,
        id: &str,
        version: Option<i64>,
        warnings: Option<Vec<String>>,
        edit: impl FnOnce(&TaskSpec) -> Result<TaskSpec>,
    ) -> Result<i64> {
        let mut db = self.store.begin().await?;
        db.lock_admission().await?;
        let mut task = existing(&mut db, id).await?;
        if version.is_some_and(|version| version != task.version) {
            return Err(Error::Stale);
        }
        let old = self.spec_of(&task)?;
        let (spec, account) = (edit(&old)?, db.account(&task.account).await?);
        let spec = self.complete(&mut db, &account, Some(&old), spec).await?;
        if spec == old {
            return Ok(0);
        }
        refuse_if_ended(&task)?;
        self.check_spec(&spec, &account)?;
        let unpriced = self.check_terms(&mut db, &account, Some(&old), &spec).await?;
        let warnings = warnings.map(|warnings| [warnings, unpriced].concat());
        if task.phase.state.holds_targets() {
            self.check_rivals(&mut db, id, &task.account, &spec).await?;
        }
        check_room(&mut db, &task, spec.load(), old.load()).await?;
        db.save_spec(id, &self.seal_spec(id, &spec)).await?;
        let position = dormant::position_after_edit(task.status.position, &old.source, &spec.source);
        self.note_dormant(&mut db, &mut task, position, warnings).await?;
        let number = db.request(id, &Request::Reload).await?;
        if spec.origin.is_some() {
            let edited = EventData::TaskEdited { version: task.version + 1 };
            db.add_events(&[NewEvent::of_task(self.clock.now(), &task.account, id, edited)]).await?;
        }
        db.commit().await?;
        self.changes.notify();
        Ok(number)
    }

    /// Returns the request's number, or 0 if there is nothing to wait for.
    pub async fn command(&self, id: &str, command: Command) -> Result<i64> {
        let stored = self.store_command(id, command).await;
        match command {
            Command::Pause => self.or_hold(stored, id, Halt::Pause).await,
            Command::Stop => self.or_hold(stored, id, Halt::Stop).await,
            Command::Resume | Command::Restart => stored,
        }
    }

    async fn store_command(&self, id: &str, command: Command) -> Result<i64> {
        self.store_held_commands().await?;
        let mut db = self.store.begin().await?;
        let takes_targets = matches!(command, Command::Resume | Command::Restart);
        if takes_targets {
            db.lock_admission().await?;
        }
        let task = existing(&mut db, id).await?;
        if command == Command::Stop && task.phase.state == State::Ended {
            return Ok(0);
        }
        refuse_if_ended(&task)?;
        if takes_targets {
            self.check_rivals(&mut db, id, &task.account, &self.known_spec(&task)?).await?;
        }
        self.commit_request(db, id, &Request::Command(command)).await
    }

    pub async fn delete(&self, id: &str) -> Result<i64> {
        let store = async {
            let mut db = self.store.begin().await?;
            db.mark_deleted(id).await?;
            self.commit_request(db, id, &Request::Command(Command::Stop)).await
        };
        self.or_hold(store.await, id, Halt::Delete).await
    }

    pub async fn request(&self, id: &str, request: &Request) -> Result<i64> {
        self.commit_request(self.store.begin().await?, id, request).await
    }

    async fn commit_request(&self, mut db: Transaction, id: &str, request: &Request) -> Result<i64> {
        let number = db.request(id, request).await?;
        db.commit().await?;
        self.changes.notify();
        Ok(number)
    }

    /// The task once its owner has carried the numbered request out, or after a few seconds in any case.
    pub async fn after(&self, id: &str, request: i64) -> Result<StoredTask> {
        let (mut news, give_up) = (self.changes.subscribe(), tokio::time::Instant::now() + REQUEST_PATIENCE);
        loop {
            let task = self.find(id).await?.ok_or_else(|| no_task(id))?;
            if task.commands_done >= request || tokio::time::Instant::now() >= give_up {
                return Ok(task);
            }
            let _ = tokio::time::timeout(REQUEST_POLL, news.changed()).await;
        }
    }
}

pub fn no_task(id: &str) -> Error {
    Error::NotFound(format!("task {id:?}"))
}

/// For an account that is named in a body, where "not found" would seem to mean the route.
pub fn unknown_account(error: Error) -> Error {
    if matches!(error, Error::NotFound(_)) { Invalid::new("account", error.to_string()).into() } else { error }
}

async fn existing(db: &mut Connection, id: &str) -> Result<StoredTask> {
    db.task(id).await?.filter(|task| !task.deleted).ok_or_else(|| no_task(id))
}

fn refuse_if_ended(task: &StoredTask) -> Result<()> {
    match task.phase.state {
        State::Ended => {
            Err(Error::Conflict(format!("task {:?} has ended, which is final; copy it to run it again", task.id)))
        }
        _ => Ok(()),
    }
}
