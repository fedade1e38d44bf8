//! Nodes and their processes.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::auth::{Admin, Operator, Overseer};
use super::extract::Path;
use super::task_view::Task;
use super::{List, Reply, Routes, Shared};
use crate::error::Error;
use crate::store::nodes::ListedNode;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_nodes))
        .routes(routes!(forget_node))
        .routes(routes!(drain_node, undrain_node))
        .routes(routes!(reload))
        .routes(routes!(move_task))
}

/// List nodes with their processes
///
/// A node that has crashed stays listed as `lost` until it starts again or is forgotten.
#[utoipa::path(get, path = "/v1/nodes", tag = "service", responses((status = 200, body = List<ListedNode>)))]
async fn list_nodes(_: Overseer, State(app): Shared) -> Reply<Json<List<ListedNode>>> {
    Ok(List::whole(app.node.roster().nodes().await?))
}

/// Forget a lost node
#[utoipa::path(delete, path = "/v1/nodes/{id}", tag = "service", responses((status = 204)))]
async fn forget_node(_: Admin, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    app.node.roster().forget(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Drain a node
///
/// It hands its tasks over and takes no more, also after a restart. Tasks that fit on no other node go off air.
#[utoipa::path(post, path = "/v1/nodes/{id}/drain", tag = "service", responses((status = 202)))]
async fn drain_node(_: Admin, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    app.node.roster().set_draining(&id, true).await?;
    Ok(StatusCode::ACCEPTED)
}

/// Let a drained node take tasks again
#[utoipa::path(delete, path = "/v1/nodes/{id}/drain", tag = "service", responses((status = 202)))]
async fn undrain_node(_: Admin, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    app.node.roster().set_draining(&id, false).await?;
    Ok(StatusCode::ACCEPTED)
}

#[derive(Serialize, ToSchema)]
struct Reloaded {
    node: String,
    /// The one that new tasks run on.
    version: String,
}

/// Reload the node that answers
///
/// It reads its settings, plans and certificates again, and starts the binary that is now installed. No stream goes
/// off air. If the new version cannot start, the old one goes on and the answer is 409 with the cause.
#[utoipa::path(post, path = "/v1/reload", tag = "service", responses((status = 200, body = Reloaded)))]
async fn reload(_: Admin, State(app): Shared) -> Reply<Json<Reloaded>> {
    let reload =
        app.reload.as_ref().ok_or_else(|| Error::Conflict("this node was not started by `serve`".to_owned()))?;
    let version = reload().await.map_err(|cause| Error::Conflict(format!("the old version goes on: {cause}")))?;
    Ok(Json(Reloaded { node: app.node.config.node_id(), version }))
}

/// Move a task off a worker from before the last reload
///
/// Its targets reconnect once, and so must its encoder if it has one. Any other task gets 409.
#[utoipa::path(post, path = "/v1/tasks/{id}/move", tag = "tasks", responses((status = 200, body = Task)))]
async fn move_task(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<Task> {
    app.task(&caller, &id).await?;
    app.task_after(&id, app.node.roster().move_task(&id).await?).await
}
