//! Issuing, listing and revoking tokens.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{AccountAdmin, Viewer};
use super::extract::{Body, Path};
use super::{List, Reply, Routes, Shared, created};
use crate::input::check_text;
use crate::store::access::{Role, Token};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_token, list_tokens))
        .routes(routes!(revoke_token))
        .routes(routes!(get_own_token))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewToken {
    role: Role,
    /// Limits the token to one account.
    account: Option<String>,
    name: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct IssuedToken {
    #[serde(flatten)]
    details: Token,
    /// Shown only once.
    token: String,
}

/// Issue a token
#[utoipa::path(post, path = "/v1/tokens", tag = "access", request_body = NewToken, responses((status = 201, body = IssuedToken)))]
async fn create_token(caller: AccountAdmin, State(app): Shared, Body(new): Body<NewToken>) -> Reply<Response> {
    check_text("name", new.name.as_deref().unwrap_or_default(), 200)?;
    let details = app.node.tokens().draft(new.role, caller.scope(new.account)?, new.name);
    let location = creating(format!("/v1/tokens/{}", details.id));
    let token = app.node.tokens().issue(&details).await?;
    Ok(created(true, location, IssuedToken { details, token }))
}

/// List tokens
#[utoipa::path(get, path = "/v1/tokens", tag = "access", responses((status = 200, body = List<Token>)))]
async fn list_tokens(caller: AccountAdmin, State(app): Shared) -> Reply<Json<List<Token>>> {
    Ok(List::whole(app.node.tokens().list(caller.scope(None)?.as_deref()).await?))
}

/// Revoke a token
///
/// The last admin token for all accounts gets 409.
#[utoipa::path(delete, path = "/v1/tokens/{id}", tag = "access", responses((status = 204)))]
async fn revoke_token(caller: AccountAdmin, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    app.node.tokens().revoke(&id, caller.scope(None)?.as_deref()).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Read the role and account of the token in use
#[utoipa::path(get, path = "/v1/me", tag = "access", responses((status = 200, body = Token)))]
async fn get_own_token(caller: Viewer) -> Json<Token> {
    Json(caller.0.0)
}
