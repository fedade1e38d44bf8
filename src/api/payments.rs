//! Top-ups, credits, adjustments and packages.

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use rust_decimal::Decimal;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::audit::creating;
use super::auth::{Treasurer, Viewer};
use super::extract::{Body, Path};
use super::{List, Reply, Routes, Shared, created};
use crate::billing::calendar::next;
use crate::billing::package::Package;
use crate::billing::plan::Exact;
use crate::input::{Checked, check_text, require};
use crate::node::accounts::NewPackage;
use crate::node::accounts::adjustments::{Entry, NewAdjustment};
use crate::store::accounts::Credit;
use crate::store::adjustments::{Adjustment, DatedTopUp, PaymentKind};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(add_top_up, list_top_ups))
        .routes(routes!(add_credit))
        .routes(routes!(add_adjustment, list_adjustments))
        .routes(routes!(list_payments))
        .routes(routes!(add_package, list_packages))
}

fn check_amount(Exact(amount): Exact) -> Checked {
    require(amount > Decimal::ZERO && amount.scale() <= 8, "amount", "must be above zero, with at most 8 decimals")
}

/// Add to the balance
#[utoipa::path(post, path = "/v1/accounts/{id}/topups", tag = "accounts", request_body = DatedTopUp, responses((status = 201, body = DatedTopUp), (status = 200, body = DatedTopUp)))]
async fn add_top_up(
    _: Treasurer,
    State(app): Shared,
    Path(id): Path<String>,
    Body(top_up): Body<DatedTopUp>,
) -> Reply<Response> {
    check_amount(top_up.amount).and_then(|()| check_text("note", top_up.note.as_deref().unwrap_or_default(), 500))?;
    // It may be tomorrow already where the payer is.
    let latest = next(app.node.clock.now().utc().date_naive());
    require(top_up.paid_on <= Some(latest), "paid_on", "is in the future")?;
    let location = creating(format!("/v1/accounts/{id}/topups"));
    let is_new = app.node.accounts().add_payment(&id, &top_up.id, &top_up).await?;
    app.note_funds(&id).await;
    Ok(created(is_new, location, top_up))
}

/// List top-ups, oldest first
#[utoipa::path(get, path = "/v1/accounts/{id}/topups", tag = "accounts", responses((status = 200, body = List<DatedTopUp>)))]
async fn list_top_ups(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<List<DatedTopUp>>> {
    caller.check_account(&id)?;
    let top_ups = app.node.accounts().entries(&id).await?.into_iter().filter(|entry| entry.kind == PaymentKind::TopUp);
    Ok(List::whole(top_ups.map(|Entry { id, amount, note, day, .. }| DatedTopUp {
        id,
        amount: Exact(amount),
        note,
        paid_on: Some(day),
    })))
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
    let is_new = app.node.accounts().add_payment(&id, &credit.id, &credit).await?;
    app.note_funds(&id).await;
    Ok(created(is_new, location, credit))
}

/// Debit, refund or reverse
///
/// Give a signed `amount`, or name a top-up, credit or adjustment in `reverses`. Each can be reversed once.
#[utoipa::path(post, path = "/v1/accounts/{id}/adjustments", tag = "accounts", request_body = NewAdjustment, responses((status = 201, body = Adjustment), (status = 200, body = Adjustment)))]
async fn add_adjustment(
    _: Treasurer,
    State(app): Shared,
    Path(id): Path<String>,
    Body(new): Body<NewAdjustment>,
) -> Reply<Response> {
    let location = creating(format!("/v1/accounts/{id}/adjustments"));
    let (adjustment, is_new) = app.node.accounts().adjust(&id, new).await?;
    app.note_funds(&id).await;
    Ok(created(is_new, location, adjustment))
}

/// List adjustments, oldest first
#[utoipa::path(get, path = "/v1/accounts/{id}/adjustments", tag = "accounts", responses((status = 200, body = List<Adjustment>)))]
async fn list_adjustments(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<List<Adjustment>>> {
    caller.check_account(&id)?;
    Ok(List::whole(app.node.accounts().adjustments(&id).await?))
}

/// List top-ups, credits and adjustments together, oldest first
#[utoipa::path(get, path = "/v1/accounts/{id}/payments", tag = "accounts", responses((status = 200, body = List<Entry>)))]
async fn list_payments(caller: Viewer, State(app): Shared, Path(id): Path<String>) -> Reply<Json<List<Entry>>> {
    caller.check_account(&id)?;
    Ok(List::whole(app.node.accounts().entries(&id).await?))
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
