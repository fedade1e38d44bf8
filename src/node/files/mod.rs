//! Recordings and snapshots. Their folder is their index: each file's name ends in its start time.

mod metering;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

pub use crate::released::books::Shelf;
pub(super) use metering::Downloads;

use super::Node;
use super::accounts::Accounts;
use super::bucket::Bucket;
use super::changes::Changes;
use super::clock::Clock;
use super::events::Events;
use super::failures::Failures;
use super::lease::Lease;
use super::library::Library;
use super::tasks::Tasks;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::input::named_enum;
use crate::store::Store;
use crate::stream::unlabelled;
use crate::time::Timestamp;

pub const PREVIEW: &str = "preview.jpg";

named_enum! {
    pub enum FileKind {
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
        let start_ms = if name == PREVIEW { 0 } else { unlabelled(&name).split(['.', '-']).next()?.parse().ok()? };
        (!name.ends_with(".partial")).then_some(Self { name, start: Timestamp::from_ms(start_ms), last_written, bytes })
    }

    fn extension(&self) -> &str {
        self.name.rsplit('.').next().unwrap_or_default()
    }

    fn is_segment_of(&self, playlist: &Self) -> bool {
        (self.extension(), playlist.extension(), self.start) == ("ts", "m3u8", playlist.start)
    }
}

/// Tasks' files, on this node's disk and in the bucket.
pub struct StoredFiles<'a> {
    config: &'a Config,
    store: &'a Store,
    clock: &'a dyn Clock,
    bucket: Option<&'a Bucket>,
    tasks: Tasks<'a>,
    lease: Lease<'a>,
    events: Events<'a>,
    accounts: Accounts<'a>,
    changes: &'a Changes,
    downloads: &'a Downloads,
    library: Library<'a>,
}

impl Node {
    pub fn stored_files(&self) -> StoredFiles<'_> {
        let (config, store, bucket) = (&self.config, &self.store, self.bucket.as_ref());
        StoredFiles {
            config,
            store,
            clock: &*self.clock,
            bucket,
            tasks: self.tasks(),
            lease: self.lease(),
            events: self.events(),
            accounts: self.accounts(),
            changes: &self.changes,
            downloads: &self.downloads,
            library: self.library(),
        }
    }
}

impl StoredFiles<'_> {
    pub fn dir(&self, kind: FileKind, task: &str) -> PathBuf {
        self.config.files_dir().join(kind.name()).join(task)
    }

    /// Oldest first. An HLS recording is one entry, its playlist, with the size of all its segments.
    pub async fn list(&self, kind: FileKind, task: &str) -> Result<Vec<StoredFile>> {
        let all = self.all(kind, task).await?;
        let listed = all.chunk_by(|a, b| a.start == b.start).flat_map(|group| {
            group.iter().filter(|file| file.extension() != "ts" && file.name != PREVIEW).map(|file| {
                let in_segments: u64 =
                    group.iter().filter(|other| other.is_segment_of(file)).map(|other| other.bytes).sum();
                StoredFile { bytes: file.bytes + in_segments, ..file.clone() }
            })
        });
        Ok(listed.collect())
    }

    /// In playing order, of the HLS recording that `name` stands for as one file. Empty for any other name.
    pub(crate) async fn segments_of(&self, task: &str, name: &str) -> Result<Vec<StoredFile>> {
        let Some(stem) = name.strip_suffix(".ts").filter(|stem| !unlabelled(stem).contains('-')) else {
            return Ok(Vec::new());
        };
        let number = |file: &StoredFile| {
            file.name.strip_prefix(stem)?.strip_prefix('-')?.strip_suffix(".ts")?.parse::<u64>().ok()
        };
        let mut segments = self.all(FileKind::Recordings, task).await?;
        segments.retain(|file| number(file).is_some());
        segments.sort_by_key(number);
        Ok(segments)
    }

    async fn all(&self, kind: FileKind, task: &str) -> Result<Vec<StoredFile>> {
        files_of(self.config, self.bucket, kind, task).await
    }

    /// An HLS playlist takes its segments with it.
    pub async fn remove_recording(&self, task: &str, name: &str) -> Result<()> {
        if self.store.connect().await?.is_held().await? {
            return Err(Error::Conflict("no file is removed while the service is on hold".to_owned()));
        }
        let all = self.all(FileKind::Recordings, task).await?;
        let named =
            all.iter().find(|file| file.name == name).ok_or_else(|| Error::NotFound(format!("file {name:?}")))?;
        let unwanted = all.iter().filter(|file| file.name == name || file.is_segment_of(named)).cloned().collect();
        self.events.audit_request().await?;
        self.remove(FileKind::Recordings, task, unwanted).await
    }

    pub(super) async fn remove_all_of(&self, tasks: Vec<String>) -> Result<()> {
        let mut failures = Failures::default();
        for task in &tasks {
            for kind in FileKind::ALL {
                let outcome = async { self.remove(*kind, task, self.all(*kind, task).await?).await }.await;
                self.note(&mut failures, outcome, *kind, task).await?;
            }
        }
        failures.into_result()
    }

    async fn remove(&self, kind: FileKind, task: &str, files: Vec<StoredFile>) -> Result<()> {
        for file in files {
            remove_if_there(&self.dir(kind, task).join(&file.name)).await?;
            if let Some(bucket) = self.bucket {
                bucket.remove(&format!("{kind}/{task}/{}", file.name)).await?;
            }
        }
        Ok(())
    }

    /// Notes a failure with the task, account and folder that it is about.
    async fn note(&self, failures: &mut Failures, outcome: Result<()>, kind: FileKind, task: &str) -> Result<()> {
        if outcome.is_ok() {
            return Ok(());
        }
        let account = self.tasks.find(task).await.ok().flatten().map_or("unknown".to_owned(), |task| task.account);
        failures.note(outcome, || format!("task {task} of account {account}, in {}", self.dir(kind, task).display()))
    }
}

/// A task's, on this node's disk and in the bucket, oldest first.
pub(super) async fn files_of(
    config: &Config,
    bucket: Option<&Bucket>,
    kind: FileKind,
    task: &str,
) -> Result<Vec<StoredFile>> {
    // The disk first, so that a file which moves meanwhile is seen twice rather than never.
    let on_disk = list(config.files_dir().join(kind.name()).join(task)).await?;
    let in_bucket = match bucket {
        Some(bucket) => bucket.files(&format!("{kind}/{task}")).await?,
        None => Vec::new(),
    };
    let by_name = in_bucket.into_iter().chain(on_disk).map(|file| ((file.start, file.name.clone()), file));
    Ok(by_name.collect::<BTreeMap<_, _>>().into_values().collect())
}

fn failed_at<E: std::fmt::Display>(path: &Path) -> impl FnOnce(E) -> Error {
    move |error| anyhow::anyhow!("{}: {error}", path.display()).into()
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
pub(super) async fn remove_if_there(path: &Path) -> Result<()> {
    match tokio::fs::remove_file(path).await {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(failed_at(path)),
    }
}
