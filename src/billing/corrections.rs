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
    let mut differences: BTreeMap<String, Line> = right.into_iter().map(|line| (line.key(), line)).collect();
    for line in posted {
        let nothing = || Line { quantity: Decimal::ZERO, amount: line.amount.map(|_| Decimal::ZERO), ..line.clone() };
        let difference = differences.entry(line.key()).or_insert_with(nothing);
        difference.quantity = (difference.quantity - line.quantity).normalize();
        difference.amount = difference.amount.map(|amount| (amount - line.amount.unwrap_or_default()).normalize());
    }
    let real =
        differences.into_values().filter(|line| !line.quantity.is_zero() || !line.amount.unwrap_or_default().is_zero());
    real.map(|line| Line { line_id: String::new(), kind: LineKind::Correction, corrects_day: Some(day), ..line })
        .collect()
}
