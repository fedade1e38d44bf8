//! The small values that plan files are made of.

use std::collections::BTreeMap;
use std::fmt;

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

use crate::billing::calendar::read_day;
use crate::metering::Dimensions;

/// A decimal that is not negative, written as a string or a whole number. Floats are refused, as they are inexact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema)]
#[schema(value_type = String, example = "12.50")]
pub struct Exact(pub Decimal);

impl<'de> Deserialize<'de> for Exact {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = read_decimal(deserializer)?.filter(|number| *number >= Decimal::ZERO);
        number.map(Self).ok_or_else(|| D::Error::custom("must be a decimal from 0 to 10^18, such as \"0.25\""))
    }
}

/// As [`Exact`], with either sign.
#[derive(Clone, Copy, Debug, ToSchema)]
#[schema(value_type = String, example = "-12.50")]
pub struct Signed(pub Decimal);

impl<'de> Deserialize<'de> for Signed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let problem = || D::Error::custom("must be a decimal from -10^18 to 10^18, such as \"-2.50\"");
        read_decimal(deserializer)?.map(Self).ok_or_else(problem)
    }
}

fn read_decimal<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Decimal>, D::Error> {
    let text = match serde_json::Value::deserialize(deserializer)? {
        serde_json::Value::String(text) => text,
        serde_json::Value::Number(number) if !number.is_f64() => number.to_string(),
        _ => return Err(D::Error::custom("must be in quotes, as in \"0.25\", so that it stays exact")),
    };
    let number = Decimal::from_str_exact(text.trim()).ok();
    Ok(number.filter(|number| number.abs() <= Decimal::from(10_i64.pow(18))).map(|number| number.normalize()))
}

/// A day, as a TOML date or a string.
#[derive(Clone, Copy, Debug)]
pub(super) struct Day(pub NaiveDate);

impl<'de> Deserialize<'de> for Day {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = toml::Value::deserialize(deserializer)?;
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        read_day(&text).map(Self).map_err(D::Error::custom)
    }
}

/// The values that dimensions must have. An empty filter matches everything.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Filter(BTreeMap<String, OneOrMany>);

impl Filter {
    pub fn matches(&self, dimensions: &Dimensions) -> bool {
        self.0.iter().all(|(name, allowed)| dimensions.get(name).is_some_and(|value| allowed.0.contains(value)))
    }

    pub fn conditions(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().flat_map(|(name, allowed)| allowed.0.iter().map(move |value| (name.as_str(), value.as_str())))
    }
}

#[derive(Clone, Debug, PartialEq)]
struct OneOrMany(Vec<String>);

impl Serialize for OneOrMany {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for OneOrMany {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for OneOrMany {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string or a list of strings")
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<Self, E> {
        Ok(Self(vec![value.to_owned()]))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut values: A) -> Result<Self, A::Error> {
        while let Some(value) = values.next_element()? {
            self.0.push(value);
        }
        if self.0.is_empty() { Err(A::Error::custom("an empty list would match nothing")) } else { Ok(self) }
    }
}
