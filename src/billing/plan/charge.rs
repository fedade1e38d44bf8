//! One rule of a plan: which usage, how it is measured, and at what price.

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use super::values::{Exact, Filter};
use crate::input::named_enum;
use crate::metering::{Dimensions, Meter, Series};
use crate::time::{HOUR_MS, MINUTE_MS, SECOND_MS};

/// The dimension that a charge's resolution classes add.
pub(super) const CLASS: &str = "class";

/// In byte-hours. Those of a month are given for one of its days.
const STORAGE_UNITS: [(&str, u64); 4] =
    [("GB-day", 24_000_000_000), ("GB-month", 24_000_000_000), ("GiB-day", 24 << 30), ("GiB-month", 24 << 30)];

/// `docs/plans.md` explains each field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Charge {
    pub meter: Meter,
    pub measure: Measure,
    pub unit: String,
    pub unit_size: Option<Exact>,
    #[serde(default)]
    pub cycle: Cycle,
    #[serde(default, rename = "where")]
    pub filter: Filter,
    #[serde(default)]
    pub group_by: Vec<String>,
    pub classes: Option<Classes>,
    pub merge_overlaps: Option<Filter>,
    pub round_up_to: Option<TimeUnit>,
    #[serde(default)]
    pub round_per: RoundPer,
    pub percentile: Option<u32>,
    pub free_upstream_ratio: Option<Exact>,
    pub quantity_decimals: Option<u32>,
    pub amount_decimals: Option<u32>,
    #[serde(default)]
    pub tiering: Tiering,
    pub accumulate: Option<Cycle>,
    pub price: Option<Exact>,
    pub tiers: Option<Vec<Tier>>,
    #[serde(default)]
    pub prices: Vec<PriceRule>,
}

named_enum! {
    pub enum Measure {
        Duration = "duration",
        Sum = "sum",
        Peak = "peak",
        MeanDailyPeak = "mean_daily_peak",
        Percentile = "percentile",
        Concurrency = "concurrency",
        ConcurrencyIncrease = "concurrency_increase",
    }
}

impl Measure {
    /// Whether the parts of a cycle add up to the whole, so that each price version can rate its own days.
    pub fn is_additive(self) -> bool {
        matches!(self, Self::Duration | Self::Sum | Self::MeanDailyPeak)
    }

    pub fn is_bandwidth(self) -> bool {
        matches!(self, Self::Peak | Self::MeanDailyPeak | Self::Percentile)
    }

    /// The units that need no `unit_size`, with their size in seconds, counts, bits a second or streams.
    fn known_units(self) -> &'static [(&'static str, u64)] {
        match self {
            Self::Duration => &[("second", 1), ("minute", 60), ("hour", 3600)],
            Self::Sum => &[
                ("item", 1),
                ("thousand", 1000),
                ("byte", 1),
                ("MB", 1_000_000),
                ("GB", 1_000_000_000),
                ("TB", 1_000_000_000_000),
                ("MiB", 1 << 20),
                ("GiB", 1 << 30),
                ("TiB", 1 << 40),
            ],
            Self::Peak | Self::MeanDailyPeak | Self::Percentile => &[("Mbit/s", 1_000_000), ("Gbit/s", 1_000_000_000)],
            Self::Concurrency | Self::ConcurrencyIncrease => &[("stream", 1)],
        }
    }
}

named_enum! {
    #[derive(Default)]
    pub enum Cycle {
        Hour = "hour",
        #[default]
        Day = "day",
        Month = "month",
    }
}

named_enum! {
    pub enum TimeUnit {
        Second = "second",
        Minute = "minute",
        Hour = "hour",
    }
}

impl TimeUnit {
    pub fn ms(self) -> i64 {
        match self {
            Self::Second => SECOND_MS,
            Self::Minute => MINUTE_MS,
            Self::Hour => HOUR_MS,
        }
    }
}

named_enum! {
    #[derive(Default)]
    pub enum RoundPer {
        Record = "record",
        #[default]
        Task = "task",
        Account = "account",
    }
}

named_enum! {
    #[derive(Default)]
    pub enum Tiering {
        #[default]
        Graduated = "graduated",
        Volume = "volume",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tier {
    /// Optional. When given, it must equal the `up_to` of the tier before.
    pub above: Option<Exact>,
    /// Inclusive. The last tier has none.
    pub up_to: Option<Exact>,
    pub price: Exact,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PriceRule {
    #[serde(rename = "where")]
    pub filter: Filter,
    pub price: Option<Exact>,
    pub tiers: Option<Vec<Tier>>,
}

#[derive(Clone, Copy)]
pub enum Pricing<'a> {
    Unpriced,
    Flat(Decimal),
    Tiered(&'a [Tier]),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Classes {
    #[serde(default)]
    pub fit: Fit,
    /// The class of usage that has no width and height.
    pub without_picture: Option<String>,
    /// Smallest first. One with no limits holds everything.
    pub sizes: Vec<Class>,
}

named_enum! {
    #[derive(Default)]
    pub enum Fit {
        #[default]
        BothSides = "both_sides",
        EitherSide = "either_side",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Class {
    pub name: String,
    pub long: Option<u32>,
    pub short: Option<u32>,
    pub height: Option<u32>,
}

impl Classes {
    fn of(&self, series: &Series) -> Option<&str> {
        let side = |name| series.get(name).and_then(|pixels| pixels.parse::<u32>().ok());
        let Some(height) = side("height") else { return self.without_picture.as_deref() };
        let width = side("width").unwrap_or(height);
        let holds = |class: &&Class| {
            let sides = [(class.long, width.max(height)), (class.short, width.min(height)), (class.height, height)];
            let mut fits = sides.into_iter().filter_map(|(limit, side)| Some(side <= limit?)).peekable();
            if self.fit == Fit::BothSides || fits.peek().is_none() { fits.all(|fit| fit) } else { fits.any(|fit| fit) }
        };
        self.sizes.iter().find(holds).map(|class| class.name.as_str())
    }
}

impl Charge {
    /// The dimensions of the line that this usage belongs to, if the charge rates it.
    pub fn group_of(&self, series: &Series) -> Option<Dimensions> {
        if series.meter != self.meter {
            return None;
        }
        let mut dimensions = series.dimensions.clone();
        if let Some(classes) = &self.classes {
            dimensions.insert(CLASS.to_owned(), classes.of(series)?.to_owned());
        }
        let rated = self.filter.matches(&dimensions);
        dimensions.retain(|name, _| name == CLASS || self.group_by.contains(name));
        rated.then_some(dimensions)
    }

    /// The first rule that matches, or else the charge's own price.
    pub fn pricing(&self, group: &Dimensions) -> Pricing<'_> {
        let rule = self.prices.iter().find(|rule| rule.filter.matches(group));
        match rule.map_or((self.price, &self.tiers), |rule| (rule.price, &rule.tiers)) {
            (Some(price), _) => Pricing::Flat(price.0),
            (None, Some(tiers)) => Pricing::Tiered(tiers),
            (None, None) => Pricing::Unpriced,
        }
    }

    pub fn size_of_unit(&self) -> Option<Decimal> {
        let known = || self.known_units().iter().find(|(name, _)| *name == self.unit).map(|(_, size)| (*size).into());
        self.unit_size.map(|size| size.0).or_else(known)
    }

    /// A month of storage is as long as the month in question.
    pub(crate) fn size_of_unit_in(&self, month_days: usize) -> Decimal {
        let days = if self.unit_size.is_none() && self.unit.ends_with("-month") { month_days } else { 1 };
        self.size_of_unit().unwrap_or(Decimal::ONE) * Decimal::from(days)
    }

    pub(super) fn known_units(&self) -> &'static [(&'static str, u64)] {
        if self.meter == Meter::StorageByteHours { &STORAGE_UNITS } else { self.measure.known_units() }
    }

    pub(crate) fn has_price(&self) -> bool {
        self.price.is_some() || self.tiers.is_some() || !self.prices.is_empty()
    }

    pub(super) fn looks_back(&self) -> bool {
        self.cycle == Cycle::Month
            || self.accumulate == Some(Cycle::Month)
            || self.measure == Measure::ConcurrencyIncrease
    }
}
