//! What holds an account back besides arrears, and what it has been told of its budget.

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::accounts::Account;
use super::sql::{json, sql};
use super::{Connection, Transaction};
use crate::error::Result;
use crate::task::lifecycle::Standing;
use crate::time::Timestamp;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Restraints {
    pub suspension: Option<Suspension>,
    pub is_over_limit: bool,
    pub budget_told: Option<BudgetTold>,
    /// Of recordings, snapshots and uploads, when they were last measured.
    pub stored_bytes: u64,
    pub is_storage_full: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Suspension {
    pub note: String,
    pub since: Timestamp,
}

/// The thresholds that have had their event, for one month and amount.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BudgetTold {
    pub month: NaiveDate,
    pub amount: Decimal,
    pub thresholds: Vec<u32>,
}

impl Restraints {
    pub fn standing_of(&self, account: &Account) -> Standing {
        match account.standing.arrears.stage.standing() {
            _ if self.suspension.is_some() => Standing::Barred,
            Standing::Good | Standing::NoNewStreams if self.is_over_limit => Standing::OverLimit,
            by_arrears => by_arrears,
        }
    }
}

/// An account with a credit limit or a budget.
pub struct Watched {
    pub id: String,
    pub revision: i64,
    pub has_limit: bool,
    pub has_billed_task: bool,
}

impl Connection {
    pub(crate) async fn restraints(&mut self, account: &str) -> Result<Restraints> {
        let query = sql!("SELECT state FROM restraints WHERE account = $1", account);
        Ok(self.one(query, |row| row.json(0)).await?.unwrap_or_default())
    }

    /// Found by their text, so that a round in which there are none reads no account.
    pub(crate) async fn watched_accounts(&mut self) -> Result<Vec<Watched>> {
        let query = r#"SELECT id, revision, CAST(CASE WHEN settings LIKE '%"credit_limit":"%' THEN 1 ELSE 0 END AS BIGINT),
              (SELECT COUNT(*) FROM tasks WHERE account = accounts.id AND boot IS NOT NULL AND billable = 1)
            FROM accounts WHERE settings LIKE '%"credit_limit":"%' OR settings LIKE '%"budget":{%'
              OR id IN (SELECT account FROM restraints WHERE state LIKE '%"is_over_limit":true%')"#;
        self.all(sql!(query), |row| {
            Ok(Watched { id: row.get(0)?, revision: row.get(1)?, has_limit: row.get(2)?, has_billed_task: row.get(3)? })
        })
        .await
    }

    /// Those that have stored something, or have a quota for it.
    pub(crate) async fn storing_accounts(&mut self, with_quota_only: bool) -> Result<Vec<String>> {
        let sign =
            if with_quota_only { r#"LIKE '%"is_storage_full":true%'"# } else { r#"NOT LIKE '%"stored_bytes":0,%'"# };
        self.values(sql!(format!(
            r#"SELECT id FROM accounts WHERE settings LIKE '%"storage_bytes":%' AND settings NOT LIKE '%"storage_bytes":null%'
               OR id IN (SELECT account FROM restraints WHERE state {sign})"#
        )))
        .await
    }
}

impl Transaction {
    /// Under the account's lock.
    pub(crate) async fn save_restraints(&mut self, account: &str, restraints: &Restraints) -> Result<()> {
        let save =
            "INSERT INTO restraints (account, state) VALUES ($1, $2) ON CONFLICT (account) DO UPDATE SET state = $2";
        self.run(sql!(save, account, json(restraints))).await.map(drop)
    }
}
