//! Reading usage, the service's own and imported, and storing imports.

use std::collections::{BTreeMap, HashMap};

use super::sql::{Row, Sql, cells, json, sql};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::metering::{Count, Dimensions, Meter, Series, Usage, UsageRecord, join_touching, task_of_record};
use crate::time::{HOUR_MS, Span, earliest};

const IDS_PER_LOOKUP: usize = 500;

fn intervals(columns: &str, account: &str, meter: Meter, period: Span) -> Sql {
    let query = format!(
        "SELECT start_ms, end_ms, (SELECT heartbeat_ms FROM boots WHERE id = boot), task, series{columns} FROM intervals
         WHERE account = $1 AND meter = $2 AND end_ms > $3 AND start_ms < $4"
    );
    sql!(query, account, meter, period.start, period.end)
}

/// An open interval counts up to its deadline or its boot's last heartbeat.
fn interval_span(row: &Row) -> Result<Span> {
    Ok(Span::new(row.get(0)?, earliest(row.get(1)?, row.get(2)?).unwrap_or_default()))
}

impl Connection {
    /// Adds one meter's usage in a period, in the form that rating reads.
    pub async fn load_usage(&mut self, account: &str, meter: Meter, period: Span, usage: &mut Usage) -> Result<()> {
        let mut known: HashMap<String, Series> = HashMap::new();
        let mut series_in = |row: &Row, column: usize| -> Result<Series> {
            let text: String = row.get(column)?;
            if !known.contains_key(&text) {
                known.insert(text.clone(), Series { meter, dimensions: row.json(column)? });
            }
            Ok(known[&text].clone())
        };
        if meter.is_counter() {
            let query = "SELECT series, slot_ms, amount FROM totals WHERE account = $1 AND meter = $2 AND slot_ms >= $3 AND slot_ms < $4";
            self.each(sql!(query, account, meter, period.start, period.end), &mut |row| {
                *usage.counters.entry(series_in(&row, 0)?).or_default().entry(row.get(1)?).or_default() +=
                    Count::whole(row.get(2)?);
                Ok(())
            })
            .await?;
        } else {
            let mut uses: BTreeMap<(Series, String, i64), Vec<Span>> = BTreeMap::new();
            self.each(intervals(", instance", account, meter, period), &mut |row| {
                uses.entry((series_in(&row, 4)?, row.get(3)?, row.get(5)?)).or_default().push(interval_span(&row)?);
                Ok(())
            })
            .await?;
            // A change of labels splits an interval, which must not be rounded up twice.
            for ((mut series, task, _), spans) in uses {
                let task = task_of_record(task, &mut series.dimensions);
                join_touching(spans).into_iter().for_each(|span| usage.add_time(series.clone(), &task, span));
            }
        }
        let mut long = Vec::new();
        let mut take = |record: UsageRecord| match record.quantity {
            Some(_) if record.span().length_ms() > HOUR_MS => long.push(record),
            Some(_) | None => usage.add_within(&record, period),
        };
        self.each_import(account, meter, period, &mut take).await?;
        if !long.is_empty() {
            let mut so_far = std::mem::take(usage);
            let spread = move || {
                so_far.add_all(&long, period);
                so_far
            };
            *usage = tokio::task::spawn_blocking(spread).await?;
        }
        Ok(())
    }

    /// Hands over every record of a meter that touches the period, with its task, target and labels.
    pub async fn each_record(
        &mut self,
        account: &str,
        meter: Meter,
        period: Span,
        take: &mut (dyn FnMut(UsageRecord) + Send),
    ) -> Result<()> {
        if meter.is_counter() {
            self.each_sample(account, meter, period, take).await?;
        } else {
            self.each(intervals(", labels, instance", account, meter, period), &mut |row| {
                let (span, task, mut dimensions): (_, String, Dimensions) =
                    (interval_span(&row)?, row.get(3)?, row.json(4)?);
                let kind = dimensions.values().fold(meter.to_string(), |kind, value| format!("{kind}-{value}"));
                let id = format!("{task}/{kind}/{}@{}", row.get::<i64>(6)?, span.start.ms());
                let task = task_of_record(task, &mut dimensions);
                dimensions.extend(row.json::<Dimensions>(5)?);
                take(UsageRecord {
                    id,
                    account: account.to_owned(),
                    task,
                    meter,
                    start: span.start,
                    end: Some(span.end),
                    quantity: None,
                    dimensions,
                });
                Ok(())
            })
            .await?;
        }
        self.each_import(account, meter, period, take).await
    }

    async fn each_import(
        &mut self,
        account: &str,
        meter: Meter,
        period: Span,
        take: &mut (dyn FnMut(UsageRecord) + Send),
    ) -> Result<()> {
        let query = "SELECT record FROM imports WHERE account = $1 AND meter = $2 AND end_ms >= $3 AND start_ms < $4 AND void_reason IS NULL";
        self.each(
            sql!(query.to_owned() + &self.unless_staged(), account, meter, period.start, period.end),
            &mut |row| row.json(0).map(&mut *take),
        )
        .await
    }
}

impl Transaction {
    /// Stores the records of one account whose ids are new. Returns the stored records of the other ids.
    pub async fn add_imports(
        &mut self,
        account: &str,
        records: &[&UsageRecord],
    ) -> Result<HashMap<String, UsageRecord>> {
        let mut existing = HashMap::new();
        for chunk in records.chunks(IDS_PER_LOOKUP) {
            let mut lookup = sql!("SELECT id, record FROM imports WHERE account = $1 AND id IN (NULL", account);
            chunk.iter().for_each(|record| lookup.push(", ?", &record.id));
            lookup.text += ")";
            existing.extend(self.all(lookup, |row| Ok((row.get::<String>(0)?, row.json(1)?))).await?);
        }
        let new = records.iter().filter(|record| !existing.contains_key(&record.id));
        let rows =
            new.map(|record| cells![account, record.id, record.meter, record.start, record.span().end, json(record)]);
        let insert =
            "INSERT INTO imports (account, id, meter, start_ms, end_ms, record) VALUES ? ON CONFLICT DO NOTHING";
        self.insert_rows(insert, rows.collect()).await?;
        Ok(existing)
    }

    /// The id stays taken. Voiding twice keeps the first reason.
    pub async fn void_import(&mut self, account: &str, id: &str, reason: &str) -> Result<Option<UsageRecord>> {
        let void = "UPDATE imports SET void_reason = COALESCE(void_reason, $3) WHERE account = $1 AND id = $2";
        let void = format!("{void}{} RETURNING record", self.unless_staged());
        self.one(sql!(void, account, id, reason), |row| row.json(0)).await
    }
}
