//! Monthly charges. Each is measured once over all its days, and each of its prices counts for its share of them.

use std::collections::{BTreeMap, HashMap};

use rust_decimal::Decimal;

use super::cycle::Rater;
use super::{AMOUNT_DECIMALS, DAYS, QUANTITY_DECIMALS, days_text};
use crate::billing::calendar::BillingDay;
use crate::billing::plan::Cycle;
use crate::billing::{Line, round_half_up};
use crate::metering::Usage;

pub fn rate(days: &[BillingDay], usage: &Usage, rater: &Rater) -> Vec<Line> {
    let mut cycles: BTreeMap<_, Vec<&BillingDay>> = BTreeMap::new();
    for day in days {
        for (name, charge) in day.tariff.charges.iter().filter(|(_, charge)| charge.cycle == Cycle::Month) {
            cycles.entry((name.as_str(), charge.meter, charge.measure)).or_default().push(day);
        }
    }
    cycles.into_iter().flat_map(|((name, ..), own_days)| rate_charge(name, &own_days, usage, rater)).collect()
}

fn rate_charge(name: &str, days: &[&BillingDay], usage: &Usage, rater: &Rater) -> Vec<Line> {
    // A price that is agreed late stands for the days before it that had none.
    let priced_on =
        |at: usize| *days[at..].iter().find(|day| day.tariff.charges[name].has_price()).unwrap_or(&days[at]);
    let places: Vec<usize> = (0..days.len()).collect();
    let is_alike = |a: &usize, b: &usize| priced_on(*a).tariff.charges[name] == priced_on(*b).tariff.charges[name];
    let (mut lines, mut quantities, mut amounts) = (Vec::new(), Shares::default(), Shares::default());
    for stretch in places.chunk_by(is_alike) {
        let (day, own_days) = (priced_on(stretch[0]), &days[stretch[0]..][..stretch.len()]);
        let whole = rater.clone().rate_days_together(name, day, days, usage);
        if own_days.len() == days.len() {
            return whole;
        }
        let (share, decimals) = ((own_days.len(), days.len()), day.tariff.charges[name].amount_decimals);
        for mut line in whole {
            let key = format!("{:?} {} {}", line.task, line.unit, line.dimensions_text());
            let cost = line.unit_price.map(|price| price.saturating_mul(line.quantity));
            line.amount = cost.map(|cost| amounts.take(&key, cost, share, decimals.unwrap_or(AMOUNT_DECIMALS)));
            line.quantity = quantities.take(&key, line.quantity, share, QUANTITY_DECIMALS);
            line.dimensions.insert(DAYS.to_owned(), days_text(own_days));
            lines.push(line);
        }
    }
    lines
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
