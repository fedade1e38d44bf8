//! The lines of fees, discounts and the monthly minimum. They apply in that order.

use std::collections::{BTreeMap, BTreeSet};

use rust_decimal::Decimal;

use super::cycle::blank_line;
use super::monthly::{Shares, from_first_day};
use super::{AMOUNT_DECIMALS, DAYS, QUANTITY_DECIMALS, RatedMonth, Tenure, days_text, extent, is_within_days};
use crate::billing::calendar::BillingDay;
use crate::billing::plan::{Cycle, Discount, Fee, FeePeriod, MINIMUM};
use crate::billing::{Line, round_half_up, total_of};
use crate::time::Span;

/// The dimension that marks the line of a discount.
pub const PERCENT: &str = "percent";

pub fn add(days: &[BillingDay], tenure: &Tenure, rated: &mut RatedMonth) {
    let owed: Vec<&BillingDay> = days.iter().filter(|day| tenure.contains(&day.day)).collect();
    for day in days {
        let lines = rated.daily.entry(day.day).or_default();
        for (name, fee) in fees(day, FeePeriod::Day).filter(|_| tenure.contains(&day.day)) {
            lines.push(priced(blank_line(name, "day", day, day.span), Decimal::ONE, fee.price.0));
        }
        if !day.tariff.extras.discounts.is_empty() {
            let bases =
                discounted(day, sums_by_charge(lines.iter().map(|line| (line, line.amount.unwrap_or_default()))));
            lines.extend(
                bases.into_iter().map(|(name, discount, base)| discount_line(name, discount, base, day, day.span)),
            );
        }
    }
    let fee_lines = monthly_fees(&owed, days.len());
    rated.monthly.extend(fee_lines);
    let discounts = monthly_discounts(from_first_day(&Vec::from_iter(days), tenure), &rated.monthly);
    rated.monthly.extend(discounts);
    rated.monthly.extend(shortfall(&owed, days.len(), total_of(rated.daily.values().flatten().chain(&rated.monthly))));
}

fn fees(day: &BillingDay, period: FeePeriod) -> impl Iterator<Item = (&String, &Fee)> {
    day.tariff.extras.fees.iter().filter(move |(_, fee)| fee.per == period)
}

fn priced(blank: Line, quantity: Decimal, price: Decimal) -> Line {
    let quantity = round_half_up(quantity, QUANTITY_DECIMALS);
    let amount = round_half_up(quantity.saturating_mul(price), AMOUNT_DECIMALS);
    Line { quantity, unit_price: Some(price), amount: Some(amount), ..blank }
}

fn monthly_fees(days: &[&BillingDay], month_days: usize) -> Vec<Line> {
    let names: BTreeSet<&String> =
        days.iter().flat_map(|day| fees(day, FeePeriod::Month)).map(|(name, _)| name).collect();
    let (mut lines, mut quantities, mut amounts) = (Vec::new(), Shares::default(), Shares::default());
    for name in names {
        let price_on = |day: &BillingDay| Some(fees(day, FeePeriod::Month).find(|(own, _)| *own == name)?.1.price.0);
        for stretch in days.chunk_by(|a, b| price_on(a) == price_on(b)) {
            let (Some(price), share) = (price_on(stretch[0]), (stretch.len(), month_days)) else { continue };
            lines.push(Line {
                dimensions: (stretch.len() < month_days)
                    .then(|| (DAYS.to_owned(), days_text(stretch)))
                    .into_iter()
                    .collect(),
                quantity: quantities.take(name, Decimal::ONE, share, QUANTITY_DECIMALS),
                unit_price: Some(price),
                amount: Some(amounts.take(name, price, share, AMOUNT_DECIMALS)),
                ..blank_line(name, "month", stretch[0], extent(stretch))
            });
        }
    }
    lines
}

fn sums_by_charge<'a>(parts: impl Iterator<Item = (&'a Line, Decimal)>) -> BTreeMap<String, Decimal> {
    let mut amounts: BTreeMap<String, Decimal> = BTreeMap::new();
    for (line, amount) in parts {
        let sum = amounts.entry(line.charge.clone()).or_default();
        *sum = sum.saturating_add(amount);
    }
    amounts
}

/// The day's discounts, each with the amount that it applies to: what those before it have left.
fn discounted(day: &BillingDay, mut amounts: BTreeMap<String, Decimal>) -> Vec<(&str, &Discount, Decimal)> {
    let mut bases = Vec::new();
    for (name, discount) in &day.tariff.extras.discounts {
        let mut base = Decimal::ZERO;
        for (_, amount) in amounts.iter_mut().filter(|(charge, _)| discount.covers(charge)) {
            base = base.saturating_add(*amount);
            *amount -= *amount * discount.fraction();
        }
        bases.extend((!base.is_zero() && !discount.fraction().is_zero()).then_some((name.as_str(), discount, base)));
    }
    bases
}

fn discount_line(name: &str, discount: &Discount, base: Decimal, day: &BillingDay, period: Span) -> Line {
    let dimensions = [(PERCENT.to_owned(), discount.percent.0.to_string())].into();
    priced(Line { dimensions, ..blank_line(name, &day.tariff.currency, day, period) }, base, -discount.fraction())
}

/// A monthly amount counts in equal parts on the days of its price, and each day has its own discounts.
fn monthly_discounts(days: &[&BillingDay], monthly: &[Line]) -> Vec<Line> {
    let is_billed_on = |name: &str, day: &BillingDay| {
        day.tariff.charges.get(name).is_some_and(|charge| charge.cycle == Cycle::Month)
            || fees(day, FeePeriod::Month).any(|(own, _)| own == name)
    };
    let is_for = |line: &Line, day: &BillingDay| is_billed_on(&line.charge, day) && is_within_days(line, day);
    let day_count = |line: &Line| Decimal::from(days.iter().filter(|day| is_for(line, day)).count().max(1));
    let daily: Vec<_> = monthly.iter().map(|line| (line, line.amount.unwrap_or_default() / day_count(line))).collect();
    let mut bases: BTreeMap<(&str, Decimal), (&Discount, &BillingDay, Decimal)> = BTreeMap::new();
    for day in days.iter().filter(|day| !day.tariff.extras.discounts.is_empty()) {
        let own = sums_by_charge(daily.iter().copied().filter(|(line, _)| is_for(line, day)));
        for (name, discount, base) in discounted(day, own) {
            let (.., sum) = bases.entry((name, discount.percent.0)).or_insert((discount, day, Decimal::ZERO));
            *sum = sum.saturating_add(base);
        }
    }
    let lines = bases.into_iter().map(|((name, _), (discount, day, base))| {
        let mut line = discount_line(name, discount, base, day, extent(days));
        // The month's last day may have a line of this discount too.
        line.dimensions.insert(DAYS.to_owned(), days_text(days));
        line
    });
    lines.collect()
}

fn shortfall(days: &[&BillingDay], month_days: usize, total: Decimal) -> Option<Line> {
    let first = days.iter().find(|day| day.tariff.extras.monthly_minimum.is_some())?;
    let by_days: Decimal =
        days.iter().filter_map(|day| day.tariff.extras.monthly_minimum).map(|minimum| minimum.0).sum();
    let missing = round_half_up(by_days / Decimal::from(month_days), AMOUNT_DECIMALS) - total;
    let blank = blank_line(MINIMUM, &first.tariff.currency, first, extent(days));
    (missing > Decimal::ZERO).then(|| priced(blank, missing, Decimal::ONE))
}
