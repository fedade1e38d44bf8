//! Each counter's amounts in five-minute slots: a row for each slot while they are new, and then a row for each day.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::anyhow;

use super::sql::{cells, sql};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::metering::{Dimensions, Meter, SLOT_MS, UsageRecord};
use crate::time::{DAY_MS, Span, Timestamp};

/// Up to 288 rows each, so that one transaction never holds the store for long.
const COUNTERS_PER_PACK: u32 = 32;

impl Connection {
    pub(super) async fn each_sample(
        &mut self,
        account: &str,
        meter: Meter,
        period: Span,
        take: &mut (dyn FnMut(UsageRecord) + Send),
    ) -> Result<()> {
        // One statement, so that a day which is being packed is seen exactly once.
        let query = "SELECT id, task, dimensions, slot_ms, amount, NULL FROM samples JOIN counters ON counters.id = counter
              WHERE account = $1 AND meter = $2 AND slot_ms >= $3 AND slot_ms < $4
            UNION ALL SELECT id, task, dimensions, day_ms, NULL, amounts FROM sample_days JOIN counters ON counters.id = counter
              WHERE account = $1 AND meter = $2 AND day_ms >= $5 AND day_ms < $4";
        self.each(sql!(query, account, meter, period.start, period.end, period.start.floor(DAY_MS)), &mut |row| {
            let (counter, task, dimensions): (String, String, Dimensions) = (row.get(0)?, row.get(1)?, row.json(2)?);
            let samples = match row.get::<Option<String>>(5)? {
                Some(amounts) => unpack(row.get(3)?, &amounts)?,
                None => BTreeMap::from([(row.get(3)?, row.get(4)?)]),
            };
            for (slot, amount) in samples.range(period.start..period.end) {
                take(UsageRecord {
                    id: format!("{counter}@{}", slot.ms()),
                    account: account.to_owned(),
                    task: task.clone(),
                    meter,
                    start: *slot,
                    end: Some(*slot + SLOT_MS),
                    quantity: Some((*amount).into()),
                    dimensions: dimensions.clone(),
                });
            }
            Ok(())
        })
        .await
    }
}

impl Transaction {
    /// Packs some counters' samples of the oldest UTC day that ends by `before`. Says whether there were any.
    pub(crate) async fn pack_samples(&mut self, before: Timestamp) -> Result<bool> {
        let oldest =
            sql!("SELECT slot_ms FROM samples WHERE slot_ms < $1 ORDER BY slot_ms LIMIT 1", before.floor(DAY_MS));
        let Some(oldest) = self.value::<Timestamp>(oldest).await? else { return Ok(false) };
        let day = oldest.floor(DAY_MS);
        // With the slots listed, each row is found by its key instead of by a scan of the day.
        let offsets: Vec<_> = (0..DAY_MS / SLOT_MS).map(|slot| format!("({})", slot * SLOT_MS)).collect();
        let remove = format!(
            "DELETE FROM samples WHERE slot_ms IN (SELECT $1 + column1 FROM (VALUES {}) AS offsets)
               AND counter IN (SELECT counter FROM samples WHERE slot_ms = $2 ORDER BY counter LIMIT $3)
             RETURNING counter, slot_ms, amount",
            offsets.join(", ")
        );
        let mut by_counter: BTreeMap<String, BTreeMap<Timestamp, i64>> = BTreeMap::new();
        self.each(sql!(remove, day, oldest, COUNTERS_PER_PACK), &mut |row| {
            by_counter.entry(row.get(0)?).or_default().insert(row.get(1)?, row.get(2)?);
            Ok(())
        })
        .await?;
        // Samples that come after their day was packed are added to its row.
        let insert = "INSERT INTO sample_days (day_ms, counter, amounts) VALUES ?
            ON CONFLICT (day_ms, counter) DO UPDATE SET amounts = sample_days.amounts || ' ' || excluded.amounts";
        let rows = by_counter.iter().map(|(counter, samples)| cells![day, counter, pack(day, samples)]).collect();
        self.insert_rows(insert, rows).await?;
        Ok(!by_counter.is_empty())
    }

    /// Gives one UTC day's samples a row each again.
    pub(super) async fn unpack_samples(&mut self, day: Timestamp) -> Result<()> {
        let remove = sql!("DELETE FROM sample_days WHERE day_ms = $1 RETURNING counter, amounts", day);
        let packed = self.all(remove, |row| Ok((row.get::<String>(0)?, unpack(day, &row.get::<String>(1)?)?))).await?;
        for (counter, samples) in packed {
            let rows = samples.iter().map(|(slot, amount)| cells![slot, counter, amount]).collect();
            self.insert_rows(ADD_SAMPLES, rows).await?;
        }
        Ok(())
    }
}

pub(super) const ADD_SAMPLES: &str = "INSERT INTO samples (slot_ms, counter, amount) VALUES ?
    ON CONFLICT (slot_ms, counter) DO UPDATE SET amount = samples.amount + excluded.amount";

/// Runs of slots, with spaces between them: `12:5,7` is 5 in the day's slot 12 and 7 in slot 13.
fn pack(day: Timestamp, samples: &BTreeMap<Timestamp, i64>) -> String {
    let mut text = String::new();
    for (slot, amount) in samples {
        let _ = if samples.contains_key(&(*slot - SLOT_MS)) {
            write!(text, ",{amount}")
        } else {
            write!(text, " {}:{amount}", (*slot - day) / SLOT_MS)
        };
    }
    text.trim_start().to_owned()
}

fn unpack(day: Timestamp, text: &str) -> Result<BTreeMap<Timestamp, i64>> {
    let unreadable = || anyhow!("the store has unreadable samples for {day}");
    let mut samples = BTreeMap::new();
    for run in text.split(' ') {
        let (first, amounts) = run.split_once(':').ok_or_else(unreadable)?;
        let first: u16 = first.parse().map_err(|_| unreadable())?;
        for (slot, amount) in (i64::from(first)..).zip(amounts.split(',')) {
            *samples.entry(day + slot * SLOT_MS).or_default() += amount.parse::<i64>().map_err(|_| unreadable())?;
        }
    }
    Ok(samples)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(100))]

        #[test]
        fn packing_loses_nothing(slots in prop::collection::btree_map(0..288_i64, 0..i64::MAX, 1..288)) {
            let day = Timestamp::from_ms(DAY_MS);
            let samples: BTreeMap<_, _> = slots.into_iter().map(|(slot, amount)| (day + slot * SLOT_MS, amount)).collect();
            prop_assert_eq!(unpack(day, &pack(day, &samples)).unwrap(), samples);
        }
    }
}
