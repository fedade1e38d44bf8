//! Finding out what storing a task would do, without doing it.

use serde::Serialize;
use utoipa::ToSchema;

use super::checks::{check_quota, check_room};
use super::{Tasks, refuse_if_ended, unknown_account};
use crate::error::{Error, Result};
use crate::store::tasks::StoredTask;
use crate::task::TaskSpec;

#[derive(Default, Serialize, ToSchema)]
pub struct Rehearsal {
    pub changes: bool,
    /// Each would have it refused, unless that task lets go first.
    pub rivals: Vec<Rival>,
    /// For a new task: how many the account may still have, if it has a quota.
    pub room: Option<usize>,
}

/// Another task that holds a target or an ingest key.
#[derive(Serialize, ToSchema)]
pub struct Rival {
    /// Null for one of another account.
    pub task: Option<String>,
    pub problem: String,
}

impl Tasks<'_> {
    /// `task` is the one that would be edited. Any refusal but for a rival is an error.
    pub(crate) async fn rehearse(
        &self,
        id: &str,
        account: &str,
        task: Option<&StoredTask>,
        spec: TaskSpec,
    ) -> Result<Rehearsal> {
        let db = &mut self.store.connect().await?;
        let account = db.account(account).await.map_err(unknown_account)?;
        let old = task.map(|task| self.spec_of(task)).transpose()?;
        let spec = self.complete(db, &account, old.as_ref(), spec).await?;
        let mut room = None;
        match task.zip(old.as_ref()) {
            Some((_, old)) if *old == spec => return Ok(Rehearsal::default()),
            Some((task, old)) => {
                refuse_if_ended(task)?;
                check_room(db, task, spec.load(), old.load()).await?;
            }
            None if db.task(id).await?.is_some() => return Err(Error::Conflict(format!("the id {id:?} is taken"))),
            None => room = check_quota(db, &account).await?,
        }
        self.check_spec(&spec, &account)?;
        self.check_terms(db, &account, old.as_ref(), &spec).await?;
        let holds_targets = task.is_none_or(|task| task.phase.state.holds_targets());
        let rivals = if holds_targets { self.rivals(db, id, &account.id, &spec).await? } else { Vec::new() };
        Ok(Rehearsal { changes: true, rivals, room })
    }
}
