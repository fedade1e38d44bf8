//! Webhooks and their delivery logs.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Caller, Operator, Viewer};
use super::extract::{Body, Paging, Path, Query, limit};
use super::{App, List, Reply, Routes, Shared, created};
use crate::error::{Error, Result};
use crate::input::require;
use crate::node::webhooks::Endpoint;
use crate::store::events::EVENT_KINDS;
use crate::store::webhooks::{Delivery, Webhook};
use crate::task::{Address, Scheme};
use crate::time::Timestamp;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_webhook, list_webhooks))
        .routes(routes!(delete_webhook))
        .routes(routes!(enable_webhook))
        .routes(routes!(list_deliveries))
        .routes(routes!(resend_event))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewWebhook {
    url: Address,
    /// None means all.
    #[serde(default)]
    events: Vec<String>,
    /// Unless set, every account that the token reaches.
    account: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct WebhookView {
    id: String,
    url: Address,
    events: Vec<String>,
    account: Option<String>,
    created_at: Timestamp,
    /// Its receiver answered 410, so it gets no events until it is enabled again.
    disabled: bool,
    /// Signs each delivery. It is shown only once.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    /// Why its stored address cannot be read. The `url` is then empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

fn view(app: &App, hook: Webhook) -> WebhookView {
    let (url, error) = match app.node.webhooks().endpoint_of(&hook) {
        Ok(endpoint) => (endpoint.url, None),
        Err(error) => (Address::new(""), Some(error.to_string())),
    };
    let Webhook { id, account, created_at, kinds, .. } = hook;
    WebhookView { id, url, events: kinds, account, created_at, disabled: false, secret: None, error }
}

async fn visible(app: &App, caller: &Caller) -> Result<Vec<Webhook>> {
    app.node.webhooks().list(caller.scope(None)?.as_deref()).await
}

async fn find(app: &App, caller: &Caller, id: &str) -> Result<Webhook> {
    visible(app, caller)
        .await?
        .into_iter()
        .find(|hook| hook.id == id)
        .ok_or_else(|| Error::NotFound(format!("webhook {id:?}")))
}

/// Create a webhook
#[utoipa::path(post, path = "/v1/webhooks", tag = "events", request_body = NewWebhook, responses((status = 201, body = WebhookView)))]
async fn create_webhook(caller: Operator, State(app): Shared, Body(new): Body<NewWebhook>) -> Reply<Response> {
    new.url.check_url("url", Scheme::WEB)?;
    require(
        new.events.iter().all(|kind| EVENT_KINDS.contains(&kind.as_str())),
        "events",
        format!("may hold only {}", EVENT_KINDS.join(", ")),
    )?;
    let (id, endpoint) = (crate::random::id("webhook"), Endpoint::new(new.url));
    let location = creating(format!("/v1/webhooks/{id}"));
    let hook = app.node.webhooks().create(id, caller.scope(new.account)?, new.events, &endpoint).await?;
    Ok(created(true, location, WebhookView { secret: Some(endpoint.secret.expose().to_owned()), ..view(&app, hook) }))
}

/// List webhooks
#[utoipa::path(get, path = "/v1/webhooks", tag = "events", responses((status = 200, body = List<WebhookView>)))]
async fn list_webhooks(caller: Viewer, State(app): Shared) -> Reply<Json<List<WebhookView>>> {
    let (hooks, disabled) = (visible(&app, &caller).await?, app.node.webhooks().disabled().await?);
    let viewed = |hook: Webhook| WebhookView { disabled: disabled.contains(&hook.id), ..view(&app, hook) };
    Ok(List::whole(hooks.into_iter().map(viewed)))
}

/// Delete a webhook
#[utoipa::path(delete, path = "/v1/webhooks/{id}", tag = "events", responses((status = 204)))]
async fn delete_webhook(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    find(&app, &caller, &id).await?;
    app.node.webhooks().delete(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Enable a webhook that its receiver has disabled
#[utoipa::path(post, path = "/v1/webhooks/{id}/enable", tag = "events", responses((status = 200, body = WebhookView)))]
async fn enable_webhook(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<Json<WebhookView>> {
    let hook = find(&app, &caller, &id).await?;
    app.node.webhooks().enable(&hook).await?;
    Ok(Json(view(&app, hook)))
}

/// List deliveries, newest first
#[utoipa::path(get, path = "/v1/webhooks/{id}/deliveries", tag = "events", params(Paging), responses((status = 200, body = List<Delivery>)))]
async fn list_deliveries(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Reply<Json<List<Delivery>>> {
    find(&app, &caller, &id).await?;
    let limit = limit(paging.limit, 100)?;
    Ok(List::page(app.node.webhooks().deliveries(&id, paging.cursor, limit + 1).await?, limit, |delivery| {
        delivery.event.id
    }))
}

/// Send an event again
#[utoipa::path(post, path = "/v1/webhooks/{id}/deliveries/{event_id}/resend", tag = "events", responses((status = 202)))]
async fn resend_event(
    caller: Operator,
    State(app): Shared,
    Path((id, event)): Path<(String, i64)>,
) -> Reply<StatusCode> {
    find(&app, &caller, &id).await?;
    app.node.webhooks().resend(&id, event).await?;
    Ok(StatusCode::ACCEPTED)
}
