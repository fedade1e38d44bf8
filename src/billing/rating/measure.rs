//! How much of a charge's unit some usage comes to.

use std::collections::BTreeMap;

use rust_decimal::Decimal;

use super::QUANTITY_DECIMALS;
use crate::billing::calendar::BillingDay;
use crate::billing::plan::{Charge, Measure, RoundPer};
use crate::billing::round_half_up;
use crate::metering::{Count, Dimensions, Meter, SLOT_MS, Samples, Series, TaskSpan, Usage, merge_overlaps};
use crate::time::{MINUTE_MS, SECOND_MS, Span};

#[derive(Clone, Debug, Default)]
pub struct Measured {
    pub task: Option<String>,
    /// Before any rounding.
    pub raw: Decimal,
    pub quantity: Decimal,
    pub windows: Vec<Span>,
    pub free_upstream: Option<Decimal>,
}

impl Measured {
    pub fn exactly(task: Option<String>, raw: Decimal) -> Self {
        Self { task, raw, quantity: round_half_up(raw, QUANTITY_DECIMALS), ..Self::default() }
    }
}

/// The spans of each series that touch some period.
pub type Times<'a> = Vec<(&'a Series, Vec<&'a TaskSpan>)>;

pub fn times_within(usage: &Usage, meter: Meter, period: Span) -> Times<'_> {
    let own = usage.times.iter().filter(|(series, _)| series.meter == meter);
    own.map(|(series, all)| (series, all.iter().filter(|used| used.span.overlap(period).is_some()).collect())).collect()
}

/// In one pass, so that the cost of a month does not grow with its days.
pub fn times_by_day<'a>(usage: &'a Usage, days: &[BillingDay]) -> Vec<Times<'a>> {
    let mut by_day: Vec<Times> = vec![Vec::new(); days.len()];
    for (series, all) in &usage.times {
        for used in all {
            let first = days.partition_point(|day| day.span.end <= used.span.start);
            for at in (first..days.len()).take_while(|at| days[*at].span.start < used.span.end) {
                match by_day[at].last_mut().filter(|(last, _)| std::ptr::eq(*last, series)) {
                    Some((_, spans)) => spans.push(used),
                    None => by_day[at].push((series, vec![used])),
                }
            }
        }
    }
    by_day
}

/// The usage behind the lines that share a charge and dimensions.
#[derive(Default)]
pub struct Group<'a> {
    pub dimensions: Dimensions,
    times: BTreeMap<&'a str, Vec<(&'a Series, Span)>>,
    /// Everything but `upstream`.
    samples: Samples,
    /// Kept apart only when the charge has an upstream ratio.
    upstream: Samples,
}

impl<'a> Group<'a> {
    /// `times` are those of the period.
    pub fn all(times: &Times<'a>, usage: &Usage, charge: &Charge, period: Span) -> Vec<Self> {
        let mut groups: BTreeMap<Dimensions, Self> = BTreeMap::new();
        for (series, spans) in times {
            let Some(group) = charge.group_of(series).map(|key| groups.entry(key).or_default()) else { continue };
            for used in spans {
                group.times.entry(&used.task).or_default().push((series, used.span));
            }
        }
        for (series, samples) in &usage.counters {
            let Some(group) = charge.group_of(series).map(|key| groups.entry(key).or_default()) else { continue };
            let apart = charge.free_upstream_ratio.is_some() && series.get("direction") == Some("up");
            let sums = if apart { &mut group.upstream } else { &mut group.samples };
            for (slot, count) in samples.range(period.start..period.end) {
                *sums.entry(*slot).or_default() += *count;
            }
        }
        groups.into_iter().map(|(dimensions, group)| Self { dimensions, ..group }).collect()
    }

    /// `windows` are the parts of one cycle: an hour, a day, or a month's days.
    pub fn measure(&self, charge: &Charge, windows: &[Span], month_days: usize) -> Vec<Measured> {
        let unit = Unit::of(charge, month_days);
        let mut all = match charge.measure {
            Measure::Duration => self.durations(charge, windows, unit),
            Measure::Concurrency | Measure::ConcurrencyIncrease => vec![self.concurrency(windows, unit)],
            _ => vec![self.traffic(charge, windows, month_days)],
        };
        all.retain(|measured| !measured.quantity.is_zero());
        all
    }

    fn durations(&self, charge: &Charge, windows: &[Span], unit: Unit) -> Vec<Measured> {
        let step = charge.round_up_to.map_or(1, |unit| unit.ms());
        let round_up = |ms: i64| (ms + step - 1) / step * step;
        let merges = charge.merge_overlaps.as_ref().is_some_and(|filter| filter.matches(&self.dimensions));
        let mut totals: Vec<(Option<&str>, i64, i64)> = Vec::new();
        for (task, used) in &self.times {
            let pieces = cut(used.iter().map(|(_, span)| *span), windows);
            let pieces = if merges { merge_overlaps(pieces) } else { pieces };
            let lengths = || pieces.iter().map(|piece| piece.length_ms());
            let exact = lengths().sum();
            let rounded =
                if charge.round_per == RoundPer::Record { lengths().map(round_up).sum() } else { round_up(exact) };
            totals.push((Some(task), exact, rounded));
        }
        if charge.round_per == RoundPer::Account {
            let exact = totals.iter().map(|(_, exact, _)| exact).sum();
            totals = vec![(None, exact, round_up(exact))];
        }
        let seconds = |ms: i64| Decimal::new(ms, 3);
        let measured = totals.into_iter().map(|(task, exact, rounded)| Measured {
            task: task.map(str::to_owned),
            raw: seconds(exact) / unit.size,
            ..unit.measure(seconds(rounded), Vec::new())
        });
        measured.collect()
    }

    /// Counts each task once per series, however many records it has at the time.
    fn concurrency(&self, windows: &[Span], unit: Unit) -> Measured {
        let mut edges = Vec::new();
        for used in self.times.values() {
            let mut by_series: BTreeMap<&Series, Vec<Span>> = BTreeMap::new();
            used.iter().for_each(|(series, span)| by_series.entry(series).or_default().push(*span));
            for span in by_series.into_values().flat_map(|spans| merge_overlaps(cut(spans.into_iter(), windows))) {
                edges.extend([(span.start, 1), (span.end, -1)]);
            }
        }
        // Ends sort before starts, so that spans which touch are not concurrent.
        edges.sort_unstable();
        let (mut open, mut peak, mut when) = (0_i64, 0, Vec::new());
        for pair in edges.windows(2) {
            open += pair[0].1;
            if open > peak {
                (peak, when) = (open, vec![Span::new(pair[0].0, pair[1].0)]);
            }
        }
        unit.measure(peak.into(), when)
    }

    fn traffic(&self, charge: &Charge, windows: &[Span], month_days: usize) -> Measured {
        let in_use = |window: &Span| {
            [&self.samples, &self.upstream].iter().any(|samples| within(samples, *window).next().is_some())
        };
        let windows: Vec<Span> = windows.iter().copied().filter(in_use).collect();
        let mut measured = counted(&self.samples, charge, &windows, month_days);
        let upstream = counted(&self.upstream, charge, &windows, month_days);
        match charge.free_upstream_ratio {
            Some(ratio) if upstream.quantity > measured.quantity.saturating_mul(ratio.0) => {
                measured.raw = measured.raw.saturating_add(upstream.raw);
                measured.quantity = measured.quantity.saturating_add(upstream.quantity);
                measured.windows.extend(upstream.windows);
                measured.windows = merge_overlaps(measured.windows);
            }
            _ => measured.free_upstream = Some(upstream.quantity).filter(|quantity| !quantity.is_zero()),
        }
        measured
    }
}

#[derive(Clone, Copy)]
struct Unit {
    size: Decimal,
    decimals: u32,
}

impl Unit {
    fn of(charge: &Charge, month_days: usize) -> Self {
        Self {
            size: charge.size_of_unit_in(month_days),
            decimals: charge.quantity_decimals.unwrap_or(QUANTITY_DECIMALS),
        }
    }

    fn measure(self, amount: Decimal, windows: Vec<Span>) -> Measured {
        let raw = amount.checked_div(self.size).unwrap_or(Decimal::MAX);
        Measured { raw, quantity: round_half_up(raw, self.decimals), windows, ..Measured::default() }
    }
}

fn counted(samples: &Samples, charge: &Charge, windows: &[Span], month_days: usize) -> Measured {
    let mut unit = Unit::of(charge, month_days);
    let all = || windows.iter().flat_map(|window| within(samples, *window));
    // The earliest of equal samples wins, so that the result is stable.
    let rank = |(slot, count): &(Span, Count)| (std::cmp::Reverse(*count), *slot);
    let deciding: Vec<(Span, Count)> = match charge.measure {
        Measure::Peak => all().min_by_key(rank).into_iter().collect(),
        Measure::MeanDailyPeak => {
            unit.size *= Decimal::from(month_days);
            windows.iter().filter_map(|day| within(samples, *day).min_by_key(rank)).collect()
        }
        Measure::Percentile => {
            let slots = windows.iter().map(|window| window.length_ms() / SLOT_MS).sum::<i64>() as usize;
            let dropped = slots * (100 - charge.percentile.unwrap_or(95) as usize) / 100;
            let mut ranked: Vec<_> = all().collect();
            ranked.sort_unstable_by_key(rank);
            ranked.get(dropped).copied().into_iter().collect()
        }
        _ => return unit.measure(all().map(|(_, count)| count).sum::<Count>().decimal(), Vec::new()),
    };
    unit.size *= Decimal::from(SLOT_MS / SECOND_MS);
    let bits = deciding.iter().map(|(_, bytes)| *bytes).sum::<Count>().decimal().saturating_mul(8.into());
    unit.measure(bits, deciding.into_iter().map(|(slot, _)| slot).collect())
}

fn within(samples: &Samples, window: Span) -> impl Iterator<Item = (Span, Count)> {
    let used = samples.range(window.start..window.end).filter(|(_, count)| **count > Count::ZERO);
    used.map(|(slot, count)| (Span::new(*slot, *slot + SLOT_MS), *count))
}

fn cut(spans: impl Iterator<Item = Span>, windows: &[Span]) -> Vec<Span> {
    spans.flat_map(|span| windows.iter().filter_map(move |window| span.overlap(*window))).collect()
}

/// A series' plain total in a period, with its unit, for when no charge says how to measure it.
pub fn raw_total(times: &Times, usage: &Usage, series: &Series, period: Span) -> (&'static str, Decimal) {
    if let Some(samples) = usage.counters.get(series) {
        let unit = if series.meter.counts_bytes() { "byte" } else { "item" };
        let unit = if series.meter == Meter::StorageByteHours { "byte-hour" } else { unit };
        return (unit, within(samples, period).map(|(_, count)| count).sum::<Count>().decimal());
    }
    let own = times.iter().filter(|(own, _)| *own == series).flat_map(|(_, spans)| spans);
    let pieces = own.filter_map(|used| used.span.overlap(period));
    ("minute", Decimal::from(pieces.map(Span::length_ms).sum::<i64>()) / Decimal::from(MINUTE_MS))
}
