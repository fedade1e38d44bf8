//! Looking behind the bills: usage over time, cost by label, and other plans' prices.

use std::collections::{BTreeMap, HashMap};

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::Serialize;
use utoipa::ToSchema;

use super::Books;
use crate::billing::allocation::{contribution, deciding_windows, share_out};
use crate::billing::estimate::Estimate;
use crate::billing::plan::Catalog;
use crate::billing::{Line, calendar, total_of};
use crate::error::Result;
use crate::input::named_enum;
use crate::metering::{LABEL_PREFIX, Meter, SLOT_MS, Usage, UsageRecord};
use crate::time::{HOUR_MS, Span, Timestamp};

pub use super::explanation::{Contribution, Explanation};

named_enum! {
    #[derive(Default)]
    pub enum Step {
        FiveMinutes = "5m",
        Hour = "hour",
        #[default]
        Day = "day",
    }
}

#[derive(Serialize, ToSchema)]
pub struct UsagePoint {
    pub start: Timestamp,
    pub end: Timestamp,
    pub meter: Meter,
    /// The value of what was asked for in `group_by`.
    pub group: Option<String>,
    /// Seconds, bytes or items.
    pub quantity: Decimal,
}

#[derive(Serialize, ToSchema)]
pub struct CostSplit {
    pub currency: String,
    pub total: Decimal,
    pub items: Vec<CostShare>,
}

#[derive(Serialize, ToSchema)]
pub struct CostShare {
    /// Null for usage without the label, and for credits.
    pub value: Option<String>,
    pub amount: Decimal,
}

/// A record's task, or one of its dimensions or labels.
pub fn facet(record: &UsageRecord, name: &str) -> Option<String> {
    if name == "task" { Some(record.task.clone()) } else { record.dimensions.get(name).cloned() }
}

impl Books {
    /// Usage per step, leaving out steps with none.
    pub async fn usage(
        &mut self,
        (first, last): (NaiveDate, NaiveDate),
        step: Step,
        meters: &[Meter],
        group_by: Option<&str>,
        wanted: impl Fn(&UsageRecord) -> bool + Sync,
    ) -> Result<Vec<UsagePoint>> {
        let step_ms = match step {
            Step::FiveMinutes => SLOT_MS,
            Step::Hour => HOUR_MS,
            Step::Day => 72 * HOUR_MS,
        };
        let steps: Vec<Span> =
            calendar::days(first, last).flat_map(|day| self.account.calendar.span(day).steps(step_ms)).collect();
        let period = self.period(first, last);
        let mut sums: BTreeMap<(Span, Meter, Option<String>), Decimal> = BTreeMap::new();
        for meter in meters {
            let mut take = |record: UsageRecord| {
                if !wanted(&record) {
                    return;
                }
                let span = record.span();
                let touched = steps[steps.partition_point(|step| step.end <= span.start)..]
                    .iter()
                    .take_while(|step| step.start <= span.end);
                for step in touched {
                    *sums.entry((*step, *meter, group_by.and_then(|name| facet(&record, name)))).or_default() +=
                        record.amount_in(*step);
                }
            };
            self.db.each_record(&self.account.id, *meter, period, &mut take).await?;
        }
        let used = sums.into_iter().filter(|(_, quantity)| !quantity.is_zero());
        Ok(used
            .map(|((step, meter, group), quantity)| UsagePoint {
                start: step.start,
                end: step.end,
                meter,
                group,
                quantity: quantity.normalize(),
            })
            .collect())
    }

    /// Shares each line among a label's values by how much of its usage each had. The shares add up to the total.
    pub async fn split(&mut self, (first, last): (NaiveDate, NaiveDate), label: &str) -> Result<CostSplit> {
        let lines: Vec<Line> = self
            .bills(first, last)
            .await?
            .into_iter()
            .flat_map(|bill| bill.lines)
            .filter(|line| line.amount.is_some())
            .collect();
        let mut weights: Vec<BTreeMap<Option<String>, Decimal>> = vec![BTreeMap::new(); lines.len()];
        type LinesByTask<'a> = HashMap<Option<&'a str>, Vec<usize>>;
        let mut groups: HashMap<(Meter, Span), LinesByTask> = HashMap::new();
        for (at, line) in lines.iter().enumerate() {
            self.tariff(&line.plan_version).await?;
            if let Some(basis) = &line.basis {
                let windows = deciding_windows(line);
                let period = Span::new(windows[0].start, windows[windows.len() - 1].end);
                groups.entry((basis.meter, period)).or_default().entry(line.task.as_deref()).or_default().push(at);
            }
        }
        let dimension = format!("{LABEL_PREFIX}{label}");
        for ((meter, period), by_task) in groups {
            let tariffs = &self.tariffs;
            let mut take = |record: UsageRecord| {
                for at in [None, Some(record.task.as_str())].iter().filter_map(|task| by_task.get(task)).flatten() {
                    let counted =
                        tariffs.get(&lines[*at].plan_version).map(|tariff| contribution(&lines[*at], tariff, &record));
                    *weights[*at].entry(facet(&record, &dimension)).or_default() += counted.unwrap_or_default();
                }
            };
            self.db.each_record(&self.account.id, meter, period, &mut take).await?;
        }
        let mut shares: BTreeMap<Option<String>, Decimal> = BTreeMap::new();
        for (value, amount) in
            lines.iter().zip(&weights).flat_map(|(line, weights)| share_out(line.amount.unwrap_or_default(), weights))
        {
            *shares.entry(value).or_default() += amount;
        }
        let items = shares
            .into_iter()
            .filter(|(_, amount)| !amount.is_zero())
            .map(|(value, amount)| CostShare { value, amount: amount.normalize() });
        Ok(CostSplit { currency: self.account.currency.clone(), total: total_of(&lines), items: items.collect() })
    }

    /// What every plan would have charged for the usage of these days alone, with their fees and without packages.
    pub async fn compare(&mut self, (first, last): (NaiveDate, NaiveDate), catalog: Catalog) -> Result<Vec<Estimate>> {
        let (period, mut usage) = (self.period(first, last), Usage::default());
        for meter in Meter::ALL {
            self.db.load_usage(&self.account.id, *meter, period, &mut usage).await?;
        }
        for used in usage.times.values_mut() {
            used.retain_mut(|used| used.span.overlap(period).map(|inside| used.span = inside).is_some());
        }
        let zone = self.account.calendar.term(last).timezone;
        let tenure = first.max(self.first_day)..=last.min(self.today);
        let price_all = move || catalog.plans().map(|plan| Estimate::within(plan, zone, &usage, &tenure)).collect();
        Ok(tokio::task::spawn_blocking(price_all).await?)
    }

    fn period(&self, first: NaiveDate, last: NaiveDate) -> Span {
        Span::new(self.account.calendar.span(first).start, self.account.calendar.span(last).end)
    }
}
