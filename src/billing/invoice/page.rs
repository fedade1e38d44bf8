//! An invoice as one HTML file that prints on A4.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{Invoice, InvoiceKind, Party};
use crate::billing::round_half_up;

/// The files have every decimal. A reader needs no more than these.
const QUANTITY_DECIMALS: u32 = 4;

pub fn page(invoice: &Invoice) -> String {
    let kind = if invoice.kind == InvoiceKind::Invoice { "Invoice" } else { "Credit note" };
    let markup = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (kind) " " (invoice.number) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header { h1 { (kind) " " (invoice.number) } (facts(invoice)) }
                div.parties { (party("From", &invoice.seller)) (party("To", &invoice.buyer)) }
                (lines(invoice))
                footer { @for note in &invoice.notes { div { (note) } } }
            }
        }
    };
    markup.into_string()
}

fn facts(invoice: &Invoice) -> Markup {
    html! {
        dl {
            dt { "Date" } dd { (invoice.issued_on) }
            @if let Some(day) = invoice.due_on { dt { "Due" } dd { (day) } }
            dt { "Month of service" } dd { (invoice.month) }
            dt { "Account" } dd { (invoice.account) }
            @if let Some(number) = invoice.credits { dt { "For invoice" } dd { (number) } }
            @if let Some(number) = invoice.replaces { dt { "Replaces invoice" } dd { (number) } }
        }
    }
}

fn party(title: &str, party: &Party) -> Markup {
    html! {
        section {
            h2 { (title) }
            div { strong { (party.name) } }
            @for line in &party.address { div { (line) } }
            @if let Some(id) = &party.tax_id { div { "Tax ID: " (id) } }
        }
    }
}

fn lines(invoice: &Invoice) -> Markup {
    html! {
        table {
            thead { tr { th { "Description" } th { "Quantity" } th { "Price" } th { "Amount, " (invoice.currency) } } }
            tbody.lines {
                @for line in &invoice.lines {
                    tr {
                        td { (line.description) }
                        td { (round_half_up(line.quantity, QUANTITY_DECIMALS)) " " (line.unit) }
                        td { (line.unit_price) }
                        td { (line.amount) }
                    }
                }
            }
            tbody.sums {
                tr { th colspan="3" { "Subtotal" } td { (invoice.subtotal) } }
                tr { th colspan="3" { (invoice.tax_title()) } td { (invoice.tax) } }
                tr.total { th colspan="3" { "Total, " (invoice.currency) } td { (invoice.total) } }
            }
        }
    }
}
