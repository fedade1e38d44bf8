//! A plan file as written. Every key is optional, since `extends`, `like` and versions supply the rest.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::charge::{Classes, Cycle, Measure, PriceRule, RoundPer, Tier, Tiering, TimeUnit};
use super::values::{Day, Exact, Filter};
use super::{FreeUsage, Leave};
use crate::billing::arrears::ArrearsPolicy;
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
    #[serde(default)]
    pub charges: BTreeMap<String, ChargeFile>,
    #[serde(default)]
    pub remove: Vec<String>,
    #[serde(default)]
    pub free: Vec<FreeUsage>,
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
