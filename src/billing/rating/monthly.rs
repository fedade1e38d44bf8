//! Monthly charges. Each is measured once over all its days, and each of its prices counts for its share of them.

use std::collections::{BTreeMap, HashMap};

use rust_decimal::Decimal;

use super::cycle::Rater;
use super::{AMOUNT_DECIMALS, DAYS, QUANTITY_DECIMALS, Tenure, days_text};
use crate::billing::allocation::measure_the_same;
use crate::billing::calendar::BillingDay;
use crate::billing::plan::Cycle;
use crate::billing::{Line, round_half_up};
use crate::metering::Usage;

pub fn rate(days: &[BillingDay], tenure: &Tenure, usage: &Usage, rater: &Rater) -> Vec<Line> {
    let mut cycles: BTreeMap<_, Vec<&BillingDay>> = BTreeMap::new();
    for day in days {
        for (name, charge) in day.tariff.charges.iter().filter(|(_, charge)| charge.cycle == Cycle::Month) {
            cycles.entry((name.as_str(), charge.meter, charge.measure)).or_default().push(day);
        }
    }
    cycles.into_iter().flat_map(|((name, ..), own_days)| rate_charge(name, &own_days, tenure, usage, rater)).collect()
}

fn rate_charge(name: &str, days: &[&BillingDay], tenure: &Tenure, usage: &Usage, rater: &Rater) -> Vec<Line> {
    let counted = from_first_day(days, tenure);
    // A price that is agreed late stands for the days before it that had none.
    let priced_on =
        |at: usize| *counted[at..].iter().find(|day| day.tariff.charges[name].has_price()).unwrap_or(&counted[at]);
    let places: Vec<usize> = (0..counted.len()).collect();
    let is_alike = |a: &usize, b: &usize| priced_on(*a).tariff.charges[name] == priced_on(*b).tariff.charges[name];
    let stretches: Vec<_> = places.chunk_by(is_alike).collect();
    let rate_whole = |stretch: &&[usize]| rater.clone().rate_days_together(name, priced_on(stretch[0]), days, usage);
    let mut wholes: Vec<_> = stretches.iter().map(rate_whole).collect();
    if wholes.len() == 1 {
        return wholes.remove(0);
    }
    for at in (1..wholes.len()).rev() {
        wholes[at - 1] = with_later_prices(&wholes[at - 1], &wholes[at]);
    }
    let (mut lines, mut quantities, mut amounts) = (Vec::new(), Shares::default(), Shares::default());
    for (stretch, whole) in stretches.into_iter().zip(wholes) {
        let (charge, own_days) = (&priced_on(stretch[0]).tariff.charges[name], &counted[stretch[0]..][..stretch.len()]);
        let (share, decimals) = ((own_days.len(), counted.len()), charge.amount_decimals.unwrap_or(AMOUNT_DECIMALS));
        for mut line in whole {
            let key = format!("{:?} {} {}", line.task, line.unit, line.dimensions_text());
            let cost = line.unit_price.map(|price| price.saturating_mul(line.quantity));
            line.amount = cost.map(|cost| amounts.take(&key, cost, share, decimals));
            line.quantity = quantities.take(&key, line.quantity, share, QUANTITY_DECIMALS);
            line.dimensions.insert(DAYS.to_owned(), days_text(own_days));
            lines.push(line);
        }
    }
    lines
}

/// Days before an account's first have no say in its prices, unless they are all that there is.
pub fn from_first_day<'a, 'd>(days: &'a [&'d BillingDay], tenure: &Tenure) -> &'a [&'d BillingDay] {
    &days[days.iter().position(|day| day.day >= *tenure.start()).unwrap_or(0)..]
}

/// For a price that comes late to only some regions or classes.
fn with_later_prices(lines: &[Line], later: &[Line]) -> Vec<Line> {
    let priced = |line: &Line| {
        let found = later
            .iter()
            .filter(|other| line.amount.is_none() && other.amount.is_some() && measure_the_same(line, other));
        Some(Vec::from_iter(found.cloned())).filter(|found| !found.is_empty()).unwrap_or_else(|| vec![line.clone()])
    };
    lines.iter().flat_map(priced).collect()
}

/// Shares of a month, rounded so that those under one key add up to their rounded sum. Rounding each alone could make
/// a month dearer by splitting it.
#[derive(Default)]
pub struct Shares(HashMap<String, (Decimal, Decimal)>);

impl Shares {
    pub fn take(&mut self, key: &str, whole: Decimal, (days, of): (usize, usize), decimals: u32) -> Decimal {
        let (by_days, given) = self.0.entry(key.to_owned()).or_default();
        *by_days = by_days.saturating_add(whole.saturating_mul(days.into()));
        let so_far = round_half_up(*by_days / Decimal::from(of), decimals);
        (so_far - std::mem::replace(given, so_far)).normalize()
    }
}
