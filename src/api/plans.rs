//! Reading plans, and adding one's own.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::auth::{Caller, Treasurer, Viewer};
use super::extract::{Path, Upload};
use super::{App, List, Reply, Routes, Shared};
use crate::billing::plan::Catalog;
use crate::error::{Error, Result};
use crate::input::{Invalid, check_id};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list_plans)).routes(routes!(get_plan, put_plan, delete_plan))
}

#[derive(Serialize, ToSchema)]
struct PlanView {
    name: String,
    description: String,
    currency: String,
    timezone: String,
    /// Oldest first, as bills name them.
    versions: Vec<String>,
    /// The plan's file.
    toml: String,
}

fn view(catalog: &Catalog, name: &str) -> Result<PlanView> {
    let plan = catalog.find(name).ok_or_else(|| Error::NotFound(format!("plan {name:?}")))?.as_ref().clone();
    let versions = plan.versions.iter().map(|(_, tariff)| tariff.version.clone()).collect();
    Ok(PlanView {
        name: plan.name,
        description: plan.description,
        currency: plan.currency,
        timezone: plan.timezone.to_string(),
        versions,
        toml: plan.text,
    })
}

impl App {
    /// The plans that a caller may see. Another account's contract prices are not among them.
    pub async fn catalog(&self, caller: &Caller) -> Result<Catalog> {
        self.node.plan_files().visible_to(caller.scope(None)?.as_deref()).await
    }
}

/// List the plans that accounts can be on
#[utoipa::path(get, path = "/v1/plans", tag = "plans", responses((status = 200, body = List<PlanView>)))]
async fn list_plans(caller: Viewer, State(app): Shared) -> Reply<Json<List<PlanView>>> {
    let catalog = app.catalog(&caller).await?;
    Ok(List::whole(catalog.plans().map(|plan| view(&catalog, &plan.name)).collect::<Result<Vec<_>>>()?))
}

/// Read a plan
#[utoipa::path(get, path = "/v1/plans/{name}", tag = "plans", responses((status = 200, body = PlanView)))]
async fn get_plan(caller: Viewer, State(app): Shared, Path(name): Path<String>) -> Reply<Json<PlanView>> {
    Ok(Json(view(&app.catalog(&caller).await?, &name)?))
}

/// Add or replace a plan
///
/// The body is the plan's TOML. Closed bills keep the prices that they had.
#[utoipa::path(put, path = "/v1/plans/{name}", tag = "plans", request_body(content = String, content_type = "application/toml"), responses((status = 200, body = PlanView)))]
async fn put_plan(
    _: Treasurer,
    State(app): Shared,
    Path(name): Path<String>,
    Upload(bytes): Upload<1>,
) -> Reply<Json<PlanView>> {
    check_id("name", &name)?;
    let toml = crate::input::sheet::decode(&bytes).map_err(|problem| Invalid::new("", problem))?;
    Ok(Json(view(&app.node.plan_files().save(&name, Some(&toml)).await?, &name)?))
}

/// Remove a plan that no account has been on
#[utoipa::path(delete, path = "/v1/plans/{name}", tag = "plans", responses((status = 204)))]
async fn delete_plan(caller: Treasurer, State(app): Shared, Path(name): Path<String>) -> Reply<StatusCode> {
    view(&app.catalog(&caller).await?, &name)?;
    app.node.plan_files().save(&name, None).await?;
    Ok(StatusCode::NO_CONTENT)
}
