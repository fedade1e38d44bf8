//! Moving finished files to the bucket, and removing those that are past their retention.

use super::{FileKind, StoredFile, StoredFiles, failed_at, folders, list, remove_if_there};
use crate::error::Result;
use crate::node::bucket::Bucket;
use crate::node::failures::Failures;
use crate::store::clock::SlowSpell;
use crate::time::{DAY_MS, SECOND_MS, Timestamp};

const EVENTS_KEPT_DAYS: i64 = 30;
/// A recorder that has been told to stop, or has begun its next file, is done with the last within this time.
const SETTLED_MS: i64 = 5 * SECOND_MS;

impl StoredFiles<'_> {
    /// One round: moves finished files to the bucket. A growing HLS playlist is copied, so that any node can serve it.
    pub async fn upload(&self) -> Result<()> {
        let Some(bucket) = self.bucket else { return Ok(()) };
        if self.store.connect().await?.is_held().await? {
            return Ok(());
        }
        let mut failures = Failures::default();
        for kind in FileKind::ALL {
            for task in folders(self.dir(*kind, "")).await? {
                let outcome = self.upload_folder(bucket, *kind, &task).await;
                self.note(&mut failures, outcome, *kind, &task).await?;
            }
        }
        failures.into_result()
    }

    async fn upload_folder(&self, bucket: &Bucket, kind: FileKind, task: &str) -> Result<()> {
        let (dir, is_owned) = (self.dir(kind, task), self.lease.owns(task));
        let (mut files, wall) = (list(dir.clone()).await?, Timestamp::from(chrono::Utc::now()));
        // Keys that may not abort must not hold up the uploads.
        let aborted = bucket.abort_abandoned(&dir).await;
        let is_clock_sure = self.clock.status().doubt.is_none();
        // A file dated by a clock that was ahead must not pass for the one that is being written.
        files.sort_by_key(|file| {
            (file.extension() == "m3u8", file.last_written <= wall + SETTLED_MS, file.last_written)
        });
        for (at, file) in files.iter().enumerate() {
            let is_newest = files[at + 1..].iter().all(|later| later.extension() != file.extension());
            let may_be_open = is_owned && is_newest && kind == FileKind::Recordings;
            let is_finished = is_clock_sure && !may_be_open && (wall - file.last_written).abs() >= SETTLED_MS;
            let path = dir.join(&file.name);
            if is_finished || file.extension() == "m3u8" {
                bucket.upload(&path, &format!("{kind}/{task}/{}", file.name)).await.map_err(failed_at(&path))?;
            }
            if is_finished {
                remove_if_there(&path).await?;
            }
        }
        if !is_owned {
            // Only an empty folder goes.
            let _ = tokio::fs::remove_dir(dir).await;
        }
        aborted
    }

    /// One round: removes files that are past their retention, and old events and conversions.
    pub async fn sweep(&self) -> Result<()> {
        if self.store.connect().await?.is_held().await? {
            return Ok(());
        }
        // By the earlier of two clocks that disagree, nothing goes too soon.
        let clock = self.clock.status();
        let now = clock.now.min(clock.reference);
        let slow_spells = self.store.connect().await?.slow_spells().await?;
        let mut failures = Failures::default();
        for kind in FileKind::ALL {
            let mut tasks = folders(self.dir(*kind, "")).await?;
            if let Some(bucket) = self.bucket {
                let listed = bucket.folders(kind.name()).await.map(|folders| tasks.extend(folders));
                failures.note(listed, || format!("listing {kind}"))?;
            }
            for task in tasks {
                let outcome = self.sweep_folder(*kind, &task, now, &slow_spells).await;
                self.note(&mut failures, outcome, *kind, &task).await?;
            }
        }
        loop {
            let mut db = self.store.begin().await?;
            db.forget_conversions(now - EVENTS_KEPT_DAYS * DAY_MS).await?;
            let has_more = db.forget_events(now - EVENTS_KEPT_DAYS * DAY_MS).await?;
            db.commit().await?;
            if !has_more {
                return failures.into_result();
            }
        }
    }

    async fn sweep_folder(&self, kind: FileKind, id: &str, now: Timestamp, slow_spells: &[SlowSpell]) -> Result<()> {
        let Some(task) = self.tasks.find(id).await? else { return Ok(()) };
        let spec = self.tasks.known_spec(&task)?;
        let days = match kind {
            FileKind::Recordings => spec.recording.and_then(|recording| recording.retention_days),
            FileKind::Snapshots => spec.snapshots.and_then(|snapshots| snapshots.retention_days),
        };
        let Some(cutoff) = days.map(|days| now - i64::from(days) * DAY_MS) else { return Ok(()) };
        let is_expired = |file: &StoredFile| {
            let spells = slow_spells.iter().filter(|spell| spell.wall.contains(file.last_written));
            file.last_written + spells.map(|spell| spell.behind_ms).max().unwrap_or(0) < cutoff
        };
        // An HLS playlist and its segments go together.
        let all = self.all(kind, id).await?;
        let expired = all.chunk_by(|a, b| a.start == b.start).filter(|group| group.iter().all(is_expired));
        self.remove(kind, id, expired.flatten().cloned().collect()).await
    }
}
