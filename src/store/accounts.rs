//! Accounts, what they have paid, and the plans that operators have added.

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::sql::{Row, Sql, cells, json, sql};
use super::tolerant::keeping_unknown_fields;
use super::{Connection, Transaction};
use crate::billing::Invoicing;
use crate::billing::arrears::Arrears;
use crate::billing::budget::Budget;
use crate::billing::calendar::Calendar;
use crate::billing::package::Package;
use crate::billing::plan::Exact;
use crate::error::{Error, Result};
use crate::input::{Checked, check_text};
use crate::time::{Span, Timestamp};

pub const DEFAULT_ACCOUNT: &str = "default";

#[derive(Clone, Debug)]
pub struct Account {
    pub id: String,
    pub created_at: Timestamp,
    pub settings: AccountSettings,
    pub calendar: Calendar,
    pub currency: String,
    pub standing: BalanceState,
    /// The oldest day that has no closed bill.
    pub open_day: NaiveDate,
    pub open_span: Span,
    pub revision: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AccountSettings {
    pub name: Option<String>,
    /// Lets the account's tasks and webhooks reach loopback, private and link-local addresses.
    pub allow_private_networks: bool,
    /// Follows the plan's arrears steps while the balance is below zero.
    pub enforce_balance: bool,
    /// An event is sent when the balance falls below this.
    pub low_balance: Option<Exact>,
    /// Its tasks are suspended while `available` is below minus this.
    pub credit_limit: Option<Exact>,
    pub budget: Option<Budget>,
    pub invoicing: Invoicing,
    pub quota: Quota,
}

impl AccountSettings {
    pub(crate) fn check(&self) -> Checked {
        check_text("name", self.name.as_deref().unwrap_or_default(), 200)?;
        self.budget.iter().try_for_each(Budget::check).map_err(|invalid| invalid.within("budget"))?;
        self.invoicing.check().map_err(|invalid| invalid.within("invoicing"))
    }
}

/// Null means no limit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Quota {
    /// Tasks that have not ended.
    pub tasks: Option<u32>,
    pub targets_per_task: Option<u32>,
    pub renditions_per_task: Option<u32>,
    /// Of recordings and snapshots. No more are stored while it is used up.
    pub storage_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BalanceState {
    pub arrears: Arrears,
    /// Whether the low-balance event has been sent since the balance last was above the mark.
    pub low: bool,
}

/// Something that changes what an account owes, stored once under an id of the sender's choice.
pub trait Payment: Serialize + DeserializeOwned + Send {
    const KIND: &str;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TopUp {
    /// Sending the same id again changes nothing.
    pub id: String,
    pub amount: Exact,
    pub note: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Credit {
    /// Sending the same id again changes nothing.
    pub id: String,
    pub amount: Exact,
    pub reason: String,
}

impl Payment for TopUp {
    const KIND: &str = "topup";
}

impl Payment for Credit {
    const KIND: &str = "credit";
}

impl Payment for Package {
    const KIND: &str = "package";
}

/// An account whose row cannot be read.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct UnreadableAccount {
    pub id: String,
    pub reason: String,
}

fn read_account(row: &Row) -> Result<Account> {
    read_columns(row).map_err(|cause| Error::Conflict(format!("account {:?} cannot be read: {cause}", row.id())))
}

fn read_columns(row: &Row) -> Result<Account> {
    let calendar: Calendar = row.tolerant_json("calendar")?;
    if calendar.terms().is_empty() {
        return Err(anyhow::anyhow!("its calendar has no plan").into());
    }
    Ok(Account {
        id: row.get("id")?,
        created_at: row.get("created_ms")?,
        settings: row.tolerant_json("settings")?,
        calendar,
        currency: row.get("currency")?,
        standing: row.tolerant_json("arrears")?,
        open_day: row.get("open_day")?,
        open_span: Span::new(row.get("open_start_ms")?, row.get("open_end_ms")?),
        revision: row.get("revision")?,
    })
}

fn found(account: Option<Account>, id: &str) -> Result<Account> {
    account.ok_or_else(|| Error::NotFound(format!("account {id:?}")))
}

impl Connection {
    pub async fn account(&mut self, id: &str) -> Result<Account> {
        found(self.one(sql!("SELECT * FROM accounts WHERE id = $1", id), read_account).await?, id)
    }

    pub async fn accounts(&mut self) -> Result<Vec<Account>> {
        self.all(sql!("SELECT * FROM accounts ORDER BY id"), read_account).await
    }

    /// The accounts that can be read, and the others.
    pub(crate) async fn readable_accounts(&mut self) -> Result<(Vec<Account>, Vec<UnreadableAccount>)> {
        let (mut readable, mut unreadable) = (Vec::new(), Vec::new());
        for (id, read) in
            self.all(sql!("SELECT * FROM accounts ORDER BY id"), |row| Ok((row.id(), read_account(row)))).await?
        {
            match read {
                Ok(account) => readable.push(account),
                Err(error) => unreadable.push(UnreadableAccount { id, reason: error.to_string() }),
            }
        }
        Ok((readable, unreadable))
    }

    /// Whether any usage or money has been recorded for the account.
    pub async fn has_history(&mut self, account: &str) -> Result<bool> {
        let tables = ["intervals", "imports", "payments", "adjustments", "invoices"]
            .map(|table| format!("EXISTS (SELECT 1 FROM {table} WHERE account = $1)"));
        // A fee is charged with no usage.
        let is_billed = "EXISTS (SELECT 1 FROM bills WHERE account = $1 AND total <> '0')";
        let query = format!("SELECT id FROM accounts WHERE id = $1 AND ({} OR {is_billed})", tables.join(" OR "));
        Ok(self.value::<String>(sql!(query, account)).await?.is_some())
    }

    pub async fn payment<P: Payment>(&mut self, account: &str, id: &str) -> Result<Option<P>> {
        self.one(
            sql!("SELECT content FROM payments WHERE account = $1 AND kind = $2 AND id = $3", account, P::KIND, id),
            |row| row.tolerant_json(0),
        )
        .await
    }

    /// Oldest first. Credits that a closed bill carries are left out.
    pub async fn payments<P: Payment>(&mut self, account: &str) -> Result<Vec<P>> {
        let query = "SELECT content FROM payments WHERE account = $1 AND kind = $2 AND posted_day IS NULL ORDER BY created_ms, id";
        self.all(sql!(query, account, P::KIND), |row| row.tolerant_json(0)).await
    }

    /// Top-ups and adjustments, less closed bills.
    pub async fn balance(&mut self, account: &str) -> Result<Decimal> {
        self.balance_before(account, None).await
    }

    /// Names and TOML.
    pub async fn plan_files(&mut self) -> Result<Vec<(String, String)>> {
        self.all(sql!("SELECT name, toml FROM plans ORDER BY name"), |row| Ok((row.get(0)?, row.get(1)?))).await
    }
}

impl Transaction {
    /// Raises the revision, so that other writers wait and a close that has already rated the day starts over.
    pub async fn lock_account(&mut self, id: &str) -> Result<Account> {
        found(
            self.one(sql!("UPDATE accounts SET revision = revision + 1 WHERE id = $1 RETURNING *", id), read_account)
                .await?,
            id,
        )
    }

    /// As [`Transaction::lock_account`] for many at once. Gives each one's id, and the start of its open day.
    pub(crate) async fn touch_accounts(&mut self, ids: &[&str]) -> Result<Vec<(String, Timestamp)>> {
        self.lock_in_order(sql!("SELECT id FROM accounts WHERE id = ANY(string_to_array($1, ' '))", ids.join(" ")))
            .await?;
        let touch = "UPDATE accounts SET revision = revision + 1 WHERE id IN (VALUES ?) RETURNING id, open_start_ms";
        let mut touched = Vec::new();
        for statement in Sql::over_rows(touch, ids.iter().map(|id| cells![id]).collect()) {
            touched.extend(self.all(statement, |row| Ok((row.get(0)?, row.get(1)?))).await?);
        }
        Ok(touched)
    }

    /// False if the id is taken.
    pub async fn insert_account(&mut self, account: &Account) -> Result<bool> {
        let insert = "INSERT INTO accounts (id, created_ms, settings, calendar, currency, arrears, open_day, open_start_ms, open_end_ms)
            VALUES ($1, $2, '', '', '', '', '', 0, 0) ON CONFLICT DO NOTHING";
        let is_new = self.run(sql!(insert, account.id, account.created_at)).await? > 0;
        if is_new {
            self.save_account(account).await?;
        }
        Ok(is_new)
    }

    pub async fn save_account(&mut self, account: &Account) -> Result<()> {
        let stored = sql!("SELECT settings, calendar, arrears FROM accounts WHERE id = $1", account.id);
        let stored: [String; 3] =
            self.one(stored, |row| Ok([row.get(0)?, row.get(1)?, row.get(2)?])).await?.unwrap_or_default();
        let settings = keeping_unknown_fields(&account.settings, &stored[0]);
        let calendar = keeping_unknown_fields(&account.calendar, &stored[1]);
        let standing = keeping_unknown_fields(&account.standing, &stored[2]);
        self.run(sql!(
            "UPDATE accounts SET settings = $2, calendar = $3, currency = $4, arrears = $5, open_day = $6, open_start_ms = $7,
                open_end_ms = $8 WHERE id = $1",
            account.id, settings, calendar, account.currency, standing,
            account.open_day, account.open_span.start, account.open_span.end
        ))
        .await
        .map(drop)
    }

    pub async fn add_payment<P: Payment>(
        &mut self,
        account: &str,
        id: &str,
        payment: &P,
        now: Timestamp,
    ) -> Result<()> {
        let insert = "INSERT INTO payments (account, kind, id, created_ms, content) VALUES ($1, $2, $3, $4, $5)";
        self.run(sql!(insert, account, P::KIND, id, now, json(payment))).await.map(drop)
    }

    /// `None` removes it.
    pub async fn save_plan_file(&mut self, name: &str, toml: Option<&str>) -> Result<()> {
        self.run(sql!("DELETE FROM plans WHERE name = $1", name)).await?;
        if let Some(toml) = toml {
            self.run(sql!("INSERT INTO plans (name, toml) VALUES ($1, $2)", name, toml)).await?;
        }
        Ok(())
    }
}
