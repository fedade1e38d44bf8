//! The log of who changed what.

use axum::Json;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use tracing::Instrument;
use utoipa_axum::routes;

use super::auth::AccountAdmin;
use super::extract::{Paging, Query, limit};
use super::{List, Reply, Routes, Shared};
use crate::store::access::{AuditEntry, Token};
use crate::store::audit::PendingAudit;

/// These are POSTs that change nothing.
const UNAUDITED: [&str; 4] = ["/v1/m3u", "/v1/probe", "/v1/estimate", "/v1/rehearsal"];

/// Takes what the extractors learn of a request, for its entry.
#[derive(Clone)]
pub struct Trail(PendingAudit);

impl Trail {
    pub fn note_token(&self, token: &Token) {
        self.0.edit(|entry| (entry.token, entry.account) = (token.id.clone(), token.account.clone()));
    }

    pub fn note_fields<'a>(&self, names: impl Iterator<Item = &'a String>) {
        self.0.edit(|entry| entry.fields = names.take(40).cloned().collect());
    }
}

/// Notes, before the change is committed, where the request's result will be. Returns that location.
pub fn creating(location: String) -> String {
    if let Some(pending) = PendingAudit::current() {
        pending.edit(|entry| entry.created = Some(location.clone()));
    }
    location
}

/// Gives a request an entry, which the commit of its change stores.
pub async fn record(State(app): Shared, mut request: Request, next: Next) -> Response {
    if request.method().is_safe() || UNAUDITED.contains(&request.uri().path()) {
        return next.run(request).await;
    }
    let pending = PendingAudit::new(AuditEntry {
        id: 0,
        time: app.node.clock.now(),
        token: String::new(),
        account: None,
        method: request.method().to_string(),
        path: request.uri().path().to_owned(),
        fields: Vec::new(),
        created: None,
    });
    request.extensions_mut().insert(Trail(pending.clone()));
    let answer = pending.during(async move {
        let response = next.run(request).await;
        if response.status().is_success() {
            tracing::info!(status = response.status().as_u16(), "carried out");
            // A request that repeats an earlier one commits nothing, and is audited all the same.
            if let Err(cause) = app.node.events().audit_request().await {
                tracing::error!(entry = ?PendingAudit::peek(), %cause, "cannot store an audit entry");
            }
        }
        response
    });
    // A task of its own, so that a client cannot cut a change short by hanging up.
    let answer = tokio::spawn(answer.in_current_span());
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
