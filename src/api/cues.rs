//! Sources that borrow a task's targets for a while.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Operator, Viewer};
use super::extract::{Body, Path};
use super::{List, Reply, Routes, Shared, created};
use crate::error::{Error, Result};
use crate::input::{from_json, named_enum, require};
use crate::secret::reveal;
use crate::stream::status::MediaStatus;
use crate::task::{Cue, TaskSpec};
use crate::time::Timestamp;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(add_cue, list_cues)).routes(routes!(remove_cue))
}

named_enum! {
    /// One is `waiting` while its turn has come and it has no media, or a later cue is on air.
    pub enum CueState {
        Scheduled = "scheduled",
        Waiting = "waiting",
        OnAir = "on_air",
        Ended = "ended",
    }
}

#[derive(Serialize, ToSchema)]
struct CueView {
    #[serde(flatten)]
    cue: Cue,
    state: CueState,
    /// Of the turn that is under way, or else the next.
    turn_start_at: Option<Timestamp>,
    turn_end_at: Option<Timestamp>,
    last_error: Option<String>,
    /// About its files. Only as it is added.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

fn view(cue: Cue, status: &MediaStatus, now: Timestamp) -> CueView {
    let (turn, known) = (cue.open_turn(status, now), status.cues.get(&cue.id));
    let state = match turn {
        None => CueState::Ended,
        Some(turn) if turn.start > now => CueState::Scheduled,
        Some(_) if known.is_some_and(|known| known.is_on_air) => CueState::OnAir,
        Some(_) => CueState::Waiting,
    };
    CueView {
        state,
        turn_start_at: turn.map(|turn| turn.start).filter(|start| *start > Timestamp::EPOCH),
        turn_end_at: turn.map(|turn| turn.end).filter(|end| *end < Timestamp::LATEST),
        last_error: known.and_then(|known| known.last_error.clone()),
        warnings: Vec::new(),
        cue,
    }
}

/// Add a cue
///
/// It is on air in its time for as long as it has media. Of two, the later start wins. Cues that have ended are dropped.
#[utoipa::path(post, path = "/v1/tasks/{id}/cues", tag = "channels", request_body = Cue, responses((status = 201, body = CueView), (status = 200, body = CueView)))]
async fn add_cue(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    Body(body): Body<Value>,
) -> Reply<Response> {
    let (task, now, tasks) = (app.task(&caller, &id).await?, app.node.clock.now(), app.node.tasks());
    let mut cue: Cue = from_json(body)?;
    if cue.id.is_empty() {
        cue.id = crate::random::id("cue");
    }
    let location = creating(format!("/v1/tasks/{id}/cues/{}", cue.id));
    if let Some(old) = tasks.spec_of(&task)?.unresolved().cues.into_iter().find(|old| old.id == cue.id)
        && old == (Cue { start_at: cue.start_at.or(old.start_at), ..cue.clone() })
    {
        return Ok(created(false, location, view(old, &task.status, now)));
    }
    require(cue.end_at.is_none_or(|end| end > now), "end_at", "has already passed")?;
    cue.start_at.get_or_insert(now);
    cue.check()?;
    let add = |spec: &TaskSpec| -> Result<TaskSpec> {
        let mut spec = spec.clone();
        spec.cues.retain(|old| old.open_turn(&task.status, now).is_some());
        if spec.cues.iter().any(|old| old.id == cue.id) {
            return Err(Error::Conflict(format!("the task already has another cue {:?}; delete that first", cue.id)));
        }
        spec.cues.push(cue.clone());
        Ok(TaskSpec::read(reveal(&spec))?)
    };
    app.edit(&caller, &id, &headers, add).await?;
    let task = app.task(&caller, &id).await?;
    let spec = tasks.spec_of(&task)?;
    let warnings = match spec.cues.iter().position(|added| added.id == cue.id) {
        Some(at) => app.warnings_for_cue(&task.account, &spec, at).await?,
        None => Vec::new(),
    };
    Ok(created(true, location, CueView { warnings, ..view(cue, &task.status, now) }))
}

/// List a task's cues, the next first
#[utoipa::path(get, path = "/v1/tasks/{id}/cues", tag = "channels", responses((status = 200, body = List<CueView>)))]
async fn list_cues(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<List<CueView>>> {
    let (task, now) = (app.task(&caller, &id).await?, app.node.clock.now());
    let mut views =
        Vec::from_iter(app.node.tasks().known_spec(&task)?.cues.into_iter().map(|cue| view(cue, &task.status, now)));
    views.sort_by_key(|view| (view.state == CueState::Ended, view.turn_start_at));
    Ok(List::whole(views))
}

/// Delete a cue
///
/// One that is on air gives the targets back, at the next keyframe of what follows.
#[utoipa::path(delete, path = "/v1/tasks/{id}/cues/{cue}", tag = "channels", responses((status = 204)))]
async fn remove_cue(
    caller: Operator,
    State(app): Shared,
    Path((id, cue)): Path<(String, String)>,
    headers: HeaderMap,
) -> Reply<StatusCode> {
    let remove = |spec: &TaskSpec| {
        let mut spec = spec.clone();
        let at = spec
            .cues
            .iter()
            .position(|known| known.id == cue)
            .ok_or_else(|| Error::NotFound(format!("cue {cue:?}")))?;
        spec.cues.remove(at);
        Ok(spec)
    };
    app.edit(&caller, &id, &headers, remove).await.map(|_| StatusCode::NO_CONTENT)
}
