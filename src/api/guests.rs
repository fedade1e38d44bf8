//! Inviting, admitting, muting and removing the guests of a mix.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::Response;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Caller, Operator, Viewer};
use super::extract::{Body, Path};
use super::inputs::mix_of;
use super::{App, List, Reply, Routes, Shared, created};
use crate::error::{Error, Result};
use crate::input::{from_json, named_enum};
use crate::secret::{Secret, reveal};
use crate::store::tasks::StoredTask;
use crate::stream::MAX_GUESTS;
use crate::task::{Area, Guest, Layout, MixInput, MixSource, Source, TaskSpec};
use crate::time::Timestamp;

/// Where a guest starts among boxes that are placed by hand.
const FIRST_BOX: Area = Area { x: 35.0, y: 35.0, width: 30.0, height: 30.0 };

pub fn routes() -> Routes {
    Routes::new().routes(routes!(invite_guest, list_guests)).routes(routes!(edit_guest, remove_guest))
}

named_enum! {
    /// One is `waiting` once it has asked to join, and `live` while the mix has its media.
    pub enum GuestState {
        Invited = "invited",
        Waiting = "waiting",
        Admitted = "admitted",
        Live = "live",
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewGuest {
    /// Also the name of its input.
    id: Option<String>,
    /// Shown to the other guests, and as its label.
    name: String,
    /// Of the picture that it sends: 180 to 1080. Calls are priced by it.
    #[serde(default = "Guest::usual_height")]
    height: u32,
    /// Lets it in as soon as it joins.
    #[serde(default)]
    admitted: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct GuestChange {
    /// False sends it back to wait.
    admitted: Option<bool>,
    /// In the mix and for the other guests. Only for one that is admitted.
    mute: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct GuestView {
    id: String,
    name: String,
    height: u32,
    state: GuestState,
    admitted: bool,
    mute: bool,
    asked_at: Option<Timestamp>,
    /// Only in the reply to an invitation.
    #[serde(skip_serializing_if = "Option::is_none")]
    url: Option<String>,
}

fn view(guest: &Guest, mix: &MixSource, task: &StoredTask) -> GuestView {
    let input = mix.input_of(guest);
    let state = match input {
        Some(input) if task.status.live_inputs.contains(&input.name) => GuestState::Live,
        Some(_) => GuestState::Admitted,
        None if guest.asked_at.is_some() => GuestState::Waiting,
        None => GuestState::Invited,
    };
    let (Guest { id, name, height, asked_at, .. }, mute) = (guest.clone(), input.is_some_and(|input| input.mute));
    GuestView { id, name, height, state, admitted: input.is_some(), mute, asked_at, url: None }
}

fn guest_of<'a>(mix: &'a MixSource, id: &str) -> Result<&'a Guest> {
    mix.guests.iter().find(|guest| guest.id == id).ok_or_else(|| Error::NotFound(format!("guest {id:?}")))
}

pub(super) fn with_mix(spec: &TaskSpec, change: impl FnOnce(&mut MixSource) -> Result<()>) -> Result<TaskSpec> {
    let mut mix = mix_of(spec)?.clone();
    change(&mut mix)?;
    Ok(TaskSpec::read(reveal(&TaskSpec { source: Source::Mix(mix), ..spec.clone() }))?)
}

fn set_admitted(mix: &mut MixSource, guest: &Guest, is_admitted: bool) -> Result<()> {
    if !is_admitted {
        mix.inputs.retain(|input| input.source.ingest_key() != Some(&guest.key));
    } else if mix.input_of(guest).is_none() {
        if mix.inputs.iter().any(|input| input.name == guest.id) {
            return Err(Error::Conflict(format!("the mix already has an input {:?}", guest.id)));
        }
        let source = json!({"kind": "ingest", "key": guest.key.expose()});
        let input: MixInput = from_json(json!({"name": guest.id, "label": guest.name, "source": source}))?;
        mix.inputs.push(MixInput { area: (mix.layout == Layout::Boxes).then_some(FIRST_BOX), ..input });
    }
    Ok(())
}

/// Invite a guest
///
/// Send the guest the `url`, which works until the guest is removed. The same `id` and `name` return it again.
#[utoipa::path(post, path = "/v1/tasks/{id}/guests", tag = "mixing", request_body = NewGuest, responses((status = 201, body = GuestView), (status = 200, body = GuestView)))]
async fn invite_guest(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    Body(body): Body<serde_json::Value>,
) -> Reply<Response> {
    let spec = app.node.tasks().spec_of(&app.task(&caller, &id).await?)?;
    let NewGuest { id: guest_id, name, height, admitted } = from_json(body)?;
    let (guest_id, key) = (guest_id.unwrap_or_else(|| crate::random::id("guest")), crate::random::bytes::<24>());
    let guest = Guest {
        id: guest_id,
        name: name.trim().to_owned(),
        key: Secret::new(hex::encode(key)),
        height,
        asked_at: None,
    };
    guest.check()?;
    let location = creating(format!("/v1/tasks/{id}/guests/{}", guest.id));
    let is_new = !guest_of(mix_of(&spec)?, &guest.id).is_ok_and(|known| known.name == guest.name);
    let add = |mix: &mut MixSource| {
        if guest_of(mix, &guest.id).is_ok() {
            return Err(Error::Conflict(format!("the mix already has another guest {:?}", guest.id)));
        }
        if mix.guests.len() >= MAX_GUESTS {
            return Err(Error::Conflict(format!("a mix has at most {MAX_GUESTS} guests; remove one first")));
        }
        mix.guests.push(guest.clone());
        set_admitted(mix, &guest, admitted)
    };
    if is_new {
        app.edit(&caller, &id, &headers, |spec| with_mix(spec, add)).await?;
    }
    let (guest, shown) = app.guest(&caller, &id, &guest.id).await?;
    let url = format!("{}/join/{id}/#{}", app.origin(&headers), app.guest_token(&id, &guest).expose());
    Ok(created(is_new, location, GuestView { url: Some(url), ..shown }))
}

/// List a mix's guests
#[utoipa::path(get, path = "/v1/tasks/{id}/guests", tag = "mixing", responses((status = 200, body = List<GuestView>)))]
async fn list_guests(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<List<GuestView>>> {
    let task = app.task(&caller, &id).await?;
    let spec = app.node.tasks().known_spec(&task)?;
    let mix = mix_of(&spec)?;
    Ok(List::whole(mix.guests.iter().map(|guest| view(guest, mix, &task))))
}

/// Admit or mute a guest
///
/// An admitted guest is an input of the mix, named by its id.
#[utoipa::path(patch, path = "/v1/tasks/{id}/guests/{guest}", tag = "mixing", request_body = GuestChange, responses((status = 200, body = GuestView)))]
async fn edit_guest(
    caller: Operator,
    State(app): Shared,
    Path((id, guest)): Path<(String, String)>,
    headers: HeaderMap,
    Body(change): Body<GuestChange>,
) -> Reply<Json<GuestView>> {
    let apply = |mix: &mut MixSource| {
        let guest = guest_of(mix, &guest)?.clone();
        change.admitted.map_or(Ok(()), |is_admitted| set_admitted(mix, &guest, is_admitted))?;
        let input = mix.inputs.iter_mut().find(|input| input.source.ingest_key() == Some(&guest.key));
        match (input, change.mute) {
            (Some(input), Some(mute)) => input.mute = mute,
            (None, Some(true)) => return Err(Error::Conflict("only a guest who is admitted can be muted".to_owned())),
            (_, None | Some(false)) => {}
        }
        Ok(())
    };
    app.edit(&caller, &id, &headers, |spec| with_mix(spec, apply)).await?;
    Ok(Json(app.guest(&caller, &id, &guest).await?.1))
}

/// Remove a guest
///
/// It is disconnected, and its link stops working.
#[utoipa::path(delete, path = "/v1/tasks/{id}/guests/{guest}", tag = "mixing", responses((status = 204)))]
async fn remove_guest(
    caller: Operator,
    State(app): Shared,
    Path((id, guest)): Path<(String, String)>,
    headers: HeaderMap,
) -> Reply<StatusCode> {
    let remove = |mix: &mut MixSource| {
        let guest = guest_of(mix, &guest)?.clone();
        mix.guests.retain(|other| other.id != guest.id);
        set_admitted(mix, &guest, false)
    };
    app.edit(&caller, &id, &headers, |spec| with_mix(spec, remove)).await.map(|_| StatusCode::NO_CONTENT)
}

impl App {
    async fn guest(&self, caller: &Caller, task: &str, id: &str) -> Result<(Guest, GuestView)> {
        let task = self.task(caller, task).await?;
        let spec = self.node.tasks().known_spec(&task)?;
        let (mix, guest) = (mix_of(&spec)?, guest_of(mix_of(&spec)?, id)?);
        Ok((guest.clone(), view(guest, mix, &task)))
    }

    /// It is not the key itself, which would let the guest publish by any protocol.
    pub(super) fn guest_token(&self, task: &str, guest: &Guest) -> Secret {
        Secret::new(format!("{}.{}", guest.id, self.node.vault.fingerprint(&format!("guest of {task}"), &guest.key)))
    }

    /// The service's address as the caller sees it.
    fn origin(&self, headers: &HeaderMap) -> String {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let is_secure = self.node.config.tls_cert.is_some() || text("x-forwarded-proto") == Some("https");
        let host = text(header::HOST.as_str()).map_or_else(|| self.node.config.listen.to_string(), str::to_owned);
        format!("{}://{host}", if is_secure { "https" } else { "http" })
    }
}
