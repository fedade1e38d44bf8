//! An account's usage in the form that rating reads: spans of time, and counters in five-minute slots.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::ops::AddAssign;

use rust_decimal::Decimal;

use super::{Series, UsageRecord};
use crate::time::{DAY_MS, MINUTE_MS, Span, Timestamp};

/// Slots are aligned to the clock. Every time zone's days and hours begin on one.
pub const SLOT_MS: i64 = 5 * MINUTE_MS;
const BILLION: i128 = 1_000_000_000;

/// A counter's value in billionths, so that spreading and adding are exact and their order never matters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Count(i128);

impl Count {
    pub const ZERO: Self = Self(0);

    pub fn whole(count: i64) -> Self {
        Self(i128::from(count) * BILLION)
    }

    pub fn from_decimal(quantity: Decimal) -> Self {
        let quantity = quantity.round_dp(9);
        Self(quantity.mantissa() * 10_i128.pow(9 - quantity.scale()))
    }

    pub fn spread(self, span: Span, wanted: Span) -> impl Iterator<Item = (Timestamp, Self)> {
        spread(self.0, span, wanted).map(|(slot, share)| (slot, Self(share)))
    }

    /// The sum of what [`Count::spread`] gives.
    pub(crate) fn within(self, span: Span, wanted: Span) -> Self {
        let (span, slots) = slots_of(span, wanted);
        let end = (slots.end + (SLOT_MS - 1)).floor(SLOT_MS).max(slots.start);
        Self(used_by(self.0, span, end) - used_by(self.0, span, slots.start))
    }

    pub fn decimal(self) -> Decimal {
        let whole = Decimal::try_from_i128_with_scale(self.0 / BILLION, 0).unwrap_or(Decimal::MAX);
        whole.saturating_add(Decimal::from_i128_with_scale(self.0 % BILLION, 9)).normalize()
    }
}

impl AddAssign for Count {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl Sum for Count {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        Self(counts.map(|count| count.0).sum())
    }
}

/// Counts by the start of their slot.
pub type Samples = BTreeMap<Timestamp, Count>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskSpan {
    pub task: String,
    pub span: Span,
}

#[derive(Clone, Debug, Default)]
pub struct Usage {
    pub times: BTreeMap<Series, Vec<TaskSpan>>,
    pub counters: BTreeMap<Series, Samples>,
}

impl Usage {
    pub fn add(&mut self, record: &UsageRecord) {
        self.add_within(record, Span::ALWAYS);
    }

    /// Adds a record, leaving out the slots of a counter that lie outside `wanted`.
    pub fn add_within(&mut self, record: &UsageRecord, wanted: Span) {
        let Some(quantity) = record.quantity else {
            return self.add_time(record.series(), &record.task, record.span());
        };
        let samples = self.counters.entry(record.series()).or_default();
        for (slot, share) in Count::from_decimal(quantity).spread(record.span(), wanted) {
            *samples.entry(slot).or_default() += share;
        }
    }

    /// As [`Usage::add_within`] for each, but much faster for counters that span many slots.
    pub(crate) fn add_all<'a>(&mut self, records: impl IntoIterator<Item = &'a UsageRecord>, wanted: Span) {
        let mut days: BTreeMap<Series, BTreeMap<Timestamp, Vec<Count>>> = BTreeMap::new();
        for record in records {
            let Some(quantity) = record.quantity.filter(|_| record.span().length_ms() > DAY_MS) else {
                self.add_within(record, wanted);
                continue;
            };
            let own_days = days.entry(record.series()).or_default();
            let mut shares = Count::from_decimal(quantity).spread(record.span(), wanted).peekable();
            while let Some(day) = shares.peek().map(|(slot, _)| slot.floor(DAY_MS)) {
                let sums = own_days.entry(day).or_insert_with(|| vec![Count::ZERO; (DAY_MS / SLOT_MS) as usize]);
                while let Some((slot, share)) = shares.next_if(|(slot, _)| *slot - day < DAY_MS) {
                    sums[((slot - day) / SLOT_MS) as usize] += share;
                }
            }
        }
        for (series, own_days) in days {
            let samples = self.counters.entry(series).or_default();
            for (day, sums) in own_days {
                for (at, sum) in (0..).zip(sums).filter(|(_, sum)| *sum != Count::ZERO) {
                    *samples.entry(day + at * SLOT_MS).or_default() += sum;
                }
            }
        }
    }

    pub fn add_time(&mut self, series: Series, task: &str, span: Span) {
        if span.length_ms() > 0 {
            self.times.entry(series).or_default().push(TaskSpan { task: task.to_owned(), span });
        }
    }

    /// From the first use to just after the last.
    pub fn extent(&self) -> Option<Span> {
        let times = self.times.values().flatten().map(|used| used.span);
        let slots = self.counters.values().flat_map(Samples::keys).map(|slot| Span::new(*slot, *slot + 1));
        times.chain(slots).reduce(|a, b| Span::new(a.start.min(b.start), a.end.max(b.end)))
    }
}

/// Shares `total` evenly over the slots of `span`, and gives those that begin in `wanted`.
/// The shares add up to the total exactly.
pub fn spread(total: i128, span: Span, wanted: Span) -> impl Iterator<Item = (Timestamp, i128)> {
    let (span, slots) = slots_of(span, wanted);
    let (length, per_slot) = (i128::from(span.length_ms()), i128::from(SLOT_MS));
    // A year has 100,000 slots, so the whole ones are stepped through without a division.
    let (step, step_rest) =
        (total / length * per_slot + total % length * per_slot / length, total % length * per_slot % length);
    let mut rest = None;
    let shares = slots.steps(SLOT_MS).map(move |Span { start: slot, .. }| {
        if slot < span.start || slot + SLOT_MS > span.end {
            return (slot, used_by(total, span, slot + SLOT_MS) - used_by(total, span, slot));
        }
        let rest = rest.get_or_insert_with(|| total % length * i128::from(slot - span.start) % length);
        *rest += step_rest;
        let carry = i128::from(*rest >= length);
        *rest -= carry * length;
        (slot, step + carry)
    });
    shares.filter(|(_, share)| *share != 0)
}

/// The span with a length, and the time in which its wanted slots begin.
fn slots_of(span: Span, wanted: Span) -> (Span, Span) {
    let span = Span::new(span.start, span.end.max(span.start + 1));
    let first = span.start.floor(SLOT_MS).max((wanted.start + (SLOT_MS - 1)).floor(SLOT_MS));
    (span, Span::new(first, span.end.min(wanted.end)))
}

fn used_by(total: i128, span: Span, instant: Timestamp) -> i128 {
    let (length, elapsed) =
        (i128::from(span.length_ms()), i128::from(instant.clamp(span.start, span.end) - span.start));
    total / length * elapsed + total % length * elapsed / length
}

/// Joins spans that overlap. Ones that merely touch stay apart.
pub fn merge_overlaps(spans: Vec<Span>) -> Vec<Span> {
    join_spans(spans, |kept, next| next.start < kept.end)
}

/// Joins spans of which one starts just as the other ends.
pub fn join_touching(spans: Vec<Span>) -> Vec<Span> {
    join_spans(spans, |kept, next| next.start == kept.end)
}

fn join_spans(mut spans: Vec<Span>, belong_together: impl Fn(Span, Span) -> bool) -> Vec<Span> {
    spans.sort_unstable();
    spans.dedup_by(|next, kept| {
        let joins = belong_together(*kept, *next);
        if joins {
            kept.end = kept.end.max(next.end);
        }
        joins
    });
    spans
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn spreading_loses_nothing_wherever_it_is_cut(
            total in 0..10_i128.pow(27), start in 0..10_000_000i64, length in 0..10_000_000i64, cut in 0..20_000_000i64,
        ) {
            let span = Span::new(Timestamp::from_ms(start), Timestamp::from_ms(start + length));
            let cut = Timestamp::from_ms(cut);
            let halves = [Span::new(Timestamp::EPOCH, cut), Span::new(cut, Timestamp::LATEST)];
            let shares = halves.into_iter().flat_map(|half| spread(total, span, half));
            prop_assert_eq!(shares.map(|(_, share)| share).sum::<i128>(), total);
            for (slot, share) in spread(total, span, Span::ALWAYS) {
                prop_assert_eq!(Count(total).within(span, Span::new(slot, slot + SLOT_MS)), Count(share));
            }
            for half in halves {
                prop_assert_eq!(Count(total).within(span, half), Count(total).spread(span, half).map(|(_, share)| share).sum());
            }
        }
    }
}
