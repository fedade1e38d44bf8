//! Finding usage that had no price, and bringing corrected prices to closed days.

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use serde::Deserialize;
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Overseer, Treasurer, Viewer};
use super::extract::{Body, Query, take};
use super::{List, Reply, Routes, Shared, created};
use crate::error::Error;
use crate::input::{Invalid, from_json};
use crate::node::books::repricing::{Effect, Repricing, Scope};
use crate::node::books::unpriced::Unpriced;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(reprice, list_repricings))
        .routes(routes!(preview_repricing))
        .routes(routes!(list_unpriced))
}

/// Only describes the body.
#[derive(serde::Serialize, ToSchema)]
struct RepricingRequest {
    /// Sending the same id again changes nothing.
    id: String,
    note: String,
    #[serde(flatten)]
    scope: Scope,
}

/// Rate closed days again at their plans' prices as they are now
///
/// Closed bills stay as they are. Each difference becomes a correction on the account's oldest open bill.
#[utoipa::path(post, path = "/v1/repricings", tag = "plans", request_body = RepricingRequest, responses((status = 201, body = Repricing), (status = 200, body = Repricing)))]
async fn reprice(_: Treasurer, State(app): Shared, Body(mut body): Body<Value>) -> Reply<Response> {
    let mut required = |field: &str| take::<String>(&mut body, field)?.ok_or(Invalid::new(field, "is required"));
    let (id, note) = (required("id")?, required("note")?);
    let location = creating("/v1/repricings".to_owned());
    let (repricing, is_new) = app.node.books().reprice(&id, &note, from_json(body)?).await?;
    Ok(created(is_new, location, repricing))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct PreviewQuery {
    plan: Option<String>,
    account: Option<String>,
    from: Option<chrono::NaiveDate>,
    to: Option<chrono::NaiveDate>,
}

/// See who would pay how much more or less after a repricing
#[utoipa::path(get, path = "/v1/repricings/preview", tag = "plans", params(PreviewQuery), responses((status = 200, body = List<Effect>)))]
async fn preview_repricing(
    _: Overseer,
    State(app): Shared,
    Query(query): Query<PreviewQuery>,
) -> Reply<Json<List<Effect>>> {
    let PreviewQuery { plan, account, from, to } = query;
    let _turn = app.open_books.acquire().await.map_err(anyhow::Error::from).map_err(Error::from)?;
    Ok(List::whole(app.node.books().preview_repricing(&Scope { plan, account, from, to }).await?))
}

/// List repricings, newest first
#[utoipa::path(get, path = "/v1/repricings", tag = "plans", responses((status = 200, body = List<Repricing>)))]
async fn list_repricings(_: Overseer, State(app): Shared) -> Reply<Json<List<Repricing>>> {
    Ok(List::whole(app.node.books().repricings().await?))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct UnpricedQuery {
    account: Option<String>,
}

/// List usage that has had no price
///
/// It stays here until its plan prices it or calls it free, and its closed days have been repriced.
#[utoipa::path(get, path = "/v1/unpriced", tag = "billing", params(UnpricedQuery), responses((status = 200, body = List<Unpriced>)))]
async fn list_unpriced(
    caller: Viewer,
    State(app): Shared,
    Query(query): Query<UnpricedQuery>,
) -> Reply<Json<List<Unpriced>>> {
    let accounts = match caller.scope(query.account)? {
        Some(account) => vec![account],
        None => app.node.accounts().list().await?.into_iter().map(|account| account.id).collect(),
    };
    let mut all = Vec::new();
    for account in accounts {
        all.extend(app.books(&caller, &account).await?.unpriced().await?);
    }
    Ok(List::whole(all))
}
