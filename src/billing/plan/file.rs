//! A plan file as written. Every key is optional, since `extends`, `like` and versions supply the rest.

use std::collections::BTreeMap;

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::charge::{Classes, Cycle, Measure, PriceRule, RoundPer, Tier, Tiering, TimeUnit};
use super::values::{Day, Exact, Filter};
use super::{Feature, Fee, FreeUsage, Leave};
use crate::billing::arrears::ArrearsPolicy;
use crate::billing::calendar::next;
use crate::metering::Meter;
use crate::task::Retry;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PlanFile {
    pub description: Option<String>,
    pub extends: Option<String>,
    #[serde(default)]
    pub base_only: bool,
    pub currency: Option<String>,
    pub timezone: Option<String>,
    pub effective_from: Option<Day>,
    pub leave: Option<Leave>,
    pub retry: Option<Retry>,
    pub arrears: Option<ArrearsPolicy>,
    pub features: Option<Vec<Feature>>,
    pub refuse_unpriced: Option<bool>,
    pub monthly_minimum: Option<Exact>,
    #[serde(default)]
    pub fees: BTreeMap<String, Fee>,
    #[serde(default)]
    pub discounts: BTreeMap<String, DiscountFile>,
    #[serde(default)]
    pub charges: BTreeMap<String, ChargeFile>,
    #[serde(default)]
    pub remove: Vec<String>,
    #[serde(default)]
    pub free: Vec<FreeUsage>,
    #[serde(default)]
    pub versions: Vec<VersionFile>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VersionFile {
    pub effective_from: Day,
    pub monthly_minimum: Option<Exact>,
    #[serde(default)]
    pub fees: BTreeMap<String, Fee>,
    #[serde(default)]
    pub charges: BTreeMap<String, ChargeFile>,
    #[serde(default)]
    pub remove: Vec<String>,
    #[serde(default)]
    pub free: Vec<FreeUsage>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DiscountFile {
    pub percent: Exact,
    #[serde(default)]
    pub charges: Vec<String>,
    pub from: Option<Day>,
    /// Its last day.
    pub until: Option<Day>,
}

impl DiscountFile {
    /// `None` is the time before every date of the plan.
    pub fn holds_on(&self, day: Option<NaiveDate>) -> bool {
        self.from.map(|from| from.0) <= day && self.until.is_none_or(|until| day <= Some(until.0))
    }
}

impl PlanFile {
    /// The days on which it has a new version.
    pub fn change_days(&self) -> impl Iterator<Item = NaiveDate> {
        let edges =
            |discount: &DiscountFile| [discount.from.map(|from| from.0), discount.until.map(|until| next(until.0))];
        self.versions
            .iter()
            .map(|version| version.effective_from.0)
            .chain(self.discounts.values().flat_map(edges).flatten())
    }
}

/// Typed, so that a mistake is reported with its line before anything is merged.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChargeFile {
    #[serde(skip_serializing)]
    pub like: Option<String>,
    meter: Option<Meter>,
    measure: Option<Measure>,
    unit: Option<String>,
    unit_size: Option<Exact>,
    cycle: Option<Cycle>,
    #[serde(rename = "where")]
    filter: Option<Filter>,
    group_by: Option<Vec<String>>,
    classes: Option<Classes>,
    merge_overlaps: Option<Filter>,
    round_up_to: Option<TimeUnit>,
    round_per: Option<RoundPer>,
    percentile: Option<u32>,
    free_upstream_ratio: Option<Exact>,
    quantity_decimals: Option<u32>,
    amount_decimals: Option<u32>,
    tiering: Option<Tiering>,
    accumulate: Option<Cycle>,
    price: Option<Exact>,
    tiers: Option<Vec<Tier>>,
    prices: Option<Vec<PriceRule>>,
}

pub type ChargeKeys = Map<String, Value>;

impl ChargeFile {
    /// Sets the keys that this file gives, and leaves the others.
    pub fn apply_to(&self, keys: &mut ChargeKeys) {
        if self.price.is_some() || self.tiers.is_some() {
            keys.retain(|name, _| name != "price" && name != "tiers");
        }
        if self.unit.is_some() {
            keys.remove("unit_size");
        }
        if let Ok(Value::Object(own)) = serde_json::to_value(self) {
            keys.extend(own.into_iter().filter(|(_, value)| !value.is_null()));
        }
    }
}
