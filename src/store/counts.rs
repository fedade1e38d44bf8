//! Adding what a batch has counted to each task's samples and to its account's totals.

use std::collections::{BTreeMap, HashSet};

use ring::digest::{SHA256, digest};

use super::ledger::TaskWrite;
use super::samples::ADD_SAMPLES;
use super::sql::{cells, json, sql};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::metering::Series;
use crate::time::Timestamp;

const STORAGE_METERED: &str = "storage_metered_ms";
/// What stands for the boot in the totals of files, which belong to no worker.
const NO_BOOT: &str = "";

impl Connection {
    pub(crate) async fn storage_metered_at(&mut self) -> Result<Option<Timestamp>> {
        Ok(self.setting(STORAGE_METERED).await?.and_then(|text| text.parse().ok()).map(Timestamp::from_ms))
    }
}

impl Transaction {
    /// False if another node has metered storage since `last`.
    pub(crate) async fn claim_storage_round(&mut self, last: Option<Timestamp>, now: Timestamp) -> Result<bool> {
        let claim = "INSERT INTO settings (name, value) VALUES ($1, $2)
            ON CONFLICT (name) DO UPDATE SET value = $2 WHERE settings.value = $3";
        let [last, now] = [last, Some(now)].map(|time| time.map(|time| time.ms().to_string()));
        Ok(self.run(sql!(claim, STORAGE_METERED, now, last)).await? > 0)
    }

    pub(crate) async fn add_counts_of_files(&mut self, writes: &[TaskWrite]) -> Result<()> {
        self.add_counts(NO_BOOT, &Vec::from_iter(writes), &mut HashSet::new()).await
    }

    pub(super) async fn add_counts(
        &mut self,
        boot: &str,
        writes: &[&TaskWrite],
        known: &mut HashSet<String>,
    ) -> Result<()> {
        // Summed first, since one statement cannot change a row twice.
        let (mut counters, mut samples, mut totals) = (Vec::new(), BTreeMap::new(), BTreeMap::new());
        for TaskWrite { task, account, counts, .. } in writes {
            for ((counter, slot), amount) in counts {
                let (meter, dimensions) = (counter.meter, json(&counter.dimensions));
                let identity = digest(&SHA256, format!("{task}\n{meter}\n{dimensions}").as_bytes());
                let id = hex::encode(&identity.as_ref()[..10]);
                if known.insert(id.clone()) {
                    counters.push(cells![id, account, task, meter, dimensions]);
                }
                *samples.entry((slot, id)).or_insert(0) += amount;
                *totals.entry((account, Series::new(meter, &counter.dimensions), slot)).or_insert(0) += amount;
            }
        }
        let samples = samples.into_iter().map(|((slot, id), amount)| cells![slot, id, amount]).collect();
        let totals = totals.into_iter().map(|((account, series, slot), amount)| {
            cells![account, series.meter, slot, json(&series.dimensions), boot, amount]
        });
        let inserts = [
            ("INSERT INTO counters (id, account, task, meter, dimensions) VALUES ? ON CONFLICT DO NOTHING", counters),
            (ADD_SAMPLES, samples),
            (
                "INSERT INTO totals (account, meter, slot_ms, series, boot, amount) VALUES ?
                 ON CONFLICT (account, meter, slot_ms, series, boot) DO UPDATE SET amount = totals.amount + excluded.amount",
                totals.collect(),
            ),
        ];
        for (text, rows) in inserts {
            self.insert_rows(text, rows).await?;
        }
        Ok(())
    }
}
