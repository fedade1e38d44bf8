//! One fact of usage, from this service's meters or from another system.

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Count, Dimensions, Meter, Series};
use crate::input::{Checked, check_text, require};
use crate::time::{DAY_MS, Span, Timestamp};

/// Bounds the work that one record can cause.
const LONGEST_DAYS: i64 = 366;
const LARGEST_QUANTITY: i64 = 1_000_000_000_000_000_000;
const MAX_DIMENSIONS: usize = 48;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct UsageRecord {
    /// Counts once per account, for ever.
    pub id: String,
    pub account: String,
    pub task: String,
    pub meter: Meter,
    pub start: Timestamp,
    /// A counter with no end falls at its start.
    pub end: Option<Timestamp>,
    /// Only counters have one.
    pub quantity: Option<Decimal>,
    #[schema(value_type = std::collections::BTreeMap<String, String>)]
    pub dimensions: Dimensions,
}

impl UsageRecord {
    pub fn span(&self) -> Span {
        Span::new(self.start, self.end.unwrap_or(self.start))
    }

    pub fn series(&self) -> Series {
        Series::new(self.meter, &self.dimensions)
    }

    /// A task's calls are recorded as its guests', each as `TASK/GUEST`.
    pub(crate) fn is_of(&self, task: &str) -> bool {
        self.task == task || (self.meter == Meter::CallTime && self.task.split('/').next() == Some(task))
    }

    /// How much of the record falls in a window: seconds, or its counter's own unit.
    pub fn amount_in(&self, window: Span) -> Decimal {
        match self.quantity {
            Some(quantity) => Count::from_decimal(quantity).within(self.span(), window).decimal(),
            None => Decimal::new(self.span().overlap(window).map_or(0, Span::length_ms), 3),
        }
    }

    /// Checks the record and gives it one spelling, so that equal usage compares equal.
    pub fn complete(mut self) -> Checked<Self> {
        for (field, text) in [("id", &self.id), ("account", &self.account), ("task", &self.task)] {
            check_text(field, text, 200)?;
            require(!text.is_empty() || (field == "task" && self.meter.is_counter()), field, "is required")?;
        }
        require(self.end.is_none_or(|end| end >= self.start), "end", "is before the start")?;
        let short = self.span().length_ms() <= LONGEST_DAYS * DAY_MS;
        require(short, "end", format!("is over {LONGEST_DAYS} days after the start; split the record"))?;
        match self.quantity {
            Some(quantity) => {
                require(self.meter.is_counter(), "quantity", format!("must be empty, as {} is a time", self.meter))?;
                require(quantity >= Decimal::ZERO, "quantity", "must not be negative; void a wrong record instead")?;
                require(quantity <= LARGEST_QUANTITY.into(), "quantity", "must be at most 10^18")?;
                require(quantity.normalize().scale() <= 9, "quantity", "must have at most 9 decimals")?;
                self.quantity = Some(quantity.normalize());
                self.end = self.end.filter(|end| *end > self.start);
            }
            None => {
                require(!self.meter.is_counter(), "quantity", format!("is required for {}", self.meter))?;
                require(self.end.is_some(), "end", format!("is required for {}", self.meter))?;
            }
        }
        self.meter.complete(&mut self.dimensions)?;
        require(self.dimensions.len() <= MAX_DIMENSIONS, "", format!("has over {MAX_DIMENSIONS} dimensions"))?;
        for (name, value) in &self.dimensions {
            check_text("", name, 100)?;
            check_text(name, value, 200)?;
        }
        Ok(self)
    }
}
