//! An account's tasks, as one vendor's API sees them: those that it has made.

use axum::http::HeaderMap;
use serde_json::{Value, json};

use super::Vendor;
use super::refusal::{Cause, Outcome, Refusal};
use crate::api::App;
use crate::api::audit::{concerning, creating};
use crate::api::auth::Caller;
use crate::error::Error;
use crate::node::tasks::{NewTask, no_task};
use crate::store::access::Token;
use crate::store::origins::Order;
use crate::store::tasks::StoredTask;
use crate::task::lifecycle::{Command, State};
use crate::task::{TaskSpec, merge_patch, patched};

pub struct Session {
    pub app: App,
    vendor: &'static Vendor,
    caller: Caller,
    pub account: String,
    /// The one that the request's headers name.
    pub region: Option<String>,
}

pub struct Found {
    pub task: StoredTask,
    pub spec: TaskSpec,
}

/// A task that is yet to be made.
pub struct Draft {
    /// The fields of a spec, with nulls for none.
    pub fields: Value,
    /// The vendor's region in which it is to run.
    pub region: Option<String>,
}

impl Session {
    /// The token must be limited to an account.
    pub(super) fn new(app: App, vendor: &'static Vendor, token: Token, region: Option<String>) -> Self {
        Self { app, vendor, account: token.account.clone().unwrap_or_default(), caller: Caller(token), region }
    }

    fn maker(&self) -> (&str, &str) {
        (&self.account, self.vendor.name)
    }

    /// The request's audit entry is then about this task.
    pub async fn find(&self, id: &str) -> Outcome<Found> {
        self.look_up(id).await.inspect(|_| concerning(format!("/v1/tasks/{id}")))
    }

    pub async fn look_up(&self, id: &str) -> Outcome<Found> {
        let task = self.app.task(&self.caller, id).await?;
        let spec = self.app.node.tasks().known_spec(&task)?;
        if spec.origin.as_ref().is_none_or(|origin| origin.api != self.vendor.name) {
            return Err(no_task(id).into());
        }
        Ok(Found { task, spec })
    }

    pub async fn find_by_alias(&self, alias: &str) -> Outcome<Found> {
        match self.find(&self.app.node.tasks().id_for_alias(self.maker(), alias).await?).await {
            Err(Refusal { cause: Cause::NoTask, .. }) => Err(no_task(alias).into()),
            other => other,
        }
    }

    /// `range` is how many to skip and to take. They come with how many there are in all.
    pub async fn list(&self, order: Order, range: (i64, i64)) -> Outcome<(Vec<Found>, i64)> {
        let (node, (tasks, total)) =
            (self.app.node.clone(), self.app.node.tasks().list_from(self.maker(), order, range).await?);
        let open = move |task| Some(Found { spec: node.tasks().known_spec(&task).ok()?, task });
        // Off the async workers, as a long list takes a while to decrypt.
        let found = tokio::task::spawn_blocking(move || tasks.into_iter().filter_map(open).collect());
        Ok((found.await.map_err(Error::from)?, total))
    }

    /// A region binds the task only if a node has been given that name, since a program cannot leave it out.
    pub async fn complete(&self, id: Option<String>, draft: Draft) -> Outcome<NewTask> {
        let nodes = self.app.node.roster().nodes().await?;
        let region = draft.region.filter(|region| nodes.iter().any(|node| node.boot.region == *region));
        let mut fields = json!({"region": region, "origin": {"api": self.vendor.name}});
        merge_patch(&mut fields, &draft.fields);
        let spec = TaskSpec::read(fields)?;
        let id = match (id, spec.origin.as_ref().and_then(|origin| origin.alias.as_ref())) {
            (Some(id), _) => id,
            (None, Some(alias)) => self.app.node.tasks().id_for_alias(self.maker(), alias).await?,
            (None, None) => crate::random::id("task"),
        };
        Ok(NewTask { id, account: self.account.clone(), schedule: None, spec })
    }

    /// Returns its id.
    pub async fn create(&self, draft: Draft) -> Outcome<String> {
        let new = self.complete(None, draft).await?;
        creating(format!("/v1/tasks/{}", new.id));
        let id = new.id.clone();
        match self.app.create(new, State::Scheduled).await.map_err(Refusal::from) {
            Err(Refusal { cause: Cause::Conflict, .. }) if self.app.node.tasks().find(&id).await?.is_some() => {
                let problem = format!("is that of task {id}, which was made with other fields");
                Err(Refusal::of_field(Cause::Conflict, "origin.alias", problem))
            }
            created => created.map(|_| id),
        }
    }

    /// The patch is made from the spec as it is at that moment.
    pub async fn edit(&self, id: &str, patch: impl Fn(&TaskSpec) -> crate::input::Checked<Value>) -> Outcome {
        let now = self.app.node.clock.now();
        let edit = |spec: &TaskSpec| {
            let mut patch = patch(spec)?;
            patch["origin"]["updated_at"] = json!(now);
            Ok(patched(spec, patch)?)
        };
        Ok(self.app.edit(&self.caller, id, &HeaderMap::new(), edit).await.map(drop)?)
    }

    pub async fn command(&self, id: &str, command: Command) -> Outcome {
        Ok(self.app.command(&self.app.task(&self.caller, id).await?, command).await.map(drop)?)
    }
}
