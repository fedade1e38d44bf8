//! Trying a task before making it: what its source sends, what it would cost, and whether it would be taken.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::auth::{Operator, Viewer};
use super::extract::{Body, take};
use super::tasks::TaskRequest;
use super::{Problem, Reply, Routes, Shared};
use crate::billing::estimate::{Estimate, add_expected_usage, notes_on};
use crate::error::Error;
use crate::input::{Invalid, check_id, require};
use crate::media::Findings;
use crate::metering::Usage;
use crate::node::accounts::access_of;
use crate::node::tasks::rehearsal::Rehearsal;
use crate::node::tasks::{check_reach, unknown_account};
use crate::secret::Scrubber;
use crate::task::{Source, TaskSpec, patched};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(probe_source)).routes(routes!(estimate_task)).routes(routes!(rehearse_task))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ProbeRequest {
    source: Source,
    account: Option<String>,
}

/// Try a source for a few seconds
///
/// Makes no task and no charge. A source that cannot be read gets 422 with the reason.
#[utoipa::path(post, path = "/v1/probe", tag = "tasks", request_body = ProbeRequest, responses((status = 200, body = Findings)))]
async fn probe_source(
    caller: Operator,
    State(app): Shared,
    Body(request): Body<ProbeRequest>,
) -> Reply<Json<Findings>> {
    let ProbeRequest { source, account } = request;
    let account = app.node.accounts().get(&caller.acting_account(account)?).await.map_err(unknown_account)?;
    let access = access_of(&app.node.config, &account);
    source
        .check()
        .and_then(|()| check_reach(access.reach, source.addresses()))
        .map_err(|invalid| invalid.within("source"))?;
    require(source.ingest_key().is_none(), "source.kind", "an ingest source has nothing to try until its task exists")?;
    require(source.mix().is_none(), "source.kind", "try each input of a mix by itself")?;
    let source = app.node.tasks().looked_up(&account.id, source).await?;
    let _turn = app
        .probes
        .try_acquire()
        .map_err(|_| Problem::new(StatusCode::TOO_MANY_REQUESTS, "8 probes are running; try again shortly"))?;
    let engine = app.engine.as_ref().ok_or_else(|| Error::Conflict("this node has no media engine".to_owned()))?;
    let scrubber = Scrubber::new(source.secrets());
    let outcome = engine.try_source(source, access).await;
    let mut probe = outcome.map_err(|fault| Invalid::new("source", scrubber.scrub(&fault.to_string())))?;
    probe.texts_mut().for_each(|text| *text = scrubber.scrub(text));
    Ok(Json(probe))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct EstimateRequest {
    #[schema(value_type = TaskRequest)]
    task: Value,
    /// What the source is expected to send.
    bitrate_kbps: u32,
    /// For a task with no `end_at`.
    duration_minutes: Option<u32>,
    /// The account's plan unless set.
    plan: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct EstimateReply {
    #[serde(flatten)]
    estimate: Estimate,
    /// What people overlook in the price.
    notes: Vec<String>,
}

/// Price a task before it runs
///
/// As if it ran without a fault and the account had no other usage.
#[utoipa::path(post, path = "/v1/estimate", tag = "billing", request_body = EstimateRequest, responses((status = 200, body = EstimateReply)))]
async fn estimate_task(
    caller: Viewer,
    State(app): Shared,
    Body(mut request): Body<EstimateRequest>,
) -> Reply<Json<EstimateReply>> {
    take::<String>(&mut request.task, "id")?;
    let account = caller.acting_account(take(&mut request.task, "account")?)?;
    let spec = TaskSpec::read(request.task).map_err(|invalid| invalid.within("task"))?;
    let span = spec.expected_span(app.node.clock.now(), request.duration_minutes)?;
    let account = app.node.accounts().get(&account).await.map_err(unknown_account)?;
    let spec = app.node.tasks().resolved(&account.id, spec).await?;
    let term = account.calendar.term(account.calendar.day_at(span.start)).clone();
    let plan = app.catalog(&caller).await?.get(request.plan.as_ref().unwrap_or(&term.plan))?.clone();
    let estimate = tokio::task::spawn_blocking(move || {
        let config = &app.node.config;
        let mut usage = Usage::default();
        let added = add_expected_usage(
            &mut usage,
            ("estimate", &spec),
            span,
            request.bitrate_kbps,
            spec.region.as_ref().unwrap_or(&config.region),
            |target| config.party_of(target),
        );
        added.map(|()| EstimateReply { estimate: Estimate::new(&plan, term.timezone, &usage), notes: notes_on(&spec) })
    });
    Ok(Json(estimate.await.map_err(Error::from)??))
}

/// See what creating or editing a task would do
///
/// Changes nothing. The body is a task with an `id`, or a patch with the `id` of a task that exists.
#[utoipa::path(post, path = "/v1/rehearsal", tag = "tasks", request_body = Object, responses((status = 200, body = Rehearsal)))]
async fn rehearse_task(caller: Operator, State(app): Shared, Body(mut body): Body<Value>) -> Reply<Json<Rehearsal>> {
    let id: String = take(&mut body, "id")?.ok_or(Invalid::new("id", "is required"))?;
    check_id("id", &id)?;
    let (account, tasks) = (caller.acting_account(take(&mut body, "account")?)?, app.node.tasks());
    let Some(task) = tasks.find(&id).await?.filter(|task| !task.deleted && caller.sees(Some(&task.account))) else {
        let spec = TaskSpec::read(body)?;
        app.check_funds(&account, false).await?;
        return Ok(Json(tasks.rehearse(&id, &account, None, spec).await?));
    };
    let old = tasks.spec_of(&task)?;
    let spec = patched(&old, body)?;
    app.try_edit(&task, &old, spec.clone()).await?;
    Ok(Json(tasks.rehearse(&id, &task.account, Some(&task), spec).await?))
}
