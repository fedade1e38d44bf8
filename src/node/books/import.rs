//! Taking in usage that other systems have measured, and voiding it.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::Bookkeeper;
use crate::error::{Error, Result};
use crate::input::{Invalid, check_text, require};
use crate::metering::import::Numbered;
use crate::metering::{UsageRecord, merge_overlaps};
use crate::store::Transaction;
use crate::time::{DAY_MS, Span};

/// Usage further ahead than this has a wrong date or zone, and would be billed before it happened.
const MAX_AHEAD_MS: i64 = DAY_MS;
/// About 10 ms of SQLite's one writer.
const ROWS_AT_ONCE: usize = 500;
/// Each costs a query, whatever its number of rows.
const ROWS_LIKE_AN_ACCOUNT: usize = 10;

#[derive(Debug, Default, PartialEq, Serialize, ToSchema)]
pub struct Imported {
    pub added: usize,
    /// Records that had been sent before, and so changed nothing.
    pub repeated: usize,
    /// Names that were probably meant to be one, and rows that were passed over.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// What an import has stored so far.
#[derive(Default)]
struct Progress<'a> {
    imported: Imported,
    /// The days of each account's new records.
    days: BTreeMap<&'a str, Vec<Span>>,
}

impl Bookkeeper<'_> {
    /// Takes every record or none.
    pub async fn import_usage(&self, records: &[Numbered]) -> Result<Imported> {
        let mut by_account: BTreeMap<&str, Vec<&Numbered>> = BTreeMap::new();
        let latest = self.clock.now() + MAX_AHEAD_MS;
        for numbered @ (row, record) in records {
            if record.start > latest {
                return Err(Invalid::new(format!("row {row}, column start"), "is over a day in the future").into());
            }
            by_account.entry(&record.account).or_default().push(numbered);
        }
        let mut reader = self.store.connect().await?;
        for (account, rows) in &by_account {
            if let Err(error) = reader.account(account).await {
                let is_missing = matches!(error, Error::NotFound(_));
                let field = format!("row {}, column account", rows[0].0);
                return Err(if is_missing { Invalid::new(field, error.to_string()).into() } else { error });
            }
        }
        let needs_staging = reader.needs_staging();
        drop(reader);

        let _turn = if needs_staging { Some(self.imports.lock().await) } else { None };
        let (mut db, mut progress) = (self.begin_with_nothing_staged().await?, Progress::default());
        if needs_staging && records.len() + ROWS_LIKE_AN_ACCOUNT * by_account.len() > ROWS_AT_ONCE {
            db = self.stage(db, &by_account, &mut progress).await?;
        } else {
            db.touch_accounts(&Vec::from_iter(by_account.keys().copied())).await?;
            for rows in by_account.values() {
                progress.add(&mut db, rows).await?;
            }
        }
        note_late_days(&mut db, progress.days).await?;
        db.commit().await.map(|()| progress.imported)
    }

    async fn begin_with_nothing_staged(&self) -> Result<Transaction> {
        loop {
            let mut db = self.store.begin().await?;
            if db.clear_staged().await? {
                return Ok(db);
            }
            db.commit_unaudited().await?;
        }
    }

    /// Returns the transaction whose commit makes the records count. The next import clears away one that fails.
    async fn stage<'a>(
        &self,
        mut db: Transaction,
        by_account: &BTreeMap<&str, Vec<&'a Numbered>>,
        progress: &mut Progress<'a>,
    ) -> Result<Transaction> {
        let token = crate::random::id("import");
        db.begin_staging(&token).await?;
        let mut cost = 0;
        for rows in by_account.values().flat_map(|rows| rows.chunks(ROWS_AT_ONCE)) {
            progress.add(&mut db, rows).await?;
            cost += rows.len() + ROWS_LIKE_AN_ACCOUNT;
            if cost >= ROWS_AT_ONCE {
                db.commit_unaudited().await?;
                (db, cost) = (self.store.begin().await?, 0);
                if !db.is_staging(&token).await? {
                    return Err(Error::Conflict("another import came in between; send the file again".to_owned()));
                }
            }
        }
        db.finish_staging().await.map(|()| db)
    }

    pub async fn void_usage(&self, account: &str, id: &str, reason: &str) -> Result<UsageRecord> {
        check_text("reason", reason, 500)?;
        require(!reason.trim().is_empty(), "reason", "is required")?;
        let mut db = self.store.begin().await?;
        db.lock_account(account).await?;
        let record = db.void_import(account, id, reason).await?;
        let record = record.ok_or_else(|| Error::NotFound(format!("imported record {id:?}")))?;
        note_late_days(&mut db, BTreeMap::from([(account, vec![days_of(&record)])])).await?;
        db.commit().await.map(|()| record)
    }
}

impl<'a> Progress<'a> {
    /// The rows are of one account.
    async fn add(&mut self, db: &mut Transaction, rows: &[&'a Numbered]) -> Result<()> {
        let account = rows[0].1.account.as_str();
        let stored = db.add_imports(account, &Vec::from_iter(rows.iter().map(|(_, record)| record))).await?;
        let days = self.days.entry(account).or_default();
        for (row, record) in rows {
            match stored.get(&record.id) {
                Some(stored) if stored == record => self.imported.repeated += 1,
                Some(_) => {
                    return Err(Error::Conflict(format!(
                        "row {row}, column id: {:?} was sent before with other content; void it and use a new id",
                        record.id
                    )));
                }
                None => {
                    self.imported.added += 1;
                    days.push(days_of(record));
                }
            }
        }
        *days = merge_overlaps(std::mem::take(days));
        Ok(())
    }
}

/// From its start to the end of its last day in UTC.
fn days_of(record: &UsageRecord) -> Span {
    Span::new(record.start, record.span().end.floor(DAY_MS) + DAY_MS)
}

/// Raises the accounts' revisions too, so that a close which has not seen these records starts over.
async fn note_late_days(db: &mut Transaction, days: BTreeMap<&str, Vec<Span>>) -> Result<()> {
    let mut late = Vec::new();
    for (account, open_from) in db.touch_accounts(&Vec::from_iter(days.keys().copied())).await? {
        let own = days[account.as_str()].iter().filter(|days| days.start < open_from);
        late.extend(own.map(|days| (account.clone(), Span::new(days.start.floor(DAY_MS), days.end))));
    }
    db.add_late_periods(&late).await
}
