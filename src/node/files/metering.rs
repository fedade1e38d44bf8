//! Metering what tasks' files and libraries take up and what is downloaded of them, and holding accounts to their storage quotas.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use super::{FileKind, PREVIEW, StoredFile, StoredFiles, folders};
use crate::error::Result;
use crate::metering::{Meter, Series};
use crate::node::failures::Failures;
use crate::node::library::usage_name;
use crate::node::owner::meters::count_at;
use crate::store::events::{EventData, NewEvent};
use crate::store::ledger::TaskWrite;
use crate::store::restraints::Restraints;
use crate::store::tasks::StoredTask;
use crate::task::Labels;
use crate::time::{HOUR_MS, Timestamp};

/// Time that the service was down for is free beyond this.
const LONGEST_STEP_MS: i64 = 2 * HOUR_MS;
const TASKS_AT_ONCE: usize = 200;

/// Bytes that have been served and are not in the ledger yet, by account and task.
#[derive(Default)]
pub(in crate::node) struct Downloads(Mutex<BTreeMap<(String, String), (Labels, u64)>>);

/// The files of one task, or the uploads of one library.
struct Holding {
    /// The account, and the task that its usage names.
    whose: (String, String),
    labels: Labels,
    files: Vec<StoredFile>,
}

impl StoredFiles<'_> {
    pub(crate) fn labels_of(&self, task: &StoredTask) -> Labels {
        self.tasks.known_spec(task).map(|spec| spec.labels).unwrap_or_default()
    }

    /// `whose` is the account, and the task that its usage names.
    pub(crate) fn count_download(&self, whose: &(String, String), labels: &Labels, bytes: u64) {
        self.downloads.0.lock().entry(whose.clone()).or_insert_with(|| (labels.clone(), 0)).1 += bytes;
    }

    /// One round. A commit that fails may have gone through, so its bytes are not tried again.
    pub async fn meter_downloads(&self) -> Result<()> {
        if self.downloads.0.lock().is_empty() {
            return Ok(());
        }
        let mut db = self.store.begin().await?;
        let (served, now) = (std::mem::take(&mut *self.downloads.0.lock()), self.clock.now());
        let own = [("region", self.config.region.as_str())];
        let writes = served.into_iter().map(|((account, task), (labels, bytes))| {
            count_at((account, task), Series::of(Meter::DownloadBytes, own), bytes, now, &labels)
        });
        db.add_counts_of_files(&writes.collect::<Vec<_>>()).await?;
        db.commit().await
    }

    /// One round. Once an hour, one node meters all files. In between, only those of accounts with a quota are measured.
    pub async fn meter_storage(&self) -> Result<()> {
        let mut db = self.store.connect().await?;
        if db.is_held().await? {
            return Ok(());
        }
        let (last, now) = (db.storage_metered_at().await?, self.clock.now());
        drop(db);
        let is_due = last.is_none_or(|last| last.floor(HOUR_MS) != now.floor(HOUR_MS)) && {
            let mut db = self.store.begin().await?;
            let is_ours = db.claim_storage_round(last, now).await?;
            db.commit().await.map(|()| is_ours)?
        };
        let accounts = self.store.connect().await?.storing_accounts(!is_due).await?;
        if !is_due && accounts.is_empty() {
            return Ok(());
        }
        let mut failures = Failures::default();
        let holdings = self.holdings(Some(&accounts[..]).filter(|_| !is_due), &mut failures).await?;
        if is_due {
            self.count_storage(&holdings, last.unwrap_or(now).max(now - LONGEST_STEP_MS), now).await?;
        }
        let mut sizes: BTreeMap<&str, u64> = accounts.iter().map(|account| (account.as_str(), 0)).collect();
        for Holding { whose: (account, _), files, .. } in &holdings {
            *sizes.entry(account).or_default() += files.iter().map(|file| file.bytes).sum::<u64>();
        }
        for (account, bytes) in sizes {
            failures.note(self.note_size(account, bytes).await, || format!("account {account}"))?;
        }
        failures.into_result()
    }

    /// All that counts against an account's quota, as it is now.
    pub(in crate::node) async fn bytes_of(&self, account: &str) -> Result<u64> {
        let holdings = self.holdings(Some(&[account.to_owned()]), &mut Failures::default()).await?;
        Ok(holdings.iter().flat_map(|holding| &holding.files).map(|file| file.bytes).sum())
    }

    /// Of these accounts, or else of all.
    async fn holdings(&self, accounts: Option<&[String]>, failures: &mut Failures) -> Result<Vec<Holding>> {
        let mut wanted = BTreeSet::new();
        for account in accounts.unwrap_or_default() {
            wanted.extend(self.store.connect().await?.task_ids(account).await?);
        }
        let mut holdings = Vec::new();
        for kind in FileKind::ALL {
            let mut ids = folders(self.dir(*kind, "")).await?;
            if let Some(bucket) = self.bucket {
                ids.extend(bucket.folders(kind.name()).await?);
            }
            for id in ids.iter().filter(|id| accounts.is_none() || wanted.contains(*id)) {
                let read = async {
                    let Some(task) = self.tasks.find(id).await? else { return Ok(()) };
                    let mut files = self.all(*kind, id).await?;
                    files.retain(|file| file.name != PREVIEW);
                    holdings.push(Holding { labels: self.labels_of(&task), whose: (task.account, task.id), files });
                    Ok(())
                };
                let outcome = read.await;
                self.note(failures, outcome, *kind, id).await?;
            }
        }
        let uploaders = self.store.connect().await?.accounts_with_uploads().await?;
        for account in uploaders.into_iter().filter(|id| accounts.is_none_or(|accounts| accounts.contains(id))) {
            let read = self.library.list(&account, "").await.map(|files| {
                let uploads = files.into_iter().filter_map(|file| {
                    Some(StoredFile {
                        start: file.uploaded?,
                        last_written: file.uploaded?,
                        bytes: file.bytes,
                        name: file.path,
                    })
                });
                let whose = (account.clone(), usage_name(&account));
                holdings.push(Holding { whose, labels: Labels::new(), files: uploads.collect() });
            });
            failures.note(read, || format!("the library of account {account}"))?;
        }
        Ok(holdings)
    }

    /// A file counts from when it was last written, so one that is growing or has gone is never counted too high.
    async fn count_storage(&self, holdings: &[Holding], from: Timestamp, to: Timestamp) -> Result<()> {
        let byte_ms = |file: &StoredFile| u128::from(file.bytes) * (to - from.max(file.last_written)).max(0) as u128;
        for some in holdings.chunks(TASKS_AT_ONCE) {
            let mut db = self.store.begin().await?;
            // Stamped as it is committed, since the hour before may be a closed day's.
            let now = self.clock.now();
            let writes = some.iter().map(|Holding { whose, labels, files }| -> TaskWrite {
                let byte_hours = (files.iter().map(byte_ms).sum::<u128>() / HOUR_MS as u128) as u64;
                count_at(whose.clone(), Series::of(Meter::StorageByteHours, []), byte_hours, now, labels)
            });
            db.add_counts_of_files(&writes.collect::<Vec<_>>()).await?;
            db.commit().await?;
        }
        Ok(())
    }

    async fn note_size(&self, id: &str, stored_bytes: u64) -> Result<()> {
        let measured = |old: &Restraints, quota: Option<u64>| Restraints {
            stored_bytes,
            is_storage_full: quota.is_some_and(|most| stored_bytes >= most),
            ..old.clone()
        };
        let (account, old) = (self.accounts.get(id).await?, self.accounts.restraints(id).await?);
        if measured(&old, account.settings.quota.storage_bytes) == old {
            return Ok(());
        }
        let mut db = self.store.begin().await?;
        let (account, old) = (db.lock_account(id).await?, db.restraints(id).await?);
        let new = measured(&old, account.settings.quota.storage_bytes);
        let news = (new.is_storage_full != old.is_storage_full).then(|| {
            NewEvent::of_account(
                self.clock.now(),
                id,
                EventData::StorageQuota { full: new.is_storage_full, stored_bytes },
            )
        });
        self.accounts.restrain(&mut db, &account, (&old, &new), news.into_iter().collect()).await?;
        db.commit().await.map(|()| self.changes.notify())
    }
}
