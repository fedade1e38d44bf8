//! `/join/TASK/`, a guest's page and what it asks for. The token of the guest's link takes the place of an API token.

use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

use super::auth::bearer;
use super::extract::Path;
use super::guests::with_mix;
use super::problem::Problem;
use super::webrtc::{Offered, end_session_of_task, refuse_publisher};
use super::{App, Reply, Shared};
use crate::media::engine::Purpose;
use crate::store::tasks::StoredTask;
use crate::task::lifecycle::State as TaskState;
use crate::task::{Guest, MixSource};

pub fn routes() -> Router<App> {
    Router::new()
        .route("/join/{task}/", get(async || crate::console::guest_page()))
        .route("/join/{task}/guest", get(describe).post(ask_to_join))
        .route("/join/{task}/call", post(call))
        .route("/join/{task}/call/{session}", delete(end_session_of_task))
}

struct Invitation {
    task: StoredTask,
    show: Option<String>,
    guest: Guest,
    is_admitted: bool,
}

impl Invitation {
    fn describe(&self) -> Json<Value> {
        let (Self { show, guest, is_admitted, .. }, (width, height)) = (self, self.guest.size());
        Json(json!({"show": show, "name": guest.name, "width": width, "height": height, "admitted": is_admitted}))
    }
}

async fn describe(State(app): Shared, Path(task): Path<String>, headers: HeaderMap) -> Reply<Json<Value>> {
    Ok(app.invitation(&task, &headers).await?.describe())
}

/// Only the first time changes the task, so that a guest cannot keep it busy.
async fn ask_to_join(State(app): Shared, Path(task): Path<String>, headers: HeaderMap) -> Reply<Json<Value>> {
    let (invitation, now) = (app.invitation(&task, &headers).await?, app.node.clock.now());
    let note = |mix: &mut MixSource| {
        let own = mix.guests.iter_mut().filter(|guest| guest.key == invitation.guest.key);
        own.for_each(|guest| _ = guest.asked_at.get_or_insert(now));
        Ok(())
    };
    if invitation.guest.asked_at.is_none() && !invitation.is_admitted {
        // The cause may name the account's affairs.
        let unheard = |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the host cannot be told now");
        app.node.tasks().edit(&task, None, |spec| with_mix(spec, note)).await.map_err(unheard)?;
    }
    Ok(invitation.describe())
}

async fn call(State(app): Shared, Path(task): Path<String>, request: Parts, Offered(sdp): Offered) -> Reply<Response> {
    let Invitation { task, guest, is_admitted, .. } = app.invitation(&task, &request.headers).await?;
    if !is_admitted {
        return Err(Problem::new(StatusCode::CONFLICT, "the host has not let you in yet"));
    }
    if let Some(answer) = app.pass_on_if_elsewhere(&task, &request, Some(&sdp)).await? {
        return Ok(answer);
    }
    let worker = app.node.publishers().expect(&guest.key).await.map_err(refuse_publisher)?;
    app.begin_session(&request, &worker, sdp, Purpose::Join { key: guest.key }).await
}

impl App {
    /// Anyone may ask, so a wrong token and a wrong task look alike.
    async fn invitation(&self, id: &str, headers: &HeaderMap) -> Reply<Invitation> {
        let unknown = || Problem::new(StatusCode::FORBIDDEN, "this link is not valid, or the host has removed you");
        let (token, tasks) = (bearer(headers).ok_or_else(unknown)?, self.node.tasks());
        let task = tasks.find(id).await?.filter(|task| !task.deleted).ok_or_else(unknown)?;
        let spec = tasks.known_spec(&task).map_err(|_| unknown())?;
        let mix = spec.source.mix().ok_or_else(unknown)?;
        let guest = mix.guests.iter().find(|guest| self.guest_token(id, guest).is(token)).ok_or_else(unknown)?;
        if task.phase.state == TaskState::Ended {
            return Err(Problem::new(StatusCode::GONE, "the show has ended"));
        }
        Ok(Invitation {
            show: spec.name.clone(),
            guest: guest.clone(),
            is_admitted: mix.input_of(guest).is_some(),
            task,
        })
    }
}
