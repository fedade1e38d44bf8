//! The service clock, and confirming a jump that it doubts.

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::auth::{Admin, Viewer};
use super::{Reply, Routes, Shared};
use crate::node::clock::ClockStatus;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(get_clock)).routes(routes!(confirm_clock))
}

#[derive(Serialize, ToSchema)]
struct ClockView {
    #[serde(flatten)]
    status: ClockStatus,
    /// Null while all is well.
    warning: Option<String>,
}

fn view(status: ClockStatus) -> Json<ClockView> {
    Json(ClockView { status, warning: status.warning() })
}

/// Read the service's time
#[utoipa::path(get, path = "/v1/clock", tag = "service", responses((status = 200, body = ClockView)))]
async fn get_clock(_: Viewer, State(app): Shared) -> Json<ClockView> {
    view(app.node.clock.status())
}

/// Confirm a jump of the clock
///
/// Every node follows the new time at once: days close, tasks start and end, and files expire by it. With no jump in
/// doubt, nothing changes.
#[utoipa::path(post, path = "/v1/clock/confirm", tag = "service", responses((status = 200, body = ClockView)))]
async fn confirm_clock(_: Admin, State(app): Shared) -> Reply<Json<ClockView>> {
    Ok(view(app.node.clock_watch().confirm().await?))
}
