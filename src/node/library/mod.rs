//! Each account's files for playlists: listing, uploading, inspecting, converting and deleting them.

mod conversions;
mod incoming;
pub(super) mod listing;

use std::collections::BTreeSet;
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::Notify;

pub(crate) use incoming::{Incoming, MAX_FILE_BYTES};

use super::Node;
use super::accounts::access_of;
use super::files::remove_if_there;
use super::tasks::unknown_account;
use crate::error::{Error, Result};
use crate::input::{from_json, require};
use crate::media::inspection::Inspection;
use crate::media::{Access, Engine};
use crate::store::library::MediaFile;
use crate::task::{Source, TaskSpec, check_library_path};

const MAX_WAITING_FILES: usize = 10_000;

/// What this node has to do for libraries.
#[derive(Default)]
pub(super) struct Work {
    /// Files that were copied into a folder and have been asked about, by account and path.
    uninspected: Mutex<BTreeSet<(String, String)>>,
    pub has_file_to_inspect: Notify,
    pub has_file_to_convert: Notify,
    /// Held from the last look at a quota until the file counts against it.
    placing: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy)]
pub(crate) struct Library<'a> {
    node: &'a Node,
}

impl Node {
    pub(crate) fn library(&self) -> Library<'_> {
        Library { node: self }
    }
}

/// Stands for the task in a library's usage. No task can have such an id.
pub(crate) fn usage_name(account: &str) -> String {
    format!("library:{account}")
}

pub(crate) fn inspection_of(file: &MediaFile) -> Option<Inspection> {
    from_json(file.inspection.clone()).ok()
}

fn no_file(path: &str) -> Error {
    Error::NotFound(format!("file {path:?} in the library"))
}

fn key_of(access: &Access, path: &str) -> String {
    format!("media/{}{path}", access.media_part)
}

fn playlist_of(path: &str) -> Result<Source> {
    Ok(from_json(json!({"kind": "playlist", "items": [path]}))?)
}

impl Library<'_> {
    async fn access(&self, account: &str) -> Result<Access> {
        Ok(access_of(&self.node.config, &self.node.accounts().get(account).await.map_err(unknown_account)?))
    }

    async fn access_to(&self, account: &str, field: &str, path: &str) -> Result<Access> {
        check_library_path(field, path)?;
        let access = self.access(account).await?;
        let is_own = !access.media_part.is_empty() || path.split('/').next() != Some(listing::TENANTS);
        require(is_own, field, "accounts/ holds the other accounts' libraries; name the account instead")?;
        Ok(access)
    }

    fn engine(&self) -> Result<&Engine> {
        self.node.media.engine().ok_or_else(|| Error::Conflict("this node has no media engine".to_owned()))
    }

    /// `folder` is empty for all.
    pub async fn list(&self, account: &str, folder: &str) -> Result<Vec<MediaFile>> {
        let (access, prefix) = match folder.trim_matches('/') {
            "" => (self.access(account).await?, String::new()),
            folder => (self.access_to(account, "folder", folder).await?, format!("{folder}/")),
        };
        listing::files_in(&mut self.node.store.connect().await?, (account, &access), &prefix).await
    }

    pub async fn find(&self, account: &str, path: &str) -> Result<Option<MediaFile>> {
        let access = self.access_to(account, "path", path).await?;
        listing::file_at(&mut self.node.store.connect().await?, (account, &access), path).await
    }

    pub async fn get(&self, account: &str, path: &str) -> Result<MediaFile> {
        self.find(account, path).await?.ok_or_else(|| no_file(path))
    }

    /// Where it is on this node's disk, and its name in the bucket.
    pub async fn whereabouts(&self, account: &str, path: &str) -> Result<(PathBuf, String)> {
        let access = self.access_to(account, "path", path).await?;
        Ok((access.media_dir.join(path), key_of(&access, path)))
    }

    pub async fn picture(&self, account: &str, path: &str) -> Result<Vec<u8>> {
        let picture = self.node.store.connect().await?.media_picture(account, path).await?;
        picture
            .and_then(|text| BASE64_STANDARD.decode(text).ok())
            .ok_or_else(|| Error::NotFound(format!("picture of {path:?}")))
    }

    /// Has those inspected that have not been. Until someone asks, a file that was copied in costs nothing.
    pub fn ask_about<'f>(&self, account: &str, files: impl IntoIterator<Item = &'f MediaFile>) {
        let work = &self.node.library_work;
        for file in files.into_iter().filter(|file| file.inspection.is_null()) {
            let mut waiting = work.uninspected.lock();
            if waiting.len() < MAX_WAITING_FILES && waiting.insert((account.to_owned(), file.path.clone())) {
                work.has_file_to_inspect.notify_one();
            }
        }
    }

    /// One round: inspects the files that have been asked about.
    pub async fn inspect_found(&self) -> Result<()> {
        let next = || self.node.library_work.uninspected.lock().pop_first();
        while let (Some((account, path)), Ok(engine)) = (next(), self.engine()) {
            let Some(file) = self.find(&account, &path).await?.filter(|file| file.inspection.is_null()) else {
                continue;
            };
            // A copy on this node's disk must not make the other nodes forget an upload.
            if self.node.store.connect().await?.media_file(&account, &path).await?.is_some_and(|row| row.in_bucket) {
                continue;
            }
            let inspection = match engine.inspect(&playlist_of(&path)?, self.access(&account).await?).await {
                Ok(inspection) => inspection,
                Err(fault) if fault.cause == crate::media::fault::Cause::Shortage => {
                    return Err(anyhow::Error::from(fault).into());
                }
                Err(fault) => {
                    Inspection { warnings: vec![format!("it cannot be played: {fault}")], ..Inspection::default() }
                }
            };
            // An upload may have taken its place meanwhile.
            let _turn = self.node.library_work.placing.lock().await;
            if self.find(&account, &path).await?.is_some_and(|now| now.modified == file.modified) {
                self.note(&account, file, inspection).await?;
            }
        }
        Ok(())
    }

    async fn note(&self, account: &str, file: MediaFile, mut inspection: Inspection) -> Result<MediaFile> {
        let picture = inspection.picture.take();
        let file = MediaFile { inspection: json!(inspection), has_picture: picture.is_some(), ..file };
        let mut db = self.node.store.begin().await?;
        db.save_media_file(account, &file, picture).await?;
        db.commit().await.map(|()| file)
    }

    /// A file that only a folder brings into a playlist may go, and then leaves the playlist.
    pub async fn remove(&self, account: &str, path: &str) -> Result<()> {
        let (file, access) = (self.get(account, path).await?, self.access(account).await?);
        let mut db = self.node.store.begin().await?;
        db.lock_admission().await?;
        if db.is_held().await? {
            return Err(Error::Conflict("no file is removed while the service is on hold".to_owned()));
        }
        let is_it =
            |written: &str| std::path::Path::new(written.trim_start_matches("./")) == std::path::Path::new(path);
        let names_it = |spec: &TaskSpec| {
            let mut spec = spec.clone();
            spec.cues.retain(|cue| cue.turn(self.node.clock.now()).is_some());
            spec.addresses().iter().any(|(_, address)| is_it(address.expose()))
        };
        let user = self.node.tasks().users(&mut db, account, names_it).await?.first();
        let mut conversions = db.unended_conversions(account).await?.into_iter();
        let conversion =
            conversions.find(|one| one.request.path == path || one.request.picture.as_deref() == Some(path));
        if let Some(user) = user.or(conversion.map(|conversion| format!("conversion {:?}", conversion.id))) {
            return Err(Error::Conflict(format!("{user} uses it; remove it there first")));
        }
        db.forget_media_file(account, path).await?;
        db.commit().await?;
        self.discard(&access, &file).await?;
        self.follow().await;
        Ok(())
    }

    pub(super) async fn remove_uploads(&self, account: &str) -> Result<()> {
        let access = self.access(account).await?;
        for file in self.list(account, "").await?.into_iter().filter(|file| file.uploaded.is_some()) {
            self.discard(&access, &file).await?;
            let mut db = self.node.store.begin().await?;
            db.forget_media_file(account, &file.path).await?;
            db.commit().await?;
        }
        Ok(())
    }

    async fn discard(&self, access: &Access, file: &MediaFile) -> Result<()> {
        if let Some(bucket) = &self.node.bucket {
            bucket.remove(&key_of(access, &file.path)).await?;
        }
        let path = access.media_dir.join(&file.path);
        remove_if_there(&path).await?;
        // Only empty folders go.
        for folder in path.ancestors().skip(1).take_while(|folder| *folder != access.media_dir) {
            let _ = tokio::fs::remove_dir(folder).await;
        }
        Ok(())
    }

    /// If this fails, the next round of the duty makes up for it.
    async fn follow(&self) {
        if let Err(cause) = self.node.tasks().follow_lookups().await {
            tracing::warn!(%cause, "playlists cannot follow the library");
        }
    }
}
