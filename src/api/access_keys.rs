//! Issuing, listing and revoking the keys with which the vendors' SDKs sign.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::AccountAdmin;
use super::extract::{Body, Path};
use super::{List, Reply, Routes, Shared, created};
use crate::input::check_text;
use crate::store::access::{Role, Token};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(create_access_key, list_access_keys)).routes(routes!(revoke_access_key))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewAccessKey {
    role: Role,
    /// Unless set, the token's, or else `default`.
    account: Option<String>,
    name: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct IssuedAccessKey {
    #[serde(flatten)]
    details: Token,
    /// Shown only once.
    secret: String,
}

/// Issue an access key, for a cloud vendor's SDK
#[utoipa::path(post, path = "/v1/access-keys", tag = "access", request_body = NewAccessKey, responses((status = 201, body = IssuedAccessKey)))]
async fn create_access_key(caller: AccountAdmin, State(app): Shared, Body(new): Body<NewAccessKey>) -> Reply<Response> {
    check_text("name", new.name.as_deref().unwrap_or_default(), 200)?;
    let id = crate::random::id("key");
    let location = creating(format!("/v1/access-keys/{id}"));
    let (details, secret) =
        app.node.access_keys().issue(id, new.role, caller.acting_account(new.account)?, new.name).await?;
    Ok(created(true, location, IssuedAccessKey { details, secret: secret.expose().to_owned() }))
}

/// List access keys
#[utoipa::path(get, path = "/v1/access-keys", tag = "access", responses((status = 200, body = List<Token>)))]
async fn list_access_keys(caller: AccountAdmin, State(app): Shared) -> Reply<Json<List<Token>>> {
    Ok(List::whole(app.node.access_keys().list(caller.scope(None)?.as_deref()).await?))
}

/// Revoke an access key
#[utoipa::path(delete, path = "/v1/access-keys/{id}", tag = "access", responses((status = 204)))]
async fn revoke_access_key(caller: AccountAdmin, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    app.node.access_keys().revoke(&id, caller.scope(None)?.as_deref()).await?;
    Ok(StatusCode::NO_CONTENT)
}
