//! The service itself: health, readiness and nodes.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Value, json};
use utoipa_axum::routes;

use super::auth::{Admin, Overseer};
use super::extract::Path;
use super::{App, List, Problem, Reply, Routes, Shared};
use crate::store::boots::Boot;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(get_health))
        .routes(routes!(get_readiness))
        .routes(routes!(list_nodes))
        .routes(routes!(drain_node, undrain_node))
}

/// See that the process is alive
#[utoipa::path(get, path = "/healthz", tag = "service", responses((status = 200, body = Object)))]
async fn get_health() -> Json<Value> {
    Json(json!({"status": "ok", "version": env!("CARGO_PKG_VERSION")}))
}

/// See that the node is committing its ledger and is not stopping
#[utoipa::path(get, path = "/readyz", tag = "service", responses((status = 200, body = Object)))]
async fn get_readiness(State(app): Shared) -> Reply<Json<Value>> {
    let unready =
        || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the node is stopping, or cannot write to its store");
    app.node.lease().is_ready().then(|| Json(json!({"status": "ready"}))).ok_or_else(unready)
}

/// List running nodes
#[utoipa::path(get, path = "/v1/nodes", tag = "service", responses((status = 200, body = List<Boot>)))]
async fn list_nodes(_: Overseer, State(app): Shared) -> Reply<Json<List<Boot>>> {
    Ok(List::whole(app.node.lease().nodes().await?))
}

/// Drain a node
///
/// It hands its tasks over and takes no more. Tasks that fit on no other node go off air.
#[utoipa::path(post, path = "/v1/nodes/{id}/drain", tag = "service", responses((status = 202)))]
async fn drain_node(_: Admin, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    set_draining(&app, &id, true).await
}

/// Let a drained node take tasks again
#[utoipa::path(delete, path = "/v1/nodes/{id}/drain", tag = "service", responses((status = 202)))]
async fn undrain_node(_: Admin, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    set_draining(&app, &id, false).await
}

async fn set_draining(app: &App, id: &str, draining: bool) -> Reply<StatusCode> {
    app.node.lease().set_draining(id, draining).await?;
    Ok(StatusCode::ACCEPTED)
}
