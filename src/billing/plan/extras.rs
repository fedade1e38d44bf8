//! What a plan bills besides usage: fees, discounts and a monthly minimum.

use std::collections::BTreeMap;

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use super::{Charge, Exact};
use crate::input::{Checked, check_id, named_enum, require};

/// The charge of the line that makes a month up to its minimum.
pub const MINIMUM: &str = "monthly_minimum";

/// Each is left out while it is empty, so that a plan without any keeps the version that it has always had.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Extras {
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub fees: BTreeMap<String, Fee>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub discounts: BTreeMap<String, Discount>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub monthly_minimum: Option<Exact>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fee {
    pub price: Exact,
    pub per: FeePeriod,
}

named_enum! {
    pub enum FeePeriod {
        Day = "day",
        Month = "month",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Discount {
    pub percent: Exact,
    /// Charges and fees. Empty means all of them.
    pub charges: Vec<String>,
}

impl Discount {
    pub fn covers(&self, charge: &str) -> bool {
        self.charges.is_empty() || self.charges.iter().any(|name| name == charge)
    }

    pub fn fraction(&self) -> Decimal {
        (self.percent.0 / Decimal::ONE_HUNDRED).normalize()
    }
}

impl Extras {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Lines are told apart by these names, so none may be used twice.
    pub(super) fn check(&self, charges: &BTreeMap<String, Charge>) -> Checked {
        let is_billed = |name: &str| charges.contains_key(name) || self.fees.contains_key(name);
        for name in self.fees.keys() {
            let field = format!("fees.{name}");
            check_id(&field, name)?;
            require(!charges.contains_key(name) && name != MINIMUM, &field, "has the name of a charge")?;
        }
        for (name, discount) in &self.discounts {
            let field = format!("discounts.{name}");
            check_id(&field, name)?;
            require(!is_billed(name) && name != MINIMUM, &field, "has the name of a charge or a fee")?;
            let is_share = discount.percent.0 <= Decimal::ONE_HUNDRED && discount.percent.0.scale() <= 4;
            require(is_share, &format!("{field}.percent"), "must be from 0 to 100, with at most 4 decimals")?;
            for charge in &discount.charges {
                require(
                    is_billed(charge),
                    &format!("{field}.charges"),
                    format!("there is no charge or fee {charge:?}"),
                )?;
            }
        }
        let is_taken = self.monthly_minimum.is_some() && charges.contains_key(MINIMUM);
        require(!is_taken, MINIMUM, "a charge has this name; rename the charge")
    }
}
