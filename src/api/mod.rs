//! The HTTP API. One registration gives a route and its entry in the OpenAPI document.
//!
//! Handlers read requests and shape replies. They reach the store only through the node's duties.

mod access_keys;
mod accounts;
mod audit;
mod auth;
mod bills;
mod clock;
mod conversions;
mod cues;
mod destinations;
mod events;
mod extract;
mod file_checks;
mod files;
mod funds;
mod guests;
mod hold;
mod inputs;
mod invoices;
mod join;
mod library;
mod metrics;
mod nodes;
mod openapi;
mod payments;
mod plans;
mod playback;
mod playlists;
mod problem;
mod repricings;
mod samples;
mod schedules;
mod server;
mod service;
mod targets;
mod task_view;
mod tasks;
mod tokens;
mod trials;
mod usage;
mod vendors;
mod versions;
mod viewers;
mod webhooks;
mod webrtc;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use tracing::field::Empty;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;

use crate::media::Engine;
use crate::node::Node;
use crate::time::Timestamp;
use problem::Problem;
pub use server::{HEAD_DEADLINE, serve};
pub(crate) use server::{Succession, serve_in_succession};

const REQUEST_DEADLINE: Duration = Duration::from_secs(60);
const MAX_PROBES: usize = 8;
/// Each reads an upload as fast as a core can, so more wait their turn.
const MAX_INSPECTIONS: usize = 2;
/// Rating holds a connection to the store for long, so more requests than this queue and leave the rest to tasks.
const MAX_OPEN_BOOKS: usize = 3;

#[derive(Clone)]
struct App {
    node: Arc<Node>,
    /// Absent in simulations.
    engine: Option<Engine>,
    /// Absent unless a supervisor runs the node.
    reload: Option<Reload>,
    probes: Arc<Semaphore>,
    inspections: Arc<Semaphore>,
    open_books: Arc<Semaphore>,
    /// The hashes of tokens that have read the metrics, and when they last did.
    scrapers: Arc<Mutex<HashMap<String, Timestamp>>>,
    passing: Arc<viewers::Passing>,
    nonces: Arc<vendors::Nonces>,
    /// Ends the replies that would otherwise stream for ever.
    stopping: CancellationToken,
}

/// Gives the version that then runs, or why the old one still does.
type Reload = Arc<dyn Fn() -> BoxFuture<'static, Result<String, String>> + Send + Sync>;
type Routes = OpenApiRouter<App>;
type Reply<T> = Result<T, Problem>;

#[derive(Serialize, ToSchema)]
struct List<T> {
    items: Vec<T>,
    /// Pass it as `cursor` for the next page. Null on the last.
    next: Option<String>,
}

impl<T> List<T> {
    fn whole(items: impl IntoIterator<Item = T>) -> Json<Self> {
        Json(Self { items: items.into_iter().collect(), next: None })
    }

    /// `items` were fetched with one to spare, which shows that there is another page.
    fn page(mut items: Vec<T>, limit: u32, cursor_after: impl Fn(&T) -> i64) -> Json<Self> {
        let has_more = items.len() > limit as usize;
        items.truncate(limit as usize);
        let next = if has_more { items.last().map(|last| cursor_after(last).to_string()) } else { None };
        Json(Self { items, next })
    }
}

pub fn router(node: Arc<Node>, engine: Option<Engine>, stopping: CancellationToken) -> Router {
    router_with(node, engine, None, stopping)
}

pub(crate) fn supervised_router(
    node: Arc<Node>,
    engine: Engine,
    reload: Reload,
    stopping: CancellationToken,
) -> Router {
    router_with(node, Some(engine), Some(reload), stopping)
}

fn router_with(node: Arc<Node>, engine: Option<Engine>, reload: Option<Reload>, stopping: CancellationToken) -> Router {
    let [probes, inspections, open_books] =
        [MAX_PROBES, MAX_INSPECTIONS, MAX_OPEN_BOOKS].map(|most| Arc::new(Semaphore::new(most)));
    let (scrapers, passing, nonces) = Default::default();
    node.word_callbacks_with(vendors::word_callback);
    let app = App { node, engine, reload, probes, inspections, open_books, scrapers, passing, nonces, stopping };
    let parts = [
        tasks::routes(),
        targets::routes(),
        destinations::routes(),
        cues::routes(),
        inputs::routes(),
        guests::routes(),
        playlists::routes(),
        playback::routes(),
        library::routes(),
        conversions::routes(),
        files::routes(),
        trials::routes(),
        schedules::routes(),
        accounts::routes(),
        payments::routes(),
        bills::routes(),
        invoices::routes(),
        repricings::routes(),
        usage::routes(),
        plans::routes(),
        events::routes(),
        webhooks::routes(),
        tokens::routes(),
        access_keys::routes(),
        vendors::routes(),
        audit::routes(),
        service::routes(),
        nodes::routes(),
        clock::routes(),
        hold::routes(),
        metrics::routes(),
    ];
    let (router, document) = parts.into_iter().fold(Routes::new(), Routes::merge).split_for_parts();
    let document = Arc::new(openapi::complete(&document));
    router
        .route("/openapi.json", get(async move || Json(document.clone())))
        .merge(crate::console::routes())
        .layer(middleware::from_fn_with_state(app.clone(), audit::record))
        // These are for viewers, encoders and guests, who change nothing that is audited.
        .merge(viewers::routes().merge(webrtc::routes()).merge(join::routes()))
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route; /docs lists them"))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method")
        })
        .layer(middleware::from_fn_with_state(app.clone(), vendors::translate))
        .layer(middleware::from_fn(guard))
        .with_state(app)
}

async fn guard(request: Request, next: Next) -> Response {
    let late = |_| {
        Problem::new(StatusCode::REQUEST_TIMEOUT, "the request took over 60 s; ask for less at a time").into_response()
    };
    // The query is left out, as it may hold anything.
    let (method, path) = (request.method(), request.uri().path());
    let span = tracing::error_span!("request", %method, path, token = Empty, account = Empty);
    // An upload has a deadline for each part instead.
    let deadline =
        if method == Method::PUT && path.starts_with("/v1/media/") { Duration::MAX } else { REQUEST_DEADLINE };
    let answer = async { tokio::time::timeout(deadline, next.run(request)).await.unwrap_or_else(late) };
    let mut response = answer.instrument(span).await;
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

fn created(is_new: bool, location: String, body: impl Serialize) -> Response {
    (if is_new { StatusCode::CREATED } else { StatusCode::OK }, [(header::LOCATION, location)], Json(body))
        .into_response()
}

type Shared = State<App>;

#[cfg(test)]
mod tests {
    /// The compiler cannot see to this, since `Node::store` is a released public field.
    #[test]
    fn no_handler_goes_around_the_node_to_the_store() {
        for path in crate::testing::files_in(concat!(env!("CARGO_MANIFEST_DIR"), "/src/api").as_ref()) {
            let code: String = std::fs::read_to_string(&path).unwrap().split_whitespace().collect();
            assert!(!code.contains(concat!("node", ".store.")), "{}", path.display());
        }
    }
}
