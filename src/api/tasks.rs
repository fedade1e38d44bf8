//! Creating, reading, editing and commanding tasks.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::Value;
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Caller, Operator, Viewer};
use super::extract::{Body, Paging, Path, Query, limit, take};
use super::task_view::Task;
use super::versions::wanted_version;
use super::{App, List, Reply, Routes, Shared};
use crate::error::{Error, Result};
use crate::input::{check_id, from_json, require};
use crate::node::tasks::NewTask;
use crate::store::tasks::{StoredTask, TaskFilter, TimelineEntry};
use crate::task::lifecycle::{self, Command};
use crate::task::{TaskSpec, patched};
use crate::time::Timestamp;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_task, list_tasks))
        .routes(routes!(get_task, edit_task, delete_task))
        .routes(routes!(copy_task))
        .routes(routes!(pause_task))
        .routes(routes!(resume_task))
        .routes(routes!(restart_task))
        .routes(routes!(stop_task))
        .routes(routes!(get_timeline))
}

/// A task's spec with an optional `id` and `account`.
pub struct TaskRequest;

impl PartialSchema for TaskRequest {
    fn schema() -> RefOr<Schema> {
        let RefOr::T(Schema::Object(mut object)) = TaskSpec::schema() else { return TaskSpec::schema() };
        object.properties.extend(["id", "account"].map(|name| (name.to_owned(), String::schema())));
        Schema::Object(object).into()
    }
}

impl ToSchema for TaskRequest {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        TaskSpec::schemas(schemas);
    }
}

/// Create a task
///
/// The same `id` with the same body returns the task again.
#[utoipa::path(post, path = "/v1/tasks", tag = "tasks", request_body = TaskRequest, responses((status = 201, body = Task), (status = 200, body = Task)))]
async fn create_task(caller: Operator, State(app): Shared, Body(mut body): Body<Value>) -> Reply<Response> {
    let id = take(&mut body, "id")?.unwrap_or_else(|| crate::random::id("task"));
    check_id("id", &id)?;
    let account = caller.acting_account(take(&mut body, "account")?)?;
    create(&app, NewTask { id, account, schedule: None, spec: TaskSpec::read(body)? }).await
}

async fn create(app: &App, new: NewTask) -> Reply<Response> {
    let location = [(header::LOCATION, creating(format!("/v1/tasks/{}", new.id)))];
    let (task, is_new) = app.create(new, lifecycle::State::Scheduled).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, location, Task::of(&app.node, task)).into_response())
}

/// Copy a task with its keys, or run an ended one again
///
/// The body may have an `id`, and is otherwise a patch for the copy. Unless that says otherwise, the copy starts now if the
/// task's start has passed, and lasts as long as the task was to.
#[utoipa::path(post, path = "/v1/tasks/{id}/copy", tag = "tasks", request_body = Object, responses((status = 201, body = Task), (status = 200, body = Task)))]
async fn copy_task(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    Body(mut patch): Body<Value>,
) -> Reply<Response> {
    let task = app.task(&caller, &id).await?;
    let id = take(&mut patch, "id")?.unwrap_or_else(|| crate::random::id("task"));
    check_id("id", &id)?;
    let (start, now) =
        (patch.get("start_at").map(|start| from_json(start.clone()).unwrap_or(Timestamp::EPOCH)), app.node.clock.now());
    let spec = app.node.tasks().spec_of(&task)?.unresolved().moved(task.created_at, start, now);
    create(&app, NewTask { id, account: task.account, schedule: None, spec: patched(&spec, patch)? }).await
}

/// List tasks, newest first
#[utoipa::path(get, path = "/v1/tasks", tag = "tasks", params(TaskFilter), responses((status = 200, body = List<Task>)))]
async fn list_tasks(
    caller: Viewer,
    State(app): Shared,
    Query(mut filter): Query<TaskFilter>,
) -> Reply<Json<List<Task>>> {
    filter.account = caller.scope(filter.account)?;
    let limit = limit(filter.limit, 100)?;
    let stored = app.node.tasks().list(&filter, limit + 1).await?;
    // Off the async workers, which carry media: a long page takes milliseconds to decrypt.
    let views = tokio::task::spawn_blocking(move || stored.into_iter().map(|task| Task::of(&app.node, task)).collect());
    Ok(List::page(views.await.map_err(Error::from)?, limit, |task| task.number))
}

/// Read a task
#[utoipa::path(get, path = "/v1/tasks/{id}", tag = "tasks", responses((status = 200, body = Task)))]
async fn get_task(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Task> {
    Ok(Task::of(&app.node, app.without_mended(app.task(&caller, &id).await?).await?))
}

/// Edit a task
///
/// A JSON Merge Patch. A `targets` list replaces the old one, each entry patching the target of its name. Masked secrets
/// keep their values, and only what changed reconnects. A stale `If-Match` gets 412.
#[utoipa::path(patch, path = "/v1/tasks/{id}", tag = "tasks", request_body = Object, responses((status = 200, body = Task)))]
async fn edit_task(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    Body(mut patch): Body<Value>,
) -> Reply<Task> {
    let task = app.task(&caller, &id).await?;
    for (field, fixed) in [("id", &task.id), ("account", &task.account)] {
        require(take::<String>(&mut patch, field)?.is_none_or(|given| given == *fixed), field, "cannot be changed")?;
    }
    app.edit(&caller, &id, &headers, |spec| Ok(patched(spec, patch.clone())?)).await
}

/// Stop and delete a task
///
/// Its usage, timeline and files stay readable, and its id is never reused.
#[utoipa::path(delete, path = "/v1/tasks/{id}", tag = "tasks", responses((status = 204)))]
async fn delete_task(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    if !app.task_or_deleted(&caller, &id).await?.deleted {
        app.delete(&id).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

macro_rules! command_route {
    ($name:ident, $command:ident, $path:literal, $summary:literal) => {
        #[utoipa::path(post, path = $path, tag = "tasks", summary = $summary, responses((status = 200, body = Task)))]
        async fn $name(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<Task> {
            app.command(&app.task(&caller, &id).await?, Command::$command).await
        }
    };
}
command_route!(pause_task, Pause, "/v1/tasks/{id}/pause", "Close every connection and stop billing");
command_route!(resume_task, Resume, "/v1/tasks/{id}/resume", "Go on with a paused or failed task");
command_route!(restart_task, Restart, "/v1/tasks/{id}/restart", "Connect afresh, and start a playlist over");
command_route!(stop_task, Stop, "/v1/tasks/{id}/stop", "End a task for good");

/// List a task's states, oldest first
#[utoipa::path(get, path = "/v1/tasks/{id}/timeline", tag = "tasks", params(Paging), responses((status = 200, body = List<TimelineEntry>)))]
async fn get_timeline(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Reply<Json<List<TimelineEntry>>> {
    app.task_or_deleted(&caller, &id).await?;
    let limit = limit(paging.limit, 1000)?;
    let entries = app.node.tasks().timeline(&id, Timestamp::from_ms(paging.cursor.unwrap_or(0)), limit + 1).await?;
    Ok(List::page(entries, limit, |entry| entry.start.ms() + 1))
}

impl App {
    /// Returns the task, and whether it is new.
    pub async fn create(&self, new: NewTask, state: lifecycle::State) -> Reply<(StoredTask, bool)> {
        // A repeat adds nothing.
        if self.node.tasks().find(&new.id).await?.is_none() {
            self.check_funds(&new.account, false).await?;
        }
        let warnings = self.warnings_for_new(&new.account, &new.spec).await?;
        Ok(self.node.tasks().create_with(new, state, warnings).await?)
    }

    pub async fn command(&self, task: &StoredTask, command: Command) -> Reply<Task> {
        self.check_command(task, command).await?;
        self.task_after(&task.id, self.node.tasks().command(&task.id, command).await?).await
    }

    pub async fn delete(&self, id: &str) -> Reply<()> {
        Ok(self.node.tasks().after(id, self.node.tasks().delete(id).await?).await.map(drop)?)
    }

    pub async fn edit(
        &self,
        caller: &Caller,
        id: &str,
        headers: &HeaderMap,
        edit: impl Fn(&TaskSpec) -> Result<TaskSpec>,
    ) -> Reply<Task> {
        let task = self.task(caller, id).await?;
        let version = wanted_version(headers).map(|tag| tag.parse().map_err(|_| Error::Stale)).transpose()?;
        // Tried first on the task as it is now, since no file is fetched under the store's locks. The real edit below
        // gives any other refusal.
        let tried = self.node.tasks().spec_of(&task).and_then(|old| Ok((edit(&old)?, old)));
        let warnings = match tried {
            Ok((new, old)) if version.is_none_or(|version| version == task.version) => {
                self.try_edit(&task, &old, new).await?
            }
            Ok(_) | Err(_) => None,
        };
        self.task_after(id, self.node.tasks().edit_with(id, version, warnings, edit).await?).await
    }

    /// The checks of an edit that need no lock. Returns the warnings that the task is to show.
    pub(super) async fn try_edit(
        &self,
        task: &StoredTask,
        old: &TaskSpec,
        new: TaskSpec,
    ) -> Reply<Option<Vec<String>>> {
        let new = self.node.tasks().resolved(&task.account, new).await?;
        if new == *old {
            return Ok(None);
        }
        if self.node.tasks().adds_cost(old, &new) {
            self.check_funds(&task.account, task.phase.state.is_active()).await?;
        }
        Ok(self.check_edit(task, old, &new).await?)
    }

    pub async fn check_command(&self, task: &StoredTask, command: Command) -> Reply<()> {
        let is_active = task.phase.state.is_active();
        match command {
            Command::Restart => self.check_funds(&task.account, is_active && task.status.position.is_some()).await,
            Command::Resume if !is_active => self.check_funds(&task.account, false).await,
            Command::Resume | Command::Pause | Command::Stop => Ok(()),
        }
    }

    pub async fn task_after(&self, id: &str, request: i64) -> Reply<Task> {
        Ok(Task::of(&self.node, self.node.tasks().after(id, request).await?))
    }
}
