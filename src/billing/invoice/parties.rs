//! Who issues an invoice, and to whom.

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::billing::plan::Exact;
use crate::input::{Checked, check_text, in_range, require};

const MAX_LINES: usize = 8;
const MAX_CHARS: usize = 200;

/// As an invoice names it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Party {
    pub name: String,
    pub address: Vec<String>,
    pub tax_id: Option<String>,
}

/// The operator's own details, and the terms of its invoices.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Issuer {
    /// The `provider_name` setting unless set.
    pub name: Option<String>,
    /// Up to 8 lines.
    pub address: Vec<String>,
    pub tax_id: Option<String>,
    /// Such as `VAT`.
    pub tax_name: Option<String>,
    /// For accounts that have no rate of their own.
    pub tax_percent: Option<Exact>,
    /// From the day of issue until payment is due.
    pub due_days: Option<u32>,
    /// Up to 8 lines, such as bank details.
    pub footer: Vec<String>,
}

/// An account's details, for its invoices.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Invoicing {
    /// The account's name unless set.
    pub name: Option<String>,
    /// Up to 8 lines.
    pub address: Vec<String>,
    pub tax_id: Option<String>,
    /// The issuer's rate unless set.
    pub tax_percent: Option<Exact>,
    /// Such as an order number, or why no tax is due.
    pub note: Option<String>,
}

impl Issuer {
    pub(crate) fn check(&self) -> Checked {
        check_texts([("name", &self.name), ("tax_id", &self.tax_id), ("tax_name", &self.tax_name)])?;
        check_lines("address", &self.address)?;
        check_lines("footer", &self.footer)?;
        check_percent(self.tax_percent)?;
        in_range("due_days", self.due_days.unwrap_or(0), 0..=366)
    }

    pub(super) fn party(&self, usual_name: &str) -> Party {
        let name = self.name.as_deref().unwrap_or(usual_name).to_owned();
        Party { name, address: self.address.clone(), tax_id: self.tax_id.clone() }
    }
}

impl Invoicing {
    pub(crate) fn check(&self) -> Checked {
        check_texts([("name", &self.name), ("tax_id", &self.tax_id), ("note", &self.note)])?;
        check_lines("address", &self.address)?;
        check_percent(self.tax_percent)
    }

    pub(super) fn party(&self, usual_name: &str) -> Party {
        let name = self.name.as_deref().unwrap_or(usual_name).to_owned();
        Party { name, address: self.address.clone(), tax_id: self.tax_id.clone() }
    }
}

fn check_texts(texts: [(&str, &Option<String>); 3]) -> Checked {
    texts.into_iter().try_for_each(|(field, text)| check_text(field, text.as_deref().unwrap_or_default(), MAX_CHARS))
}

fn check_lines(field: &str, lines: &[String]) -> Checked {
    require(lines.len() <= MAX_LINES, field, format!("may have at most {MAX_LINES} lines"))?;
    lines.iter().try_for_each(|line| check_text(field, line, MAX_CHARS))
}

fn check_percent(percent: Option<Exact>) -> Checked {
    let is_share = percent.is_none_or(|Exact(percent)| percent <= Decimal::ONE_HUNDRED && percent.scale() <= 4);
    require(is_share, "tax_percent", "must be from 0 to 100, with at most 4 decimals")
}
