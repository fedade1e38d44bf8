//! Importing, voiding and querying usage.

use axum::Json;
use axum::extract::{FromRequest, Request, State};
use axum::http::header;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::auth::{Treasurer, Viewer};
use super::extract::{Body, Path, Query, Upload, days};
use super::{List, Reply, Routes, Shared};
use crate::billing::calendar::read_zone;
use crate::error::Error;
use crate::input::Invalid;
use crate::input::text::read_encoding;
use crate::metering::import::{Defaults, Limits, Reading, read_usage_within};
use crate::metering::{LABEL_PREFIX, Meter, UsageRecord};
use crate::node::books::Imported;
use crate::node::books::insight::{Step, UsagePoint, facet};

const BATCH: Limits = Limits { records: 50_000, dimension_bytes: 128 << 20 };
/// Further imports wait before their bodies are read, so that the process never holds more than this many batches.
static IMPORTS: Semaphore = Semaphore::const_new(2);

pub fn routes() -> Routes {
    Routes::new().routes(routes!(import_usage)).routes(routes!(void_usage)).routes(routes!(query_usage))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ImportQuery {
    /// For rows that name no account.
    account: Option<String>,
    /// For times that have no offset.
    timezone: Option<String>,
    /// Of a CSV file, such as `gbk`. Unless set, the `charset` of its content type, or else what it looks like.
    encoding: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Imported)]
struct ImportReply {
    added: usize,
    /// Records that had been sent before, and so changed nothing.
    repeated: usize,
    /// What a text file was read as, unless that is UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<&'static str>,
    /// Names that were probably meant to be one, a guessed encoding, and rows that were passed over.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

fn charset_of(request: &Request) -> Option<&str> {
    let mut parameters =
        request.headers().get(header::CONTENT_TYPE)?.to_str().ok()?.split(';').filter_map(|part| part.split_once('='));
    parameters
        .find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))
        .map(|(_, value)| value.trim_matches([' ', '"']))
}

/// Import usage from another system
///
/// CSV, `.xlsx` or JSON, up to 16 MiB and 50,000 records, taken whole or not at all. Each id counts once per account.
#[utoipa::path(post, path = "/v1/usage", tag = "usage", params(ImportQuery),
    request_body(content((Vec<UsageRecord> = "application/json"), (String = "text/csv"))), responses((status = 200, body = ImportReply)))]
async fn import_usage(
    _: Treasurer,
    State(app): Shared,
    Query(query): Query<ImportQuery>,
    request: Request,
) -> Reply<Json<ImportReply>> {
    let timezone =
        query.timezone.map(|zone| read_zone(&zone).map_err(|problem| Invalid::new("timezone", problem))).transpose()?;
    let label = query.encoding.as_deref().or(charset_of(&request));
    let declared = label.map(read_encoding).transpose().map_err(|problem| Invalid::new("encoding", problem))?;
    let turn = IMPORTS.acquire().await.map_err(|closed| Error::Internal(closed.into()))?;
    let Upload::<16>(bytes) = Upload::from_request(request, &()).await?;
    // The turn goes with the work, which goes on even if the client hangs up.
    let read = tokio::task::spawn_blocking(move || {
        let defaults = Defaults { account: query.account.as_deref(), timezone };
        Reply::Ok((read_usage_within(&bytes, declared, defaults, BATCH)?, turn))
    });
    let (Reading { records, encoding, warnings }, _turn) = read.await.map_err(Error::from)??;
    let Imported { added, repeated, .. } = app.node.books().import_usage(&records).await?;
    let encoding = encoding.filter(|encoding| *encoding != encoding_rs::UTF_8).map(|encoding| encoding.name());
    Ok(Json(ImportReply { added, repeated, encoding, warnings }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct VoidRequest {
    reason: String,
}

/// Void an imported record
///
/// Its id stays taken. If its day has closed, a correction follows.
#[utoipa::path(post, path = "/v1/accounts/{id}/usage/{record_id}/void", tag = "usage", request_body = VoidRequest, responses((status = 200, body = UsageRecord)))]
async fn void_usage(
    _: Treasurer,
    State(app): Shared,
    Path((id, record)): Path<(String, String)>,
    Body(request): Body<VoidRequest>,
) -> Reply<Json<UsageRecord>> {
    Ok(Json(app.node.books().void_usage(&id, &record, &request.reason).await?))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct UsageQuery {
    #[param(format = Date)]
    from: String,
    /// The last day: up to 7 days of `5m` steps, 93 of `hour` and 366 of `day`.
    #[param(format = Date)]
    to: Option<String>,
    step: Option<Step>,
    meter: Option<Meter>,
    task: Option<String>,
    /// `name=value`.
    label: Option<String>,
    party: Option<String>,
    region: Option<String>,
    /// `task`, a dimension such as `region` or `target`, or `label.NAME`.
    group_by: Option<String>,
}

/// Query usage over time
#[utoipa::path(get, path = "/v1/accounts/{id}/usage", tag = "usage", params(UsageQuery), responses((status = 200, body = List<UsagePoint>)))]
async fn query_usage(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
    Query(query): Query<UsageQuery>,
) -> Reply<Json<List<UsagePoint>>> {
    let step = query.step.unwrap_or_default();
    let max_days = match step {
        Step::FiveMinutes => 7,
        Step::Hour => 93,
        Step::Day => 366,
    };
    let range = days(&query.from, query.to.as_deref(), max_days)?;
    let label = query
        .label
        .as_ref()
        .map(|label| label.split_once(['=', ':']).ok_or(Invalid::new("label", "must be name=value")))
        .transpose()?;
    let label = label.map(|(name, value)| (format!("{LABEL_PREFIX}{name}"), Some(value.to_owned())));
    let conditions = [("party", query.party), ("region", query.region)].map(|(name, value)| (name.to_owned(), value));
    let conditions: Vec<_> = conditions.into_iter().chain(label).filter(|(_, value)| value.is_some()).collect();
    let wanted = |record: &UsageRecord| {
        query.task.as_ref().is_none_or(|task| record.is_of(task))
            && conditions.iter().all(|(name, value)| facet(record, name) == *value)
    };
    let meters = query.meter.as_ref().map_or(Meter::ALL, std::slice::from_ref);
    Ok(List::whole(app.books(&caller, &id).await?.usage(range, step, meters, query.group_by.as_deref(), wanted).await?))
}
