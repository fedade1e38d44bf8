//! Invoices and credit notes: a month's bills, added up and rounded to the currency's unit.

mod page;
mod parties;
mod rounding;

use std::collections::BTreeMap;

use chrono::{Days, NaiveDate};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use page::page;
pub use parties::{Invoicing, Issuer, Party};
use rounding::{fixed, round_together};

use super::export::{inert, or_blank, table};
use super::rating::PERCENT;
use super::{Bill, Line, LineKind};
use crate::input::{Checked, named_enum, require};

const COLUMNS: [&str; 13] = [
    "number",
    "kind",
    "issued_on",
    "account",
    "month",
    "currency",
    "row",
    "charge",
    "description",
    "quantity",
    "unit",
    "unit_price",
    "amount",
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Invoice {
    /// Invoices and credit notes share one sequence, which has no gaps.
    pub number: i64,
    pub kind: InvoiceKind,
    pub account: String,
    pub month: String,
    pub currency: String,
    pub issued_on: NaiveDate,
    pub due_on: Option<NaiveDate>,
    pub seller: Party,
    pub buyer: Party,
    pub lines: Vec<InvoiceLine>,
    /// The sum of the lines.
    pub subtotal: Decimal,
    pub tax_name: String,
    pub tax_percent: Decimal,
    pub tax: Decimal,
    pub total: Decimal,
    /// The invoice that a credit note mends.
    pub credits: Option<i64>,
    /// The cancelled invoice that this one stands in for.
    pub replaces: Option<i64>,
    /// Printed at the foot.
    pub notes: Vec<String>,
}

named_enum! {
    pub enum InvoiceKind {
        Invoice = "invoice",
        CreditNote = "credit_note",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct InvoiceLine {
    pub charge: String,
    pub description: String,
    pub quantity: Decimal,
    pub unit: String,
    pub unit_price: Decimal,
    /// Within one of the currency's smallest units of what the bills say.
    pub amount: Decimal,
}

/// What an invoice takes from its account and its issuer as they are on the day.
pub struct Heading<'a> {
    pub account: &'a str,
    pub account_name: Option<&'a str>,
    pub currency: &'a str,
    pub invoicing: &'a Invoicing,
    pub issuer: &'a Issuer,
    pub provider_name: &'a str,
    pub today: NaiveDate,
}

impl Invoice {
    /// It has no number yet.
    pub fn of_month(heading: &Heading, month: NaiveDate, bills: &[Bill]) -> Self {
        let Heading { account, currency, invoicing, issuer, today, .. } = *heading;
        let mut lines = lines_of(bills);
        round_together(lines.iter_mut().map(|line| &mut line.amount).collect(), currency);
        let blank = Self {
            number: 0,
            kind: InvoiceKind::Invoice,
            account: account.to_owned(),
            month: month.format("%Y-%m").to_string(),
            currency: currency.to_owned(),
            issued_on: today,
            due_on: issuer.due_days.map(|days| today + Days::new(days.into())),
            seller: issuer.party(heading.provider_name),
            buyer: invoicing.party(heading.account_name.unwrap_or(account)),
            lines: Vec::new(),
            subtotal: Decimal::ZERO,
            tax_name: issuer.tax_name.clone().unwrap_or("Tax".to_owned()),
            tax_percent: invoicing.tax_percent.or(issuer.tax_percent).map_or(Decimal::ZERO, |percent| percent.0),
            tax: Decimal::ZERO,
            total: Decimal::ZERO,
            credits: None,
            replaces: None,
            notes: invoicing.note.iter().chain(&issuer.footer).cloned().collect(),
        };
        blank.with_lines(lines, None)
    }

    fn with_lines(self, lines: Vec<InvoiceLine>, tax: Option<Decimal>) -> Self {
        let subtotal =
            fixed(lines.iter().fold(Decimal::ZERO, |sum, line| sum.saturating_add(line.amount)), &self.currency);
        let tax =
            fixed(tax.unwrap_or(subtotal.saturating_mul(self.tax_percent / Decimal::ONE_HUNDRED)), &self.currency);
        Self { lines, subtotal, tax, total: fixed(subtotal.saturating_add(tax), &self.currency), ..self }
    }

    /// What its credit notes so far have left of it, before tax.
    pub fn left_after(&self, credit_notes: &[Self]) -> Decimal {
        self.subtotal + credit_notes.iter().map(|note| note.subtotal).sum::<Decimal>()
    }

    /// For `amount` before tax, or else for all that is left.
    pub fn credit_note(&self, earlier: &[Self], amount: Option<Decimal>, why: &str, today: NaiveDate) -> Checked<Self> {
        let left = self.left_after(earlier);
        if let Some(amount) = amount {
            require(amount > Decimal::ZERO && amount <= left, "amount", format!("must be above 0 and at most {left}"))?;
            let is_payable = fixed(amount, &self.currency) == amount;
            require(is_payable, "amount", format!("has more decimals than {} has", self.currency))?;
        }
        let amount = amount.unwrap_or(left);
        let line = InvoiceLine {
            charge: "credit".to_owned(),
            description: why.to_owned(),
            quantity: Decimal::NEGATIVE_ONE,
            unit: "credit".to_owned(),
            unit_price: amount,
            amount: fixed(-amount, &self.currency),
        };
        // The last takes all the tax that is left, so that rounding leaves none behind.
        let tax = (amount == left).then(|| -earlier.iter().fold(self.tax, |tax, note| tax + note.tax));
        let (kind, credits) = (InvoiceKind::CreditNote, Some(self.number));
        let blank = Self { number: 0, kind, credits, replaces: None, issued_on: today, due_on: None, ..self.clone() };
        Ok(blank.with_lines(vec![line], tax))
    }

    /// One row for each line, and then the subtotal, the tax and the total.
    pub fn csv(&self) -> Vec<u8> {
        let row = |kind: &str, line: Option<&InvoiceLine>, description: &str, amount: Decimal| {
            [
                self.number.to_string(),
                self.kind.to_string(),
                self.issued_on.to_string(),
                inert(&self.account),
                self.month.clone(),
                self.currency.clone(),
                kind.to_owned(),
                or_blank(line.map(|line| inert(&line.charge))),
                inert(description),
                or_blank(line.map(|line| line.quantity)),
                or_blank(line.map(|line| inert(&line.unit))),
                or_blank(line.map(|line| line.unit_price)),
                amount.to_string(),
            ]
        };
        let lines = self.lines.iter().map(|line| row("line", Some(line), &line.description, line.amount));
        let sums = [
            row("subtotal", None, "", self.subtotal),
            row("tax", None, &self.tax_title(), self.tax),
            row("total", None, "", self.total),
        ];
        table("\u{feff}", &COLUMNS, lines.chain(sums))
    }

    fn tax_title(&self) -> String {
        format!("{} at {}%", self.tax_name, self.tax_percent)
    }
}

/// For a customer, who has never seen the plan's file.
fn describe(line: &Line) -> String {
    let name = line.charge.replace('_', " ");
    if let Some(percent) = line.dimensions.get(PERCENT).filter(|_| line.is_discount()) {
        return format!("Discount of {percent}%: {name}");
    }
    let (first, rest) = name.split_at_checked(1).unwrap_or(("", &name));
    let details: Vec<_> = line.dimensions.iter().map(|(name, value)| format!("{name} {value}")).collect();
    let details = if details.is_empty() { String::new() } else { format!(" ({})", details.join(", ")) };
    format!("{}{rest}{details}", first.to_uppercase())
}

/// One for each charge, set of dimensions and price. Usage without a price is on no invoice.
fn lines_of(bills: &[Bill]) -> Vec<InvoiceLine> {
    let mut sums: BTreeMap<_, InvoiceLine> = BTreeMap::new();
    for line in bills.iter().flat_map(|bill| &bill.lines) {
        let Some((unit_price, amount)) = line.unit_price.zip(line.amount) else { continue };
        let description = match (line.kind, line.corrects_day) {
            (LineKind::Credit, _) => line.reason.clone().unwrap_or_default(),
            (_, Some(day)) => format!("Correction of {}: {}", day.format("%Y-%m"), describe(line)),
            (_, None) => describe(line),
        };
        let key = (line.kind, unit_price < Decimal::ZERO, description.clone(), line.unit.clone(), unit_price);
        let (charge, unit, nothing) = (line.charge.clone(), line.unit.clone(), Decimal::ZERO);
        let blank = InvoiceLine { charge, description, quantity: nothing, unit, unit_price, amount: nothing };
        let sum = sums.entry(key).or_insert(blank);
        sum.quantity = sum.quantity.saturating_add(line.quantity).normalize();
        sum.amount = sum.amount.saturating_add(amount);
    }
    sums.into_values().filter(|line| !line.quantity.is_zero() || !line.amount.is_zero()).collect()
}
