//! Recordings and snapshots. Their folder is their index: each file's name is its start time.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::Node;
use crate::error::{Error, Result};
use crate::input::named_enum;
use crate::time::{DAY_MS, SECOND_MS, Timestamp};

const EVENTS_KEPT_DAYS: i64 = 30;
/// A recorder that has been told to stop, or has begun its next file, is done with the last within this time.
const SETTLED_MS: i64 = 5 * SECOND_MS;
pub const PREVIEW: &str = "preview.jpg";

named_enum! {
    pub enum Shelf {
        Recordings = "recordings",
        Snapshots = "snapshots",
    }
}

#[derive(Clone)]
pub struct StoredFile {
    pub name: String,
    pub start: Timestamp,
    pub last_written: Timestamp,
    pub bytes: u64,
}

impl StoredFile {
    /// `None` for a name that media did not give.
    pub(super) fn named(name: String, last_written: Timestamp, bytes: u64) -> Option<Self> {
        let start_ms = if name == PREVIEW { 0 } else { name.split(['.', '-']).next()?.parse().ok()? };
        (!name.ends_with(".partial")).then_some(Self { name, start: Timestamp::from_ms(start_ms), last_written, bytes })
    }

    fn extension(&self) -> &str {
        self.name.rsplit('.').next().unwrap_or_default()
    }

    fn is_segment_of(&self, playlist: &Self) -> bool {
        (self.extension(), playlist.extension(), self.start) == ("ts", "m3u8", playlist.start)
    }
}

impl Node {
    pub fn shelf_dir(&self, shelf: Shelf, task: &str) -> PathBuf {
        self.config.files_dir().join(shelf.name()).join(task)
    }

    /// Oldest first. An HLS recording is one entry, its playlist, with the size of all its segments.
    pub async fn files(&self, shelf: Shelf, task: &str) -> Result<Vec<StoredFile>> {
        let all = self.all_files(shelf, task).await?;
        let listed = all.chunk_by(|a, b| a.start == b.start).flat_map(|group| {
            group.iter().filter(|file| file.extension() != "ts" && file.name != PREVIEW).map(|file| {
                let in_segments: u64 =
                    group.iter().filter(|other| other.is_segment_of(file)).map(|other| other.bytes).sum();
                StoredFile { bytes: file.bytes + in_segments, ..file.clone() }
            })
        });
        Ok(listed.collect())
    }

    /// On this node's disk and in the bucket, oldest first.
    async fn all_files(&self, shelf: Shelf, task: &str) -> Result<Vec<StoredFile>> {
        // The disk first, so that a file which moves meanwhile is seen twice rather than never.
        let on_disk = list(self.shelf_dir(shelf, task)).await?;
        let in_bucket = match &self.bucket {
            Some(bucket) => bucket.files(&format!("{shelf}/{task}")).await?,
            None => Vec::new(),
        };
        let by_name = in_bucket.into_iter().chain(on_disk).map(|file| ((file.start, file.name.clone()), file));
        Ok(by_name.collect::<BTreeMap<_, _>>().into_values().collect())
    }

    /// An HLS playlist takes its segments with it.
    pub async fn remove_recording(&self, task: &str, name: &str) -> Result<()> {
        let all = self.all_files(Shelf::Recordings, task).await?;
        let named =
            all.iter().find(|file| file.name == name).ok_or_else(|| Error::NotFound(format!("file {name:?}")))?;
        let doomed = all.iter().filter(|file| file.name == name || file.is_segment_of(named)).cloned().collect();
        self.remove(Shelf::Recordings, task, doomed).await
    }

    pub(super) async fn remove_files_of(&self, tasks: Vec<String>) -> Result<()> {
        for task in &tasks {
            for shelf in Shelf::ALL {
                self.remove(*shelf, task, self.all_files(*shelf, task).await?).await?;
            }
        }
        Ok(())
    }

    async fn remove(&self, shelf: Shelf, task: &str, files: Vec<StoredFile>) -> Result<()> {
        for file in files {
            remove_if_there(&self.shelf_dir(shelf, task).join(&file.name)).await?;
            if let Some(bucket) = &self.bucket {
                bucket.remove(&format!("{shelf}/{task}/{}", file.name)).await?;
            }
        }
        Ok(())
    }

    /// One round: moves finished files to the bucket. A growing HLS playlist is copied, so that any node can serve it.
    pub async fn upload_files(&self) -> Result<()> {
        let Some(bucket) = &self.bucket else { return Ok(()) };
        for shelf in Shelf::ALL {
            for task in folders(self.shelf_dir(*shelf, "")).await? {
                let (dir, is_owned) = (self.shelf_dir(*shelf, &task), self.run().owners.lock().contains_key(&task));
                let (mut files, now) = (list(dir.clone()).await?, Timestamp::from(chrono::Utc::now()));
                files.sort_by_key(|file| (file.extension() == "m3u8", file.last_written));
                for (at, file) in files.iter().enumerate() {
                    let is_newest = files[at + 1..].iter().all(|later| later.extension() != file.extension());
                    let may_be_open = is_owned && is_newest && *shelf == Shelf::Recordings;
                    let is_finished = !may_be_open && now - file.last_written >= SETTLED_MS;
                    if is_finished || file.extension() == "m3u8" {
                        bucket.upload(&dir.join(&file.name), &format!("{shelf}/{task}/{}", file.name)).await?;
                    }
                    if is_finished {
                        remove_if_there(&dir.join(&file.name)).await?;
                    }
                }
                if !is_owned {
                    // Only an empty folder goes.
                    let _ = tokio::fs::remove_dir(dir).await;
                }
            }
        }
        Ok(())
    }

    /// One round: removes files that are past their retention, and old events.
    pub async fn sweep(&self) -> Result<()> {
        let now = self.clock.now();
        for shelf in Shelf::ALL {
            let mut tasks = folders(self.shelf_dir(*shelf, "")).await?;
            if let Some(bucket) = &self.bucket {
                tasks.extend(bucket.folders(shelf.name()).await?);
            }
            for id in tasks {
                let Some(task) = self.store.read().await?.task(&id).await? else { continue };
                let spec = self.spec_of(&task)?;
                let days = match shelf {
                    Shelf::Recordings => spec.recording.and_then(|recording| recording.retention_days),
                    Shelf::Snapshots => spec.snapshots.and_then(|snapshots| snapshots.retention_days),
                };
                let Some(cutoff) = days.map(|days| now - i64::from(days) * DAY_MS) else { continue };
                // An HLS playlist and its segments go together.
                let all = self.all_files(*shelf, &id).await?;
                let groups = all.chunk_by(|a, b| a.start == b.start);
                let expired = groups
                    .filter(|group| group.iter().all(|file| file.last_written < cutoff))
                    .flatten()
                    .cloned()
                    .collect();
                self.remove(*shelf, &id, expired).await?;
            }
        }
        loop {
            let mut db = self.store.write().await?;
            if !db.forget_events(now - EVENTS_KEPT_DAYS * DAY_MS).await? {
                return Ok(());
            }
            db.commit().await?;
        }
    }
}

/// A folder that is missing is empty.
fn entries(dir: PathBuf) -> impl Iterator<Item = std::fs::DirEntry> {
    std::fs::read_dir(dir).into_iter().flatten().flatten()
}

async fn folders(dir: PathBuf) -> Result<BTreeSet<String>> {
    Ok(tokio::task::spawn_blocking(|| entries(dir).filter_map(|entry| entry.file_name().into_string().ok()).collect())
        .await?)
}

async fn list(dir: PathBuf) -> Result<Vec<StoredFile>> {
    let described = |entry: std::fs::DirEntry| {
        let metadata = entry.metadata().ok()?;
        let last_written = chrono::DateTime::<chrono::Utc>::from(metadata.modified().ok()?).into();
        StoredFile::named(entry.file_name().into_string().ok()?, last_written, metadata.len())
    };
    Ok(tokio::task::spawn_blocking(move || entries(dir).filter_map(described).collect()).await?)
}

/// Another node may be removing the same file.
async fn remove_if_there(path: &Path) -> std::io::Result<()> {
    tokio::fs::remove_file(path)
        .await
        .or_else(|error| if error.kind() == std::io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
