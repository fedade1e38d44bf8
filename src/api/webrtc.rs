//! WHIP (RFC 9725) and WHEP: an offer comes as a POST, and its session ends with a DELETE. They need no API token.

use axum::Router;
use axum::extract::{FromRequest, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, delete, post};

use super::auth::bearer;
use super::extract::{Path, Upload};
use super::problem::Problem;
use super::server::head_of;
use super::viewers::{Visited, check_head_size};
use super::{App, Reply, Shared};
use crate::media::engine::Purpose;
use crate::media::ingest::{KEY_IN_USE, UNKNOWN_KEY, no_passphrase};
use crate::media::playback::Ticket;
use crate::media::webrtc::Refusal;
use crate::node::pool::WorkerHandle;
use crate::node::publishers::{CANNOT_CHECK, NO_WORKER};
use crate::secret::Secret;

const SDP: &str = "application/sdp";
/// A guest's, with tracks for seven others, is about half of this.
const MAX_OFFER_BYTES: usize = 128 << 10;

pub fn routes() -> Router<App> {
    let nothing = async || StatusCode::NO_CONTENT;
    let open = |methods: MethodRouter<App>| methods.get(nothing).options(nothing).layer(map_response(open_to_any_site));
    Router::new()
        .route("/whip", open(post(publish)))
        .route("/whip/{session}", open(delete(stop_publishing).patch(trickle)))
        .route("/play/{task}/whep", open(post(watch)))
        .route("/play/{task}/whep/{session}", open(delete(end_session_of_task).patch(trickle)))
}

async fn open_to_any_site(mut response: Response) -> Response {
    for (name, value) in [
        ("access-control-allow-origin", "*"),
        ("access-control-allow-methods", "POST, PATCH, DELETE"),
        ("access-control-allow-headers", "authorization, content-type, if-match"),
        ("access-control-expose-headers", "location, link"),
        ("access-control-max-age", "86400"),
        ("accept-post", SDP),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

pub struct Offered(pub String);

impl<S: Sync> FromRequest<S> for Offered {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Reply<Self> {
        let media_type = request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let is_sdp = media_type.is_some_and(|text| text.to_ascii_lowercase().starts_with(SDP));
        let Upload::<1>(body) = Upload::from_request(request, state).await?;
        if !is_sdp {
            return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, format!("send an offer, as {SDP}")));
        }
        if body.len() > MAX_OFFER_BYTES {
            let limit = format!("an offer may be at most {} KiB", MAX_OFFER_BYTES >> 10);
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, limit));
        }
        Ok(Self(String::from_utf8_lossy(&body).into_owned()))
    }
}

impl From<Refusal> for Problem {
    fn from(Refusal { status, detail }: Refusal) -> Self {
        Self::new(StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR), detail)
    }
}

async fn publish(State(app): Shared, request: Parts, Offered(sdp): Offered) -> Reply<Response> {
    app.node.webrtc().port()?;
    let no_key = || Problem::new(StatusCode::UNAUTHORIZED, "send the task's ingest key as the bearer token");
    let (key, publishers) = (Secret::new(bearer(&request.headers).ok_or_else(no_key)?), app.node.publishers());
    publishers.check_passphrase(&key, no_passphrase()).await.map_err(refuse_publisher)?;
    let worker = publishers.expect(&key).await.map_err(refuse_publisher)?;
    app.begin_session(&request, &worker, sdp, Purpose::Publish { key }).await
}

pub fn refuse_publisher(why: &'static str) -> Problem {
    let status = match why {
        UNKNOWN_KEY => StatusCode::UNAUTHORIZED,
        KEY_IN_USE => StatusCode::CONFLICT,
        NO_WORKER | CANNOT_CHECK => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::FORBIDDEN,
    };
    Problem::new(status, why)
}

async fn watch(State(app): Shared, Path(task): Path<String>, request: Parts, Offered(sdp): Offered) -> Reply<Response> {
    check_head_size(&request)?;
    match app.visit(&task, &request, Some(&sdp)).await? {
        Visited::Here(worker, ticket) => {
            let purpose = Purpose::Watch(Ticket { read: head_of(&request), ..ticket });
            app.begin_session(&request, &worker, sdp, purpose).await
        }
        Visited::Answered(response) => Ok(response),
    }
}

async fn stop_publishing(State(app): Shared, Path(session): Path<String>) -> Reply<StatusCode> {
    app.node.webrtc().end(&session).then_some(StatusCode::OK).ok_or_else(no_session)
}

pub async fn end_session_of_task(
    State(app): Shared,
    Path((task, session)): Path<(String, String)>,
    request: Parts,
) -> Reply<Response> {
    if app.node.webrtc().end(&session) {
        return Ok(StatusCode::OK.into_response());
    }
    let task = app.node.tasks().find(&task).await?.ok_or_else(no_session)?;
    app.pass_on_if_elsewhere(&task, &request, None).await?.ok_or_else(no_session)
}

fn no_session() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "there is no such session")
}

/// The service learns a peer's addresses from its checks, so candidates that come later need no answer.
async fn trickle(headers: HeaderMap, _: Upload<1>) -> Reply<StatusCode> {
    if headers.get(header::IF_MATCH).is_some_and(|tag| tag == "*" || tag == "\"*\"") {
        return Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "ICE cannot be restarted; begin a new session"));
    }
    Ok(StatusCode::NO_CONTENT)
}

impl App {
    pub(super) async fn begin_session(
        &self,
        request: &Parts,
        worker: &WorkerHandle,
        sdp: String,
        purpose: Purpose,
    ) -> Reply<Response> {
        let session = self.node.webrtc().begin(worker, sdp, purpose).await?;
        let own = [
            (header::CONTENT_TYPE, SDP.to_owned()),
            (header::LOCATION, format!("{}/{}", request.uri.path(), session.id)),
        ];
        let links = self.node.config.ice_servers.iter().map(|server| (header::LINK, server.link()));
        Ok((StatusCode::CREATED, own, axum::response::AppendHeaders(links), session.answer).into_response())
    }
}
