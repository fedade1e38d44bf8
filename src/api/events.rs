//! Events, as a list and as a resumable stream.

use std::convert::Infallible;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::auth::{Viewer, bearer};
use super::extract::{Query, limit};
use super::{List, Reply, Routes, Shared};
use crate::store::access::token_hash;
use crate::store::events::{Event, EventFilter};

const POLL: Duration = Duration::from_secs(2);
const SHORTEST_ROUND: Duration = Duration::from_millis(100);

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list_events)).routes(routes!(stream_events))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct EventQuery {
    account: Option<String>,
    task: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    /// Events after this id, oldest first. Without it a list is newest first, and a stream starts now.
    after: Option<i64>,
    limit: Option<u32>,
    cursor: Option<i64>,
}

/// List the last 30 days' events
#[utoipa::path(get, path = "/v1/events", tag = "events", params(EventQuery), responses((status = 200, body = List<Event>)))]
async fn list_events(caller: Viewer, State(app): Shared, Query(query): Query<EventQuery>) -> Reply<Json<List<Event>>> {
    let limit = limit(query.limit, 100)?;
    let (after, before) =
        if query.after.is_some() { (query.cursor.or(query.after), None) } else { (None, query.cursor) };
    let filter =
        EventFilter { account: caller.scope(query.account)?, task: query.task, kind: query.kind, after, before };
    Ok(List::page(app.node.events().list(&filter, limit + 1).await?, limit, |event| event.id))
}

/// Follow events as they happen
///
/// Server-sent events. `Last-Event-ID` resumes where a stream broke off.
#[utoipa::path(get, path = "/v1/events/stream", tag = "events", params(EventQuery), responses((status = 200, content_type = "text/event-stream")))]
async fn stream_events(
    caller: Viewer,
    State(app): Shared,
    headers: HeaderMap,
    Query(query): Query<EventQuery>,
) -> Reply<impl IntoResponse> {
    let resumed = headers.get("last-event-id").and_then(|id| id.to_str().ok()?.parse().ok());
    let after = resumed.or(query.after).unwrap_or(app.node.events().latest_id().await?);
    let filter = EventFilter {
        account: caller.scope(query.account)?,
        task: query.task,
        kind: query.kind,
        after: Some(after),
        before: None,
    };
    let (stopping, hash) = (app.stopping.clone(), token_hash(bearer(&headers).unwrap_or_default()));
    let batches = stream::unfold((app, hash, filter), async |(app, hash, mut filter)| {
        let mut news = app.node.changes.subscribe();
        // The stream ends when its token is revoked, or when the store fails, and the client then resumes.
        app.node.tokens().valid(&hash).await.ok()??;
        let events = app.node.events().list(&filter, 500).await.ok()?;
        match events.last() {
            Some(last) => filter.after = Some(last.id),
            None => _ = tokio::join!(tokio::time::sleep(SHORTEST_ROUND), tokio::time::timeout(POLL, news.changed())),
        }
        Some((stream::iter(events), (app, hash, filter)))
    });
    let messages = batches.flatten().map(|event| {
        sse::Event::default().id(event.id.to_string()).event(&event.kind).data(serde_json::json!(event).to_string())
    });
    let opening = stream::once(async { sse::Event::default().comment("open") });
    let events = opening.chain(messages).map(Ok::<_, Infallible>).take_until(stopping.cancelled_owned());
    // nginx would otherwise hold events back until its buffer is full.
    Ok(([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::default())))
}
