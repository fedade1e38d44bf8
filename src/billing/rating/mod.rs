//! From usage and a plan to lines. A month is rated as a whole, since tiers and peaks run across its days.

mod lineage;
mod measure;
mod pricing;

use std::collections::{BTreeMap, HashMap};

use chrono::NaiveDate;
use chrono_tz::Tz;
use rust_decimal::Decimal;

pub use pricing::TIER;

use super::calendar::{self, BillingDay, Calendar, Term};
use super::package::{Allowances, PACKAGE};
use super::plan::{Charge, Cycle, Measure, Plan, Tiering};
use super::{Basis, Bill, BillStatus, Line, LineKind, round_half_up};
use crate::metering::{Dimensions, Meter, Series, Usage};
use crate::time::{HOUR_MS, Span};
use lineage::Lineage;
use measure::{Group, Measured};

const QUANTITY_DECIMALS: u32 = 10;
const AMOUNT_DECIMALS: u32 = 8;

#[derive(Clone, Debug, Default)]
pub struct RatedMonth {
    last_day: NaiveDate,
    daily: BTreeMap<NaiveDate, Vec<Line>>,
    monthly: Vec<Line>,
}

impl RatedMonth {
    pub fn lines(&self, day: NaiveDate) -> Vec<Line> {
        let monthly = if day == self.last_day { &self.monthly[..] } else { &[] };
        self.daily.get(&day).into_iter().flatten().chain(monthly).cloned().collect()
    }

    pub fn estimates(&self, day: NaiveDate) -> Vec<Line> {
        if day == self.last_day { Vec::new() } else { self.monthly.clone() }
    }
}

/// `days` are all the days of one calendar month, in order.
pub fn rate_month(days: &[BillingDay], usage: &Usage, allowances: Allowances) -> RatedMonth {
    let lineage = Lineage::of(days);
    let mut rater = Rater { usage, allowances, lineage: &lineage, month_days: days.len(), totals: HashMap::new() };
    let mut rated =
        RatedMonth { last_day: days.last().map(|day| day.day).unwrap_or_default(), ..RatedMonth::default() };
    for day in days {
        let lines = rated.daily.entry(day.day).or_default();
        for (name, charge) in &day.tariff.charges {
            let groups = Group::all(usage, charge, day.span);
            let cycles: Vec<Span> = match charge.cycle {
                Cycle::Hour => day.span.steps(HOUR_MS).collect(),
                Cycle::Day => vec![day.span],
                Cycle::Month => Vec::new(),
            };
            for cycle in cycles {
                lines.extend(rater.rate_cycle((name, charge), &groups, day, &[cycle]));
            }
        }
        lines.extend(rater.unpriced(day));
    }
    for (name, own_days) in monthly_cycles(days, &lineage) {
        let first = own_days[0];
        let charge = &first.tariff.charges[name];
        let windows: Vec<Span> = own_days.iter().map(|day| day.span).collect();
        let groups = Group::all(usage, charge, extent(&windows));
        let priced_on = BillingDay { day: own_days[own_days.len() - 1].day, ..first.clone() };
        rated.monthly.extend(rater.rate_cycle((name, charge), &groups, &priced_on, &windows));
    }
    rated
}

/// Rates all of an account's usage under one plan, treating every month as finished. Days with no lines are left out.
pub fn rate_all(account: &str, plan: &Plan, timezone: Tz, usage: &Usage) -> Vec<Bill> {
    let Some(extent) = usage.extent() else { return Vec::new() };
    let calendar = Calendar::new(Term::new(NaiveDate::default(), plan, Some(timezone)));
    let mut bills = Vec::new();
    for month in calendar::months(calendar.day_at(extent.start), calendar.day_at(extent.end - 1)) {
        let days = calendar::days(month, calendar::month_end(month)).map(|day| BillingDay::new(day, &calendar, plan));
        let days: Vec<_> = days.collect();
        let rated = rate_month(&days, usage, Allowances::default());
        bills.extend(
            days.iter().map(|day| Bill::new(account, day, BillStatus::Closed, rated.lines(day.day), Vec::new())),
        );
    }
    bills.retain(|bill| !bill.lines.is_empty());
    bills
}

/// Each monthly charge with the days that it rates. A new price splits the month only if the measure can be split.
fn monthly_cycles<'a>(days: &'a [BillingDay], lineage: &Lineage) -> Vec<(&'a str, Vec<&'a BillingDay>)> {
    let mut cycles: Vec<(&str, Vec<&BillingDay>)> = Vec::new();
    for day in days {
        for (name, charge) in day.tariff.charges.iter().filter(|(_, charge)| charge.cycle == Cycle::Month) {
            let continues = |first: &BillingDay| {
                lineage.origin(first, name) == lineage.origin(day, name)
                    && (!charge.measure.is_additive() || first.tariff.charges[name] == *charge)
            };
            match cycles.iter_mut().find(|(known, own_days)| known == name && continues(own_days[0])) {
                Some((_, own_days)) => own_days.push(day),
                None => cycles.push((name, vec![day])),
            }
        }
    }
    cycles
}

fn extent(windows: &[Span]) -> Span {
    Span::new(windows[0].start, windows[windows.len() - 1].end)
}

/// What a running total belongs to.
#[derive(PartialEq, Eq, Hash)]
struct TotalKey {
    plan: String,
    charge: String,
    group: Dimensions,
    scope: Scope,
}

#[derive(PartialEq, Eq, Hash)]
enum Scope {
    Cycle(Span),
    Day(NaiveDate),
    Month,
    MonthsPeak,
}

struct Rater<'a> {
    usage: &'a Usage,
    allowances: Allowances,
    lineage: &'a Lineage,
    month_days: usize,
    totals: HashMap<TotalKey, Decimal>,
}

impl Rater<'_> {
    fn rate_cycle(
        &mut self,
        named: (&str, &Charge),
        groups: &[Group],
        day: &BillingDay,
        windows: &[Span],
    ) -> Vec<Line> {
        let (name, charge) = named;
        let period = extent(windows);
        let mut lines = Vec::new();
        for group in groups {
            let key = |scope| TotalKey {
                plan: self.lineage.origin(day, name).to_owned(),
                charge: name.to_owned(),
                group: group.dimensions.clone(),
                scope,
            };
            let tier_scope = || match charge.accumulate {
                Some(Cycle::Month) => Scope::Month,
                Some(Cycle::Day) => Scope::Day(day.day),
                _ => Scope::Cycle(period),
            };
            let mut shares = Vec::new();
            for mut measured in group.measure(charge, windows, self.month_days) {
                if charge.measure == Measure::ConcurrencyIncrease {
                    let peak_so_far = self.totals.entry(key(Scope::MonthsPeak)).or_default();
                    measured.quantity = (measured.quantity - *peak_so_far).max(Decimal::ZERO);
                    *peak_so_far += measured.quantity;
                }
                let prepaid = self.allowances.spend(named, &group.dimensions, (day, period), measured.quantity);
                let left = prepaid.iter().fold(measured.quantity, |left, (_, quantity)| left - quantity);
                shares.push((measured, prepaid, left));
            }
            let total = self.totals.entry(key(tier_scope())).or_default();
            let reached = shares.iter().fold(*total, |sum, (.., left)| sum.saturating_add(*left));
            for (measured, prepaid, left) in shares {
                let blank = line(name, &charge.unit, day, period, group.dimensions.clone(), &measured, charge.meter);
                let priced = |mark: Option<(&str, String)>, quantity: Decimal, unit_price: Option<Decimal>| {
                    let decimals = charge.amount_decimals.unwrap_or(AMOUNT_DECIMALS);
                    let amount = unit_price.map(|price| round_half_up(quantity.saturating_mul(price), decimals));
                    let mut line = Line { quantity: quantity.normalize(), unit_price, amount, ..blank.clone() };
                    line.dimensions.extend(mark.map(|(name, value)| (name.to_owned(), value)));
                    line
                };
                for (package, quantity) in prepaid {
                    lines.push(priced(Some((PACKAGE, package)), quantity, Some(Decimal::ZERO)));
                }
                // A volume tier is reached by all tasks together, whichever line comes first.
                let before = if charge.tiering == Tiering::Volume { reached - left } else { *total };
                for slice in pricing::slices(charge.pricing(&group.dimensions), charge.tiering, before, left) {
                    lines.push(priced(slice.tier.map(|tier| (TIER, tier.to_string())), slice.quantity, slice.price));
                }
                *total = total.saturating_add(left);
            }
        }
        lines
    }

    /// Usage that the plan does not mention is shown without a price, never passed over.
    fn unpriced(&self, day: &BillingDay) -> Vec<Line> {
        let all = self.usage.times.keys().chain(self.usage.counters.keys());
        let lines = all.filter(|series| !day.tariff.covers(series)).filter_map(|series: &Series| {
            let (unit, raw) = measure::raw_total(self.usage, series, day.span);
            let measured = Measured::exactly(None, raw);
            let line =
                line(series.meter.name(), unit, day, day.span, series.dimensions.clone(), &measured, series.meter);
            (!raw.is_zero()).then_some(line)
        });
        lines.collect()
    }
}

fn line(
    charge: &str,
    unit: &str,
    day: &BillingDay,
    period: Span,
    dimensions: Dimensions,
    measured: &Measured,
    meter: Meter,
) -> Line {
    Line {
        line_id: String::new(),
        kind: LineKind::Usage,
        corrects_day: None,
        charge: charge.to_owned(),
        task: measured.task.clone(),
        start: period.start,
        end: period.end,
        dimensions,
        quantity: measured.quantity,
        unit: unit.to_owned(),
        unit_price: None,
        amount: None,
        plan_version: day.tariff.version.clone(),
        reason: None,
        basis: Some(Basis {
            meter,
            measured: round_half_up(measured.raw, QUANTITY_DECIMALS),
            windows: measured.windows.clone(),
            free_upstream: measured.free_upstream,
        }),
    }
}
