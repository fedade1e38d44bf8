//! Recordings and snapshots. The folder is their index: each file's name is its start time.

use std::path::{Path, PathBuf};

use super::Node;
use crate::error::Result;
use crate::input::named_enum;
use crate::time::{DAY_MS, Timestamp};

const EVENTS_KEPT_DAYS: i64 = 30;
pub const PREVIEW: &str = "preview.jpg";

named_enum! {
    pub enum Shelf {
        Recordings = "recordings",
        Snapshots = "snapshots",
    }
}

pub struct StoredFile {
    pub name: String,
    pub start: Timestamp,
    pub last_written: Timestamp,
    pub bytes: u64,
}

impl Node {
    pub fn shelf_dir(&self, shelf: Shelf, task: &str) -> PathBuf {
        self.config.files_dir().join(shelf.name()).join(task)
    }

    /// Oldest first. An HLS recording is one entry, its playlist, with the size of all its segments.
    pub async fn files(&self, shelf: Shelf, task: &str) -> Result<Vec<StoredFile>> {
        let dir = self.shelf_dir(shelf, task);
        let (segments, mut files): (Vec<_>, Vec<_>) = tokio::task::spawn_blocking(move || list(&dir))
            .await?
            .into_iter()
            .partition(|file| file.name.ends_with(".ts"));
        for playlist in files.iter_mut().filter(|file| file.name.ends_with(".m3u8")) {
            playlist.bytes += segments
                .iter()
                .filter(|segment| segment.start == playlist.start)
                .map(|segment| segment.bytes)
                .sum::<u64>();
        }
        Ok(files)
    }

    /// An HLS playlist takes its segments with it.
    pub async fn remove_recording(&self, path: PathBuf) -> Result<()> {
        let remove = move || {
            let (dir, stem) = (path.parent().unwrap_or(&path), path.file_stem().unwrap_or_default().to_string_lossy());
            let is_playlist = path.extension().is_some_and(|extension| extension == "m3u8");
            let segments =
                list(dir).into_iter().filter(|file| is_playlist && file.name.starts_with(&format!("{stem}-")));
            segments.map(|file| dir.join(file.name)).chain([path.clone()]).try_for_each(std::fs::remove_file)
        };
        Ok(tokio::task::spawn_blocking(remove).await??)
    }

    pub(super) async fn remove_files_of(&self, tasks: Vec<String>) -> Result<()> {
        for dir in tasks
            .iter()
            .flat_map(|task| Shelf::ALL.iter().map(|shelf| self.shelf_dir(*shelf, task)))
            .collect::<Vec<_>>()
        {
            if tokio::fs::try_exists(&dir).await? {
                tokio::fs::remove_dir_all(dir).await?;
            }
        }
        Ok(())
    }

    /// One round: removes files that are past their retention, and old events.
    pub async fn sweep(&self) -> Result<()> {
        let now = self.clock.now();
        for shelf in Shelf::ALL {
            let Ok(mut dirs) = tokio::fs::read_dir(self.shelf_dir(*shelf, "")).await else { continue };
            while let Some(dir) = dirs.next_entry().await? {
                let Some(task) = self.store.read().await?.task(&dir.file_name().to_string_lossy()).await? else {
                    continue;
                };
                let spec = self.spec_of(&task)?;
                let days = match shelf {
                    Shelf::Recordings => spec.recording.and_then(|recording| recording.retention_days),
                    Shelf::Snapshots => spec.snapshots.and_then(|snapshots| snapshots.retention_days),
                };
                if let Some(cutoff) = days.map(|days| now - i64::from(days) * DAY_MS) {
                    tokio::task::spawn_blocking(move || remove_older(&dir.path(), cutoff)).await?;
                }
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

fn list(dir: &Path) -> Vec<StoredFile> {
    let described = |entry: std::fs::DirEntry| {
        let name = entry.file_name().into_string().ok().filter(|name| !name.ends_with(".partial"))?;
        let (start, metadata) =
            (Timestamp::from_ms(name.split(['.', '-']).next()?.parse().ok()?), entry.metadata().ok()?);
        let last_written = chrono::DateTime::<chrono::Utc>::from(metadata.modified().ok()?).into();
        Some(StoredFile { name, start, last_written, bytes: metadata.len() })
    };
    let mut files: Vec<_> = std::fs::read_dir(dir).into_iter().flatten().flatten().filter_map(described).collect();
    files.sort_by(|a, b| (a.start, &a.name).cmp(&(b.start, &b.name)));
    files
}

/// An HLS playlist and its segments go together.
fn remove_older(dir: &Path, cutoff: Timestamp) {
    let files = list(dir);
    let expired =
        files.chunk_by(|a, b| a.start == b.start).filter(|group| group.iter().all(|file| file.last_written < cutoff));
    // Another node may be removing the same files.
    expired.flatten().for_each(|file| _ = std::fs::remove_file(dir.join(&file.name)));
}
