//! What an account means to spend in a month, and the usage that the rest of the month is expected to bring.

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::plan::Exact;
use crate::input::{Checked, in_range, require};
use crate::metering::Usage;
use crate::time::Span;

const MAX_THRESHOLDS: usize = 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Budget {
    /// For each month.
    pub amount: Exact,
    /// In percent of the amount. Each sends one event a month.
    #[serde(default = "usual_thresholds")]
    pub thresholds: Vec<u32>,
}

fn usual_thresholds() -> Vec<u32> {
    vec![50, 100]
}

impl Budget {
    pub(crate) fn check(&self) -> Checked {
        require(self.amount.0 > Decimal::ZERO, "amount", "must be above zero")?;
        require(self.thresholds.len() <= MAX_THRESHOLDS, "thresholds", format!("may be at most {MAX_THRESHOLDS}"))?;
        self.thresholds.iter().try_for_each(|percent| in_range("thresholds", *percent, 1..=1000))
    }

    /// Lowest first.
    pub(crate) fn reached_by(&self, spent: Decimal) -> Vec<u32> {
        let is_reached =
            |percent: &u32| spent.saturating_mul(Decimal::ONE_HUNDRED) >= self.amount.0 * Decimal::from(*percent);
        std::collections::BTreeSet::from_iter(self.thresholds.iter().copied().filter(is_reached)).into_iter().collect()
    }
}

/// Adds copies of the `recent` usage to `usage`, one after another, from the end of `period` up to the end of `coming`.
/// Only what falls in `coming` is kept.
pub(crate) fn repeat_usage(usage: &mut Usage, recent: &Usage, period: Span, coming: Span) {
    let step_ms = period.length_ms();
    for shift_ms in (1..).map(|count| count * step_ms).take_while(|shift_ms| period.start + *shift_ms < coming.end) {
        for (series, all) in &recent.times {
            for used in all {
                let moved = used.span.overlap(period).map(|span| Span::new(span.start + shift_ms, span.end + shift_ms));
                if let Some(span) = moved.and_then(|span| span.overlap(coming)) {
                    usage.add_time(series.clone(), &used.task, span);
                }
            }
        }
        for (series, samples) in &recent.counters {
            let moved = samples.range(period.start..period.end).map(|(slot, count)| (*slot + shift_ms, *count));
            let sums = usage.counters.entry(series.clone()).or_default();
            moved
                .filter(|(slot, _)| coming.contains(*slot))
                .for_each(|(slot, count)| *sums.entry(slot).or_default() += count);
        }
    }
}
