//! What an account has run up that no closed bill has yet, and where its month is heading.

use std::collections::BTreeMap;

use rust_decimal::Decimal;
use serde::Serialize;
use utoipa::ToSchema;

use super::Books;
use crate::billing::budget::repeat_usage;
use crate::billing::rating::rate_month_within;
use crate::billing::{Bill, calendar, total_of};
use crate::error::Result;
use crate::metering::{Meter, SLOT_MS, Usage};
use crate::time::{DAY_MS, Span, Timestamp};

/// A week holds the shows that come once a week.
const MAX_RECENT_DAYS: i64 = 7;

#[derive(Clone, Copy)]
pub struct Funds {
    /// The balance, less all that open days and the open month have cost so far.
    pub available: Decimal,
    /// In today's month, closed days included.
    pub spent: Decimal,
}

#[derive(Serialize, ToSchema)]
pub struct Forecast {
    pub month: String,
    pub currency: String,
    /// So far, with the estimate of monthly charges.
    pub spent: Decimal,
    /// For the whole month, if the recent days repeat.
    pub forecast: Decimal,
    /// How many days count as recent.
    pub recent_days: i64,
    pub budget: Option<Decimal>,
}

impl Books {
    /// Up to today's, which alone keeps its estimates.
    pub(super) async fn open_bills(&mut self) -> Result<Vec<Bill>> {
        let mut bills = self.bills(self.account.open_day, self.today).await?;
        bills.iter_mut().filter(|bill| bill.day < self.today).for_each(|bill| bill.estimates.clear());
        Ok(bills)
    }

    /// What [`Books::open_bills`] come to, by charge.
    pub(super) async fn unbilled(&mut self) -> Result<BTreeMap<String, Decimal>> {
        let mut sums: BTreeMap<String, Decimal> = BTreeMap::new();
        for line in self.open_bills().await?.into_iter().flat_map(|bill| bill.lines.into_iter().chain(bill.estimates)) {
            let sum = sums.entry(line.charge).or_default();
            *sum = sum.saturating_add(line.amount.unwrap_or_default());
        }
        Ok(sums)
    }

    pub(crate) async fn funds(&mut self) -> Result<Funds> {
        let (month, open_day) = (calendar::month_start(self.today), self.account.open_day);
        let mut available = self.db.balance_before(&self.account.id, Some(open_day)).await?;
        let mut spent = self.db.billed_between(&self.account.id, month, open_day).await?;
        for bill in self.open_bills().await? {
            let cost = bill.total.saturating_add(total_of(&bill.estimates));
            available = available.saturating_sub(cost);
            spent = spent.saturating_add(if bill.day >= month { cost } else { Decimal::ZERO });
        }
        Ok(Funds { available: available.normalize(), spent: spent.normalize() })
    }

    /// The coming usage is rated with the real, so tiers, peaks, fees and a minimum all count as they will.
    pub(crate) async fn forecast(&mut self, now: Timestamp) -> Result<Forecast> {
        let (month, spent) = (calendar::month_start(self.today), self.funds().await?.spent);
        let days = self.month(month).await?.days;
        let whole = Span::new(days[0].span.start, days[days.len() - 1].span.end);
        let now = now.floor(SLOT_MS) + SLOT_MS;
        let recent_days = ((now - self.account.calendar.span(self.first_day).start) / DAY_MS).clamp(1, MAX_RECENT_DAYS);
        let recent_period = Span::new(now - recent_days * DAY_MS, now);
        let (mut usage, mut recent) = (Usage::default(), Usage::default());
        for meter in Meter::ALL {
            self.db.load_usage(&self.account.id, *meter, whole, &mut usage).await?;
            self.db.load_usage(&self.account.id, *meter, recent_period, &mut recent).await?;
        }
        let (allowances, first_day, today) = (self.allowances(month), self.first_day, self.today);
        let more = tokio::task::spawn_blocking(move || {
            let cost_until = |usage: &Usage, last| {
                let rated = rate_month_within(&days, usage, allowances.clone(), &(first_day..=last));
                total_of(calendar::days(month, last).flat_map(|day| rated.own_lines(day)).chain(rated.monthly_lines()))
            };
            let so_far = cost_until(&usage, today);
            repeat_usage(&mut usage, &recent, recent_period, Span::new(now, whole.end));
            cost_until(&usage, calendar::month_end(month)).saturating_sub(so_far)
        });
        Ok(Forecast {
            month: month.format("%Y-%m").to_string(),
            currency: self.account.currency.clone(),
            spent,
            forecast: spent.saturating_add(more.await?).normalize(),
            recent_days,
            budget: self.account.settings.budget.as_ref().map(|budget| budget.amount.0),
        })
    }
}
