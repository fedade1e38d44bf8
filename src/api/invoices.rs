//! Invoices, credit notes and their issuer.

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::auth::{Treasurer, Viewer};
use super::extract::{Body, Path, Query, limit, month};
use super::{List, Reply, Routes, Shared, created};
use crate::billing::invoice::{Invoice, Issuer, page};
use crate::billing::plan::Exact;
use crate::node::books::invoices::no_invoice;
use crate::store::invoices::InvoiceFilter;

const PAGE_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(issue_invoice))
        .routes(routes!(list_invoices))
        .routes(routes!(get_invoice))
        .routes(routes!(issue_credit_note))
        .routes(routes!(get_issuer, put_issuer))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct InvoiceRequest {
    #[schema(example = "2027-01")]
    month: String,
    /// The month's invoice, once credit notes have cancelled it, to issue another in its place.
    replaces: Option<i64>,
}

/// Issue a month's invoice
///
/// 409 until all its days have closed. A repeat returns the same invoice.
#[utoipa::path(post, path = "/v1/accounts/{id}/invoices", tag = "invoices", request_body = InvoiceRequest, responses((status = 201, body = Invoice), (status = 200, body = Invoice)))]
async fn issue_invoice(
    _: Treasurer,
    State(app): Shared,
    Path(id): Path<String>,
    Body(request): Body<InvoiceRequest>,
) -> Reply<Response> {
    let (invoice, is_new) = app.node.books().issue(&id, month(&request.month)?, request.replaces).await?;
    app.note_funds(&id).await;
    Ok(created(is_new, format!("/v1/invoices/{}", invoice.number), invoice))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct InvoiceQuery {
    account: Option<String>,
    month: Option<String>,
    /// 1 to 1000.
    limit: Option<u32>,
    cursor: Option<i64>,
}

/// List invoices and credit notes, newest first
#[utoipa::path(get, path = "/v1/invoices", tag = "invoices", params(InvoiceQuery), responses((status = 200, body = List<Invoice>)))]
async fn list_invoices(
    caller: Viewer,
    State(app): Shared,
    Query(query): Query<InvoiceQuery>,
) -> Reply<Json<List<Invoice>>> {
    let month = query.month.map(|text| month(&text)).transpose()?.map(|first| first.format("%Y-%m").to_string());
    let filter = InvoiceFilter { account: caller.scope(query.account)?, month, before: query.cursor };
    let limit = limit(query.limit, 100)?;
    Ok(List::page(app.node.books().invoices(&filter, limit + 1).await?, limit, |invoice| invoice.number))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum InvoiceFormat {
    #[default]
    Json,
    Csv,
    Html,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct FormatQuery {
    format: Option<InvoiceFormat>,
}

/// Read an invoice or a credit note
///
/// `html` is one file that prints on A4.
#[utoipa::path(get, path = "/v1/invoices/{number}", tag = "invoices", params(FormatQuery), responses((status = 200, content((Invoice = "application/json"), ("text/csv"), ("text/html")))))]
async fn get_invoice(
    caller: Viewer,
    State(app): Shared,
    Path(number): Path<i64>,
    Query(query): Query<FormatQuery>,
) -> Reply<Response> {
    let invoice = app.node.books().invoice(number).await?;
    if !caller.sees(Some(&invoice.account)) {
        return Err(no_invoice(number).into());
    }
    Ok(match query.format.unwrap_or_default() {
        InvoiceFormat::Json => Json(invoice).into_response(),
        InvoiceFormat::Csv => {
            let name = [(header::CONTENT_DISPOSITION, format!("attachment; filename=\"invoice-{number}.csv\""))];
            ([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], name, invoice.csv()).into_response()
        }
        InvoiceFormat::Html => {
            ([(header::CONTENT_SECURITY_POLICY, PAGE_POLICY)], axum::response::Html(page(&invoice))).into_response()
        }
    })
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct CreditNoteRequest {
    /// Sending the same id again changes nothing.
    id: String,
    /// Before tax. All that is left of the invoice unless set.
    amount: Option<Exact>,
    /// Shown on the credit note.
    note: String,
}

/// Mend an invoice with a credit note
///
/// Its amount before tax is added to the account's balance.
#[utoipa::path(post, path = "/v1/invoices/{number}/credit-notes", tag = "invoices", request_body = CreditNoteRequest, responses((status = 201, body = Invoice), (status = 200, body = Invoice)))]
async fn issue_credit_note(
    _: Treasurer,
    State(app): Shared,
    Path(number): Path<i64>,
    Body(request): Body<CreditNoteRequest>,
) -> Reply<Response> {
    let amount = request.amount.map(|amount| amount.0);
    let (note, is_new) = app.node.books().credit(number, &request.id, amount, &request.note).await?;
    app.note_funds(&note.account).await;
    Ok(created(is_new, format!("/v1/invoices/{}", note.number), note))
}

/// Read the issuer's details and terms
#[utoipa::path(get, path = "/v1/issuer", tag = "invoices", responses((status = 200, body = Issuer)))]
async fn get_issuer(_: super::auth::Overseer, State(app): Shared) -> Reply<Json<Issuer>> {
    Ok(Json(app.node.books().issuer().await?))
}

/// Set the issuer's details and terms
///
/// Invoices that have been issued keep theirs.
#[utoipa::path(put, path = "/v1/issuer", tag = "invoices", request_body = Issuer, responses((status = 200, body = Issuer)))]
async fn put_issuer(_: Treasurer, State(app): Shared, Body(issuer): Body<Issuer>) -> Reply<Json<Issuer>> {
    app.node.books().set_issuer(&issuer).await?;
    Ok(Json(issuer))
}
