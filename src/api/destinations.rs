//! Saved destinations.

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
use super::versions::{check_version, tagged, version_of};
use super::{App, List, Reply, Routes, Shared, created};
use crate::error::{Error, Result};
use crate::node::tasks::destinations::no_destination;
use crate::store::destinations::StoredDestination;
use crate::task::Destination;

const REPLY_FIELDS: [&str; 5] = ["id", "account", "version", "tasks", "schedules"];

pub fn routes() -> Routes {
    Routes::new().routes(routes!(create_destination, list_destinations)).routes(routes!(
        get_destination,
        edit_destination,
        delete_destination
    ))
}

#[derive(Serialize, ToSchema)]
struct DestinationView {
    id: String,
    account: String,
    /// Missing if it cannot be read.
    #[serde(flatten)]
    #[schema(value_type = Destination)]
    destination: Option<Destination>,
    /// Changes with each edit. It is also the ETag.
    version: String,
    /// Those that use it and have not ended. Not in lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    tasks: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    schedules: Option<Vec<String>>,
}

fn view(app: &App, stored: StoredDestination) -> DestinationView {
    let (destination, version) = (app.node.tasks().open_destination(&stored).ok(), version_of(&stored.sealed));
    DestinationView { id: stored.id, account: stored.account, destination, version, tasks: None, schedules: None }
}

async fn with_users(app: &App, stored: StoredDestination) -> Reply<Response> {
    let users = app.node.tasks().users_of(&stored).await?;
    let tasks = Some(users.tasks.into_iter().map(|task| task.id).collect());
    let schedules = Some(users.schedules.into_iter().map(|(row, _)| row.id).collect());
    let view = DestinationView { tasks, schedules, ..view(app, stored) };
    Ok(tagged(&view.version, &view))
}

async fn find(app: &App, caller: &Caller, id: &str) -> Result<StoredDestination> {
    let stored = app.node.tasks().destination(id).await?;
    stored.filter(|stored| caller.sees(Some(&stored.account))).ok_or_else(|| no_destination(id))
}

/// Save a destination
///
/// It may also have an `id` and an `account`. A target of that account can then be `{"destination": ID}`.
#[utoipa::path(post, path = "/v1/destinations", tag = "targets", request_body = Destination, responses((status = 201, body = DestinationView), (status = 200, body = DestinationView)))]
async fn create_destination(caller: Operator, State(app): Shared, Body(mut body): Body<Value>) -> Reply<Response> {
    let id = take(&mut body, "id")?.unwrap_or_else(|| crate::random::id("destination"));
    let account = caller.acting_account(take(&mut body, "account")?)?;
    let (new, mut is_new, tasks) = (Destination::read(body)?, true, app.node.tasks());
    let location = creating(format!("/v1/destinations/{id}"));
    let stored = tasks.save_destination((&id, &account), |old| match old.inspect(|_| is_new = false) {
        Some(old) if tasks.open_destination(old)? != new => {
            Err(Error::Conflict(format!("the id {id:?} is taken by another destination; use PATCH")))
        }
        _ => Ok(new),
    });
    let view = view(&app, stored.await?);
    Ok(created(is_new, location, view))
}

/// List saved destinations
#[utoipa::path(get, path = "/v1/destinations", tag = "targets", responses((status = 200, body = List<DestinationView>)))]
async fn list_destinations(caller: Viewer, State(app): Shared) -> Reply<Json<List<DestinationView>>> {
    let stored = app.node.tasks().destinations(caller.scope(None)?.as_deref()).await?;
    Ok(List::whole(stored.into_iter().map(|stored| view(&app, stored))))
}

/// Read a saved destination, and what uses it
#[utoipa::path(get, path = "/v1/destinations/{id}", tag = "targets", responses((status = 200, body = DestinationView)))]
async fn get_destination(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Response> {
    with_users(&app, find(&app, &caller, &id).await?).await
}

/// Edit a saved destination
///
/// A JSON Merge Patch. Only the targets that use it reconnect. A stale `If-Match` gets 412.
#[utoipa::path(patch, path = "/v1/destinations/{id}", tag = "targets", request_body = Object, responses((status = 200, body = DestinationView)))]
async fn edit_destination(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    Body(mut patch): Body<Value>,
) -> Reply<Response> {
    let (account, tasks) = (find(&app, &caller, &id).await?.account, app.node.tasks());
    REPLY_FIELDS.into_iter().try_for_each(|field| take::<Value>(&mut patch, field).map(drop))?;
    if patch.get("url").or(patch.get("key")).is_some() {
        // A new address is a new stream for the tasks that use it.
        app.check_funds(&account, true).await?;
    }
    let stored = tasks.save_destination((&id, &account), |old| {
        let old = old.ok_or_else(|| no_destination(&id))?;
        check_version(&headers, &version_of(&old.sealed))?;
        Ok(tasks.open_destination(old)?.patched(patch)?)
    });
    with_users(&app, stored.await?).await
}

/// Delete a saved destination
///
/// 409 while a schedule, or a task that has not ended, uses it.
#[utoipa::path(delete, path = "/v1/destinations/{id}", tag = "targets", responses((status = 204)))]
async fn delete_destination(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    app.node.tasks().delete_destination(&find(&app, &caller, &id).await?).await?;
    Ok(StatusCode::NO_CONTENT)
}
