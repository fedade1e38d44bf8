//! `/play/TASK/`, which needs no API token. A viewer's connection goes to the worker that has the task, and only for a
//! task of another node do the bytes pass through here.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::auth::bearer;
use super::extract::Path;
use super::problem::Problem;
use super::server::Handover;
use super::{App, Reply, Shared};
use crate::limits::Descriptors;
use crate::media::playback::{CDN_HEADER, Ticket, Visit, check_token};
use crate::node::pool::{Outgoing, WorkerHandle};
use crate::node::viewers::Venue;
use crate::store::tasks::StoredTask;
use crate::stream::PlaybackProtocol;

/// Marks a request that a node has passed on, so that two which disagree do not pass it back and forth.
const PASSED_ON: &str = "x-relaymeter-passed-on";
const ASKED_HEADERS: [&str; 6] = ["host", "origin", "referer", "authorization", "content-type", CDN_HEADER];
const ANSWERED_HEADERS: [&str; 8] = [
    "content-type",
    "content-length",
    "cache-control",
    "location",
    "link",
    "retry-after",
    "timing-allow-origin",
    "x-accel-buffering",
];
const MAX_HEAD_BYTES: usize = 16 << 10;
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(30);
/// Longer than a worker holds a request for a playlist.
const NODE_DEADLINE: Duration = Duration::from_secs(45);

/// Viewers of other nodes' tasks.
pub(super) struct Passing {
    /// Each holds one of the API's connections, so they get only half of those.
    room: Arc<Semaphore>,
    complained_at: Mutex<Option<Instant>>,
}

impl Default for Passing {
    fn default() -> Self {
        Self { room: Semaphore::new(Descriptors::of_process().api / 2).into(), complained_at: Mutex::default() }
    }
}

pub fn routes() -> Router<App> {
    Router::new()
        .route("/play/{task}", get(add_slash))
        .route("/play/{task}/", get(show_player))
        .route("/play/{task}/{file}", get(play).options(allow).layer(map_response(open_to_any_site)))
}

async fn add_slash(request: Parts) -> Redirect {
    let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    Redirect::temporary(&format!("./{}/{query}", request.uri.path().trim_start_matches("/play/")))
}

async fn show_player(State(app): Shared, Path(id): Path<String>, request: Parts) -> Reply<Response> {
    let (_, playback) = app.node.viewers().playback_of(&id).await?;
    let uses_webrtc = playback.offers(PlaybackProtocol::Whep) && option(&request, "protocol").as_deref() != Some("hls");
    Ok(crate::console::player(&playback.referrers, uses_webrtc))
}

async fn allow() -> impl IntoResponse {
    let allowed = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "*"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    (StatusCode::NO_CONTENT, allowed)
}

async fn open_to_any_site(mut response: Response) -> Response {
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response
}

async fn play(State(app): Shared, Path((id, _)): Path<(String, String)>, request: Parts) -> Reply<Response> {
    match app.visit(&id, &request, None).await? {
        Visited::Here(worker, ticket) => app.hand_over(&request, worker, ticket).await,
        Visited::Answered(response) => Ok(response),
    }
}

pub(super) enum Visited {
    Here(Arc<WorkerHandle>, Ticket),
    /// By another node, or because the stream is off air.
    Answered(Response),
}

pub(super) fn check_head_size(request: &Parts) -> Reply<()> {
    let header_bytes = request.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
    if request.uri.query().map_or(0, str::len) + request.uri.path().len() + header_bytes.sum::<usize>() > MAX_HEAD_BYTES
    {
        let limit = format!("a viewer's request may be at most {} KiB", MAX_HEAD_BYTES >> 10);
        return Err(Problem::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, limit));
    }
    Ok(())
}

fn option(request: &Parts, wanted: &str) -> Option<String> {
    let mut options = url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    options.find(|(name, _)| name == wanted).map(|(_, value)| value.into_owned())
}

fn not_on_air() -> Response {
    ([(header::RETRY_AFTER, "2")], Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the stream is not on air"))
        .into_response()
}

impl App {
    /// `offer` is the body of a WHEP viewer's request.
    pub(super) async fn visit(&self, id: &str, request: &Parts, offer: Option<&str>) -> Reply<Visited> {
        let viewers = self.node.viewers();
        let key = viewers.token_key(id);
        Ok(Visited::Answered(match viewers.venue(id).await? {
            Venue::Here { worker, is_over } => {
                return Ok(Visited::Here(worker, Ticket { read: Vec::new(), task: id.to_owned(), key, is_over }));
            }
            Venue::Elsewhere(node) if !request.headers.contains_key(PASSED_ON) => {
                self.pass_on(request, offer, &node).await?
            }
            Venue::Elsewhere(_) => not_on_air(),
            Venue::OffAir { playback, is_over } => {
                let token = option(request, "token").or_else(|| offer.and(bearer(&request.headers)).map(str::to_owned));
                check_token(token.as_deref(), &playback, &key, chrono::Utc::now().timestamp())
                    .map_err(|why| Problem::new(StatusCode::FORBIDDEN, why))?;
                if is_over {
                    return Err(Problem::new(StatusCode::NOT_FOUND, "the stream has ended"));
                }
                not_on_air()
            }
        }))
    }

    /// `None` unless another node has the task.
    pub(super) async fn pass_on_if_elsewhere(
        &self,
        task: &StoredTask,
        request: &Parts,
        body: Option<&str>,
    ) -> Reply<Option<Response>> {
        match self.node.viewers().other_node_of(task).await?.filter(|_| !request.headers.contains_key(PASSED_ON)) {
            Some(node) => self.pass_on(request, body, &node).await.map(Some),
            None => Ok(None),
        }
    }

    async fn hand_over(&self, request: &Parts, worker: Arc<WorkerHandle>, ticket: Ticket) -> Reply<Response> {
        let (Some(handover), Some(engine)) = (request.extensions.get::<Handover>(), self.engine.clone()) else {
            return Ok(not_on_air());
        };
        check_head_size(request)?;
        let (returns, room) = (handover.returns.clone(), worker.room_for_viewer().await);
        let seat = move |socket, read: Vec<u8>| {
            // No player sends this much ahead.
            if read.len() > 2 * MAX_HEAD_BYTES {
                return;
            }
            let visit = Visit { socket, ticket: Ticket { read, ..ticket } };
            match worker.has_own_process() {
                true => worker.send(Outgoing::Viewer(visit, room)),
                false => engine.shows().take(visit, move |socket, read| _ = returns.send((socket, read))),
            }
        };
        match handover.leave(request, seat).await {}
    }

    /// The other node checks, counts and meters the viewer as one of its own.
    async fn pass_on(&self, request: &Parts, body: Option<&str>, node: &str) -> Reply<Response> {
        let full = |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the node has no room for more viewers");
        let room = self.passing.room.clone().try_acquire_owned().map_err(full)?;
        let ask = async {
            let target = request.uri.path_and_query().map_or("", |target| target.as_str());
            let url = url::Url::parse(node).and_then(|node| node.join(target)).map_err(|error| error.to_string())?;
            let mut ask = self.node.viewers().network().ask(request.method.clone(), &url)?.header(PASSED_ON, "1");
            for (name, value) in request.headers.iter().filter(|(name, _)| ASKED_HEADERS.contains(&name.as_str())) {
                ask = ask.header(name, value);
            }
            if let Some(body) = body {
                ask = ask.body(body.to_owned());
            }
            let answer = tokio::time::timeout(NODE_DEADLINE, ask.send()).await.map_err(|_| "no answer")?;
            answer.map_err(crate::net::describe)
        };
        let answer = ask.await.map_err(|cause: String| {
            let mut complained_at = self.passing.complained_at.lock();
            if complained_at.is_none_or(|at| at.elapsed() >= COMPLAINT_INTERVAL) {
                tracing::warn!(node, cause, "cannot pass a viewer on; check the other node's node_url");
                *complained_at = Some(Instant::now());
            }
            Problem::new(StatusCode::BAD_GATEWAY, "the node that has the stream cannot be reached")
        })?;
        let kept = answer.headers().iter().filter(|(name, _)| ANSWERED_HEADERS.contains(&name.as_str()));
        let headers: header::HeaderMap = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
        let (status, body) = (answer.status(), answer.bytes_stream().inspect(move |_| _ = &room));
        Ok((status, headers, Body::from_stream(body)).into_response())
    }
}
