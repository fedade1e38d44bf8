//! Repeating schedules.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Caller, Operator, Viewer};
use super::extract::{Body, Path, take};
use super::versions::{check_version, tagged, version_of, wanted_version};
use super::{App, List, Reply, Routes, Shared, created};
use crate::error::{Error, Result};
use crate::node::schedules::{Forecast, RefusedRun};
use crate::secret::reveal;
use crate::store::schedules::StoredSchedule;
use crate::task::{Schedule, merge_patch, patched};
use crate::time::Timestamp;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(create_schedule, list_schedules)).routes(routes!(
        get_schedule,
        edit_schedule,
        delete_schedule
    ))
}

#[derive(Serialize, ToSchema)]
struct ScheduleView {
    id: String,
    account: String,
    #[serde(flatten)]
    #[schema(value_type = Schedule)]
    schedule: Option<Schedule>,
    /// The next three runs that will happen, as things stand.
    next_runs: Vec<Timestamp>,
    /// The runs before those that will not, and why.
    refused_runs: Vec<RefusedRun>,
    /// Only if the stored schedule cannot be read. Its own fields are then missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    /// Changes with each edit. It is also the ETag.
    version: String,
}

async fn views(app: &App, stored: Vec<StoredSchedule>) -> Result<Vec<ScheduleView>> {
    let schedules = app.node.schedules();
    let mut forecasts = schedules.forecasts(&stored).await?;
    let view = |stored: StoredSchedule| {
        let Forecast { coming: next_runs, refused: refused_runs } = forecasts.remove(&stored.id).unwrap_or_default();
        let schedule = schedules.open(&stored).ok();
        let error = schedule.is_none().then(|| "it is damaged, or needs a newer release".to_owned());
        let version = version_of(&stored.sealed);
        ScheduleView { id: stored.id, account: stored.account, schedule, next_runs, refused_runs, error, version }
    };
    Ok(stored.into_iter().map(view).collect())
}

async fn view(app: &App, stored: StoredSchedule) -> Result<ScheduleView> {
    Ok(views(app, vec![stored]).await?.remove(0))
}

fn adds_cost(app: &App, old: &Schedule, new: &Schedule) -> bool {
    let runs_more = !old.enabled || new.cron != old.cron || new.duration_minutes > old.duration_minutes;
    new.enabled && (runs_more || app.node.tasks().adds_cost(&old.task, &new.task))
}

fn no_schedule(id: &str) -> Error {
    Error::NotFound(format!("schedule {id:?}"))
}

async fn find(app: &App, caller: &Caller, id: &str) -> Result<StoredSchedule> {
    let stored = app.node.schedules().find(id).await?;
    stored.filter(|stored| caller.sees(Some(&stored.account))).ok_or_else(|| no_schedule(id))
}

/// Create a repeating schedule
///
/// It may also have an `id` and an `account`. Each run becomes a task ten minutes before it starts.
#[utoipa::path(post, path = "/v1/schedules", tag = "schedules", request_body = Schedule, responses((status = 201, body = ScheduleView), (status = 200, body = ScheduleView)))]
async fn create_schedule(caller: Operator, State(app): Shared, Body(mut body): Body<Value>) -> Reply<Response> {
    let id = take(&mut body, "id")?.unwrap_or_else(|| crate::random::id("schedule"));
    let account = caller.acting_account(take(&mut body, "account")?)?;
    let (schedule, mut is_new) = (Schedule::read(body)?, true);
    app.check_funds(&account, false).await?;
    let (location, schedules) = (creating(format!("/v1/schedules/{id}")), app.node.schedules());
    let stored = schedules.save(&id, &account, |old| match old.inspect(|_| is_new = false) {
        Some(old) if old != schedule && Schedule { task: old.task.clone().unresolved(), ..old.clone() } != schedule => {
            Err(Error::Conflict(format!("the id {id:?} is taken by another schedule; use PATCH")))
        }
        _ => Ok(schedule),
    });
    let view = view(&app, stored.await?).await?;
    Ok(created(is_new, location, view))
}

/// List schedules
#[utoipa::path(get, path = "/v1/schedules", tag = "schedules", responses((status = 200, body = List<ScheduleView>)))]
async fn list_schedules(caller: Viewer, State(app): Shared) -> Reply<Json<List<ScheduleView>>> {
    let stored = app.node.schedules().list(caller.scope(None)?.as_deref()).await?;
    Ok(List::whole(views(&app, stored).await?))
}

/// Read a schedule
#[utoipa::path(get, path = "/v1/schedules/{id}", tag = "schedules", responses((status = 200, body = ScheduleView)))]
async fn get_schedule(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Response> {
    let view = view(&app, find(&app, &caller, &id).await?).await?;
    Ok(tagged(&view.version, &view))
}

/// Edit a schedule
///
/// A JSON Merge Patch. Runs that have not started follow it, unless they were edited themselves. A stale
/// `If-Match` gets 412.
#[utoipa::path(patch, path = "/v1/schedules/{id}", tag = "schedules", request_body = Object, responses((status = 200, body = ScheduleView)))]
async fn edit_schedule(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    Body(mut patch): Body<Value>,
) -> Reply<Response> {
    let found = find(&app, &caller, &id).await?;
    check_version(&headers, &version_of(&found.sealed))?;
    ["id", "account", "next_runs", "refused_runs", "version"]
        .into_iter()
        .try_for_each(|field| take::<Value>(&mut patch, field).map(drop))?;
    let task_patch = take::<Value>(&mut patch, "task")?;
    let schedules = app.node.schedules();
    let edit = |mut old: Schedule| {
        if let Some(task_patch) = task_patch.clone() {
            old.task = patched(&old.task, task_patch).map_err(|invalid| invalid.within("task"))?;
        }
        let mut json = reveal(&old);
        merge_patch(&mut json, &patch);
        Schedule::read(json)
    };
    let seen = schedules.open(&found)?;
    if adds_cost(&app, &seen, &edit(seen.clone())?) {
        app.check_funds(&found.account, false).await?;
    }
    let stored = schedules.save(&id, &found.account, |old| {
        let old = old.ok_or_else(|| no_schedule(&id))?;
        if wanted_version(&headers).is_some() && old != seen { Err(Error::Stale) } else { Ok(edit(old)?) }
    });
    let view = view(&app, stored.await?).await?;
    Ok(tagged(&view.version, &view))
}

/// Delete a schedule
///
/// Runs that have not started are called off, unless they were edited themselves.
#[utoipa::path(delete, path = "/v1/schedules/{id}", tag = "schedules", responses((status = 204)))]
async fn delete_schedule(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    find(&app, &caller, &id).await?;
    app.node.schedules().delete(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}
