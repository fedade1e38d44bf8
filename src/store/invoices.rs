//! Invoices, credit notes and their issuer.

use super::sql::{json, sql};
use super::{Connection, Transaction};
use crate::billing::invoice::{Invoice, Issuer};
use crate::error::Result;

const ISSUER: &str = "invoice_issuer";

#[derive(Default)]
pub struct InvoiceFilter {
    pub account: Option<String>,
    pub month: Option<String>,
    pub before: Option<i64>,
}

impl Connection {
    pub(crate) async fn invoice(&mut self, number: i64) -> Result<Option<Invoice>> {
        self.one(sql!("SELECT content FROM invoices WHERE number = $1", number), |row| row.json(0)).await
    }

    /// Newest first.
    pub(crate) async fn invoices(&mut self, filter: &InvoiceFilter, limit: u32) -> Result<Vec<Invoice>> {
        let mut query = sql!("SELECT content FROM invoices WHERE number < $1", filter.before.unwrap_or(i64::MAX));
        query.push_some(" AND account = ?", filter.account.as_ref());
        query.push_some(" AND month = ?", filter.month.as_ref());
        query.push(" ORDER BY number DESC LIMIT ?", limit);
        self.all(query, |row| row.json(0)).await
    }

    /// Oldest first, each with the id that it was asked for under.
    pub(crate) async fn invoices_of(&mut self, account: &str, month: &str) -> Result<Vec<(Option<String>, Invoice)>> {
        let query = "SELECT request, content FROM invoices WHERE account = $1 AND month = $2 ORDER BY number";
        self.all(sql!(query, account, month), |row| Ok((row.get(0)?, row.json(1)?))).await
    }

    pub(crate) async fn issuer(&mut self) -> Result<Issuer> {
        let query = sql!("SELECT value FROM settings WHERE name = $1", ISSUER);
        Ok(self.one(query, |row| row.tolerant_json(0)).await?.unwrap_or_default())
    }
}

impl Transaction {
    /// The number is taken in this transaction, so one that is rolled back leaves no gap.
    pub(crate) async fn add_invoice(&mut self, mut invoice: Invoice, request: Option<&str>) -> Result<Invoice> {
        invoice.number = self.next_numbers("invoices", 1).await?;
        let insert = "INSERT INTO invoices (number, account, month, request, content) VALUES ($1, $2, $3, $4, $5)";
        self.run(sql!(insert, invoice.number, invoice.account, invoice.month, request, json(&invoice))).await?;
        Ok(invoice)
    }

    pub(crate) async fn save_issuer(&mut self, issuer: &Issuer) -> Result<()> {
        self.replace_note(ISSUER, Some(json(issuer))).await
    }
}
