//! Repeating schedules.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::auth::{Caller, Operator, Viewer};
use super::extract::{Body, Path, take};
use super::{App, List, Reply, Routes, Shared, created};
use crate::error::{Error, Result};
use crate::secret::reveal;
use crate::store::schedules::StoredSchedule;
use crate::task::{Schedule, merge_patch, patched};
use crate::time::Timestamp;

const SHOWN_RUNS: usize = 3;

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
    schedule: Schedule,
    next_runs: Vec<Timestamp>,
}

fn view(app: &App, stored: StoredSchedule) -> Result<ScheduleView> {
    let schedule = app.node.schedule_of(&stored)?;
    let first = schedule.run_after(app.node.clock.now()).filter(|_| schedule.enabled);
    let next_runs = std::iter::successors(first, |run| schedule.run_after(*run)).take(SHOWN_RUNS).collect();
    Ok(ScheduleView { id: stored.id, account: stored.account, schedule, next_runs })
}

fn no_schedule(id: &str) -> Error {
    Error::NotFound(format!("schedule {id:?}"))
}

async fn find(app: &App, caller: &Caller, id: &str) -> Result<StoredSchedule> {
    app.node
        .store
        .read()
        .await?
        .schedule(id)
        .await?
        .filter(|stored| caller.sees(Some(&stored.account)))
        .ok_or_else(|| no_schedule(id))
}

/// Create a repeating schedule
///
/// It may also have an `id` and an `account`. Each run becomes a task ten minutes before it starts.
#[utoipa::path(post, path = "/v1/schedules", tag = "schedules", request_body = Schedule, responses((status = 201, body = ScheduleView), (status = 200, body = ScheduleView)))]
async fn create_schedule(caller: Operator, State(app): Shared, Body(mut body): Body<Value>) -> Reply<Response> {
    let id = take(&mut body, "id")?.unwrap_or_else(|| crate::random::id("schedule"));
    let account = caller.acting_account(take(&mut body, "account")?)?;
    let (schedule, mut is_new) = (Schedule::read(body)?, true);
    let stored = app.node.save_schedule(&id, &account, |old| match old.inspect(|_| is_new = false) {
        Some(old) if old != schedule => {
            Err(Error::Conflict(format!("the id {id:?} is taken by another schedule; use PATCH")))
        }
        _ => Ok(schedule),
    });
    let view = view(&app, stored.await?)?;
    Ok(created(is_new, format!("/v1/schedules/{id}"), view))
}

/// List schedules
#[utoipa::path(get, path = "/v1/schedules", tag = "schedules", responses((status = 200, body = List<ScheduleView>)))]
async fn list_schedules(caller: Viewer, State(app): Shared) -> Reply<Json<List<ScheduleView>>> {
    let stored = app.node.store.read().await?.schedules(caller.scope(None)?.as_deref()).await?;
    Ok(List::whole(stored.into_iter().map(|stored| view(&app, stored)).collect::<Result<Vec<_>>>()?))
}

/// Read a schedule
#[utoipa::path(get, path = "/v1/schedules/{id}", tag = "schedules", responses((status = 200, body = ScheduleView)))]
async fn get_schedule(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<ScheduleView>> {
    Ok(Json(view(&app, find(&app, &caller, &id).await?)?))
}

/// Edit a schedule
///
/// A JSON Merge Patch. Runs that are already tasks stay as they are.
#[utoipa::path(patch, path = "/v1/schedules/{id}", tag = "schedules", request_body = Object, responses((status = 200, body = ScheduleView)))]
async fn edit_schedule(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    Body(mut patch): Body<Value>,
) -> Reply<Json<ScheduleView>> {
    let account = find(&app, &caller, &id).await?.account;
    ["id", "account", "next_runs"].into_iter().try_for_each(|field| take::<Value>(&mut patch, field).map(drop))?;
    let task_patch = take::<Value>(&mut patch, "task")?;
    let stored = app.node.save_schedule(&id, &account, |old| {
        let mut old = old.ok_or_else(|| no_schedule(&id))?;
        if let Some(task_patch) = task_patch {
            old.task = patched(&old.task, task_patch).map_err(|invalid| invalid.within("task"))?;
        }
        let mut json = reveal(&old);
        merge_patch(&mut json, &patch);
        Ok(Schedule::read(json)?)
    });
    Ok(Json(view(&app, stored.await?)?))
}

/// Delete a schedule
///
/// Runs that are already tasks stay.
#[utoipa::path(delete, path = "/v1/schedules/{id}", tag = "schedules", responses((status = 204)))]
async fn delete_schedule(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    find(&app, &caller, &id).await?;
    let mut db = app.node.store.write().await?;
    db.lock_admission().await?;
    db.delete_schedule(&id).await?;
    db.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
