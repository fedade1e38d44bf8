//! A closed bill never changes, so whatever it got wrong is posted later as a difference.

use std::collections::BTreeMap;

use chrono::NaiveDate;
use rust_decimal::Decimal;

use super::{Bill, Line, LineKind};

/// The lines of `bill` that rate usage, each with the day of that usage.
pub fn usage_lines(bill: &Bill) -> impl Iterator<Item = (NaiveDate, &Line)> {
    let rated = bill.lines.iter().filter(|line| line.kind != LineKind::Credit);
    rated.map(|line| (line.corrects_day.unwrap_or(bill.day), line))
}

/// The corrections that bring what was `posted` for a day, earlier corrections included, to what is `right`.
pub fn corrections<'a>(day: NaiveDate, posted: impl IntoIterator<Item = &'a Line>, right: Vec<Line>) -> Vec<Line> {
    // By price and not by version, so that a new version leaves alone the lines whose price it has kept.
    let key = |line: &Line| {
        (line.charge.clone(), line.task.clone(), line.start, line.dimensions_text(), line.unit.clone(), line.unit_price)
    };
    let mut differences: BTreeMap<_, Line> = BTreeMap::new();
    let mut add = |line: &Line, sign: Decimal| {
        let nothing = || Line { quantity: Decimal::ZERO, amount: line.amount.map(|_| Decimal::ZERO), ..line.clone() };
        let sum = differences.entry(key(line)).or_insert_with(nothing);
        sum.quantity = sum.quantity.saturating_add(sign * line.quantity).normalize();
        sum.amount = sum.amount.map(|amount| amount.saturating_add(sign * line.amount.unwrap_or_default()).normalize());
    };
    right.iter().for_each(|line| add(line, Decimal::ONE));
    posted.into_iter().for_each(|line| add(line, Decimal::NEGATIVE_ONE));
    let real =
        differences.into_values().filter(|line| !line.quantity.is_zero() || !line.amount.unwrap_or_default().is_zero());
    real.map(|line| Line { line_id: String::new(), kind: LineKind::Correction, corrects_day: Some(day), ..line })
        .collect()
}
