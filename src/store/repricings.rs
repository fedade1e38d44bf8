//! By which tariff and rules each closed day is rated again, and the repricings that have changed that.

use std::collections::{BTreeMap, BTreeSet};

use chrono::NaiveDate;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sql::{cells, json, sql};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::time::Timestamp;

/// What `bills.rules` holds for the bills that this release closes.
pub(super) const RULES: i64 = 2;
const MONEY_MIGRATION: i64 = 4;

impl Connection {
    /// False for a store that no service of this release has started on.
    pub(crate) async fn has_money_tables(&mut self) -> Result<bool> {
        let query = sql!("SELECT version FROM _sqlx_migrations WHERE version = $1", MONEY_MIGRATION);
        Ok(self.value::<i64>(query).await?.is_some())
    }

    pub(crate) async fn days_of_first_rules(
        &mut self,
        account: &str,
        first: NaiveDate,
        last: NaiveDate,
    ) -> Result<BTreeSet<NaiveDate>> {
        let query = "SELECT day FROM bills WHERE account = $1 AND day >= $2 AND day <= $3 AND rules < $4";
        Ok(self.values(sql!(query, account, first, last, RULES)).await?.into_iter().collect())
    }

    /// The plan version of each.
    pub(crate) async fn repriced_days(
        &mut self,
        account: &str,
        first: NaiveDate,
        last: NaiveDate,
    ) -> Result<BTreeMap<NaiveDate, String>> {
        let query = "SELECT day, plan_version FROM repriced_days WHERE account = $1 AND day >= $2 AND day <= $3";
        let days = self.all(sql!(query, account, first, last), |row| Ok((row.get(0)?, row.get(1)?))).await?;
        Ok(days.into_iter().collect())
    }

    pub(crate) async fn repricing<R: DeserializeOwned + Send>(&mut self, id: &str) -> Result<Option<R>> {
        self.one(sql!("SELECT content FROM repricings WHERE id = $1", id), |row| row.json(0)).await
    }

    /// Newest first.
    pub(crate) async fn repricings<R: DeserializeOwned + Send>(&mut self) -> Result<Vec<R>> {
        self.all(sql!("SELECT content FROM repricings ORDER BY created_ms DESC, id"), |row| row.json(0)).await
    }
}

impl Transaction {
    /// The tariffs must have been kept.
    pub(crate) async fn reprice_days(&mut self, account: &str, days: &[(NaiveDate, &str)]) -> Result<()> {
        let insert = "INSERT INTO repriced_days (account, day, plan_version) VALUES ?
            ON CONFLICT (account, day) DO UPDATE SET plan_version = excluded.plan_version";
        self.insert_rows(insert, days.iter().map(|(day, version)| cells![account, day, version]).collect()).await
    }

    pub(crate) async fn add_repricing(&mut self, id: &str, repricing: &impl Serialize, now: Timestamp) -> Result<()> {
        let insert = "INSERT INTO repricings (id, created_ms, content) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
        let statement = sql!(insert, id, now, json(repricing));
        self.run(statement).await.map(drop)
    }
}
