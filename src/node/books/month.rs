//! Gathering what it takes to rate one of an account's months: its days, their tariffs, its usage and its packages.

use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::NaiveDate;

use super::Books;
use crate::billing::Line;
use crate::billing::calendar::{self, BillingDay};
use crate::billing::package::Allowances;
use crate::billing::plan::Tariff;
use crate::billing::rating::{RatedMonth, rate_month_by_first_rules, rate_month_within};
use crate::error::Result;
use crate::metering::{Meter, Usage};
use crate::time::Span;

pub struct Month {
    pub days: Vec<BillingDay>,
    /// The closed days that the first rules of rating still hold for.
    pub of_first_rules: BTreeSet<NaiveDate>,
    /// Days from before the account's first bill, which go by today's plans until something is billed for them.
    unpinned: Vec<(NaiveDate, String)>,
}

impl Books {
    /// By the plans as they are now.
    pub(super) fn billing_day(&self, day: NaiveDate) -> Result<BillingDay> {
        let mut billing =
            BillingDay::new(day, &self.account.calendar, self.catalog.get(&self.account.calendar.term(day).plan)?);
        if day == self.account.open_day {
            billing.span = Span::new(self.account.open_span.start, billing.span.end);
        }
        Ok(billing)
    }

    /// A closed day keeps the bounds, the tariff and the rules that it closed with, unless it has been repriced.
    pub(super) async fn month(&mut self, first: NaiveDate) -> Result<Month> {
        let (id, last) = (self.account.id.clone(), calendar::month_end(first));
        let closed = self.db.closed_days(&id, first, last).await?;
        // Days before the first bill go by its rules.
        let (from, to) = (first.min(self.first_day), last.max(self.first_day));
        let (repriced, old_bills) = if self.has_money_tables {
            (self.db.repriced_days(&id, first, last).await?, Some(self.db.days_of_first_rules(&id, from, to).await?))
        } else {
            Default::default()
        };
        let mut month = Month { days: Vec::new(), of_first_rules: BTreeSet::new(), unpinned: Vec::new() };
        for day in calendar::days(first, last) {
            let mut billing = self.billing_day(day)?;
            billing.span = closed.get(&day).map_or(billing.span, |(span, _)| *span);
            if let Some(tariff) = self.tried_days.get(&day) {
                billing.tariff = tariff.clone();
            } else if let Some(version) = repriced.get(&day).or(closed.get(&day).map(|(_, version)| version)) {
                let kept = self.tariff(version).await?.filter(|tariff| tariff.currency == self.account.currency);
                billing.tariff = kept.unwrap_or(billing.tariff);
            }
            let is_old = old_bills.as_ref().is_none_or(|days| days.contains(&day.max(self.first_day)));
            let is_repriced = repriced.contains_key(&day) || self.tried_days.contains_key(&day);
            if is_old && day < self.account.open_day && !is_repriced {
                month.of_first_rules.insert(day);
            } else if day < self.first_day && !is_repriced {
                month.unpinned.push((day, billing.tariff.version.clone()));
            }
            self.tariffs.entry(billing.tariff.version.clone()).or_insert_with(|| billing.tariff.clone());
            month.days.push(billing);
        }
        Ok(month)
    }

    pub(super) async fn tariff(&mut self, version: &str) -> Result<Option<Arc<Tariff>>> {
        if !self.tariffs.contains_key(version) {
            self.tariffs.extend(self.db.tariff(version).await?.map(|tariff| (version.to_owned(), Arc::new(tariff))));
        }
        Ok(self.tariffs.get(version).cloned())
    }

    /// The result is right for the days from `first` to `last`.
    pub(super) async fn rate(&mut self, days: &[BillingDay], first: NaiveDate, last: NaiveDate) -> Result<RatedMonth> {
        let usage = self.usage_for(days, first, last).await?;
        let (allowances, days, tenure) = (self.allowances(days[0].day), days.to_vec(), self.first_day..=self.today);
        Ok(tokio::task::spawn_blocking(move || rate_month_within(&days, &usage, allowances, &tenure)).await?)
    }

    /// The lines that each day from the month's `first` to `last` should have.
    pub(super) async fn rate_closed_days(
        &mut self,
        first: NaiveDate,
        last: NaiveDate,
    ) -> Result<Vec<(NaiveDate, Vec<Line>)>> {
        let Month { days, of_first_rules, unpinned } = self.month(first).await?;
        self.days_to_pin.extend(unpinned);
        let usage = self.usage_for(&days, first, last).await?;
        let (allowances, tenure) = (self.allowances(first), self.first_day..=self.today);
        let rate = move || {
            let old = std::cell::LazyCell::new(|| rate_month_by_first_rules(&days, &usage, allowances.clone()));
            let new = std::cell::LazyCell::new(|| rate_month_within(&days, &usage, allowances.clone(), &tenure));
            let lines_of = |day| if of_first_rules.contains(&day) { old.lines(day) } else { new.lines(day) };
            calendar::days(first, last).map(|day| (day, lines_of(day))).collect()
        };
        Ok(tokio::task::spawn_blocking(rate).await?)
    }

    /// Usage before `first` is read only where prices depend on it.
    async fn usage_for(&mut self, days: &[BillingDay], first: NaiveDate, last: NaiveDate) -> Result<Usage> {
        let span_of = |wanted: NaiveDate| days.iter().find(|day| day.day == wanted).unwrap_or(&days[0]).span;
        let mut usage = Usage::default();
        for meter in Meter::ALL {
            let is_prepaid = |tariff: &Tariff| {
                let mut charges = self.packages.iter().filter_map(|package| tariff.charges.get(&package.charge));
                charges.any(|charge| charge.meter == *meter)
            };
            if meter.is_free_unless_charged() && !days.iter().any(|day| day.tariff.charges_for(*meter)) {
                continue;
            }
            let looks_back = days.iter().any(|day| day.tariff.looks_back(*meter) || is_prepaid(&day.tariff));
            let period =
                Span::new(if looks_back { days[0].span.start } else { span_of(first).start }, span_of(last).end);
            self.db.load_usage(&self.account.id, *meter, period, &mut usage).await?;
        }
        Ok(usage)
    }

    /// What other months have left of the packages.
    pub(super) fn allowances(&self, month: NaiveDate) -> Allowances {
        Allowances::new(&self.packages, |id| {
            let used = self.package_use.iter().filter(|((package, used_in), _)| package == id && *used_in != month);
            used.map(|(_, used)| used).sum()
        })
    }
}
