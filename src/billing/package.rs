//! Prepaid quantities of one charge in one region.

use chrono::{NaiveDate, Timelike};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::calendar::BillingDay;
use super::plan::{Charge, Cycle};
use crate::metering::Dimensions;
use crate::time::Span;

/// The dimension that names the package on a line that it paid for.
pub const PACKAGE: &str = "package";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Package {
    pub id: String,
    pub charge: String,
    /// Any region when null.
    pub region: Option<String>,
    pub quantity: Decimal,
    /// The charge's unit at purchase. The package rests while the account's plan bills the charge in another.
    pub unit: String,
    pub first_day: NaiveDate,
    pub last_day: NaiveDate,
    /// Makes it an off-peak package, which only hourly charges can use.
    pub hours: Option<Hours>,
    /// The package that this one follows.
    pub renews: Option<String>,
}

/// Local hours from `from` up to `to`, across midnight if `to` is the smaller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Hours {
    pub from: u32,
    pub to: u32,
}

impl Hours {
    fn hold(self, hour: u32) -> bool {
        if self.from < self.to { (self.from..self.to).contains(&hour) } else { hour >= self.from || hour < self.to }
    }
}

/// What is left of an account's packages, in their order of use.
#[derive(Clone, Debug, Default)]
pub struct Allowances(Vec<(Package, Decimal)>);

impl Allowances {
    /// `used` gives how much of a package is already spent.
    pub fn new(packages: &[Package], used: impl Fn(&str) -> Decimal) -> Self {
        let mut left: Vec<_> =
            packages.iter().map(|package| (package.clone(), package.quantity - used(&package.id))).collect();
        left.sort_by_key(|(package, _)| (package.hours.is_none(), package.last_day, package.id.clone()));
        Self(left)
    }

    /// Pays for as much of `quantity` as it can, and says which package paid how much.
    pub fn spend(
        &mut self,
        (name, charge): (&str, &Charge),
        group: &Dimensions,
        (day, period): (&BillingDay, Span),
        mut quantity: Decimal,
    ) -> Vec<(String, Decimal)> {
        let mut spent = Vec::new();
        for (package, left) in &mut self.0 {
            let in_hours = |hours: Hours| {
                charge.cycle == Cycle::Hour && hours.hold(period.start.utc().with_timezone(&day.timezone).hour())
            };
            let applies = package.charge == name
                && package.unit == charge.unit
                && package.region.as_ref().is_none_or(|region| group.get("region") == Some(region))
                && (package.first_day..=package.last_day).contains(&day.day)
                && package.hours.is_none_or(in_hours);
            let share = quantity.min(*left);
            if applies && share > Decimal::ZERO {
                *left -= share;
                quantity -= share;
                spent.push((package.id.clone(), share));
            }
        }
        spent
    }
}
