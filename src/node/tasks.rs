//! Creating, editing and commanding tasks. Any node can do so for any task.

use std::time::Duration;

use super::Node;
use crate::error::{Error, Result};
use crate::input::{Checked, Invalid, require};
use crate::media::Access;
use crate::net::{RTSP_REFUSAL, Reach};
use crate::secret::{Secret, reveal};
use crate::store::Db;
use crate::store::accounts::{Account, DEFAULT_ACCOUNT};
use crate::store::tasks::{Request, SealedSpec, StoredTask};
use crate::task::lifecycle::{Command, Phase, State};
use crate::task::{Address, Scheme, Source, TaskSpec};
use crate::time::Span;

/// After this a reply shows the task as it is. The request stays in the store and is still carried out.
const REQUEST_PATIENCE: Duration = Duration::from_secs(3);
const REQUEST_POLL: Duration = Duration::from_millis(100);

pub struct NewTask {
    pub id: String,
    pub account: String,
    pub schedule: Option<String>,
    pub spec: TaskSpec,
}

impl Node {
    pub fn spec_of(&self, task: &StoredTask) -> Result<TaskSpec> {
        self.vault.open(&task.id, &task.sealed_spec)
    }

    pub fn access(&self, account: &Account) -> Access {
        let reach = if account.settings.allow_private_networks { Reach::Anywhere } else { Reach::Public };
        let own_part = if account.id == DEFAULT_ACCOUNT { String::new() } else { format!("accounts/{}/", account.id) };
        Access { reach, media_dir: self.config.media_dir().join(&own_part), media_part: own_part }
    }

    /// Returns the task, and whether it is new. The same id with the same request is the same task.
    pub async fn create_task(&self, new: NewTask) -> Result<(StoredTask, bool)> {
        let mut db = self.store.write().await?;
        let number = db.lock_admission().await?;
        let created = self.admit_task(&mut db, number, new).await?;
        db.commit().await?;
        self.poke();
        Ok(created)
    }

    /// The caller holds the admission lock, from which `number` came.
    pub(super) async fn admit_task(&self, db: &mut Db, number: i64, new: NewTask) -> Result<(StoredTask, bool)> {
        let NewTask { id, account, schedule, mut spec } = new;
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
        if spec.retry.is_none() {
            let plan = &account.calendar.term(account.calendar.day_at(now)).plan;
            spec.retry = Some(self.plans.catalog(db).await?.get(plan)?.retry.unwrap_or_default());
        }
        if let Some(most) = account.settings.quota.tasks
            && db.unended_tasks(&account.id).await?.len() >= most as usize
        {
            return Err(Error::Forbidden(format!(
                "the account's quota is {most} tasks that have not ended; stop or delete one"
            )));
        }
        self.check_spec(&spec, &account)?;
        self.check_rivals(db, &id, &account.id, &spec).await?;
        let sealed = self.seal_spec(&id, &spec);
        let task = StoredTask {
            id,
            number,
            account: account.id,
            schedule,
            created_at: now,
            request_fingerprint,
            version: 1,
            deleted: false,
            sealed_spec: sealed.sealed.clone(),
            phase: Phase::scheduled(now),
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
        db.announce().await.map(|()| (task, true))
    }

    /// Returns the number of the request that tells the owner, or 0 if nothing changed.
    pub async fn edit_task(
        &self,
        id: &str,
        version: Option<i64>,
        edit: impl FnOnce(&TaskSpec) -> Result<TaskSpec>,
    ) -> Result<i64> {
        let mut db = self.store.write().await?;
        db.lock_admission().await?;
        let task = existing(&mut db, id).await?;
        if version.is_some_and(|version| version != task.version) {
            return Err(Error::Stale);
        }
        let old = self.spec_of(&task)?;
        let mut spec = edit(&old)?;
        spec.retry = spec.retry.or(Some(Default::default()));
        if spec == old {
            return Ok(0);
        }
        refuse_if_ended(&task)?;
        self.check_spec(&spec, &db.account(&task.account).await?)?;
        if task.phase.state.holds_targets() {
            self.check_rivals(&mut db, id, &task.account, &spec).await?;
        }
        if spec.load() > old.load() && task.phase.state.is_active() {
            check_room(&mut db, &task, spec.load(), old.load()).await?;
        }
        db.save_spec(id, &self.seal_spec(id, &spec)).await?;
        self.commit_request(db, id, &Request::Reload).await
    }

    /// Returns the request's number, or 0 if there is nothing to do.
    pub async fn command_task(&self, id: &str, command: Command) -> Result<i64> {
        let mut db = self.store.write().await?;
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
            self.check_rivals(&mut db, id, &task.account, &self.spec_of(&task)?).await?;
        }
        self.commit_request(db, id, &Request::Command(command)).await
    }

    pub async fn delete_task(&self, id: &str) -> Result<i64> {
        let mut db = self.store.write().await?;
        db.mark_deleted(id).await?;
        self.commit_request(db, id, &Request::Command(Command::Stop)).await
    }

    pub async fn send_request(&self, id: &str, request: &Request) -> Result<i64> {
        self.commit_request(self.store.write().await?, id, request).await
    }

    async fn commit_request(&self, mut db: Db, id: &str, request: &Request) -> Result<i64> {
        let number = db.request(id, request).await?;
        db.commit().await?;
        self.poke();
        Ok(number)
    }

    /// The task once its owner has carried the numbered request out, or after a few seconds in any case.
    pub async fn task_after(&self, id: &str, request: i64) -> Result<StoredTask> {
        let (mut news, give_up) = (self.news.subscribe(), tokio::time::Instant::now() + REQUEST_PATIENCE);
        loop {
            let task = self.store.read().await?.task(id).await?.ok_or_else(|| no_task(id))?;
            if task.commands_done >= request || tokio::time::Instant::now() >= give_up {
                return Ok(task);
            }
            let _ = tokio::time::timeout(REQUEST_POLL, news.changed()).await;
        }
    }

    /// The checks that depend on the time, the account or this service.
    pub fn check_spec(&self, spec: &TaskSpec, account: &Account) -> Result<()> {
        require(spec.window().end > self.clock.now(), "end_at", "has already passed")?;
        let takes_ingest = self.config.ingest_listen.is_some() || self.store.is_shared();
        require(
            takes_ingest || !matches!(spec.source, Source::Ingest(_)),
            "source.kind",
            "ingest is off; start the service with --ingest-listen",
        )?;
        check_reach(self.access(account).reach, spec.addresses())?;
        let quota = &account.settings.quota;
        let counts = [
            ("targets", quota.targets_per_task, spec.targets.len()),
            ("renditions", quota.renditions_per_task, spec.renditions().len()),
        ];
        match counts
            .into_iter()
            .find_map(|(what, most, count)| Some((what, most?)).filter(|(_, most)| count > *most as usize))
        {
            Some((what, most)) => Err(Error::Forbidden(format!("the account's quota is {most} {what} for each task"))),
            None => Ok(()),
        }
    }

    /// What the task must have to itself, each with its field.
    fn reservations(&self, spec: &TaskSpec) -> Vec<(String, String)> {
        let targets = spec
            .enabled_targets()
            .map(|target| (format!("target {}", target.name), self.vault.fingerprint("target", &target.destination())));
        targets
            .chain(spec.source.ingest_key().map(|key| ("the ingest key".to_owned(), self.ingest_fingerprint(key))))
            .collect()
    }

    async fn check_rivals(&self, db: &mut Db, id: &str, account: &str, spec: &TaskSpec) -> Result<()> {
        let window = Span::new(spec.window().start.max(self.clock.now()), spec.window().end);
        for (what, fingerprint) in self.reservations(spec) {
            if let Some((rival, rivals_account)) = db.rival(id, &fingerprint, window).await? {
                let rival = if rivals_account == account {
                    format!("task {rival:?}")
                } else {
                    "a task of another account".to_owned()
                };
                return Err(Error::Conflict(format!(
                    "{what} is also used by {rival} at the same time; pause or stop that, or change the times"
                )));
            }
        }
        Ok(())
    }

    fn seal_spec<'a>(&self, id: &str, spec: &'a TaskSpec) -> SealedSpec<'a> {
        let reservations = self.reservations(spec).into_iter().map(|(_, fingerprint)| fingerprint).collect();
        let ingest_fingerprint = spec.source.ingest_key().map(|key| self.ingest_fingerprint(key));
        SealedSpec { spec, sealed: self.vault.seal(id, spec), ingest_fingerprint, reservations }
    }
}

/// Refuses what the address rule would refuse at every connection anyway.
pub fn check_reach(reach: Reach, addresses: Vec<(String, &Address)>) -> Checked {
    for (field, address) in addresses {
        let Ok(url) = address.parts() else { continue };
        reach.check_host(url.host).map_err(|refusal| Invalid::new(&field, refusal))?;
        require(reach == Reach::Anywhere || url.scheme != Scheme::Rtsp, &field, RTSP_REFUSAL)?;
    }
    Ok(())
}

/// An edit must not take a running task off air because no node can carry it afterwards.
async fn check_room(db: &mut Db, task: &StoredTask, load: u32, old_load: u32) -> Result<()> {
    let boots = db.boots().await?;
    let room = boots.iter().map(|boot| {
        (boot.capacity + if task.node.as_ref() == Some(&boot.node) { old_load } else { 0 }).saturating_sub(boot.load)
    });
    match room.max().unwrap_or(0) {
        room if room >= load => Ok(()),
        room => Err(Error::Conflict(format!(
            "the task would need a capacity of {load}, and no node has more than {room} free"
        ))),
    }
}

pub fn no_task(id: &str) -> Error {
    Error::NotFound(format!("task {id:?}"))
}

/// For an account that is named in a body, where "not found" would seem to mean the route.
pub fn unknown_account(error: Error) -> Error {
    if matches!(error, Error::NotFound(_)) { Invalid::new("account", error.to_string()).into() } else { error }
}

async fn existing(db: &mut Db, id: &str) -> Result<StoredTask> {
    db.task(id).await?.filter(|task| !task.deleted).ok_or_else(|| no_task(id))
}

fn refuse_if_ended(task: &StoredTask) -> Result<()> {
    match task.phase.state {
        State::Ended => Err(Error::Conflict(format!("task {:?} has ended, which is final; create a new one", task.id))),
        _ => Ok(()),
    }
}
