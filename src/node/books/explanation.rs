//! What stands behind a line of a bill.

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::Serialize;
use utoipa::ToSchema;

use super::Books;
use crate::billing::allocation::{contribution, deciding_windows, measure_the_same};
use crate::billing::explain::{History, steps, steps_with_history};
use crate::billing::plan::Charge;
use crate::billing::{Basis, Line, LineKind, calendar};
use crate::error::{Error, Result};
use crate::metering::UsageRecord;
use crate::time::Span;

const MAX_LISTED_RECORDS: usize = 1000;

#[derive(Serialize, ToSchema)]
pub struct Explanation {
    pub line: Line,
    /// The plan's rule for the charge, with its rounding and tiers.
    #[schema(value_type = Option<Object>)]
    pub rule: Option<Charge>,
    /// From the measurement to the amount, in words.
    pub steps: Vec<String>,
    /// What the ledger measures now. It differs from the line's own `basis` once its day has been corrected.
    pub current: Option<Basis>,
    /// The first 1,000 records that count toward the line, as the ledger has them now.
    pub records: Vec<Contribution>,
    pub record_count: usize,
}

#[derive(Serialize, ToSchema)]
pub struct Contribution {
    #[serde(flatten)]
    pub record: UsageRecord,
    /// How much of the record counts, in seconds, bytes or items.
    pub counted: Decimal,
}

impl Books {
    pub async fn explain(&mut self, day: NaiveDate, line_id: &str) -> Result<Explanation> {
        let bills = self.bills(day, day).await?;
        let line = bills
            .into_iter()
            .flat_map(|bill| bill.lines.into_iter().chain(bill.estimates))
            .find(|line| line.line_id == line_id);
        let line = line.ok_or_else(|| Error::NotFound(format!("line {line_id:?} on {day}")))?;
        let tariff = self.tariff(&line.plan_version).await?.filter(|_| line.basis.is_some());
        let rule = tariff.and_then(|tariff| tariff.charges.get(&line.charge).cloned());
        let (steps, current) = match self.history(day, &line).await? {
            Some(history) => (steps_with_history(&line, day, rule.as_ref(), &history), history.current),
            None => (steps(&line, rule.as_ref()), Some(line.clone())),
        };
        let (records, record_count) = match &current {
            Some(current) => self.records_behind(current).await?,
            None => (Vec::new(), 0),
        };
        Ok(Explanation { line, rule, steps, current: current.and_then(|line| line.basis), records, record_count })
    }

    /// `None` unless what the line measures has been corrected.
    async fn history(&mut self, day: NaiveDate, line: &Line) -> Result<Option<History>> {
        let (usage_day, open_day) = (line.corrects_day.unwrap_or(day), self.account.open_day);
        if line.kind == LineKind::Credit || usage_day >= open_day {
            return Ok(None);
        }
        let closed = self.db.bills_with_usage_of(&self.account.id, usage_day, usage_day).await?;
        let closed = closed.into_iter().filter(|bill| bill.day < open_day).map(|bill| (bill.day, bill.lines));
        let carried = (open_day, self.carried_lines().await?);
        let all = closed.chain([carried]).flat_map(|(on, lines)| lines.into_iter().map(move |line| (on, line)));
        let mut related: Vec<_> = all
            .filter(|(on, other)| other.corrects_day.unwrap_or(*on) == usage_day && measure_the_same(line, other))
            .collect();
        if related.iter().all(|(_, other)| other.kind != LineKind::Correction) {
            return Ok(None);
        }
        related.retain(|(_, other)| (other.unit_price, &other.dimensions) == (line.unit_price, &line.dimensions));
        related.sort_by_key(|(on, _)| *on);
        let rated = self.rate_closed_days(calendar::month_start(usage_day), usage_day).await?.pop();
        let current = rated.into_iter().flat_map(|(_, lines)| lines).find(|other| measure_the_same(line, other));
        Ok(Some(History {
            usage_day,
            postings: related.into_iter().map(|(on, other)| (on, other.quantity)).collect(),
            current,
        }))
    }

    /// The first ones, and how many there are.
    async fn records_behind(&mut self, line: &Line) -> Result<(Vec<Contribution>, usize)> {
        let (mut records, mut count) = (Vec::new(), 0);
        if let (Some(basis), Some(tariff)) = (&line.basis, self.tariff(&line.plan_version).await?) {
            let windows = deciding_windows(line);
            let period = Span::new(windows[0].start, windows[windows.len() - 1].end);
            let mut take = |record| {
                let counted = contribution(line, &tariff, &record);
                count += usize::from(!counted.is_zero());
                if !counted.is_zero() && records.len() < MAX_LISTED_RECORDS {
                    records.push(Contribution { record, counted });
                }
            };
            self.db.each_record(&self.account.id, basis.meter, period, &mut take).await?;
        }
        records.sort_by_key(|counted| counted.record.start);
        Ok((records, count))
    }
}
