//! Closing days, exactly once whichever node does it, and writing them to the export folder.

use serde_json::json;

use super::Books;
use crate::billing::export::{ExportFormat, export};
use crate::billing::{Bill, BillStatus, calendar};
use crate::error::Result;
use crate::node::Node;
use crate::store::bills::BillRow;
use crate::store::events::NewEvent;
use crate::time::{MINUTE_MS, Span};

/// Counts are reported a few seconds after their bytes were sent.
const FLUSH_MARGIN_MS: i64 = 5000;
/// A node that is still behind after this long is not waited for. What it commits later becomes a correction.
const LONGEST_WAIT_MS: i64 = 10 * MINUTE_MS;

impl Node {
    /// One round: closes the days that are due, follows up balances, and exports closed days.
    pub async fn keep_books(&self) -> Result<()> {
        let mut db = self.store.read().await?;
        let (accounts, now) = (db.accounts().await?, self.clock.now());
        let flushed = db.boots().await?.iter().map(|boot| boot.heartbeat_at).min().unwrap_or(now);
        let settled = (flushed.min(now) - FLUSH_MARGIN_MS).max(now - LONGEST_WAIT_MS);
        drop(db);
        // One account's trouble must not keep the others' days open.
        let mut outcome = Ok(());
        for account in accounts {
            let round = async {
                let mut open_until = account.open_span.end;
                while open_until <= settled
                    && let Some(next_end) = self.close_open_day(&account.id, settled).await?
                {
                    open_until = next_end;
                }
                if account.standing.arrears.since.is_some()
                    && self.balance_state(&mut self.store.read().await?, &account).await?.0 != account.standing
                {
                    let mut db = self.store.write().await?;
                    let locked = db.lock_account(&account.id).await?;
                    self.commit_account(db, locked, Vec::new()).await?;
                }
                Ok(())
            };
            outcome = outcome.and(round.await);
        }
        outcome.and(self.export_closed_days().await)
    }

    /// Returns the end of the next day, or `None` if usage or another node came in between.
    async fn close_open_day(
        &self,
        account: &str,
        settled: crate::time::Timestamp,
    ) -> Result<Option<crate::time::Timestamp>> {
        let mut books = Books::open(&self.store, &self.plans, account).await?;
        let day = books.account.open_day;
        let Some(open) = books.bills(day, day).await?.pop().filter(|bill| bill.end <= settled) else { return Ok(None) };
        let bill = Bill { status: BillStatus::Closed, ..open };
        books.note_package_use(
            bill.lines.iter().filter(|line| line.corrects_day.is_none()).map(|line| (calendar::month_start(day), line)),
        );
        let row = BillRow::of(&bill);
        let Books { account: rated, package_use, tariffs, .. } = { books };

        let mut db = self.store.write().await?;
        let mut account = db.lock_account(account).await?;
        if account.revision != rated.revision + 1 {
            return Ok(None);
        }
        for tariff in tariffs.values() {
            db.keep_tariff(tariff).await?;
        }
        db.insert_bill(&bill, row, &package_use).await?;
        account.open_day = calendar::next(day);
        account.open_span = Span::new(bill.end, account.calendar.span(account.open_day).end);
        let data = json!({"day": day, "total": bill.total, "currency": bill.currency, "complete": bill.complete});
        let closed =
            NewEvent { time: self.clock.now(), kind: "bill.closed", account: account.id.clone(), task: None, data };
        let account = self.commit_account(db, account, vec![closed]).await?;
        tracing::info!(account = account.id, %day, total = %bill.total, "day closed");
        bill.warnings.iter().for_each(|warning| tracing::warn!(account = account.id, %day, "{warning}"));
        Ok(Some(account.open_span.end))
    }

    async fn export_closed_days(&self) -> Result<()> {
        let days = self.store.read().await?.unexported_days().await?;
        for (account, day) in days {
            let bills = self.store.read().await?.bills(&account, day, day).await?;
            let (dir, provider) = (self.config.export_dir().join(&account), self.config.provider_name.clone());
            let write_all = move || {
                ExportFormat::ALL.iter().try_for_each(|format| {
                    crate::disk::write_whole(
                        &dir.join(format!("{day}.{}", format.extension())),
                        &export(&bills, *format, &provider),
                    )
                })
            };
            tokio::task::spawn_blocking(write_all).await??;
            let mut db = self.store.write().await?;
            db.mark_exported(&account, day).await?;
            db.commit().await?;
        }
        Ok(())
    }
}
