//! Changing one target of a task without touching the others. Each route returns the task.

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use serde_json::{Value, json};
use utoipa_axum::routes;

use super::auth::Operator;
use super::extract::{Body, Path};
use super::task_view::Task;
use super::{Reply, Routes, Shared};
use crate::error::{Error, Result};
use crate::input::require;
use crate::store::tasks::Request;
use crate::task::{Target, TaskSpec, patched};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(add_target))
        .routes(routes!(edit_target, remove_target))
        .routes(routes!(restart_target))
}

/// Applies `change` to a list that names each target and so leaves it as it is.
fn with_targets(spec: &TaskSpec, change: impl FnOnce(&mut Vec<Value>)) -> Result<TaskSpec> {
    let mut targets = spec.targets.iter().map(|target| json!({"name": target.name})).collect();
    change(&mut targets);
    Ok(patched(spec, json!({"targets": targets}))?)
}

fn place_of(spec: &TaskSpec, name: &str) -> Result<usize> {
    spec.targets
        .iter()
        .position(|target| target.name == name)
        .ok_or_else(|| Error::NotFound(format!("target {name:?}")))
}

/// Add a target
#[utoipa::path(post, path = "/v1/tasks/{id}/targets", tag = "targets", request_body = Target, responses((status = 201, body = Task)))]
async fn add_target(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    Body(target): Body<Value>,
) -> Reply<(StatusCode, Task)> {
    let add = |spec: &TaskSpec| match spec.targets.iter().find(|known| target["name"] == known.name) {
        Some(known) => Err(Error::Conflict(format!("the task already has a target named {:?}", known.name))),
        None => with_targets(spec, |targets| targets.push(target.clone())),
    };
    Ok((StatusCode::CREATED, app.edit(&caller, &id, &headers, add).await?))
}

/// Edit a target
///
/// A JSON Merge Patch. A new address or key connects at once.
#[utoipa::path(patch, path = "/v1/tasks/{id}/targets/{name}", tag = "targets", request_body = Object, responses((status = 200, body = Task)))]
async fn edit_target(
    caller: Operator,
    State(app): Shared,
    Path((id, name)): Path<(String, String)>,
    headers: HeaderMap,
    Body(mut patch): Body<Value>,
) -> Reply<Task> {
    require(
        patch["name"].is_null() || patch["name"] == name,
        "name",
        "cannot be changed; add a new target and remove this one",
    )?;
    patch["name"] = json!(name);
    app.edit(&caller, &id, &headers, |spec| {
        place_of(spec, &name).and_then(|at| with_targets(spec, |targets| targets[at] = patch.clone()))
    })
    .await
}

/// Remove a target
#[utoipa::path(delete, path = "/v1/tasks/{id}/targets/{name}", tag = "targets", responses((status = 200, body = Task)))]
async fn remove_target(
    caller: Operator,
    State(app): Shared,
    Path((id, name)): Path<(String, String)>,
    headers: HeaderMap,
) -> Reply<Task> {
    app.edit(&caller, &id, &headers, |spec| {
        place_of(spec, &name).and_then(|at| with_targets(spec, |targets| _ = targets.remove(at)))
    })
    .await
}

/// Connect a target afresh
#[utoipa::path(post, path = "/v1/tasks/{id}/targets/{name}/restart", tag = "targets", responses((status = 200, body = Task)))]
async fn restart_target(caller: Operator, State(app): Shared, Path((id, name)): Path<(String, String)>) -> Reply<Task> {
    place_of(&app.node.tasks().spec_of(&app.task(&caller, &id).await?)?, &name)?;
    app.task_after(&id, app.node.tasks().request(&id, &Request::RestartTarget(name)).await?).await
}
