//! The log of who changed what.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::header;
use axum::middleware::Next;
use axum::response::Response;
use parking_lot::Mutex;
use utoipa_axum::routes;

use super::auth::AccountAdmin;
use super::extract::{Paging, Query, limit};
use super::{List, Reply, Routes, Shared};
use crate::store::access::{AuditEntry, Token};

/// These are POSTs that change nothing.
const UNAUDITED: [&str; 2] = ["/v1/probe", "/v1/estimate"];

/// What the extractors learn of a request, for its entry.
#[derive(Clone, Default)]
pub struct Trail(Arc<Mutex<(Option<Token>, Vec<String>)>>);

impl Trail {
    pub fn note_token(&self, token: &Token) {
        self.0.lock().0 = Some(token.clone());
    }

    pub fn note_fields<'a>(&self, names: impl Iterator<Item = &'a String>) {
        self.0.lock().1 = names.take(40).cloned().collect();
    }
}

pub async fn record(State(app): Shared, mut request: Request, next: Next) -> Response {
    if request.method().is_safe() || UNAUDITED.contains(&request.uri().path()) {
        return next.run(request).await;
    }
    let (trail, method, path) = (Trail::default(), request.method().to_string(), request.uri().path().to_owned());
    request.extensions_mut().insert(trail.clone());
    // A task of its own, so that a client cannot skip its entry by hanging up.
    let answer = tokio::spawn(async move {
        let response = next.run(request).await;
        let (token, fields) = std::mem::take(&mut *trail.0.lock());
        if let Some(token) = token
            && response.status().is_success()
        {
            let created =
                response.headers().get(header::LOCATION).and_then(|value| value.to_str().ok()).map(str::to_owned);
            let entry = AuditEntry {
                id: 0,
                time: app.node.clock.now(),
                token: token.id,
                account: token.account,
                method,
                path,
                fields,
                created,
            };
            let stored = app.node.events().audit(entry.clone()).await;
            let _ = stored.inspect_err(|error| tracing::error!(?entry, "cannot store an audit entry: {error}"));
        }
        response
    });
    answer.await.unwrap_or_else(|error| {
        axum::response::IntoResponse::into_response(super::Problem::from(crate::error::Error::from(error)))
    })
}

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list_audit))
}

/// List changes, newest first
#[utoipa::path(get, path = "/v1/audit", tag = "access", params(Paging), responses((status = 200, body = List<AuditEntry>)))]
async fn list_audit(
    caller: AccountAdmin,
    State(app): Shared,
    Query(paging): Query<Paging>,
) -> Reply<Json<List<AuditEntry>>> {
    let limit = limit(paging.limit, 100)?;
    let entries = app.node.events().audit_log(caller.scope(None)?.as_deref(), paging.cursor, limit + 1).await?;
    Ok(List::page(entries, limit, |entry| entry.id))
}
