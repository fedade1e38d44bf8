//! From usage and a plan to lines. A month is rated as a whole, since tiers and peaks run across its days.

mod cycle;
mod extras;
mod lineage;
mod measure;
mod monthly;
mod pricing;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use chrono::{Datelike, NaiveDate};
use chrono_tz::Tz;

pub(crate) use extras::PERCENT;
pub use pricing::TIER;

use super::calendar::{self, BillingDay, Calendar, Term};
use super::package::Allowances;
use super::plan::{Cycle, Plan};
use super::{Bill, BillStatus, Line};
use crate::metering::Usage;
use crate::time::{HOUR_MS, Span};
use cycle::Rater;
use lineage::Lineage;
use measure::Group;

/// The dimension that says which days of its month a line is for, when the month has several prices.
pub(crate) const DAYS: &str = "days";
const QUANTITY_DECIMALS: u32 = 10;
const AMOUNT_DECIMALS: u32 = 8;

/// The days on which an account owes fees and a share of a minimum: from its first to today.
pub(crate) type Tenure = RangeInclusive<NaiveDate>;
pub(crate) const ALWAYS: Tenure = NaiveDate::MIN..=NaiveDate::MAX;
pub(crate) const NEVER: Tenure = NaiveDate::MIN..=NaiveDate::MIN;

#[derive(Clone, Debug, Default)]
pub struct RatedMonth {
    last_day: NaiveDate,
    daily: BTreeMap<NaiveDate, Vec<Line>>,
    monthly: Vec<Line>,
}

impl RatedMonth {
    pub fn lines(&self, day: NaiveDate) -> Vec<Line> {
        let monthly = if day == self.last_day { &self.monthly[..] } else { &[] };
        self.own_lines(day).iter().chain(monthly).cloned().collect()
    }

    pub fn estimates(&self, day: NaiveDate) -> Vec<Line> {
        if day == self.last_day { Vec::new() } else { self.monthly.clone() }
    }

    /// Without the month's.
    pub(crate) fn own_lines(&self, day: NaiveDate) -> &[Line] {
        self.daily.get(&day).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn monthly_lines(&self) -> &[Line] {
        &self.monthly
    }
}

/// `days` are all the days of one calendar month, in order.
pub fn rate_month(days: &[BillingDay], usage: &Usage, allowances: Allowances) -> RatedMonth {
    rate_month_within(days, usage, allowances, &ALWAYS)
}

pub(crate) fn rate_month_within(
    days: &[BillingDay],
    usage: &Usage,
    allowances: Allowances,
    tenure: &Tenure,
) -> RatedMonth {
    let mut rater = Rater::new(allowances, days.len(), None);
    let mut rated = rate_days(days, usage, &mut rater);
    rated.monthly = monthly::rate(days, tenure, usage, &rater);
    extras::add(days, tenure, &mut rated);
    rated
}

/// As the first release rated. It started a charge anew at each new price, and used packages before an allowance.
pub(crate) fn rate_month_by_first_rules(days: &[BillingDay], usage: &Usage, allowances: Allowances) -> RatedMonth {
    let lineage = Lineage::of(days);
    let mut rater = Rater::new(allowances, days.len(), Some(&lineage));
    let mut rated = rate_days(days, usage, &mut rater);
    for (name, own_days) in lineage.monthly_cycles(days) {
        rated.monthly.extend(rater.rate_days_together(name, own_days[0], &own_days, usage));
    }
    rated
}

fn rate_days(days: &[BillingDay], usage: &Usage, rater: &mut Rater) -> RatedMonth {
    let last_day = days.last().map(|day| day.day).unwrap_or_default();
    let mut rated = RatedMonth { last_day, ..RatedMonth::default() };
    for (day, times) in days.iter().zip(measure::times_by_day(usage, days)) {
        let lines = rated.daily.entry(day.day).or_default();
        for (name, charge) in day.tariff.charges.iter().filter(|(_, charge)| charge.cycle != Cycle::Month) {
            let groups = Group::all(&times, usage, charge, day.span);
            let cycles: Vec<Span> =
                if charge.cycle == Cycle::Hour { day.span.steps(HOUR_MS).collect() } else { vec![day.span] };
            for cycle in cycles {
                lines.extend(rater.rate_cycle((name, charge), &groups, day, &[cycle]));
            }
        }
        lines.extend(cycle::unpriced(day, &times, usage));
    }
    rated
}

/// Rates all of an account's usage under one plan, treating every month as finished. Days with no lines are left out.
pub fn rate_all(account: &str, plan: &Plan, timezone: Tz, usage: &Usage) -> Vec<Bill> {
    rate_all_within(account, plan, timezone, usage, &ALWAYS)
}

pub(crate) fn rate_all_within(account: &str, plan: &Plan, timezone: Tz, usage: &Usage, tenure: &Tenure) -> Vec<Bill> {
    let Some(extent) = usage.extent() else { return Vec::new() };
    let calendar = Calendar::new(Term::new(NaiveDate::default(), plan, Some(timezone)));
    let mut bills = Vec::new();
    for month in calendar::months(calendar.day_at(extent.start), calendar.day_at(extent.end - 1)) {
        let days = calendar::days(month, calendar::month_end(month)).map(|day| BillingDay::new(day, &calendar, plan));
        let days: Vec<_> = days.collect();
        let mut rated = rate_month_within(&days, usage, Allowances::default(), tenure);
        rated.daily.entry(rated.last_day).or_default().append(&mut rated.monthly);
        for (day, lines) in days.iter().zip(rated.daily.into_values()).filter(|(_, lines)| !lines.is_empty()) {
            bills.push(Bill::new(account, day, BillStatus::Closed, lines, Vec::new()));
        }
    }
    bills
}

/// The value of [`DAYS`] for days that follow each other.
fn days_text(days: &[&BillingDay]) -> String {
    format!("{}-{}", days[0].day.day(), days[days.len() - 1].day.day())
}

/// Whether a monthly line is for this day of its month, as far as its [`DAYS`] say.
fn is_within_days(line: &Line, day: &BillingDay) -> bool {
    let bounds = line.dimensions.get(DAYS).and_then(|text| text.split_once('-'));
    let range = bounds.and_then(|(first, last)| Some(first.parse::<u32>().ok()?..=last.parse().ok()?));
    range.is_none_or(|range| range.contains(&day.day.day()))
}

fn extent(days: &[&BillingDay]) -> Span {
    Span::new(days[0].span.start, days[days.len() - 1].span.end)
}
