//! Plans are data: read from TOML, checked, and resolved into one tariff per price version.

mod catalog;
mod charge;
mod check;
mod extras;
mod feature;
mod file;
#[cfg(test)]
mod tests;
mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use chrono::NaiveDate;
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

pub use catalog::{Catalog, PlanError};
pub use charge::{Charge, Class, Classes, Cycle, Fit, Measure, PriceRule, Pricing, RoundPer, Tier, Tiering, TimeUnit};
pub(crate) use extras::MINIMUM;
pub use extras::{Discount, Extras, Fee, FeePeriod};
pub use feature::Feature;
pub(crate) use values::Signed;
pub use values::{Exact, Filter};

use super::arrears::ArrearsPolicy;
use crate::input::named_enum;
use crate::metering::{Meter, Series};
use crate::task::Retry;

#[derive(Clone, Debug)]
pub struct Plan {
    pub name: String,
    pub description: String,
    pub currency: String,
    pub timezone: Tz,
    /// A base that other plans extend. Accounts cannot be on it.
    pub base_only: bool,
    /// The default for its accounts' tasks.
    pub retry: Option<Retry>,
    pub arrears: ArrearsPolicy,
    pub leave: Leave,
    /// Those that its accounts may use. All unless set.
    pub features: Option<Vec<Feature>>,
    /// Whether a task whose usage would have no price is refused.
    pub refuse_unpriced: bool,
    /// The plans that it extends or borrows from, at any depth.
    pub sources: BTreeSet<String>,
    /// The file as it was written.
    pub text: String,
    /// Oldest first. The first has no day, and is free if the plan has a first day.
    pub versions: Vec<(Option<NaiveDate>, Arc<Tariff>)>,
}

named_enum! {
    /// The earliest that an account can move to another plan.
    #[derive(Default)]
    pub enum Leave {
        #[default]
        AnyDay = "any_day",
        NextDay = "next_day",
        NextMonth = "next_month",
    }
}

/// One version of a plan's prices. Closed bills keep theirs, as JSON, so new fields need defaults.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tariff {
    pub plan: String,
    /// The plan's name, the version's first day if it has one, and a hash of its rules.
    pub version: String,
    pub currency: String,
    pub charges: BTreeMap<String, Charge>,
    pub free: Vec<FreeUsage>,
    #[serde(default, skip_serializing_if = "Extras::is_empty")]
    pub extras: Extras,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FreeUsage {
    pub meter: Meter,
    #[serde(default, rename = "where")]
    pub filter: Filter,
}

impl FreeUsage {
    /// For the days before a plan's first. The list is part of their version, so it stays as it was first released.
    fn everything() -> Vec<Self> {
        let meters = Meter::ALL.iter().take_while(|meter| **meter <= Meter::OriginBytes);
        meters.map(|meter| Self { meter: *meter, filter: Filter::default() }).collect()
    }
}

impl Plan {
    pub fn tariff_on(&self, day: NaiveDate) -> Arc<Tariff> {
        let in_force = self.versions.iter().rfind(|(from, _)| from.is_none_or(|from| from <= day));
        in_force.unwrap_or(&self.versions[0]).1.clone()
    }
}

impl Tariff {
    /// Whether the plan either rates this usage or says that it is free.
    pub fn covers(&self, series: &Series) -> bool {
        self.charges.values().any(|charge| charge.group_of(series).is_some())
            || self.free.iter().any(|free| free.meter == series.meter && free.filter.matches(&series.dimensions))
            || (series.meter.is_free_unless_charged() && !self.charges_for(series.meter))
            || (self.charges.is_empty() && self.free == FreeUsage::everything())
    }

    fn has_rules_of(&self, other: &Self) -> bool {
        (&self.charges, &self.free, &self.extras) == (&other.charges, &other.free, &other.extras)
    }

    pub(crate) fn charges_for(&self, meter: Meter) -> bool {
        self.charges.values().any(|charge| charge.meter == meter)
    }

    /// Whether this usage would give no line without a price.
    pub(crate) fn prices(&self, series: &Series) -> bool {
        let lacks_price = |charge: &Charge| {
            charge.group_of(series).is_some_and(|group| matches!(charge.pricing(&group), Pricing::Unpriced))
        };
        self.covers(series) && !self.charges.values().any(lacks_price)
    }

    /// Whether a day's price for this meter depends on the month's earlier days.
    pub fn looks_back(&self, meter: Meter) -> bool {
        self.extras.monthly_minimum.is_some()
            || self.charges.values().any(|charge| charge.meter == meter && charge.looks_back())
    }
}
