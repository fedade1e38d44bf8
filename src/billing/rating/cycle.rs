//! Pricing one cycle of one charge, given what the month's earlier cycles have used of its tiers and packages.

use std::collections::HashMap;

use chrono::NaiveDate;
use rust_decimal::Decimal;

use super::lineage::Lineage;
use super::measure::{self, Group, Measured, Times};
use super::{AMOUNT_DECIMALS, QUANTITY_DECIMALS, TIER, extent, pricing};
use crate::billing::calendar::BillingDay;
use crate::billing::package::{Allowances, PACKAGE};
use crate::billing::plan::{Charge, Cycle, Measure, Tiering};
use crate::billing::{Basis, Line, LineKind, round_half_up};
use crate::metering::{Dimensions, Meter, Usage};
use crate::time::Span;

/// What a running total belongs to.
#[derive(Clone, PartialEq, Eq, Hash)]
struct TotalKey {
    kin: Kin,
    charge: String,
    group: Dimensions,
    scope: Scope,
}

/// What charges of one name must share to be the same charge.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Kin {
    Measuring(Meter, Measure, Cycle),
    /// By the first rules.
    FromPlan(String),
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Scope {
    Cycle(Span),
    Day(NaiveDate),
    Month,
    MonthsPeak,
}

#[derive(Clone)]
pub struct Rater<'a> {
    allowances: Allowances,
    month_days: usize,
    /// Only by the first rules.
    lineage: Option<&'a Lineage>,
    /// Each with the size of the unit that it is in, which a new plan may change.
    totals: HashMap<TotalKey, (Decimal, Decimal)>,
}

impl<'a> Rater<'a> {
    pub fn new(allowances: Allowances, month_days: usize, lineage: Option<&'a Lineage>) -> Self {
        Self { allowances, month_days, lineage, totals: HashMap::new() }
    }

    /// One cycle that is all of `days`, at the price of `priced_on`.
    pub fn rate_days_together(
        &mut self,
        name: &str,
        priced_on: &BillingDay,
        days: &[&BillingDay],
        usage: &Usage,
    ) -> Vec<Line> {
        let (charge, period) = (&priced_on.tariff.charges[name], extent(days));
        let windows: Vec<Span> = days.iter().map(|day| day.span).collect();
        let groups = Group::all(&measure::times_within(usage, charge.meter, period), usage, charge, period);
        let last = BillingDay { day: days[days.len() - 1].day, ..priced_on.clone() };
        self.rate_cycle((name, charge), &groups, &last, &windows)
    }

    pub fn rate_cycle(
        &mut self,
        named: (&str, &Charge),
        groups: &[Group],
        day: &BillingDay,
        windows: &[Span],
    ) -> Vec<Line> {
        let (name, charge) = named;
        let period = Span::new(windows[0].start, windows[windows.len() - 1].end);
        let mut lines = Vec::new();
        for group in groups {
            let mut all = group.measure(charge, windows, self.month_days);
            if all.is_empty() {
                continue;
            }
            if charge.measure == Measure::ConcurrencyIncrease {
                let peak_so_far = self.total(named, day, group, Scope::MonthsPeak);
                all[0].quantity = (all[0].quantity - *peak_so_far).max(Decimal::ZERO);
                *peak_so_far += all[0].quantity;
            }
            let scope = match charge.accumulate {
                Some(Cycle::Month) => Scope::Month,
                Some(Cycle::Day) => Scope::Day(day.day),
                Some(Cycle::Hour) | None => Scope::Cycle(period),
            };
            let (pricing, mut before) =
                (charge.pricing(&group.dimensions), *self.total(named, day, group, scope.clone()));
            let whole = all.iter().fold(Decimal::ZERO, |sum, measured| sum.saturating_add(measured.quantity));
            // What is free anyway takes nothing from a package.
            let mut free = match self.lineage {
                None => pricing::free_part(pricing, charge.tiering, before, whole),
                Some(_) => Decimal::ZERO,
            };
            let mut shares = Vec::new();
            for measured in all {
                let own_free = free.min(measured.quantity);
                free -= own_free;
                let prepaid =
                    self.allowances.spend(named, &group.dimensions, (day, period), measured.quantity - own_free);
                let left = prepaid.iter().fold(measured.quantity, |left, (_, quantity)| left - quantity);
                shares.push((measured, prepaid, left));
            }
            let reached = shares.iter().fold(before, |sum, (.., left)| sum.saturating_add(*left));
            *self.total(named, day, group, scope.clone()) = reached;
            if self.lineage.is_none() && scope != Scope::Month {
                // A later plan may count this charge's tiers over the month.
                let in_month = self.total(named, day, group, Scope::Month);
                *in_month = in_month.saturating_add(reached - before);
            }
            for (measured, prepaid, left) in shares {
                let priced = |mark: Option<(&str, String)>, quantity: Decimal, unit_price: Option<Decimal>| {
                    let decimals = charge.amount_decimals.unwrap_or(AMOUNT_DECIMALS);
                    let amount = unit_price.map(|price| round_half_up(quantity.saturating_mul(price), decimals));
                    let mut dimensions = group.dimensions.clone();
                    dimensions.extend(mark.map(|(name, value)| (name.to_owned(), value)));
                    let blank = measured_line((name, &charge.unit, charge.meter), day, period, dimensions, &measured);
                    Line { quantity: quantity.normalize(), unit_price, amount, ..blank }
                };
                for (package, quantity) in prepaid {
                    lines.push(priced(Some((PACKAGE, package)), quantity, Some(Decimal::ZERO)));
                }
                // A volume tier is reached by all tasks together, whichever line comes first.
                let from = if charge.tiering == Tiering::Volume { reached - left } else { before };
                for slice in pricing::slices(pricing, charge.tiering, from, left) {
                    lines.push(priced(slice.tier.map(|tier| (TIER, tier.to_string())), slice.quantity, slice.price));
                }
                before = before.saturating_add(left);
            }
        }
        lines
    }

    /// In the charge's own unit.
    fn total(
        &mut self,
        (name, charge): (&str, &Charge),
        day: &BillingDay,
        group: &Group,
        scope: Scope,
    ) -> &mut Decimal {
        let (kin, size) = match self.lineage {
            None => {
                (Kin::Measuring(charge.meter, charge.measure, charge.cycle), charge.size_of_unit_in(self.month_days))
            }
            Some(lineage) => (Kin::FromPlan(lineage.origin(day, name).to_owned()), Decimal::ONE),
        };
        let key = TotalKey { kin, charge: name.to_owned(), group: group.dimensions.clone(), scope };
        let (total, its_size) = self.totals.entry(key).or_insert((Decimal::ZERO, size));
        if *its_size != size {
            let converted = total.saturating_mul(*its_size).checked_div(size).unwrap_or(Decimal::MAX);
            (*total, *its_size) = (round_half_up(converted, QUANTITY_DECIMALS), size);
        }
        total
    }
}

/// Usage that the plan does not mention is shown without a price, never passed over.
pub fn unpriced(day: &BillingDay, times: &Times, usage: &Usage) -> Vec<Line> {
    let all = times.iter().map(|(series, _)| *series).chain(usage.counters.keys());
    let lines = all.filter(|series| !day.tariff.covers(series)).filter_map(|series| {
        let (unit, raw) = measure::raw_total(times, usage, series, day.span);
        let charge = (series.meter.name(), unit, series.meter);
        let line = measured_line(charge, day, day.span, series.dimensions.clone(), &Measured::exactly(None, raw));
        (!raw.is_zero()).then_some(line)
    });
    lines.collect()
}

fn measured_line(
    (charge, unit, meter): (&str, &str, Meter),
    day: &BillingDay,
    period: Span,
    dimensions: Dimensions,
    measured: &Measured,
) -> Line {
    let basis = Basis {
        meter,
        measured: round_half_up(measured.raw, QUANTITY_DECIMALS),
        windows: measured.windows.clone(),
        free_upstream: measured.free_upstream,
    };
    let blank = blank_line(charge, unit, day, period);
    Line { task: measured.task.clone(), dimensions, quantity: measured.quantity, basis: Some(basis), ..blank }
}

pub fn blank_line(charge: &str, unit: &str, day: &BillingDay, period: Span) -> Line {
    Line {
        line_id: String::new(),
        kind: LineKind::Usage,
        corrects_day: None,
        charge: charge.to_owned(),
        task: None,
        start: period.start,
        end: period.end,
        dimensions: Dimensions::new(),
        quantity: Decimal::ZERO,
        unit: unit.to_owned(),
        unit_price: None,
        amount: None,
        plan_version: day.tariff.version.clone(),
        reason: None,
        basis: None,
    }
}
