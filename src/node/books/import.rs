//! Taking in usage that other systems have measured, and voiding it.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use utoipa::ToSchema;

use super::Bookkeeper;
use crate::error::{Error, Result};
use crate::input::{Invalid, check_text, require};
use crate::metering::UsageRecord;
use crate::metering::import::Numbered;
use crate::store::Transaction;
use crate::store::accounts::Account;
use crate::time::{DAY_MS, Span};

/// Usage further ahead than this has a wrong date or zone, and would be billed before it happened.
const MAX_AHEAD_MS: i64 = DAY_MS;

#[derive(Debug, Default, PartialEq, Serialize, ToSchema)]
pub struct Imported {
    pub added: usize,
    /// Records that had been sent before, and so changed nothing.
    pub repeated: usize,
    /// Names that were probably meant to be one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl Bookkeeper<'_> {
    /// Takes every record or none.
    pub async fn import_usage(&self, records: &[Numbered]) -> Result<Imported> {
        let mut by_account: BTreeMap<&str, Vec<&Numbered>> = BTreeMap::new();
        let latest = self.clock.now() + MAX_AHEAD_MS;
        for numbered @ (row, record) in records {
            require(record.start <= latest, &format!("row {row}, column start"), "is over a day in the future")?;
            by_account.entry(&record.account).or_default().push(numbered);
        }
        let (mut db, mut imported) = (self.store.begin().await?, Imported::default());
        for (account, rows) in by_account {
            let account = match db.lock_account(account).await {
                Err(missing @ Error::NotFound(_)) => {
                    return Err(Invalid::new(format!("row {}, column account", rows[0].0), missing.to_string()).into());
                }
                found => found?,
            };
            let stored =
                db.add_imports(&account.id, &rows.iter().map(|(_, record)| record).collect::<Vec<_>>()).await?;
            if let Some((row, record)) =
                rows.iter().find(|(_, record)| stored.get(&record.id).is_some_and(|stored| stored != record))
            {
                return Err(Error::Conflict(format!(
                    "row {row}, column id: {:?} was sent before with other content; void it and use a new id",
                    record.id
                )));
            }
            imported.repeated += stored.len();
            imported.added += rows.len() - stored.len();
            note_if_late(
                &mut db,
                &account,
                rows.iter().map(|(_, record)| record).filter(|record| !stored.contains_key(&record.id)).collect(),
            )
            .await?;
        }
        db.commit().await.map(|()| imported)
    }

    pub async fn void_usage(&self, account: &str, id: &str, reason: &str) -> Result<UsageRecord> {
        check_text("reason", reason, 500)?;
        require(!reason.trim().is_empty(), "reason", "is required")?;
        let mut db = self.store.begin().await?;
        let account = db.lock_account(account).await?;
        let record = db
            .void_import(&account.id, id, reason)
            .await?
            .ok_or_else(|| Error::NotFound(format!("imported record {id:?}")))?;
        note_if_late(&mut db, &account, vec![&record]).await?;
        db.commit().await.map(|()| record)
    }
}

async fn note_if_late(db: &mut Transaction, account: &Account, records: Vec<&UsageRecord>) -> Result<()> {
    let late = records.into_iter().filter(|record| record.start < account.open_span.start);
    let days: BTreeSet<Span> =
        late.map(|record| Span::new(record.start.floor(DAY_MS), record.span().end.floor(DAY_MS) + DAY_MS)).collect();
    for period in days {
        db.add_late_period(&account.id, period).await?;
    }
    Ok(())
}
