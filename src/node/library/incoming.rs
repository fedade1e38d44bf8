//! A file on its way into a library. It is in a hidden folder until it is whole and has been inspected.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempDir;

use super::{Library, key_of, listing, playlist_of};
use crate::error::{Error, Result};
use crate::input::Invalid;
use crate::media::Access;
use crate::media::inspection::Inspection;
use crate::media::reserve::check_room;
use crate::net::Reach;
use crate::store::library::MediaFile;

pub const MAX_FILE_BYTES: u64 = 100_000_000_000;
const FOLDER: &str = ".incoming";
const FILE: &str = "file";
/// A folder that is younger than this may be about to get its file.
const SETTLED: Duration = Duration::from_secs(5);

/// Dropping it leaves nothing behind. Its file is locked, which tells it from one that a crash has left.
pub struct Incoming {
    dir: TempDir,
    pub file: File,
    account: String,
    path: String,
    access: Access,
    /// What the account's quota leaves for it.
    room: Option<u64>,
}

impl Incoming {
    pub fn place(&self) -> PathBuf {
        self.dir.path().join(FILE)
    }

    /// Whether the quota lets it be this large.
    pub fn check_quota(&self, bytes: u64) -> Result<()> {
        match self.room.filter(|room| bytes > *room) {
            Some(room) => {
                Err(Error::Forbidden(format!("the account's storage quota has room for only {room} more bytes")))
            }
            None => Ok(()),
        }
    }

    /// Says why not, unless the disk can take this much more.
    pub async fn check_disk(&self, bytes: u64) -> Result<(), String> {
        let dir = self.dir.path().to_owned();
        crate::media::work::blocking(move || check_room(&dir, bytes as usize)).await.map_err(|fault| fault.to_string())
    }
}

fn unwritable(error: std::io::Error) -> Error {
    Error::Conflict(format!("the file cannot be put in the media folder: {error}"))
}

async fn check_place(dir: &Path, path: &str) -> Result<()> {
    for (part, depth) in Path::new(path).ancestors().zip(0..) {
        let Ok(found) = tokio::fs::metadata(dir.join(part)).await else { continue };
        if found.is_dir() == (depth == 0) {
            let (is, wanted) = if found.is_dir() { ("folder", "file") } else { ("file", "folder") };
            return Err(Error::Conflict(format!("{part:?} is a {is} of the library, so it cannot be a {wanted}")));
        }
    }
    Ok(())
}

impl Library<'_> {
    pub async fn receive(&self, account: &str, path: &str) -> Result<Incoming> {
        self.engine()?;
        let (access, room) = (self.access_to(account, "path", path).await?, self.room_for(account, path).await?);
        if self.node.bucket.is_some() && self.node.store.connect().await?.is_held().await? {
            return Err(Error::Conflict("no file goes into the bucket while the service is on hold".to_owned()));
        }
        check_place(&access.media_dir, path).await?;
        let parent = self.node.config.media_dir().join(FOLDER);
        let (account, path) = (account.to_owned(), path.to_owned());
        let make = move || {
            std::fs::create_dir_all(&parent)?;
            let dir = tempfile::Builder::new().prefix("file-").tempdir_in(std::path::absolute(parent)?)?;
            let file = File::create_new(dir.path().join(FILE))?;
            file.lock().map(|()| Incoming { dir, file, account, path, access, room })
        };
        tokio::task::spawn_blocking(make).await?.map_err(unwritable)
    }

    /// A file that is replaced makes room.
    async fn room_for(&self, account: &str, path: &str) -> Result<Option<u64>> {
        let Some(quota) = self.node.accounts().get(account).await?.settings.quota.storage_bytes else {
            return Ok(None);
        };
        let replaced = self.find(account, path).await?.filter(|old| old.uploaded.is_some()).map_or(0, |old| old.bytes);
        Ok(Some(quota.saturating_add(replaced).saturating_sub(self.node.stored_files().bytes_of(account).await?)))
    }

    /// Inspects it, and puts it in its place if it plays.
    pub async fn keep(&self, incoming: &mut Incoming) -> Result<MediaFile> {
        let inspection = self.inspect(incoming).await?;
        let file = incoming.file.try_clone()?;
        let metadata = tokio::task::spawn_blocking(move || file.sync_all().and_then(|()| file.metadata())).await??;
        let (account, path) = (incoming.account.clone(), incoming.path.clone());
        // Without a quota there is nothing to take turns for, and a bucket may be slow.
        let turn = if incoming.room.is_some() { Some(self.node.library_work.placing.lock().await) } else { None };
        incoming.room = self.room_for(&account, &path).await?;
        incoming.check_quota(metadata.len())?;
        let (from, to) = (incoming.place(), incoming.access.media_dir.join(&path));
        match &self.node.bucket {
            Some(bucket) => {
                bucket.upload(&from, &key_of(&incoming.access, &path)).await?;
                // It would be played in place of the new one.
                if self.find(&account, &path).await?.is_some_and(|old| !old.in_bucket) {
                    tokio::fs::remove_file(to).await.map_err(unwritable)?;
                }
            }
            None => {
                let dir = incoming.access.media_dir.clone();
                tokio::task::spawn_blocking(move || move_within(&dir, &from, &to)).await?.map_err(unwritable)?;
            }
        }
        let (uploaded, in_bucket) = (Some(self.node.clock.now()), self.node.bucket.is_some());
        let file = self
            .note(&account, MediaFile { uploaded, in_bucket, ..listing::on_disk(path, &metadata, None) }, inspection)
            .await?;
        drop(turn);
        self.follow().await;
        Ok(file)
    }

    async fn inspect(&self, incoming: &Incoming) -> Result<Inspection> {
        let access = Access {
            reach: Reach::Public,
            media_dir: incoming.dir.path().to_owned(),
            media_part: format!("{FOLDER}/"),
        };
        self.engine()?.inspect(&playlist_of(FILE)?, access).await.map_err(|fault| match fault.cause {
            crate::media::fault::Cause::Shortage => anyhow::Error::from(fault).into(),
            _ => {
                Invalid::new("", format!("the file is neither media nor a picture that can be played: {fault}")).into()
            }
        })
    }

    /// For one whose way into the bucket was cut short.
    pub(super) async fn abandon(&self, dir: &Path) -> Result<()> {
        if let Some(bucket) = &self.node.bucket {
            bucket.abort_abandoned(dir).await?;
        }
        Ok(tokio::fs::remove_dir_all(dir).await?)
    }

    /// One round: removes what crashes have left.
    pub async fn sweep(&self) -> Result<()> {
        let parent = self.node.config.media_dir().join(FOLDER);
        let is_left = |entry: &std::fs::DirEntry| match File::options().write(true).open(entry.path().join(FILE)) {
            Ok(file) if file.metadata().is_ok_and(|file| file.len() > 0) => file.try_lock().is_ok(),
            file => {
                let age = entry.metadata().and_then(|dir| dir.modified()).ok().and_then(|at| at.elapsed().ok());
                age > Some(SETTLED) && file.ok().is_none_or(|file| file.try_lock().is_ok())
            }
        };
        let list =
            move || std::fs::read_dir(parent).into_iter().flatten().flatten().filter(is_left).collect::<Vec<_>>();
        for entry in tokio::task::spawn_blocking(list).await? {
            self.abandon(&entry.path()).await?;
        }
        Ok(())
    }
}

fn move_within(dir: &std::path::Path, from: &std::path::Path, to: &std::path::Path) -> std::io::Result<()> {
    let folder = to.parent().unwrap_or(dir);
    std::fs::create_dir_all(dir)?;
    let existing = folder.ancestors().find_map(|folder| folder.canonicalize().ok()).unwrap_or_default();
    if !existing.starts_with(dir.canonicalize()?) {
        return Err(std::io::Error::other("a link leads out of it"));
    }
    std::fs::create_dir_all(folder)?;
    std::fs::rename(from, to)?;
    File::open(folder)?.sync_all()
}
