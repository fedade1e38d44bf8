//! Tokens for viewers, and the ports for encoders.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::auth::{Caller, Operator, Viewer};
use super::extract::{Body, Path};
use super::{App, Reply, Routes, Shared};
use crate::error::{Error, Result};
use crate::input::require;
use crate::stream::PlaybackToken;
use crate::time::{DAY_MS, HOUR_MS, SECOND_MS, Timestamp};

/// A token cannot be revoked.
const LONGEST_DAYS: i64 = 366;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(issue_playback_token)).routes(routes!(issue_monitor_token)).routes(routes!(get_ingest))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewPlaybackToken {
    /// Within 366 days. In an hour unless set.
    expires_at: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
struct IssuedPlaybackToken {
    /// Sent as `?token=`.
    token: String,
    expires_at: Timestamp,
}

/// Make a playback token
///
/// It lets anyone watch at `/play/{id}/` until it expires. It is not stored, and cannot be revoked.
#[utoipa::path(post, path = "/v1/tasks/{id}/playback-tokens", tag = "delivery", request_body = NewPlaybackToken, responses((status = 201, body = IssuedPlaybackToken)))]
async fn issue_playback_token(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    Body(wanted): Body<NewPlaybackToken>,
) -> Reply<(StatusCode, Json<IssuedPlaybackToken>)> {
    Ok((StatusCode::CREATED, Json(app.issue(&caller, &id, wanted.expires_at, false).await?)))
}

/// Get a token for monitoring a task
///
/// For an hour, a few people can watch with it free of charge. They are not counted as viewers.
#[utoipa::path(get, path = "/v1/tasks/{id}/monitor", tag = "delivery", responses((status = 200, body = IssuedPlaybackToken)))]
async fn issue_monitor_token(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
) -> Reply<Json<IssuedPlaybackToken>> {
    Ok(Json(app.issue(&caller, &id, None, true).await?))
}

impl App {
    async fn issue(
        &self,
        caller: &Caller,
        id: &str,
        until: Option<Timestamp>,
        is_monitor: bool,
    ) -> Result<IssuedPlaybackToken> {
        let (task, now) = (self.task(caller, id).await?, self.node.clock.now());
        if self.node.tasks().known_spec(&task)?.playback.is_none() {
            return Err(Error::Conflict(format!("task {id:?} has no playback; add that first")));
        }
        let expires_at = until.unwrap_or(now + HOUR_MS).floor(SECOND_MS);
        require(expires_at > now, "expires_at", "has already passed")?;
        require(
            expires_at - now <= LONGEST_DAYS * DAY_MS,
            "expires_at",
            format!("must be within {LONGEST_DAYS} days"),
        )?;
        let token = PlaybackToken { expires: expires_at.ms() / SECOND_MS, is_monitor };
        Ok(IssuedPlaybackToken { token: token.sign(&self.node.viewers().token_key(id)), expires_at })
    }
}

/// Each is null while it is off.
#[derive(Serialize, ToSchema)]
struct IngestPorts {
    rtmp: Option<u16>,
    rtmps: Option<u16>,
    srt: Option<u16>,
    /// For the media of WHIP, WHEP and guests.
    webrtc: Option<u16>,
    /// The first and the last that a task may name.
    udp: Option<[u16; 2]>,
}

/// See the ports at which the node that answers takes encoders
#[utoipa::path(get, path = "/v1/ingest", tag = "delivery", responses((status = 200, body = IngestPorts)))]
async fn get_ingest(_: Viewer, State(app): Shared) -> Json<IngestPorts> {
    let config = &app.node.config;
    let addresses = [config.ingest_listen, config.ingest_tls_listen, config.srt_listen, config.webrtc_listen];
    let [rtmp, rtmps, srt, webrtc] = addresses.map(|address| Some(address?.port()));
    Json(IngestPorts { rtmp, rtmps, srt, webrtc, udp: config.udp_listen.map(|range| [range.first, range.last]) })
}
