//! Which usage stands behind a line, and each part's share of its amount.

use std::collections::BTreeMap;

use rust_decimal::Decimal;
use rust_decimal::RoundingStrategy::ToZero;

use super::Line;
use super::package::PACKAGE;
use super::plan::Tariff;
use super::rating::{DAYS, TIER};
use crate::metering::UsageRecord;
use crate::time::Span;

/// The parts of the line's period that decided its quantity.
pub fn deciding_windows(line: &Line) -> Vec<Span> {
    line.basis
        .as_ref()
        .map(|basis| basis.windows.clone())
        .filter(|windows| !windows.is_empty())
        .unwrap_or(vec![line.span()])
}

/// Without those that only split a measurement by price.
fn measured_dimensions(line: &Line) -> impl Iterator<Item = (&String, &String)> {
    line.dimensions.iter().filter(|(name, _)| ![TIER, PACKAGE, DAYS].contains(&name.as_str()))
}

/// Whether two lines come of one measurement, whatever their tiers and prices.
pub(crate) fn measure_the_same(a: &Line, b: &Line) -> bool {
    (&a.charge, &a.task, a.start, &a.unit) == (&b.charge, &b.task, b.start, &b.unit)
        && measured_dimensions(a).eq(measured_dimensions(b))
}

/// How much of a record counted toward a line, in seconds or in the counter's own unit.
pub fn contribution(line: &Line, tariff: &Tariff, record: &UsageRecord) -> Decimal {
    let Some(basis) = line.basis.as_ref().filter(|basis| basis.meter == record.meter) else { return Decimal::ZERO };
    let series = record.series();
    let group = match tariff.charges.get(&line.charge) {
        Some(charge) if tariff.covers(&series) => charge.group_of(&series),
        _ => Some(series.dimensions.clone()),
    };
    let belongs = group.as_ref().is_some_and(|group| group.iter().eq(measured_dimensions(line)))
        && line.task.as_ref().is_none_or(|task| *task == record.task)
        && (basis.free_upstream.is_none() || series.get("direction") != Some("up"));
    if !belongs {
        return Decimal::ZERO;
    }
    deciding_windows(line).into_iter().map(|window| record.amount_in(window)).sum::<Decimal>().normalize()
}

/// Shares `amount` in proportion to `weights`, to 8 decimals. The heaviest takes the remainder, so the shares add up.
/// With no weight at all, everything goes to the default key.
pub fn share_out<K: Ord + Clone + Default>(amount: Decimal, weights: &BTreeMap<K, Decimal>) -> BTreeMap<K, Decimal> {
    let whole: Decimal = weights.values().sum();
    let heaviest = match weights.iter().max_by_key(|(_, weight)| **weight) {
        Some((key, _)) if whole > Decimal::ZERO => key,
        _ => return BTreeMap::from([(K::default(), amount)]),
    };
    let rounded = |weight: &Decimal| (weight / whole * amount).round_dp_with_strategy(8, ToZero);
    let mut shares: BTreeMap<K, Decimal> = weights.iter().map(|(key, weight)| (key.clone(), rounded(weight))).collect();
    let remainder = amount - shares.values().sum::<Decimal>();
    *shares.entry(heaviest.clone()).or_default() += remainder;
    shares
}
