//! The log of who changed what.

use axum::Json;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tracing::Instrument;
use utoipa_axum::routes;

use super::auth::AccountAdmin;
use super::extract::{Paging, Query, limit};
use super::{App, List, Reply, Routes, Shared};
use crate::error::Error;
use crate::store::access::{AuditEntry, Token};
use crate::store::audit::PendingAudit;

/// These are POSTs that change nothing.
const UNAUDITED: [&str; 5] = ["/v1/task-imports/preview", "/v1/m3u", "/v1/probe", "/v1/estimate", "/v1/rehearsal"];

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

/// For a request whose path does not say what it is about.
pub fn concerning(path: String) {
    PendingAudit::current().inspect(|pending| pending.edit(|entry| entry.path = path));
}

/// Gives a request an entry, which the commit of its change stores.
pub async fn record(State(app): Shared, mut request: Request, next: Next) -> Response {
    if request.method().is_safe() || UNAUDITED.contains(&request.uri().path()) {
        return next.run(request).await;
    }
    let (method, path) = (request.method().to_string(), request.uri().path().to_owned());
    let answer = audited(&app, method, path, |trail| async move {
        request.extensions_mut().insert(trail);
        let response = next.run(request).await;
        if !response.status().is_success() {
            return Err(Box::new(response));
        }
        tracing::info!(status = response.status().as_u16(), "carried out");
        Ok(response)
    });
    match answer.await {
        Ok(answer) => answer.unwrap_or_else(|refusal| *refusal),
        Err(problem) => problem.into_response(),
    }
}

/// Makes a change, and stores its entry unless it is refused.
pub async fn audited<T: Send + 'static, E: Send + 'static, F: Future<Output = Result<T, E>> + Send + 'static>(
    app: &App,
    method: String,
    path: String,
    change: impl FnOnce(Trail) -> F,
) -> Reply<Result<T, E>> {
    let (node, (id, token, account, fields, created)) = (app.node.clone(), Default::default());
    let pending =
        PendingAudit::new(AuditEntry { id, time: node.clock.now(), token, account, method, path, fields, created });
    let change = change(Trail(pending.clone()));
    let outcome = pending.during(async move {
        let outcome = change.await;
        // A request that repeats an earlier one commits nothing, and is audited all the same.
        if outcome.is_ok()
            && let Err(cause) = node.events().audit_request().await
        {
            tracing::error!(entry = ?PendingAudit::peek(), %cause, "cannot store an audit entry");
        }
        outcome
    });
    // A task of its own, so that a client cannot cut a change short by hanging up.
    Ok(tokio::spawn(outcome.in_current_span()).await.map_err(Error::from)?)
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
