//! Mending a balance: debits, refunds and reversals. Nothing is ever deleted.

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Accounts;
use crate::billing::plan::Signed;
use crate::error::{Error, Result};
use crate::input::{Invalid, check_id, check_text, require};
use crate::store::Connection;
use crate::store::accounts::{Account, Credit};
use crate::store::adjustments::{Adjustment, DatedTopUp, PaymentKind};
use crate::time::Timestamp;

#[derive(Clone, Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAdjustment {
    /// Sending the same id again changes nothing.
    pub id: String,
    /// What the account gets. Below zero for a debit or a refund.
    pub amount: Option<Signed>,
    /// Instead of an amount: the id of a top-up, credit or adjustment to undo.
    pub reverses: Option<String>,
    /// Needed only if payments of several kinds have that id.
    pub reverses_kind: Option<PaymentKind>,
    pub note: String,
}

/// A top-up, a credit or an adjustment.
#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = Payment)]
pub struct Entry {
    pub kind: PaymentKind,
    pub id: String,
    /// What the account got.
    pub amount: Decimal,
    pub note: Option<String>,
    /// When a top-up was paid, or else when it was entered.
    pub day: NaiveDate,
    pub created_at: Timestamp,
    /// Whether it is a line of a bill, and so reaches the balance when that closes.
    pub on_bill: bool,
    pub reverses: Option<String>,
    pub reversed_by: Option<String>,
    /// The credit note or invoice that it came with.
    pub invoice: Option<i64>,
}

impl Accounts<'_> {
    /// Oldest first.
    pub(crate) async fn entries(&self, account: &str) -> Result<Vec<Entry>> {
        let mut db = self.store.connect().await?;
        let account = db.account(account).await?;
        entries(&mut db, &account).await
    }

    /// Oldest first.
    pub(crate) async fn adjustments(&self, account: &str) -> Result<Vec<Adjustment>> {
        let mut db = self.store.connect().await?;
        db.account(account).await?;
        Ok(db.adjustments(account).await?.into_iter().map(|(_, adjustment)| adjustment).collect())
    }

    /// Returns the adjustment, and whether it is new.
    pub(crate) async fn adjust(&self, account: &str, new: NewAdjustment) -> Result<(Adjustment, bool)> {
        check_id("id", &new.id).and(check_text("note", &new.note, 500))?;
        require(!new.note.trim().is_empty(), "note", "is required")?;
        let mut db = self.store.begin().await?;
        let account = db.lock_account(account).await?;
        let stored = db.adjustments(&account.id).await?.into_iter().find(|(_, stored)| stored.id == new.id);
        if let Some((_, stored)) = stored {
            let is_same = (&stored.note, &stored.reverses) == (&new.note, &new.reverses)
                && new.amount.is_none_or(|amount| amount.0 == stored.amount)
                && new.reverses_kind.is_none_or(|kind| Some(kind) == stored.reverses_kind);
            let conflict = format!("the adjustment {:?} exists with other content; use a new id", new.id);
            return if is_same { Ok((stored, false)) } else { Err(Error::Conflict(conflict)) };
        }
        let (amount, reverses_kind, on_bill) = match (new.amount, &new.reverses) {
            (Some(Signed(amount)), None) => {
                require(
                    !amount.is_zero() && amount.scale() <= 8,
                    "amount",
                    "must not be zero, and have at most 8 decimals",
                )?;
                (amount, None, false)
            }
            (None, Some(id)) => {
                let undone = reversible(entries(&mut db, &account).await?, id, new.reverses_kind)?;
                (-undone.amount, Some(undone.kind), undone.on_bill)
            }
            _ => return Err(Invalid::new("amount", "give either this or reverses").into()),
        };
        let NewAdjustment { id, note, reverses, .. } = new;
        let adjustment = Adjustment { id, amount, note, reverses, reverses_kind, on_bill, invoice: None };
        db.add_adjustment(&account.id, &adjustment, self.clock.now()).await?;
        self.commit(db, account, Vec::new()).await.map(|_| (adjustment, true))
    }
}

fn reversible(mut all: Vec<Entry>, id: &str, kind: Option<PaymentKind>) -> Result<Entry> {
    all.retain(|entry| entry.id == id && kind.is_none_or(|kind| kind == entry.kind));
    require(all.len() < 2, "reverses_kind", "is required, since payments of several kinds have that id")?;
    match all.pop().ok_or(Invalid::new("reverses", "is no top-up, credit or adjustment of this account"))? {
        Entry { reversed_by: Some(by), .. } => {
            Err(Error::Conflict(format!("{id:?} has been reversed already, by {by:?}")))
        }
        Entry { invoice: Some(number), .. } => {
            Err(Error::Conflict(format!("it came with invoice {number}, which is final")))
        }
        entry => Ok(entry),
    }
}

async fn entries(db: &mut Connection, account: &Account) -> Result<Vec<Entry>> {
    let adjustments = db.adjustments(&account.id).await?;
    let entry = |kind, id: &str, amount, note, created_at| {
        let reverses_it = |by: &&Adjustment| by.reverses_kind == Some(kind) && by.reverses.as_deref() == Some(id);
        Entry {
            kind,
            id: id.to_owned(),
            amount,
            note,
            day: account.calendar.day_at(created_at),
            created_at,
            on_bill: kind == PaymentKind::Credit,
            reverses: None,
            reversed_by: adjustments.iter().map(|(_, by)| by).find(reverses_it).map(|by| by.id.clone()),
            invoice: None,
        }
    };
    let mut all = Vec::new();
    for (at, top_up) in db.dated_payments::<DatedTopUp>(&account.id).await? {
        let entry = entry(PaymentKind::TopUp, &top_up.id, top_up.amount.0, top_up.note, at);
        all.push(Entry { day: top_up.paid_on.unwrap_or(entry.day), ..entry });
    }
    for (at, credit) in db.dated_payments::<Credit>(&account.id).await? {
        all.push(entry(PaymentKind::Credit, &credit.id, credit.amount.0, Some(credit.reason), at));
    }
    for (at, Adjustment { id, amount, note, reverses, on_bill, invoice, .. }) in adjustments.iter().cloned() {
        all.push(Entry { reverses, on_bill, invoice, ..entry(PaymentKind::Adjustment, &id, amount, Some(note), at) });
    }
    all.sort_by_key(|entry| (entry.day, entry.created_at));
    Ok(all)
}
