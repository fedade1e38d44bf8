//! The hold on a restored service, and lifting it.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::auth::{Admin, Viewer};
use super::extract::Path;
use super::task_view::Task;
use super::{Reply, Routes, Shared};
use crate::time::Timestamp;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(get_hold, lift_hold)).routes(routes!(lift_hold_for_task))
}

#[derive(Serialize, ToSchema)]
struct HoldView {
    held: bool,
    /// Null unless held.
    since: Option<Timestamp>,
}

/// See whether the service is on hold
///
/// `serve --hold` begins a hold. While it lasts no task starts, no webhook is sent, no day closes, and no file is
/// uploaded or removed.
#[utoipa::path(get, path = "/v1/hold", tag = "service", responses((status = 200, body = HoldView)))]
async fn get_hold(_: Viewer, State(app): Shared) -> Reply<Json<HoldView>> {
    let since = app.node.hold().since().await?;
    Ok(Json(HoldView { held: since.is_some(), since }))
}

/// Lift the hold
///
/// Every task that is due goes on air, and webhooks, day close and the upkeep of files go on. Stop the original first.
#[utoipa::path(delete, path = "/v1/hold", tag = "service", responses((status = 204)))]
async fn lift_hold(_: Admin, State(app): Shared) -> Reply<StatusCode> {
    app.node.hold().lift().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Lift the hold for one task
///
/// It runs and is billed as usual. All else stays held.
#[utoipa::path(delete, path = "/v1/hold/tasks/{id}", tag = "service", responses((status = 200, body = Task)))]
async fn lift_hold_for_task(caller: Admin, State(app): Shared, Path(id): Path<String>) -> Reply<Task> {
    app.task(&caller, &id).await?;
    app.task_after(&id, app.node.hold().lift_for(&id).await?).await
}
