//! Reading plans, and adding one's own.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::auth::{Caller, Treasurer, Viewer};
use super::extract::{Path, Query, Upload};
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
    /// Whether it came through the API, and so can be replaced there.
    uploaded: bool,
    /// The plan's file.
    toml: String,
}

fn view(app: &App, catalog: &Catalog, name: &str) -> Result<PlanView> {
    let plan = catalog.find(name).ok_or_else(|| Error::NotFound(format!("plan {name:?}")))?.as_ref().clone();
    let versions = plan.versions.iter().map(|(_, tariff)| tariff.version.clone()).collect();
    Ok(PlanView {
        name: plan.name,
        description: plan.description,
        currency: plan.currency,
        timezone: plan.timezone.to_string(),
        versions,
        uploaded: !app.node.plans.is_fixed(name),
        toml: plan.text,
    })
}

impl App {
    /// The plans that a caller may see. Another account's contract prices are not among them.
    pub async fn catalog(&self, caller: &Caller) -> Result<Catalog> {
        self.node.plan_files().visible_to(caller.scope(None)?.as_deref()).await
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ListQuery {
    /// Also list those that are only for extending.
    bases: Option<bool>,
}

/// List the plans that accounts can be on
#[utoipa::path(get, path = "/v1/plans", tag = "plans", params(ListQuery), responses((status = 200, body = List<PlanView>)))]
async fn list_plans(caller: Viewer, State(app): Shared, Query(query): Query<ListQuery>) -> Reply<Json<List<PlanView>>> {
    let catalog = app.catalog(&caller).await?;
    let wanted = catalog.with_bases().filter(|plan| !plan.base_only || query.bases == Some(true));
    Ok(List::whole(wanted.map(|plan| view(&app, &catalog, &plan.name)).collect::<Result<Vec<_>>>()?))
}

/// Read a plan
#[utoipa::path(get, path = "/v1/plans/{name}", tag = "plans", responses((status = 200, body = PlanView)))]
async fn get_plan(caller: Viewer, State(app): Shared, Path(name): Path<String>) -> Reply<Json<PlanView>> {
    Ok(Json(view(&app, &app.catalog(&caller).await?, &name)?))
}

/// Add or replace a plan
///
/// The body is the plan's TOML. Closed days keep the prices that they had, unless they are repriced.
#[utoipa::path(put, path = "/v1/plans/{name}", tag = "plans", request_body(content = String, content_type = "application/toml"), responses((status = 200, body = PlanView)))]
async fn put_plan(
    _: Treasurer,
    State(app): Shared,
    Path(name): Path<String>,
    Upload(bytes): Upload<1>,
) -> Reply<Json<PlanView>> {
    check_id("name", &name)?;
    let toml = crate::input::sheet::decode(&bytes).map_err(|problem| Invalid::new("", problem))?;
    Ok(Json(view(&app, &app.node.plan_files().save(&name, Some(&toml)).await?, &name)?))
}

/// Remove a plan that no account has been on
#[utoipa::path(delete, path = "/v1/plans/{name}", tag = "plans", responses((status = 204)))]
async fn delete_plan(caller: Treasurer, State(app): Shared, Path(name): Path<String>) -> Reply<StatusCode> {
    view(&app, &app.catalog(&caller).await?, &name)?;
    app.node.plan_files().save(&name, None).await?;
    Ok(StatusCode::NO_CONTENT)
}
