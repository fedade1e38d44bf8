//! How bills of the first rules carried a charge across a change of plan: only if its price was the same too. Closed
//! days are rated again by the rules that they closed under.

use std::collections::HashMap;

use crate::billing::calendar::BillingDay;
use crate::billing::plan::Cycle;

/// For each plan and charge name, the first plan of the month that had the same charge.
pub struct Lineage(HashMap<String, HashMap<String, String>>);

impl Lineage {
    pub fn of(days: &[BillingDay]) -> Self {
        let mut lineage = Self(HashMap::new());
        for day in days {
            for (name, charge) in &day.tariff.charges {
                let first = days.iter().find(|earlier| earlier.tariff.charges.get(name) == Some(charge)).unwrap_or(day);
                let origin = lineage.origin(first, name).to_owned();
                lineage.0.entry(day.tariff.plan.clone()).or_default().entry(name.clone()).or_insert(origin);
            }
        }
        lineage
    }

    pub fn origin<'a>(&'a self, day: &'a BillingDay, charge: &str) -> &'a str {
        self.0.get(&day.tariff.plan).and_then(|charges| charges.get(charge)).unwrap_or(&day.tariff.plan)
    }

    /// Each monthly charge with the days that it rates. A new price splits the month only if the measure can be split.
    pub fn monthly_cycles<'a>(&self, days: &'a [BillingDay]) -> Vec<(&'a str, Vec<&'a BillingDay>)> {
        let mut cycles: Vec<(&str, Vec<&BillingDay>)> = Vec::new();
        for day in days {
            for (name, charge) in day.tariff.charges.iter().filter(|(_, charge)| charge.cycle == Cycle::Month) {
                let continues = |first: &BillingDay| {
                    self.origin(first, name) == self.origin(day, name)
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
}
