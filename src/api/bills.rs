//! Bills, and what is made from them: explanations, statements, splits, comparisons and exports.

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::auth::{Caller, Viewer};
use super::extract::{Path, Query, day, days};
use super::{App, List, Reply, Routes, Shared};
use crate::billing::estimate::Estimate;
use crate::billing::export::{ExportFormat, export};
use crate::billing::statement::Summary;
use crate::billing::{Bill, BillStatus, Line, calendar};
use crate::error::{Error, Result};
use crate::node::books::Books;
use crate::node::books::insight::{CostSplit, Explanation};
use crate::node::books::outlook::Forecast;

const MAX_DAYS: i64 = 93;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(get_bill))
        .routes(routes!(explain_line))
        .routes(routes!(get_statement))
        .routes(routes!(get_forecast))
        .routes(routes!(split_cost))
        .routes(routes!(compare_plans))
        .routes(routes!(export_days))
}

impl App {
    pub async fn books(&self, caller: &Caller, account: &str) -> Result<Books> {
        caller.check_account(account)?;
        let turn = self.open_books.clone().acquire_owned().await.map_err(anyhow::Error::from)?;
        Ok(self.node.books().open(account).await?.holding(turn))
    }
}

/// Read a day's bill
///
/// It is `open`, with the usage so far, until the day closes.
#[utoipa::path(get, path = "/v1/accounts/{id}/bills/{day}", tag = "billing", responses((status = 200, body = Bill)))]
async fn get_bill(caller: Viewer, State(app): Shared, Path((id, text)): Path<(String, String)>) -> Reply<Json<Bill>> {
    let day = day("day", &text)?;
    Ok(Json(app.books(&caller, &id).await?.bills(day, day).await?.remove(0)))
}

/// Explain a line
#[utoipa::path(get, path = "/v1/accounts/{id}/bills/{day}/lines/{line_id}", tag = "billing", responses((status = 200, body = Explanation)))]
async fn explain_line(
    caller: Viewer,
    State(app): Shared,
    Path((id, text, line)): Path<(String, String, String)>,
) -> Reply<Json<Explanation>> {
    Ok(Json(app.books(&caller, &id).await?.explain(day("day", &text)?, &line).await?))
}

#[derive(Serialize, ToSchema)]
struct Statement {
    account: String,
    month: String,
    currency: String,
    /// `closed` once every day of the month is.
    status: BillStatus,
    #[serde(flatten)]
    summary: Summary,
    /// The monthly charges so far. They are outside the total until the month's last day.
    estimates: Vec<Line>,
}

/// Read a month's statement
///
/// The month is written like `2027-01`. Corrections count in the month that they were posted in.
#[utoipa::path(get, path = "/v1/accounts/{id}/statements/{month}", tag = "billing", responses((status = 200, body = Statement)))]
async fn get_statement(
    caller: Viewer,
    State(app): Shared,
    Path((account, month)): Path<(String, String)>,
) -> Reply<Json<Statement>> {
    let first = super::extract::month(&month)?;
    let mut books = app.books(&caller, &account).await?;
    let bills = books.bills(first, calendar::month_end(first)).await?;
    let status = bills.iter().map(|bill| bill.status).min().unwrap_or(BillStatus::Open);
    let estimates = bills.last().filter(|last| last.status == BillStatus::Open).map(|last| last.estimates.clone());
    let (currency, summary) = (books.account.currency, Summary::of(&bills));
    Ok(Json(Statement { account, month, currency, status, summary, estimates: estimates.unwrap_or_default() }))
}

/// Forecast this month's cost
///
/// As if the last seven days repeated until the month ends.
#[utoipa::path(get, path = "/v1/accounts/{id}/forecast", tag = "billing", responses((status = 200, body = Forecast)))]
async fn get_forecast(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<Forecast>> {
    Ok(Json(app.books(&caller, &id).await?.forecast(app.node.clock.now()).await?))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct SplitQuery {
    /// The name of a label.
    label: String,
    #[param(format = Date)]
    from: String,
    #[param(format = Date)]
    to: Option<String>,
}

/// Split cost by a label
#[utoipa::path(get, path = "/v1/accounts/{id}/costs", tag = "billing", params(SplitQuery), responses((status = 200, body = CostSplit)))]
async fn split_cost(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
    Query(query): Query<SplitQuery>,
) -> Reply<Json<CostSplit>> {
    Ok(Json(
        app.books(&caller, &id).await?.split(days(&query.from, query.to.as_deref(), MAX_DAYS)?, &query.label).await?,
    ))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Range {
    #[param(format = Date)]
    from: String,
    #[param(format = Date)]
    to: Option<String>,
}

/// Price the account's real usage under every plan
#[utoipa::path(get, path = "/v1/accounts/{id}/comparison", tag = "billing", params(Range), responses((status = 200, body = List<Estimate>)))]
async fn compare_plans(
    caller: Viewer,
    State(app): Shared,
    Path(id): Path<String>,
    Query(range): Query<Range>,
) -> Reply<Json<List<Estimate>>> {
    let catalog = app.catalog(&caller).await?;
    Ok(List::whole(
        app.books(&caller, &id).await?.compare(days(&range.from, range.to.as_deref(), MAX_DAYS)?, catalog).await?,
    ))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ExportQuery {
    format: Option<ExportFormat>,
    /// The last day of a range of up to 93.
    #[param(format = Date)]
    to: Option<String>,
    account: Option<String>,
    /// Refuse with 409 while any of the bills is open.
    #[serde(rename = "final")]
    only_final: Option<bool>,
}

/// Export bills, one row per line
#[utoipa::path(get, path = "/v1/exports/{day}", tag = "billing", params(ExportQuery), responses((status = 200, content(("text/csv"), ("application/json")))))]
async fn export_days(
    caller: Viewer,
    State(app): Shared,
    Path(text): Path<String>,
    Query(query): Query<ExportQuery>,
) -> Reply<Response> {
    day("day", &text)?;
    let (first, last): (NaiveDate, NaiveDate) = days(&text, query.to.as_deref(), MAX_DAYS)?;
    let accounts = match caller.scope(query.account)? {
        Some(account) => vec![account],
        None => {
            let (accounts, unreadable) = app.node.accounts().list_with_unreadable().await?;
            for account in unreadable {
                if query.only_final == Some(true) {
                    let problem = format!("account {:?} cannot be read; export the others one by one", account.id);
                    return Err(Error::Conflict(problem).into());
                }
                tracing::warn!(account = account.id, "the account cannot be read, and is left out of an export");
            }
            accounts.into_iter().map(|account| account.id).collect()
        }
    };
    let mut bills = Vec::new();
    for account in accounts {
        let mut books = app.books(&caller, &account).await?;
        if query.only_final == Some(true) && books.account.open_day <= last {
            return Err(Error::Conflict(format!(
                "account {account:?} has not closed {} yet",
                books.account.open_day.max(first)
            ))
            .into());
        }
        bills.extend(books.bills(first, last).await?);
    }
    bills.sort_by_key(|bill| bill.day);
    let format = query.format.unwrap_or_default();
    let file = tokio::task::spawn_blocking(move || export(&bills, format, &app.node.config.provider_name))
        .await
        .map_err(Error::from)?;
    let range = if first == last { first.to_string() } else { format!("{first}_{last}") };
    let disposition = format!("attachment; filename=\"relaymeter-{range}.{}\"", format.extension());
    Ok(([(header::CONTENT_TYPE, format.media_type().to_owned()), (header::CONTENT_DISPOSITION, disposition)], file)
        .into_response())
}
