//! Closed bills, the tariffs that priced them, and what is waiting to be corrected.

use std::collections::BTreeMap;

use chrono::NaiveDate;
use rust_decimal::Decimal;

use super::accounts::BalanceState;
use super::repricings::RULES;
use super::sql::{cells, json, sql};
use super::{Connection, Transaction};
use crate::billing::Bill;
use crate::billing::plan::Tariff;
use crate::error::Result;
use crate::time::{HOUR_MS, Span, Timestamp};

/// How much of each package each month has used, by package and the month's first day.
pub type PackageUse = BTreeMap<(String, NaiveDate), Decimal>;

/// A bill made ready for the store, since that takes too long to do inside a transaction.
pub struct BillRow {
    text: String,
    first_usage_day: NaiveDate,
}

impl BillRow {
    pub fn of(bill: &Bill) -> Self {
        Self {
            text: json(bill),
            first_usage_day: bill.lines.iter().filter_map(|line| line.corrects_day).min().unwrap_or(bill.day),
        }
    }
}

impl Connection {
    /// The closed bills from `first` to `last`.
    pub async fn bills(&mut self, account: &str, first: NaiveDate, last: NaiveDate) -> Result<Vec<Bill>> {
        let query = "SELECT bill FROM bills WHERE account = $1 AND day >= $2 AND day <= $3 ORDER BY day";
        self.all(sql!(query, account, first, last), |row| row.json(0)).await
    }

    /// Every closed bill that may have a line for usage from `first` to `last`.
    pub async fn bills_with_usage_of(&mut self, account: &str, first: NaiveDate, last: NaiveDate) -> Result<Vec<Bill>> {
        let query = "SELECT bill FROM bills WHERE account = $1 AND day >= $2 AND first_usage_day <= $3 ORDER BY day";
        self.all(sql!(query, account, first, last), |row| row.json(0)).await
    }

    /// The bounds and plan version of each closed day.
    pub async fn closed_days(
        &mut self,
        account: &str,
        first: NaiveDate,
        last: NaiveDate,
    ) -> Result<BTreeMap<NaiveDate, (Span, String)>> {
        let query =
            "SELECT day, start_ms, end_ms, plan_version FROM bills WHERE account = $1 AND day >= $2 AND day <= $3";
        let days = self.all(sql!(query, account, first, last), |row| {
            Ok((row.get(0)?, (Span::new(row.get(1)?, row.get(2)?), row.get(3)?)))
        });
        Ok(days.await?.into_iter().collect())
    }

    pub(crate) async fn first_closed_day(&mut self, account: &str) -> Result<Option<NaiveDate>> {
        self.value(sql!("SELECT day FROM bills WHERE account = $1 ORDER BY day LIMIT 1", account)).await
    }

    /// What the bills from `first` up to, but not including, `end` come to.
    pub(crate) async fn billed_between(&mut self, account: &str, first: NaiveDate, end: NaiveDate) -> Result<Decimal> {
        let query = sql!("SELECT total FROM bills WHERE account = $1 AND day >= $2 AND day < $3", account, first, end);
        Ok(self.values(query).await?.into_iter().fold(Decimal::ZERO, Decimal::saturating_add))
    }

    /// Of the days before `end`, without their estimates.
    pub(crate) async fn bills_with_unpriced_lines(&mut self, account: &str, end: NaiveDate) -> Result<Vec<Bill>> {
        let query = r#"SELECT bill FROM bills WHERE account = $1 AND day < $2 AND bill LIKE '%"amount":null%'"#;
        self.all(sql!(query, account, end), |row| Ok(Bill { estimates: Vec::new(), ..row.json(0)? })).await
    }

    pub async fn first_billed_day(&mut self, account: &str) -> Result<Option<NaiveDate>> {
        Ok(self
            .value::<Option<NaiveDate>>(sql!("SELECT MIN(first_usage_day) FROM bills WHERE account = $1", account))
            .await?
            .flatten())
    }

    pub async fn tariff(&mut self, version: &str) -> Result<Option<Tariff>> {
        self.one(sql!("SELECT tariff FROM tariffs WHERE version = $1", version), |row| row.json(0)).await
    }

    pub async fn package_use(&mut self, account: &str) -> Result<PackageUse> {
        let query = sql!("SELECT package, month, quantity FROM package_use WHERE account = $1", account);
        Ok(self.all(query, |row| Ok(((row.get(0)?, row.get(1)?), row.get(2)?))).await?.into_iter().collect())
    }

    pub async fn late_periods(&mut self, account: &str) -> Result<Vec<Span>> {
        self.all(sql!("SELECT start_ms, end_ms FROM late_periods WHERE account = $1", account), |row| {
            Ok(Span::new(row.get(0)?, row.get(1)?))
        })
        .await
    }

    /// The accounts that have a day to close by `until`, are in arrears or have a bill to export. Only what tells that
    /// is read, so that one unreadable account does not hide the others.
    pub(crate) async fn accounts_due(&mut self, until: Timestamp) -> Result<Vec<String>> {
        let query = "SELECT id, arrears, CAST(CASE WHEN open_end_ms <= $1 OR id IN (SELECT account FROM bills WHERE exported = 0)
            THEN 1 ELSE 0 END AS BIGINT) FROM accounts ORDER BY id";
        let accounts = self.all(sql!(query, until), |row| {
            let is_settled = row.json::<BalanceState>(1).is_ok_and(|state| state.arrears.since.is_none());
            Ok((row.get(0)?, !is_settled || row.get::<bool>(2)?))
        });
        Ok(accounts.await?.into_iter().filter(|(_, is_due)| *is_due).map(|(id, _)| id).collect())
    }

    pub(crate) async fn unexported_days_of(&mut self, account: &str) -> Result<Vec<NaiveDate>> {
        self.values(sql!("SELECT day FROM bills WHERE exported = 0 AND account = $1 ORDER BY day LIMIT 200", account))
            .await
    }

    pub async fn unexported_days(&mut self) -> Result<Vec<(String, NaiveDate)>> {
        self.all(sql!("SELECT account, day FROM bills WHERE exported = 0 ORDER BY day LIMIT 200"), |row| {
            Ok((row.get(0)?, row.get(1)?))
        })
        .await
    }
}

impl Transaction {
    pub async fn keep_tariff(&mut self, tariff: &Tariff) -> Result<()> {
        self.run(sql!(
            "INSERT INTO tariffs (version, tariff) VALUES ($1, $2) ON CONFLICT DO NOTHING",
            tariff.version,
            json(tariff)
        ))
        .await
        .map(drop)
    }

    /// Stores the bill, and marks the credits and late periods that it settles.
    pub async fn insert_bill(&mut self, bill: &Bill, row: BillRow, package_use: &PackageUse) -> Result<()> {
        let account = &bill.account;
        self.run(sql!(
            "INSERT INTO bills (account, day, start_ms, end_ms, plan_version, total, first_usage_day, bill, rules)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)",
            account,
            bill.day,
            bill.start,
            bill.end,
            bill.plan_version,
            bill.total,
            row.first_usage_day,
            row.text,
            RULES
        ))
        .await?;
        for post in [
            "UPDATE payments SET posted_day = $2 WHERE account = $1 AND kind = 'credit' AND posted_day IS NULL",
            "UPDATE adjustments SET posted_day = $2 WHERE account = $1 AND is_line = 1 AND posted_day IS NULL",
        ] {
            self.run(sql!(post, account, bill.day)).await?;
        }
        self.run(sql!("DELETE FROM late_periods WHERE account = $1", account)).await?;
        self.save_package_use(account, package_use).await
    }

    pub(crate) async fn save_package_use(&mut self, account: &str, package_use: &PackageUse) -> Result<()> {
        for ((package, month), quantity) in package_use {
            let save = "INSERT INTO package_use (account, package, month, quantity) VALUES ($1, $2, $3, $4)
                ON CONFLICT (account, package, month) DO UPDATE SET quantity = $4";
            self.run(sql!(save, account, package, month, quantity)).await?;
        }
        Ok(())
    }

    pub async fn add_late_period(&mut self, account: &str, period: Span) -> Result<()> {
        self.add_late_periods(&[(account.to_owned(), period)]).await
    }

    pub(crate) async fn add_late_periods(&mut self, periods: &[(String, Span)]) -> Result<()> {
        // Widened to hours, so that many small changes share a row.
        let row = |(account, period): &(String, Span)| {
            cells![account, period.start.floor(HOUR_MS), period.end.floor(HOUR_MS) + HOUR_MS]
        };
        let insert = "INSERT INTO late_periods (account, start_ms, end_ms) VALUES ? ON CONFLICT DO NOTHING";
        self.insert_rows(insert, periods.iter().map(row).collect()).await
    }

    pub async fn mark_exported(&mut self, account: &str, day: NaiveDate) -> Result<()> {
        self.run(sql!("UPDATE bills SET exported = 1 WHERE account = $1 AND day = $2", account, day)).await.map(drop)
    }
}
