//! Closing days, exactly once whichever node does it, and writing them to the export folder.

use anyhow::Context;

use super::{Bookkeeper, Books};
use crate::billing::export::{ExportFormat, export};
use crate::billing::{Bill, BillStatus, calendar};
use crate::error::Result;
use crate::node::failures::Failures;
use crate::store::bills::BillRow;
use crate::store::events::{EventData, NewEvent};
use crate::time::{DAY_MS, MINUTE_MS, Span, Timestamp};

/// Counts are reported a few seconds after their bytes were sent.
const FLUSH_MARGIN_MS: i64 = 5000;
/// A node that is still behind after this long is not waited for. What it commits later becomes a correction.
const MAX_WAIT_MS: i64 = 10 * MINUTE_MS;
/// By then hardly any more samples of a day arrive.
const PACKED_AFTER_MS: i64 = 2 * DAY_MS;

impl Bookkeeper<'_> {
    /// One round: closes the days that are due, follows up balances, and exports closed days.
    pub async fn keep(&self) -> Result<()> {
        let (mut db, now) = (self.store.connect().await?, self.clock.now());
        // A held copy lacks the original's latest usage and payments, and may share its export folder.
        if db.is_held().await? {
            return Ok(());
        }
        let flushed = db.earliest_heartbeat().await?.unwrap_or(now);
        let settled = (flushed.min(now) - FLUSH_MARGIN_MS).max(now - MAX_WAIT_MS);
        let due = db.accounts_due(settled).await?;
        drop(db);
        let mut failures = Failures::default();
        for account in &due {
            failures.note(self.close_days(account, settled).await, || format!("closing account {account}"))?;
        }
        for account in &due {
            failures.note(self.export_closed_days(account).await, || format!("exporting account {account}"))?;
        }
        failures.into_result()
    }

    /// One round: packs each counter's samples of an old day into one row. No amount changes or moves.
    pub async fn pack_samples(&self) -> Result<()> {
        loop {
            let mut db = self.store.begin().await?;
            if !db.pack_samples(self.clock.now() - PACKED_AFTER_MS).await? {
                return Ok(());
            }
            db.commit().await?;
        }
    }

    async fn close_days(&self, id: &str, settled: Timestamp) -> Result<()> {
        let account = self.accounts.get(id).await?;
        let mut open_until = account.open_span.end;
        while open_until <= settled
            && let Some(next_end) = self.close_open_day(id, settled).await?
        {
            open_until = next_end;
        }
        if account.standing.arrears.since.is_some()
            && self.accounts.balance_state(&mut self.store.connect().await?, &account).await?.0 != account.standing
        {
            let mut db = self.store.begin().await?;
            let locked = db.lock_account(id).await?;
            self.accounts.commit(db, locked, Vec::new()).await?;
        }
        Ok(())
    }

    /// Returns the end of the next day, or `None` if usage or another node came in between.
    async fn close_open_day(&self, account: &str, settled: Timestamp) -> Result<Option<Timestamp>> {
        let mut books = self.open(account).await?;
        let day = books.account.open_day;
        let Some(open) = books.bills(day, day).await?.pop().filter(|bill| bill.end <= settled) else { return Ok(None) };
        let bill = Bill { status: BillStatus::Closed, ..open };
        books.note_package_use(
            bill.lines.iter().filter(|line| line.corrects_day.is_none()).map(|line| (calendar::month_start(day), line)),
        );
        let row = BillRow::of(&bill);
        let Books { account: rated, package_use, tariffs, days_to_pin, .. } = { books };

        let mut db = self.store.begin().await?;
        let mut account = db.lock_account(account).await?;
        if account.revision != rated.revision + 1 {
            return Ok(None);
        }
        for tariff in tariffs.values() {
            db.keep_tariff(tariff).await?;
        }
        db.reprice_days(&account.id, &Vec::from_iter(days_to_pin.iter().map(|(day, version)| (*day, &version[..]))))
            .await?;
        db.insert_bill(&bill, row, &package_use).await?;
        account.open_day = calendar::next(day);
        account.open_span = Span::new(bill.end, account.calendar.span(account.open_day).end);
        let data = EventData::BillClosed { day, total: bill.total, currency: bill.currency, complete: bill.complete };
        let closed = NewEvent::of_account(self.clock.now(), &account.id, data);
        let account = self.accounts.commit(db, account, vec![closed]).await?;
        tracing::info!(account = account.id, %day, total = %bill.total, "day closed");
        bill.warnings.iter().for_each(|warning| tracing::warn!(account = account.id, %day, "{warning}"));
        Ok(Some(account.open_span.end))
    }

    async fn export_closed_days(&self, account: &str) -> Result<()> {
        let days = self.store.connect().await?.unexported_days_of(account).await?;
        for day in days {
            let bills = self.store.connect().await?.bills(account, day, day).await?;
            let (dir, provider) = (self.config.export_dir().join(account), self.config.provider_name.clone());
            let write_all = move || {
                ExportFormat::ALL.iter().try_for_each(|format| {
                    let path = dir.join(format!("{day}.{}", format.extension()));
                    crate::disk::write_whole(&path, &export(&bills, *format, &provider))
                        .with_context(|| format!("cannot write {}", path.display()))
                })
            };
            tokio::task::spawn_blocking(write_all).await??;
            let mut db = self.store.begin().await?;
            db.mark_exported(account, day).await?;
            db.commit().await?;
        }
        Ok(())
    }
}
