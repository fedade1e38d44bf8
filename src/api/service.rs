//! The service itself: health and readiness.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Problem, Routes, Shared};
use crate::node::progress::{DutyReport, DutyState};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(get_health)).routes(routes!(get_readiness))
}

/// See that the process is alive
#[utoipa::path(get, path = "/healthz", tag = "service", responses((status = 200, body = Object)))]
async fn get_health() -> Json<Value> {
    Json(json!({"status": "ok", "version": env!("CARGO_PKG_VERSION")}))
}

#[derive(Serialize, ToSchema)]
struct Readiness {
    /// `ready`.
    status: &'static str,
    duties: BTreeMap<&'static str, DutyReport>,
    /// What needs an operator but does not keep the node from serving.
    warnings: Vec<String>,
}

/// See that the node is doing its duties and is not stopping
///
/// A node that is not ready answers 503 with a problem document, which also has `duties` and `warnings`.
#[utoipa::path(get, path = "/readyz", tag = "service", responses((status = 200, body = Readiness)))]
async fn get_readiness(State(app): Shared) -> Response {
    let duties = app.node.progress.report();
    // The nodes of a cluster doubt its clock together, and an operator must still reach one to confirm.
    let (mut faults, mut warnings) = (Vec::new(), Vec::from_iter(app.node.clock.status().warning()));
    if !app.node.lease().is_ready() {
        faults.push("the node is stopping, or cannot write to its store".to_owned());
    }
    for (name, duty) in duties.iter().filter(|(_, duty)| duty.state != DutyState::Ok) {
        let list = if duty.blocks_readiness() { &mut faults } else { &mut warnings };
        list.push(format!("the duty {name:?} is not making progress"));
    }
    if let missing @ 1.. = app.node.roster().pool().missing() {
        let list = if missing < app.node.roster().pool().size { &mut warnings } else { &mut faults };
        list.push(format!("{missing} of the node's workers are not running"));
    }
    if faults.is_empty() {
        return Json(Readiness { status: "ready", duties, warnings }).into_response();
    }
    let mut problem = json!(Problem::new(StatusCode::SERVICE_UNAVAILABLE, faults.join("; ")));
    (problem["duties"], problem["warnings"]) = (json!(duties), json!(warnings));
    (StatusCode::SERVICE_UNAVAILABLE, [(header::CONTENT_TYPE, "application/problem+json")], Json(problem))
        .into_response()
}
