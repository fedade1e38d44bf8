//! Converting a library's files in the background.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Caller, Operator, Viewer};
use super::extract::{Body, Path, Query, take};
use super::library::InAccount;
use super::{App, List, Reply, Routes, Shared, created};
use crate::error::{Error, Result};
use crate::store::conversions::{ConversionState, StoredConversion};
use crate::task::Conversion;
use crate::time::Timestamp;

const LISTED: u32 = 2000;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_conversion, list_conversions))
        .routes(routes!(get_conversion, delete_conversion))
}

#[derive(Serialize, ToSchema)]
struct ConversionView {
    id: String,
    account: String,
    #[serde(flatten)]
    request: Conversion,
    state: ConversionState,
    percent: u32,
    error: Option<String>,
    warnings: Vec<String>,
    created_at: Timestamp,
}

impl From<StoredConversion> for ConversionView {
    fn from(
        StoredConversion { id, account, request, state, percent, error, warnings, created_at, .. }: StoredConversion,
    ) -> Self {
        Self { id, account, request, state, percent, error, warnings, created_at }
    }
}

async fn find(app: &App, caller: &Caller, id: &str) -> Result<StoredConversion> {
    let stored = app.node.library().conversion(id).await?;
    stored
        .filter(|stored| caller.sees(Some(&stored.account)))
        .ok_or_else(|| Error::NotFound(format!("conversion {id:?}")))
}

/// Convert a file to a channel's format
///
/// It may also have an `id` and an `account`. Once it is done, the result's length is billed as transcoding.
#[utoipa::path(post, path = "/v1/conversions", tag = "library", request_body = Conversion, responses((status = 201, body = ConversionView), (status = 200, body = ConversionView)))]
async fn create_conversion(caller: Operator, State(app): Shared, Body(mut body): Body<Value>) -> Reply<Response> {
    let id = take(&mut body, "id")?.unwrap_or_else(|| crate::random::id("conversion"));
    let account = caller.acting_account(take(&mut body, "account")?)?;
    let (request, location) = (Conversion::read(body)?, creating(format!("/v1/conversions/{id}")));
    app.check_funds(&account, true).await?;
    let (stored, is_new) = app.node.library().add_conversion(id, account, request).await?;
    Ok(created(is_new, location, ConversionView::from(stored)))
}

/// List conversions
///
/// Those that have not ended come first, and then the newest of the last 30 days; 2,000 at most.
#[utoipa::path(get, path = "/v1/conversions", tag = "library", params(InAccount), responses((status = 200, body = List<ConversionView>)))]
async fn list_conversions(
    caller: Viewer,
    State(app): Shared,
    Query(within): Query<InAccount>,
) -> Reply<Json<List<ConversionView>>> {
    let stored = app.node.library().conversions(caller.scope(within.account)?.as_deref(), LISTED).await?;
    Ok(List::whole(stored.into_iter().map(ConversionView::from)))
}

/// Read a conversion
#[utoipa::path(get, path = "/v1/conversions/{id}", tag = "library", responses((status = 200, body = ConversionView)))]
async fn get_conversion(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<ConversionView>> {
    Ok(Json(find(&app, &caller, &id).await?.into()))
}

/// Call a conversion off, or forget one that has ended
///
/// One that is called off is not billed. A result stays in the library.
#[utoipa::path(delete, path = "/v1/conversions/{id}", tag = "library", responses((status = 204)))]
async fn delete_conversion(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    find(&app, &caller, &id).await?;
    app.node.library().delete_conversion(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}
