//! Accounts and their payments.

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Admin, Treasurer, Viewer};
use super::extract::{Body, Path, day, take};
use super::{App, List, Reply, Routes, Shared, created};
use crate::billing::arrears::Stage;
use crate::billing::calendar::{Term, read_zone};
use crate::billing::package::Package;
use crate::billing::plan::Exact;
use crate::error::{Error, Result};
use crate::input::{Checked, Invalid, check_text, from_json, require};
use crate::node::accounts::{NewPackage, TermChange};
use crate::store::accounts::{Account, AccountSettings, Credit, TopUp, UnreadableAccount};
use crate::task::merge_patch;
use crate::time::Timestamp;

const REPLY_FIELDS: [&str; 8] = ["id", "currency", "balance", "stage", "unpaid_since", "today", "terms", "created_at"];

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_account, list_accounts))
        .routes(routes!(get_account, edit_account))
        .routes(routes!(restore_account))
        .routes(routes!(add_top_up, list_top_ups))
        .routes(routes!(add_credit))
        .routes(routes!(add_package, list_packages))
}

#[derive(Serialize, ToSchema)]
struct AccountView {
    id: String,
    #[serde(flatten)]
    settings: AccountSettings,
    /// Today's.
    plan: String,
    timezone: String,
    currency: String,
    /// Top-ups less closed bills.
    balance: Decimal,
    stage: Stage,
    unpaid_since: Option<Timestamp>,
    /// The day that it is now for this account.
    today: NaiveDate,
    /// Past, present and future plans and zones.
    terms: Vec<Term>,
    created_at: Timestamp,
}

#[derive(Serialize, ToSchema)]
struct AccountList {
    items: Vec<AccountView>,
    /// Always null, as there is one page.
    next: Option<String>,
    /// Accounts whose stored rows cannot be read.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unreadable: Vec<UnreadableAccount>,
}

/// Only describes the body, which is read as a patch.
#[derive(Serialize, ToSchema)]
struct AccountRequest {
    /// Required to create an account.
    id: Option<String>,
    plan: Option<String>,
    /// The plan's unless set.
    timezone: Option<String>,
    /// When a new plan or zone applies; tomorrow unless set.
    effective_day: Option<NaiveDate>,
    name: Option<String>,
    allow_private_networks: Option<bool>,
    enforce_balance: Option<bool>,
    low_balance: Option<Exact>,
    quota: Option<crate::store::accounts::Quota>,
}

async fn view(app: &App, account: Account) -> Result<AccountView> {
    let today = account.calendar.day_at(app.node.clock.now());
    let Term { plan, timezone, .. } = account.calendar.term(today).clone();
    let balance = app.node.accounts().balance(&account.id).await?;
    let Account { id, settings, currency, standing, calendar, created_at, .. } = account;
    let (stage, unpaid_since, terms) = (standing.arrears.stage, standing.arrears.since, calendar.terms().to_vec());
    Ok(AccountView {
        id,
        settings,
        plan,
        timezone: timezone.to_string(),
        currency,
        balance,
        stage,
        unpaid_since,
        today,
        terms,
        created_at,
    })
}

fn take_terms(body: &mut Value) -> Checked<TermChange> {
    let timezone = take::<String>(body, "timezone")?
        .map(|zone| read_zone(&zone).map_err(|problem| Invalid::new("timezone", problem)));
    let effective_day = take::<String>(body, "effective_day")?.map(|text| day("effective_day", &text));
    Ok(TermChange {
        plan: take(body, "plan")?,
        timezone: timezone.transpose()?,
        effective_day: effective_day.transpose()?,
    })
}

/// Create an account
#[utoipa::path(post, path = "/v1/accounts", tag = "accounts", request_body = AccountRequest, responses((status = 201, body = AccountView)))]
async fn create_account(_: Admin, State(app): Shared, Body(mut body): Body<Value>) -> Reply<Response> {
    let id: String = take(&mut body, "id")?.ok_or(Invalid::new("id", "is required"))?;
    let terms = take_terms(&mut body)?;
    require(terms.effective_day.is_none(), "effective_day", "is only for changes; a new account starts today")?;
    let location = creating(format!("/v1/accounts/{id}"));
    let account = app.node.accounts().create(&id, from_json(body)?, &terms).await?;
    Ok(created(true, location, view(&app, account).await?))
}

/// List accounts
#[utoipa::path(get, path = "/v1/accounts", tag = "accounts", responses((status = 200, body = AccountList)))]
async fn list_accounts(caller: Viewer, State(app): Shared) -> Reply<Json<AccountList>> {
    let ((accounts, mut unreadable), mut items) = (app.node.accounts().list_with_unreadable().await?, Vec::new());
    for account in accounts.into_iter().filter(|account| caller.sees(Some(&account.id))) {
        let id = account.id.clone();
        match view(&app, account).await {
            Ok(view) => items.push(view),
            Err(outage @ Error::Store(_)) => return Err(outage.into()),
            Err(error) => unreadable.push(UnreadableAccount { id, reason: error.to_string() }),
        }
    }
    unreadable.retain(|account| caller.sees(Some(&account.id)));
    Ok(Json(AccountList { items, next: None, unreadable }))
}

/// Read an account
#[utoipa::path(get, path = "/v1/accounts/{id}", tag = "accounts", responses((status = 200, body = AccountView)))]
async fn get_account(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<AccountView>> {
    caller.check_account(&id)?;
    let account = app.node.accounts().get(&id).await?;
    Ok(Json(view(&app, account).await?))
}

/// Edit an account
#[utoipa::path(patch, path = "/v1/accounts/{id}", tag = "accounts", request_body = AccountRequest, responses((status = 200, body = AccountView)))]
async fn edit_account(
    _: Admin,
    State(app): Shared,
    Path(id): Path<String>,
    Body(mut patch): Body<Value>,
) -> Reply<Json<AccountView>> {
    REPLY_FIELDS.into_iter().try_for_each(|field| take::<Value>(&mut patch, field).map(drop))?;
    let terms = take_terms(&mut patch)?;
    let accounts = app.node.accounts();
    let account = accounts.edit(&id, &terms, |settings| {
        let mut settings = json!(settings);
        merge_patch(&mut settings, &patch);
        from_json(settings)
    });
    Ok(Json(view(&app, account.await?).await?))
}

/// Lift a freeze or suspension
///
/// An account that still owes starts its grace period again.
#[utoipa::path(post, path = "/v1/accounts/{id}/restore", tag = "accounts", responses((status = 200, body = AccountView)))]
async fn restore_account(_: Admin, State(app): Shared, Path(id): Path<String>) -> Reply<Json<AccountView>> {
    Ok(Json(view(&app, app.node.accounts().restore(&id).await?).await?))
}

fn check_amount(Exact(amount): Exact) -> Checked {
    require(amount > Decimal::ZERO && amount.scale() <= 8, "amount", "must be above zero, with at most 8 decimals")
}

/// Add to the balance
#[utoipa::path(post, path = "/v1/accounts/{id}/topups", tag = "accounts", request_body = TopUp, responses((status = 201, body = TopUp), (status = 200, body = TopUp)))]
async fn add_top_up(
    _: Treasurer,
    State(app): Shared,
    Path(id): Path<String>,
    Body(top_up): Body<TopUp>,
) -> Reply<Response> {
    check_amount(top_up.amount).and_then(|()| check_text("note", top_up.note.as_deref().unwrap_or_default(), 500))?;
    let location = creating(format!("/v1/accounts/{id}/topups"));
    Ok(created(app.node.accounts().add_payment(&id, &top_up.id, &top_up).await?, location, top_up))
}

/// List top-ups, oldest first
#[utoipa::path(get, path = "/v1/accounts/{id}/topups", tag = "accounts", responses((status = 200, body = List<TopUp>)))]
async fn list_top_ups(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<List<TopUp>>> {
    caller.check_account(&id)?;
    Ok(List::whole(app.node.accounts().top_ups(&id).await?))
}

/// Give a credit
///
/// It becomes a line of the oldest open bill.
#[utoipa::path(post, path = "/v1/accounts/{id}/credits", tag = "accounts", request_body = Credit, responses((status = 201, body = Credit), (status = 200, body = Credit)))]
async fn add_credit(
    _: Treasurer,
    State(app): Shared,
    Path(id): Path<String>,
    Body(credit): Body<Credit>,
) -> Reply<Response> {
    check_amount(credit.amount).and_then(|()| check_text("reason", &credit.reason, 500))?;
    require(!credit.reason.trim().is_empty(), "reason", "is required")?;
    let location = creating(format!("/v1/accounts/{id}"));
    Ok(created(app.node.accounts().add_payment(&id, &credit.id, &credit).await?, location, credit))
}

/// Add or renew a prepaid package
///
/// It lasts a year. What it was sold for is not recorded here.
#[utoipa::path(post, path = "/v1/accounts/{id}/packages", tag = "accounts", request_body = NewPackage, responses((status = 201, body = Package), (status = 200, body = Package)))]
async fn add_package(
    _: Treasurer,
    State(app): Shared,
    Path(id): Path<String>,
    Body(new): Body<NewPackage>,
) -> Reply<Response> {
    let location = creating(format!("/v1/accounts/{id}/packages"));
    let (package, is_new) = app.node.accounts().add_package(&id, new).await?;
    Ok(created(is_new, location, package))
}

#[derive(Serialize, ToSchema)]
struct PackageView {
    #[serde(flatten)]
    package: Package,
    /// By closed bills.
    used: Decimal,
}

/// List packages
#[utoipa::path(get, path = "/v1/accounts/{id}/packages", tag = "accounts", responses((status = 200, body = List<PackageView>)))]
async fn list_packages(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<List<PackageView>>> {
    caller.check_account(&id)?;
    let packages = app.node.accounts().packages(&id).await?;
    Ok(List::whole(packages.into_iter().map(|(package, used)| PackageView { package, used })))
}
