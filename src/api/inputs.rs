//! The inputs of a mix, one at a time.

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::auth::{Operator, Viewer};
use super::extract::{Body, Path};
use super::task_view::Task;
use super::{List, Reply, Routes, Shared};
use crate::error::{Error, Result};
use crate::input::{from_json, require};
use crate::secret::reveal;
use crate::task::{Area, MixInput, MixSource, TaskSpec, merge_patch, patched};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(add_input, list_inputs)).routes(routes!(edit_input, remove_input))
}

#[derive(Serialize, ToSchema)]
struct InputView {
    #[serde(flatten)]
    input: MixInput,
    /// Whether it has media.
    live: bool,
    /// Where the layout puts it, unless it is not shown.
    place: Option<Area>,
}

pub(super) fn mix_of(spec: &TaskSpec) -> Result<&MixSource> {
    spec.source.mix().ok_or_else(|| Error::Conflict("the task's source is not a mix".to_owned()))
}

fn with_inputs(spec: &TaskSpec, change: impl FnOnce(&mut Vec<Value>) -> Result<()>) -> Result<TaskSpec> {
    let mut inputs = Vec::from_iter(mix_of(spec)?.inputs.iter().map(reveal));
    change(&mut inputs)?;
    Ok(patched(spec, json!({"source": {"inputs": inputs}}))?)
}

fn place_of(inputs: &[Value], name: &str) -> Result<usize> {
    inputs.iter().position(|input| input["name"] == name).ok_or_else(|| Error::NotFound(format!("input {name:?}")))
}

/// List a mix's inputs
#[utoipa::path(get, path = "/v1/tasks/{id}/inputs", tag = "mixing", responses((status = 200, body = List<InputView>)))]
async fn list_inputs(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<List<InputView>>> {
    let task = app.task(&caller, &id).await?;
    let spec = app.node.tasks().known_spec(&task)?;
    let (mix, live) = (mix_of(&spec)?, &task.status.live_inputs);
    let view =
        |(input, place): (&MixInput, _)| InputView { input: input.clone(), live: live.contains(&input.name), place };
    Ok(List::whole(mix.inputs.iter().zip(mix.areas()).map(view)))
}

/// Add an input to a mix
#[utoipa::path(post, path = "/v1/tasks/{id}/inputs", tag = "mixing", request_body = MixInput, responses((status = 200, body = Task)))]
async fn add_input(
    caller: Operator,
    State(app): Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    Body(input): Body<Value>,
) -> Reply<Task> {
    let add = |inputs: &mut Vec<Value>| {
        let input: MixInput = from_json(input.clone())?;
        if place_of(inputs, &input.name).is_ok() {
            return Err(Error::Conflict(format!("the mix already has an input {:?}", input.name)));
        }
        inputs.push(reveal(&input));
        Ok(())
    };
    app.edit(&caller, &id, &headers, |spec| with_inputs(spec, add)).await
}

/// Change an input
///
/// A JSON Merge Patch, such as `{"mute": true}`. No other input is touched.
#[utoipa::path(patch, path = "/v1/tasks/{id}/inputs/{name}", tag = "mixing", request_body = Object, responses((status = 200, body = Task)))]
async fn edit_input(
    caller: Operator,
    State(app): Shared,
    Path((id, name)): Path<(String, String)>,
    headers: HeaderMap,
    Body(patch): Body<Value>,
) -> Reply<Task> {
    require(patch.is_object(), "", "the body must be a JSON object")?;
    require(patch["name"].is_null() || patch["name"] == name, "name", "cannot be changed; add another input")?;
    let change = |inputs: &mut Vec<Value>| {
        let at = place_of(inputs, &name)?;
        let input = &mut inputs[at];
        // Fields of the old kind of source would be unknown to the new one.
        if patch["source"]["kind"].is_string() && patch["source"]["kind"] != input["source"]["kind"] {
            input["source"] = Value::Null;
        }
        merge_patch(input, &patch);
        Ok(())
    };
    app.edit(&caller, &id, &headers, |spec| with_inputs(spec, change)).await
}

/// Remove an input
#[utoipa::path(delete, path = "/v1/tasks/{id}/inputs/{name}", tag = "mixing", responses((status = 200, body = Task)))]
async fn remove_input(
    caller: Operator,
    State(app): Shared,
    Path((id, name)): Path<(String, String)>,
    headers: HeaderMap,
) -> Reply<Task> {
    let remove = |inputs: &mut Vec<Value>| place_of(inputs, &name).map(|at| _ = inputs.remove(at));
    app.edit(&caller, &id, &headers, |spec| with_inputs(spec, remove)).await
}
