//! Issuing invoices and credit notes, each once.

use chrono::NaiveDate;
use rust_decimal::Decimal;

use super::Bookkeeper;
use crate::billing::calendar;
use crate::billing::invoice::{Heading, Invoice, InvoiceKind, Issuer};
use crate::error::{Error, Result};
use crate::input::{check_id, check_text, require};
use crate::store::Transaction;
use crate::store::accounts::Account;
use crate::store::adjustments::Adjustment;
use crate::store::events::{EventData, NewEvent};
use crate::store::invoices::InvoiceFilter;

pub fn no_invoice(number: impl std::fmt::Display) -> Error {
    Error::NotFound(format!("invoice {number}"))
}

impl Bookkeeper<'_> {
    pub(crate) async fn invoice(&self, number: i64) -> Result<Invoice> {
        self.store.connect().await?.invoice(number).await?.ok_or_else(|| no_invoice(number))
    }

    pub(crate) async fn invoices(&self, filter: &InvoiceFilter, limit: u32) -> Result<Vec<Invoice>> {
        self.store.connect().await?.invoices(filter, limit).await
    }

    pub(crate) async fn issuer(&self) -> Result<Issuer> {
        self.store.connect().await?.issuer().await
    }

    pub(crate) async fn set_issuer(&self, issuer: &Issuer) -> Result<()> {
        issuer.check()?;
        let mut db = self.store.begin().await?;
        db.save_issuer(issuer).await?;
        db.commit().await
    }

    /// Returns the month's invoice, and whether it is new. `replaces` names a cancelled one to issue another for.
    pub(crate) async fn issue(&self, id: &str, month: NaiveDate, replaces: Option<i64>) -> Result<(Invoice, bool)> {
        let draft = self.draft(id, month).await?;
        let mut db = self.store.begin().await?;
        let account = db.lock_account(id).await?;
        let all: Vec<_> = db.invoices_of(id, &draft.month).await?.into_iter().map(|(_, invoice)| invoice).collect();
        let latest = all.iter().rfind(|invoice| invoice.kind == InvoiceKind::Invoice);
        let same = if replaces.is_some() { all.iter().find(|invoice| invoice.replaces == replaces) } else { latest };
        if let Some(same) = same {
            return Ok((same.clone(), false));
        }
        if let Some(number) = replaces {
            let old = latest.filter(|latest| latest.number == number);
            require(old.is_some(), "replaces", "must be the number of this month's invoice")?;
            let notes: Vec<_> = all.iter().filter(|note| note.credits == replaces).cloned().collect();
            if notes.is_empty() || old.is_some_and(|old| !old.left_after(&notes).is_zero()) {
                return Err(Error::Conflict(format!(
                    "invoice {number} still stands; cancel it with a credit note first"
                )));
            }
        }
        Ok((self.add_invoice(db, account, Invoice { replaces, ..draft }, None).await?, true))
    }

    async fn draft(&self, id: &str, month: NaiveDate) -> Result<Invoice> {
        let (mut books, last) = (self.open(id).await?, calendar::month_end(month));
        if books.account.open_day <= last {
            let day = books.account.open_day.max(month);
            return Err(Error::Conflict(format!("account {id:?} has not closed {day} yet, so the month is not final")));
        }
        require(books.first_day <= last, "month", format!("is before the account's first day, {}", books.first_day))?;
        let (bills, issuer) = (books.db.bills(id, month, last).await?, books.db.issuer().await?);
        let Account { settings, currency, .. } = &books.account;
        let heading = Heading {
            account: id,
            account_name: settings.name.as_deref(),
            currency,
            invoicing: &settings.invoicing,
            issuer: &issuer,
            provider_name: &self.config.provider_name,
            today: books.today,
        };
        Ok(Invoice::of_month(&heading, month, &bills))
    }

    /// For `amount` before tax, or else for all that is left of the invoice. Returns whether it is new too.
    pub(crate) async fn credit(
        &self,
        number: i64,
        id: &str,
        amount: Option<Decimal>,
        why: &str,
    ) -> Result<(Invoice, bool)> {
        check_id("id", id).and(check_text("note", why, 500))?;
        require(!why.trim().is_empty(), "note", "is required")?;
        let invoice = self.invoice(number).await?;
        if invoice.kind != InvoiceKind::Invoice {
            return Err(Error::Conflict(format!("{number} is a credit note; credit the invoice that it is for")));
        }
        let mut db = self.store.begin().await?;
        let account = db.lock_account(&invoice.account).await?;
        let all = db.invoices_of(&account.id, &invoice.month).await?.into_iter();
        let (ids, earlier): (Vec<_>, Vec<_>) = all.filter(|(_, note)| note.credits == Some(number)).unzip();
        let today = account.calendar.day_at(self.clock.now());
        if let Some(at) = ids.iter().position(|known| known.as_deref() == Some(id)) {
            let again = invoice.credit_note(&earlier[..at], amount, why, today);
            return match again.is_ok_and(|again| again.lines == earlier[at].lines) {
                true => Ok((earlier[at].clone(), false)),
                false => {
                    Err(Error::Conflict(format!("the credit note {id:?} exists with other content; use a new id")))
                }
            };
        }
        if !earlier.is_empty() && invoice.left_after(&earlier).is_zero() {
            return Err(Error::Conflict(format!("invoice {number} has been credited in full")));
        }
        let note = invoice.credit_note(&earlier, amount, why, today)?;
        Ok((self.add_invoice(db, account, note, Some(id)).await?, true))
    }

    /// The month's bills are in the balance already. A credit note or a second invoice changes it besides.
    async fn add_invoice(
        &self,
        mut db: Transaction,
        account: Account,
        draft: Invoice,
        id: Option<&str>,
    ) -> Result<Invoice> {
        if db.is_held().await? {
            return Err(Error::Conflict(
                "no invoice is issued on hold, since the original may use its number".to_owned(),
            ));
        }
        let (invoice, now) = (db.add_invoice(draft, id).await?, self.clock.now());
        let Invoice { number, kind, total, .. } = invoice;
        if let Some(mended) = invoice.credits.or(invoice.replaces) {
            let adjustment = Adjustment {
                // No id that a user can give has a colon.
                id: format!("{kind}:{number}"),
                amount: (-invoice.subtotal).normalize(),
                note: format!(
                    "{} invoice {mended}",
                    if invoice.credits.is_some() { "Credit for" } else { "In place of" }
                ),
                reverses: None,
                reverses_kind: None,
                on_bill: false,
                invoice: Some(number),
            };
            db.add_adjustment(&account.id, &adjustment, now).await?;
        }
        let (month, currency) = (invoice.month.clone(), invoice.currency.clone());
        let issued =
            NewEvent::of_account(now, &account.id, EventData::InvoiceIssued { number, kind, month, total, currency });
        self.accounts.commit(db, account, vec![issued]).await.map(|_| invoice)
    }
}
