//! Accounts.

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Admin, Bookkeeper, Treasurer, Viewer};
use super::extract::{Body, Path, Query, day, take};
use super::versions::{check_version, tagged, version_of};
use super::{App, Reply, Routes, Shared, created};
use crate::billing::Invoicing;
use crate::billing::arrears::Stage;
use crate::billing::budget::Budget;
use crate::billing::calendar::{Term, read_zone};
use crate::billing::plan::Exact;
use crate::error::{Error, Result};
use crate::input::{Checked, Invalid, from_json, require};
use crate::node::accounts::TermChange;
use crate::store::access::Role;
use crate::store::accounts::{Account, AccountSettings, UnreadableAccount};
use crate::store::restraints::{Restraints, Suspension};
use crate::task::merge_patch;
use crate::time::Timestamp;

const REPLY_FIELDS: [&str; 13] = [
    "id",
    "version",
    "currency",
    "balance",
    "available",
    "over_limit",
    "suspension",
    "stored_bytes",
    "stage",
    "unpaid_since",
    "today",
    "terms",
    "created_at",
];

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_account, list_accounts))
        .routes(routes!(get_account, edit_account))
        .routes(routes!(suspend_account))
        .routes(routes!(restore_account))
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
    /// Top-ups and adjustments, less closed bills.
    balance: Decimal,
    /// The balance, less all that open days and the open month have cost so far. Null if they cannot be rated.
    available: Option<Decimal>,
    /// Whether its tasks are suspended for its credit limit.
    over_limit: bool,
    suspension: Option<Suspension>,
    /// Of recordings and snapshots, as last measured.
    stored_bytes: u64,
    stage: Stage,
    unpaid_since: Option<Timestamp>,
    /// The day that it is now for this account.
    today: NaiveDate,
    /// Past, present and future plans and zones.
    terms: Vec<Term>,
    created_at: Timestamp,
    /// Changes with each edit, and not with usage or payments. It is also the ETag.
    version: String,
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
    /// First calls off every change of plan or zone that is still to come.
    replace_booked: Option<bool>,
    name: Option<String>,
    allow_private_networks: Option<bool>,
    enforce_balance: Option<bool>,
    low_balance: Option<Exact>,
    credit_limit: Option<Exact>,
    budget: Option<Budget>,
    invoicing: Option<Invoicing>,
    quota: Option<crate::store::accounts::Quota>,
}

/// Of `available`, which takes rating.
#[derive(Clone, Copy)]
enum Freshness {
    Now,
    Recent,
    LeftOut,
}

async fn view(app: &App, account: Account, freshness: Freshness) -> Result<AccountView> {
    let _turn = app.open_books.acquire().await.map_err(anyhow::Error::from)?;
    let funds = match freshness {
        Freshness::Now => Some(app.node.spending().check(&account.id).await),
        Freshness::Recent => Some(app.node.spending().recent(&account).await),
        Freshness::LeftOut => None,
    };
    // An account whose plan is damaged can still be read and mended.
    let available = match funds {
        Some(Err(outage @ Error::Store(_))) => return Err(outage),
        funds => funds.and_then(Result::ok).map(|funds| funds.available),
    };
    let Restraints { suspension, is_over_limit, stored_bytes, .. } =
        app.node.accounts().restraints(&account.id).await?;
    let today = account.calendar.day_at(app.node.clock.now());
    let Term { plan, timezone, .. } = account.calendar.term(today).clone();
    let balance = app.node.accounts().balance(&account.id).await?;
    let version = version_of_account(&account);
    let Account { id, settings, currency, standing, calendar, created_at, .. } = account;
    let (stage, unpaid_since, terms) = (standing.arrears.stage, standing.arrears.since, calendar.terms().to_vec());
    Ok(AccountView {
        id,
        settings,
        plan,
        timezone: timezone.to_string(),
        currency,
        balance,
        available,
        over_limit: is_over_limit,
        suspension,
        stored_bytes,
        stage,
        unpaid_since,
        today,
        terms,
        created_at,
        version,
    })
}

fn version_of_account(account: &Account) -> String {
    version_of(&json!([account.settings, account.calendar.terms()]).to_string())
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
    Ok(created(true, location, view(&app, account, Freshness::Now).await?))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ListQuery {
    /// Leave `available` null, which is quicker.
    brief: Option<bool>,
}

/// List accounts
///
/// `available` may be a minute old here.
#[utoipa::path(get, path = "/v1/accounts", tag = "accounts", params(ListQuery), responses((status = 200, body = AccountList)))]
async fn list_accounts(caller: Viewer, State(app): Shared, Query(query): Query<ListQuery>) -> Reply<Json<AccountList>> {
    let freshness = if query.brief == Some(true) { Freshness::LeftOut } else { Freshness::Recent };
    let ((accounts, mut unreadable), mut items) = (app.node.accounts().list_with_unreadable().await?, Vec::new());
    for account in accounts.into_iter().filter(|account| caller.sees(Some(&account.id))) {
        let id = account.id.clone();
        match view(&app, account, freshness).await {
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
async fn get_account(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Response> {
    caller.check_account(&id)?;
    let view = view(&app, app.node.accounts().get(&id).await?, Freshness::Now).await?;
    Ok(tagged(&view.version, &view))
}

/// Edit an account
///
/// The `billing` role may change all but `name`, `allow_private_networks` and `quota`. A token that is limited to the
/// account may change only its `budget`. A stale `If-Match` gets 412.
#[utoipa::path(patch, path = "/v1/accounts/{id}", tag = "accounts", request_body = AccountRequest, responses((status = 200, body = AccountView)))]
async fn edit_account(
    caller: Bookkeeper,
    State(app): Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    Body(mut patch): Body<Value>,
) -> Reply<Response> {
    caller.scope(Some(id.clone()))?;
    let is_own = caller.scope(None)?.is_some();
    if is_own && !patch.as_object().is_some_and(|fields| fields.keys().eq(["budget"])) {
        return Err(
            Error::Forbidden("a token that is limited to an account can change only its budget".to_owned()).into()
        );
    }
    REPLY_FIELDS.into_iter().try_for_each(|field| take::<Value>(&mut patch, field).map(drop))?;
    let (terms, is_admin) = (take_terms(&mut patch)?, caller.0.0.role == Role::Admin);
    let (accounts, replaces_booked) = (app.node.accounts(), take(&mut patch, "replace_booked")? == Some(true));
    let account = accounts.edit_with(&id, &terms, replaces_booked, |account| {
        check_version(&headers, &version_of_account(account))?;
        let old = &account.settings;
        let mut settings = json!(old);
        merge_patch(&mut settings, &patch);
        let new: AccountSettings = from_json(settings)?;
        let is_money_alone =
            (&new.name, new.allow_private_networks, &new.quota) == (&old.name, old.allow_private_networks, &old.quota);
        let refusal = "changing name, allow_private_networks or quota needs the role admin";
        if is_admin || is_money_alone { Ok(new) } else { Err(Error::Forbidden(refusal.to_owned())) }
    });
    let view = view(&app, account.await?, Freshness::Now).await?;
    Ok(tagged(&view.version, &view))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct SuspendRequest {
    /// Why. The account's own tokens can read it.
    note: String,
}

/// Take an account off air until it is restored
#[utoipa::path(post, path = "/v1/accounts/{id}/suspend", tag = "accounts", request_body = SuspendRequest, responses((status = 200, body = AccountView)))]
async fn suspend_account(
    _: Treasurer,
    State(app): Shared,
    Path(id): Path<String>,
    Body(request): Body<SuspendRequest>,
) -> Reply<Json<AccountView>> {
    Ok(Json(view(&app, app.node.accounts().suspend(&id, &request.note).await?, Freshness::Now).await?))
}

/// Lift a freeze or suspension
///
/// An account that still owes starts its grace period again. A credit limit still holds.
#[utoipa::path(post, path = "/v1/accounts/{id}/restore", tag = "accounts", responses((status = 200, body = AccountView)))]
async fn restore_account(_: Treasurer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<AccountView>> {
    Ok(Json(view(&app, app.node.accounts().restore(&id).await?, Freshness::Now).await?))
}
