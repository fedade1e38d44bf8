//! Which charges go on through a change of plan, so that a month's peak is billed once and its tiers keep counting.

use std::collections::HashMap;

use crate::billing::calendar::BillingDay;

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
}
