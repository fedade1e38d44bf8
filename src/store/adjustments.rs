//! Adjustments, and all that has moved an account's balance besides its bills.

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::accounts::{Credit, Payment, TopUp};
use super::sql::{json, sql};
use super::{Connection, Transaction};
use crate::billing::plan::Exact;
use crate::error::Result;
use crate::input::named_enum;
use crate::time::Timestamp;

/// A [`TopUp`] with its date.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = TopUp)]
pub struct DatedTopUp {
    /// Sending the same id again changes nothing.
    pub id: String,
    pub amount: Exact,
    pub note: Option<String>,
    /// The day that it is entered, unless set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub paid_on: Option<NaiveDate>,
}

impl Payment for DatedTopUp {
    const KIND: &str = TopUp::KIND;
}

named_enum! {
    pub enum PaymentKind {
        TopUp = "topup",
        Credit = "credit",
        Adjustment = "adjustment",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Adjustment {
    pub id: String,
    /// What the account gets. Below zero for a debit or a refund.
    pub amount: Decimal,
    pub note: String,
    pub reverses: Option<String>,
    pub reverses_kind: Option<PaymentKind>,
    /// Whether it is a line of a bill, as it is when it reverses one.
    pub on_bill: bool,
    /// The credit note, or the invoice in place of a cancelled one, that it came with.
    pub invoice: Option<i64>,
}

impl Connection {
    /// Each with the time of its entry, oldest first.
    pub(crate) async fn adjustments(&mut self, account: &str) -> Result<Vec<(Timestamp, Adjustment)>> {
        let query = "SELECT created_ms, content FROM adjustments WHERE account = $1 ORDER BY created_ms, id";
        self.all(sql!(query, account), |row| Ok((row.get(0)?, row.json(1)?))).await
    }

    /// As [`Connection::adjustments`], with credits that a bill carries too.
    pub(crate) async fn dated_payments<P: Payment>(&mut self, account: &str) -> Result<Vec<(Timestamp, P)>> {
        let query = "SELECT created_ms, content FROM payments WHERE account = $1 AND kind = $2 ORDER BY created_ms, id";
        self.all(sql!(query, account, P::KIND), |row| Ok((row.get(0)?, row.tolerant_json(1)?))).await
    }

    /// Those that are waiting for a bill to close.
    pub(crate) async fn adjustment_lines(&mut self, account: &str) -> Result<Vec<Adjustment>> {
        let query = "SELECT content FROM adjustments WHERE account = $1 AND is_line = 1 AND posted_day IS NULL
            ORDER BY created_ms, id";
        self.all(sql!(query, account), |row| row.json(0)).await
    }

    /// What credits on the open bill come to, less those that have been taken back.
    pub(crate) async fn waiting_credit(&mut self, account: &str) -> Result<Decimal> {
        let given: Decimal = self.payments::<Credit>(account).await?.iter().map(|credit| credit.amount.0).sum();
        Ok(given + self.adjustment_lines(account).await?.iter().map(|line| line.amount).sum::<Decimal>())
    }

    /// Top-ups and adjustments, less the bills of the days before `open_day`, or else all closed bills.
    pub(crate) async fn balance_before(&mut self, account: &str, open_day: Option<NaiveDate>) -> Result<Decimal> {
        let paid: Decimal = self.payments::<TopUp>(account).await?.iter().map(|top_up| top_up.amount.0).sum();
        let adjusted = sql!("SELECT amount FROM adjustments WHERE account = $1 AND is_line = 0", account);
        let paid = self.values::<Decimal>(adjusted).await?.into_iter().fold(paid, Decimal::saturating_add);
        let mut billed = sql!("SELECT total FROM bills WHERE account = $1 AND total <> '0'", account);
        billed.push_some(" AND day < ?", open_day);
        Ok(self.values::<Decimal>(billed).await?.into_iter().fold(paid, Decimal::saturating_sub).normalize())
    }
}

impl Transaction {
    pub(crate) async fn add_adjustment(
        &mut self,
        account: &str,
        adjustment: &Adjustment,
        now: Timestamp,
    ) -> Result<()> {
        let insert = "INSERT INTO adjustments (account, id, created_ms, content, amount, is_line) VALUES ($1, $2, $3, $4, $5, $6)";
        let Adjustment { id, amount, on_bill, .. } = adjustment;
        self.run(sql!(insert, account, id, now, json(adjustment), amount, on_bill)).await.map(drop)
    }
}
