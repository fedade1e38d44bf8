//! One account's charges for one day.

use chrono::NaiveDate;
use ring::digest;
use rust_decimal::{Decimal, RoundingStrategy};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::calendar::BillingDay;
use super::rating::PERCENT;
use crate::input::named_enum;
use crate::metering::{Dimensions, Meter};
use crate::time::{Span, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Bill {
    pub account: String,
    pub day: NaiveDate,
    pub status: BillStatus,
    pub start: Timestamp,
    pub end: Timestamp,
    pub currency: String,
    pub plan_version: String,
    /// The sum of the lines.
    pub total: Decimal,
    /// False when some usage has no price.
    pub complete: bool,
    pub lines: Vec<Line>,
    /// The month's monthly charges so far. They are outside the total until the month's last day.
    pub estimates: Vec<Line>,
    pub warnings: Vec<String>,
}

named_enum! {
    pub enum BillStatus {
        Open = "open",
        Closed = "closed",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Line {
    /// The same each time that the bill is read, before and after it closes.
    pub line_id: String,
    pub kind: LineKind,
    pub corrects_day: Option<NaiveDate>,
    pub charge: String,
    pub task: Option<String>,
    pub start: Timestamp,
    pub end: Timestamp,
    #[schema(value_type = std::collections::BTreeMap<String, String>)]
    pub dimensions: Dimensions,
    pub quantity: Decimal,
    pub unit: String,
    /// Null, like the amount, when the plan has no price for this usage.
    pub unit_price: Option<Decimal>,
    pub amount: Option<Decimal>,
    pub plan_version: String,
    /// Why a credit was given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub basis: Option<Basis>,
}

named_enum! {
    pub enum LineKind {
        Usage = "usage",
        Correction = "correction",
        Credit = "credit",
    }
}

/// What was measured to give a line.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Basis {
    pub meter: Meter,
    /// In the line's unit, before rounding, packages and tiers.
    pub measured: Decimal,
    /// The parts of the period that decided the quantity, such as a peak's five minutes. Empty means all of it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub windows: Vec<Span>,
    /// Upstream traffic that was small enough to be left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub free_upstream: Option<Decimal>,
}

impl Bill {
    pub fn new(
        account: &str,
        day: &BillingDay,
        status: BillStatus,
        mut lines: Vec<Line>,
        mut estimates: Vec<Line>,
    ) -> Self {
        for line in lines.iter_mut().chain(&mut estimates).filter(|line| line.line_id.is_empty()) {
            let identity = format!("{account}\n{}\n{}\n{:?}\n{}", day.day, line.kind, line.corrects_day, line.key());
            line.line_id = hex::encode(&digest::digest(&digest::SHA256, identity.as_bytes()).as_ref()[..10]);
        }
        // A correction may take such usage back.
        let unpriced = lines.iter().filter(|line| line.amount.is_none() && line.quantity > Decimal::ZERO);
        let mut warnings: Vec<String> =
            unpriced.map(|line| format!("plan {} has no price for {}", day.tariff.plan, line.title())).collect();
        warnings.sort();
        warnings.dedup();
        Self {
            account: account.to_owned(),
            day: day.day,
            status,
            start: day.span.start,
            end: day.span.end,
            currency: day.tariff.currency.clone(),
            plan_version: day.tariff.version.clone(),
            total: total_of(&lines),
            complete: warnings.is_empty(),
            lines,
            estimates,
            warnings,
        }
    }

    pub fn span(&self) -> Span {
        Span::new(self.start, self.end)
    }
}

impl Line {
    /// A manual credit. `amount` is what the account gets back.
    pub fn credit(id: &str, amount: Decimal, reason: &str, day: &BillingDay) -> Self {
        Self {
            line_id: format!("credit-{id}"),
            kind: LineKind::Credit,
            corrects_day: None,
            charge: "credit".to_owned(),
            task: None,
            start: day.span.start,
            end: day.span.end,
            dimensions: Dimensions::new(),
            quantity: Decimal::NEGATIVE_ONE,
            unit: "credit".to_owned(),
            unit_price: Some(amount),
            amount: Some(-amount),
            plan_version: day.tariff.version.clone(),
            reason: Some(reason.to_owned()),
            basis: None,
        }
    }

    /// An adjustment that takes a credit back, or gives it again. `amount` is what the account gets.
    pub(crate) fn adjustment(id: &str, amount: Decimal, note: &str, day: &BillingDay) -> Self {
        let quantity = if amount < Decimal::ZERO { Decimal::ONE } else { Decimal::NEGATIVE_ONE };
        let (line_id, unit_price) = (format!("adjustment-{id}"), Some(amount.abs()));
        Self { line_id, quantity, unit_price, ..Self::credit(id, amount, note, day) }
    }

    pub(crate) fn is_discount(&self) -> bool {
        self.basis.is_none() && self.dimensions.contains_key(PERCENT)
    }

    /// Equal for lines that price the same thing, whatever their quantities.
    pub fn key(&self) -> String {
        let task = self.task.as_deref().unwrap_or_default();
        format!("{}\n{task}\n{}\n{}\n{}", self.charge, self.start.ms(), self.dimensions_text(), self.plan_version)
    }

    pub fn span(&self) -> Span {
        Span::new(self.start, self.end)
    }

    pub fn dimensions_text(&self) -> String {
        self.dimensions.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
    }

    /// The charge with its dimensions.
    pub fn title(&self) -> String {
        if self.dimensions.is_empty() {
            self.charge.clone()
        } else {
            format!("{} ({})", self.charge, self.dimensions_text())
        }
    }
}

pub fn total_of<'a>(lines: impl IntoIterator<Item = &'a Line>) -> Decimal {
    lines.into_iter().filter_map(|line| line.amount).fold(Decimal::ZERO, Decimal::saturating_add).normalize()
}

pub fn round_half_up(value: Decimal, decimals: u32) -> Decimal {
    value.round_dp_with_strategy(decimals, RoundingStrategy::MidpointAwayFromZero).normalize()
}
