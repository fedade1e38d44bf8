//! A line's arithmetic, in words.

use chrono::NaiveDate;
use rust_decimal::Decimal;

use super::package::PACKAGE;
use super::plan::{Charge, MINIMUM, Measure, Pricing};
use super::rating::{DAYS, TIER};
use super::{Basis, Line, LineKind};

/// All that has been billed for a closed day's usage, once some of it has been corrected.
pub(crate) struct History {
    pub usage_day: NaiveDate,
    /// Each bill's quantity at the price of the line in question, oldest first.
    pub postings: Vec<(NaiveDate, Decimal)>,
    /// A line as the day would be rated now, if it would have one.
    pub current: Option<Line>,
}

/// For a line on the bill of `day`. A correction has no measurement of its own, only a difference.
pub(crate) fn steps_with_history(line: &Line, day: NaiveDate, rule: Option<&Charge>, history: &History) -> Vec<String> {
    let mut steps = steps(line, rule);
    let last = steps.pop();
    if line.kind == LineKind::Correction {
        steps = vec![format!("Usage or prices of {} changed after it closed.", history.usage_day)];
    } else {
        steps.push("Usage or prices of this day changed after it closed, and later bills correct it.".to_owned());
    }
    match &history.current {
        Some(now @ Line { basis: Some(basis), .. }) => {
            steps.push(format!("As things stand now: {}", measuring_steps(now, basis, rule)[0]));
        }
        Some(_) => {}
        None => steps.push("As things stand now, nothing is billed under this charge.".to_owned()),
    }
    let posting = |(on, quantity): &(NaiveDate, Decimal)| {
        format!("{quantity} on {on}{}", if *on == day { " (this line)" } else { "" })
    };
    let all: Vec<_> = history.postings.iter().map(posting).collect();
    let sum = history.postings.iter().fold(Decimal::ZERO, |sum, (_, quantity)| sum.saturating_add(*quantity));
    steps.push(format!("At this price the bills have {}: {} {} in all.", all.join(", "), sum.normalize(), line.unit));
    steps.extend(last);
    steps
}

pub fn steps(line: &Line, rule: Option<&Charge>) -> Vec<String> {
    if line.kind == LineKind::Credit {
        let what = if line.quantity < Decimal::ZERO { "A manual credit" } else { "A credit taken back" };
        return line.reason.iter().map(|reason| format!("{what}: {reason}")).collect();
    }
    let mut steps = match &line.basis {
        Some(basis) => measuring_steps(line, basis, rule),
        None if line.is_discount() => {
            vec!["A discount, on what its charges came to after any earlier discount.".to_owned()]
        }
        None if line.charge == MINIMUM => vec!["What the month lacks of its minimum, which is pro rata.".to_owned()],
        None => vec![format!("A fee for each {}, pro rata.", line.unit)],
    };
    if let (LineKind::Correction, Some(day)) = (line.kind, line.corrects_day) {
        steps.push(format!(
            "Usage or prices of {day} changed after it closed. This line is the difference from what was billed before."
        ));
    }
    steps.push(match line.unit_price.zip(line.amount) {
        Some((price, amount)) => format!("{} {} × {price} = {amount}.", line.quantity, line.unit),
        None => "The plan has no price for this, so it is outside the total.".to_owned(),
    });
    steps
}

fn measuring_steps(line: &Line, basis: &Basis, rule: Option<&Charge>) -> Vec<String> {
    let (unit, measured) = (&line.unit, basis.measured);
    let when =
        basis.windows.first().map(|window| format!(", from {} to {}", window.start, window.end)).unwrap_or_default();
    let mut steps = vec![match rule.map_or(Measure::Sum, |rule| rule.measure) {
        Measure::Duration | Measure::Sum => format!("The {} records add up to {measured} {unit}.", basis.meter),
        Measure::Peak => format!("The highest five-minute sample is {measured} {unit}{when}."),
        Measure::MeanDailyPeak => format!(
            "The {} daily peaks, divided by the days of the month, give {measured} {unit}.",
            basis.windows.len()
        ),
        Measure::Percentile => format!("With the highest samples dropped, the next is {measured} {unit}{when}."),
        Measure::Concurrency => format!("The most at one time is {measured}{when}."),
        Measure::ConcurrencyIncrease => {
            format!("The most at one time is {measured}{when}. Only the rise over the month's earlier peak is billed.")
        }
    }];
    steps.extend(basis.free_upstream.map(|free| format!("Upstream of {free} {unit} is within the free ratio.")));
    if let Some(rule) = rule {
        steps
            .extend(rule.round_up_to.map(|step| {
                format!("Time is rounded up to a whole {step} per {} and {}.", rule.round_per, rule.cycle)
            }));
        steps.extend(rule.quantity_decimals.map(|decimals| format!("The quantity is rounded to {decimals} decimals.")));
        let tier = line.dimensions.get(TIER).and_then(|tier| tier.parse::<usize>().ok()?.checked_sub(1));
        if let (Pricing::Tiered(tiers), Some(at)) = (rule.pricing(&line.dimensions), tier) {
            let limit = tiers
                .get(at)
                .and_then(|tier| tier.up_to)
                .map_or("has no upper limit".to_owned(), |limit| format!("goes up to {} {unit}", limit.0));
            steps.push(format!(
                "This is {} tier {}, which {limit} each {}.",
                rule.tiering,
                at + 1,
                rule.accumulate.unwrap_or(rule.cycle)
            ));
        }
    }
    steps.extend(line.dimensions.get(PACKAGE).map(|package| format!("Package {package} has paid for this part.")));
    steps.extend(
        line.dimensions.get(DAYS).map(|days| {
            format!("The price changed within the month. This is the share of the quantity for days {days}.")
        }),
    );
    steps
}
