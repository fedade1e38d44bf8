//! Webhooks and their delivery logs.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Caller, Operator, Viewer};
use super::extract::{Body, Paging, Path, Query, limit, take};
use super::versions::{check_version, tagged, version_of};
use super::{App, List, Problem, Reply, Routes, Shared, created};
use crate::error::{Error, Result};
use crate::input::{from_json, require};
use crate::node::webhooks::{Endpoint, Format};
use crate::store::events::EVENT_KINDS;
use crate::store::webhooks::{Delivery, Webhook};
use crate::task::Address;
use crate::time::Timestamp;

const REPLY_FIELDS: [&str; 5] = ["id", "account", "version", "created_at", "disabled"];

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_webhook, list_webhooks))
        .routes(routes!(get_webhook, edit_webhook, delete_webhook))
        .routes(routes!(test_webhook))
        .routes(routes!(enable_webhook))
        .routes(routes!(list_deliveries))
        .routes(routes!(resend_event))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewWebhook {
    /// For email, such as `mailto:ops@example.com`.
    url: Address,
    /// `json` unless set. The others say each event in a sentence.
    #[serde(default)]
    format: Format,
    /// None means all.
    #[serde(default)]
    events: Vec<String>,
    /// Unless set, every account that the token reaches.
    account: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct WebhookView {
    id: String,
    url: String,
    format: Format,
    /// Changes with each edit. It is also the ETag.
    version: String,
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
    let (url, format, error) = match app.node.webhooks().endpoint_of(&hook) {
        Ok((endpoint, format)) => (format.shown(&endpoint.url), format, None),
        Err(error) => (String::new(), Format::Json, Some(error.to_string())),
    };
    let version = version_of(&hook.sealed_endpoint);
    let Webhook { id, account, created_at, kinds, .. } = hook;
    WebhookView { id, url, format, version, events: kinds, account, created_at, disabled: false, secret: None, error }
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

fn check(caller: &Caller, format: Format, events: &[String]) -> Result<()> {
    if format == Format::Email && caller.scope(None)?.is_some() {
        return Err(Error::Forbidden(
            "email is sent in the operator's name, so it needs a token for all accounts".to_owned(),
        ));
    }
    let are_known = events.iter().all(|kind| EVENT_KINDS.contains(&kind.as_str()));
    Ok(require(are_known, "events", format!("may hold only {}", EVENT_KINDS.join(", ")))?)
}

/// Create a webhook
#[utoipa::path(post, path = "/v1/webhooks", tag = "events", request_body = NewWebhook, responses((status = 201, body = WebhookView)))]
async fn create_webhook(caller: Operator, State(app): Shared, Body(new): Body<NewWebhook>) -> Reply<Response> {
    check(&caller, new.format, &new.events)?;
    let (id, endpoint) = (crate::random::id("webhook"), Endpoint::new(new.url));
    let (location, secret) = (creating(format!("/v1/webhooks/{id}")), Some(endpoint.secret.expose().to_owned()));
    let hook = app.node.webhooks().create(id, caller.scope(new.account)?, new.events, (endpoint, new.format)).await?;
    Ok(created(true, location, WebhookView { secret, ..view(&app, hook) }))
}

/// List webhooks
#[utoipa::path(get, path = "/v1/webhooks", tag = "events", responses((status = 200, body = List<WebhookView>)))]
async fn list_webhooks(caller: Viewer, State(app): Shared) -> Reply<Json<List<WebhookView>>> {
    let (hooks, disabled) = (visible(&app, &caller).await?, app.node.webhooks().disabled().await?);
    let viewed = |hook: Webhook| WebhookView { disabled: disabled.contains(&hook.id), ..view(&app, hook) };
    Ok(List::whole(hooks.into_iter().map(viewed)))
}

/// Read a webhook
#[utoipa::path(get, path = "/v1/webhooks/{id}", tag = "events", responses((status = 200, body = WebhookView)))]
async fn get_webhook(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Response> {
    let (hook, disabled) = (find(&app, &caller, &id).await?, app.node.webhooks().disabled().await?.contains(&id));
    let view = WebhookView { disabled, ..view(&app, hook) };
    Ok(tagged(&view.version, &view))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct WebhookEdit {
    url: Option<Address>,
    format: Option<Format>,
    events: Option<Vec<String>>,
}

/// Edit a webhook
///
/// Its secret stays, and it is enabled. A stale `If-Match` gets 412.
#[utoipa::path(patch, path = "/v1/webhooks/{id}", tag = "events", request_body = WebhookEdit, responses((status = 200, body = WebhookView)))]
async fn edit_webhook(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    Body(mut patch): Body<Value>,
) -> Reply<Response> {
    let hook = find(&app, &caller, &id).await?;
    check_version(&headers, &version_of(&hook.sealed_endpoint))?;
    REPLY_FIELDS.into_iter().try_for_each(|field| take::<Value>(&mut patch, field).map(drop))?;
    let (edit, (old, old_format)): (WebhookEdit, _) = (from_json(patch)?, app.node.webhooks().endpoint_of(&hook)?);
    let (format, kinds) = (edit.format.unwrap_or(old_format), edit.events.unwrap_or(hook.kinds.clone()));
    let url = edit.url.filter(|url| url.expose() != old_format.shown(&old.url));
    // Or another format would show the secret that this one hides.
    require(
        url.is_some() || format == old_format || old_format == Format::Json,
        "url",
        "is needed again for another format",
    )?;
    check(&caller, format, &kinds)?;
    let endpoint = Endpoint { url: url.unwrap_or(old.url), secret: old.secret };
    let view = view(&app, app.node.webhooks().edit(Webhook { kinds, ..hook }, (endpoint, format)).await?);
    Ok(tagged(&view.version, &view))
}

/// Send a test event now
///
/// 502 with the cause if the receiver does not take it.
#[utoipa::path(post, path = "/v1/webhooks/{id}/test", tag = "events", responses((status = 204)))]
async fn test_webhook(caller: Operator, State(app): Shared, Path(id): Path<String>) -> Reply<StatusCode> {
    let hook = find(&app, &caller, &id).await?;
    check(&caller, view(&app, hook.clone()).format, &[])?;
    match app.node.webhooks().test(&hook).await? {
        Some(cause) => Err(Problem::new(StatusCode::BAD_GATEWAY, format!("the test failed: {cause}"))),
        None => Ok(StatusCode::NO_CONTENT),
    }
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
