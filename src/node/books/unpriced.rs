//! Usage that has had no price, and so has not been billed.

use std::collections::BTreeMap;

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::Serialize;
use utoipa::ToSchema;

use super::Books;
use crate::error::Result;

#[derive(Serialize, ToSchema)]
pub struct Unpriced {
    pub account: String,
    pub plan: String,
    /// A charge that has no price, or a meter that has no charge, with its dimensions.
    pub usage: String,
    pub quantity: Decimal,
    pub unit: String,
    pub first_day: NaiveDate,
    pub last_day: NaiveDate,
}

impl Books {
    /// All that no repricing has billed since.
    pub(crate) async fn unpriced(&mut self) -> Result<Vec<Unpriced>> {
        let mut bills = self.db.bills_with_unpriced_lines(&self.account.id, self.account.open_day).await?;
        bills.extend(self.open_bills().await?);
        let mut by_day: BTreeMap<_, Decimal> = BTreeMap::new();
        for bill in &bills {
            for line in bill.lines.iter().chain(&bill.estimates).filter(|line| line.amount.is_none()) {
                let sum = by_day.entry((line.corrects_day.unwrap_or(bill.day), line.title(), &line.unit)).or_default();
                *sum = sum.saturating_add(line.quantity);
            }
        }
        let mut found = BTreeMap::new();
        for ((day, usage, unit), quantity) in by_day.into_iter().filter(|(_, quantity)| *quantity > Decimal::ZERO) {
            let plan = &self.account.calendar.term(day).plan;
            let sum = found.entry((plan, usage.clone(), unit)).or_insert_with(|| Unpriced {
                account: self.account.id.clone(),
                plan: plan.clone(),
                usage,
                quantity: Decimal::ZERO,
                unit: unit.clone(),
                first_day: day,
                last_day: day,
            });
            (sum.quantity, sum.last_day) = (sum.quantity.saturating_add(quantity).normalize(), day);
        }
        Ok(found.into_values().collect())
    }
}
