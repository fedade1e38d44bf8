//! Making tasks from what a vendor's list call printed.

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::params::Params;
use super::refusal::{Cause, Outcome, Refusal};
use super::tasks::{Draft, Session};
use super::{VENDORS, Vendor};
use crate::api::auth::Operator;
use crate::api::extract::{Query, Upload};
use crate::api::library::InAccount;
use crate::api::{App, List, Reply, Routes, Shared};
use crate::input::text::decode;
use crate::input::{Checked, Invalid, check_id, named_enum, require};
use crate::node::tasks::unknown_account;
use crate::store::access::Token;
use crate::task::{TaskSpec, lifecycle};

pub use super::alibaba::sample_list;

const MAX_TASKS: usize = 1000;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(import_tasks)).routes(routes!(preview_import))
}

/// A task of a vendor's list.
pub struct Listed {
    pub draft: Draft,
    pub is_paused: bool,
    pub has_exited: bool,
}

named_enum! {
    /// `new` is only in a preview.
    #[schema(as = ImportResult)]
    pub enum Verdict {
        New = "new",
        Created = "created",
        Exists = "exists",
        Ended = "ended",
        Refused = "refused",
    }
}

#[derive(Serialize, ToSchema)]
struct ImportedTask {
    /// The vendor's, which the task keeps.
    id: String,
    result: Verdict,
    /// Why it is refused.
    reason: Option<String>,
    paused: bool,
    task: Option<TaskSpec>,
}

/// Create the tasks that a cloud vendor's list call printed
///
/// The body is one page of that, or several, with up to 1,000 tasks. Each is created or refused on its own, and a repeat
/// changes nothing.
#[utoipa::path(post, path = "/v1/task-imports", tag = "tasks", params(InAccount), request_body = Object, responses((status = 200, body = List<ImportedTask>)))]
async fn import_tasks(
    caller: Operator,
    State(app): Shared,
    Query(within): Query<InAccount>,
    Upload(body): Upload<16>,
) -> Reply<Json<List<ImportedTask>>> {
    import(&app, &caller, within, &body, false).await
}

/// See what importing a cloud vendor's list would create
#[utoipa::path(post, path = "/v1/task-imports/preview", tag = "tasks", params(InAccount), request_body = Object, responses((status = 200, body = List<ImportedTask>)))]
async fn preview_import(
    caller: Operator,
    State(app): Shared,
    Query(within): Query<InAccount>,
    Upload(body): Upload<16>,
) -> Reply<Json<List<ImportedTask>>> {
    import(&app, &caller, within, &body, true).await
}

async fn import(
    app: &App,
    caller: &Operator,
    within: InAccount,
    body: &[u8],
    is_preview: bool,
) -> Reply<Json<List<ImportedTask>>> {
    let account = caller.acting_account(within.account)?;
    app.node.accounts().get(&account).await.map_err(unknown_account)?;
    let (token, mut results) = (Token { account: Some(account), ..caller.0.0.clone() }, Vec::new());
    for (vendor, entry) in entries(body)? {
        let id = entry["TaskId"].as_str().map_or_else(|| entry["TaskId"].to_string(), str::to_owned);
        let mut shown = ImportedTask { id, result: Verdict::Refused, reason: None, paused: false, task: None };
        match import_one(&Session::new(app.clone(), vendor, token.clone(), None), vendor, entry, &mut shown, is_preview)
            .await
        {
            Ok(result) => shown.result = result,
            Err(refusal) => shown.reason = Some(refusal.in_words_of(vendor).message()),
        }
        results.push(shown);
    }
    Ok(List::whole(results))
}

async fn import_one(
    session: &Session,
    vendor: &Vendor,
    entry: Value,
    shown: &mut ImportedTask,
    is_preview: bool,
) -> Outcome<Verdict> {
    let mut entry = Params::new("", entry)?;
    check_id("TaskId", &entry.required("TaskId")?)?;
    match session.look_up(&shown.id).await {
        Ok(_) => return Ok(Verdict::Exists),
        Err(Refusal { cause: Cause::NoTask, .. }) => {}
        Err(other) => return Err(other),
    }
    let (app, Listed { draft, is_paused, has_exited }) = (&session.app, (vendor.read_entry)(entry)?);
    let new = session.complete(Some(shown.id.clone()), draft).await?;
    (shown.paused, shown.task) = (is_paused, Some(new.spec.clone()));
    if has_exited || new.spec.window().end <= app.node.clock.now() {
        return Ok(Verdict::Ended);
    }
    let state = if is_paused { lifecycle::State::Paused } else { lifecycle::State::Scheduled };
    app.check_funds(&new.account, false).await?;
    if is_preview {
        app.node.tasks().try_create(new, state).await?;
        return Ok(Verdict::New);
    }
    // Its files are not looked at first, which for a long list would outlast the request.
    app.node.tasks().create_with(new, state, Vec::new()).await?;
    Ok(Verdict::Created)
}

/// Pages may follow each other, or be in a list.
fn entries(body: &[u8]) -> Checked<Vec<(&'static Vendor, Value)>> {
    let (text, mut entries) = (decode(body).map_err(|problem| Invalid::new("", problem))?, Vec::new());
    require(!text.trim().is_empty(), "", "the file is empty")?;
    for value in serde_json::Deserializer::from_str(&text).into_iter() {
        let value: Value = value.map_err(|error| Invalid::new("", format!("malformed JSON: {error}")))?;
        for page in value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice) {
            let listed = VENDORS.into_iter().find_map(|vendor| Some((vendor, (vendor.entries)(page)?)));
            let (vendor, tasks) = listed
                .ok_or(Invalid::new("", "this is not the reply to a list call: it has no TaskInfos or TaskList"))?;
            require(
                entries.len() + tasks.len() <= MAX_TASKS,
                "",
                format!("import at most {MAX_TASKS} tasks at a time"),
            )?;
            entries.extend(tasks.iter().map(|task| (vendor, task.clone())));
        }
    }
    Ok(entries)
}
