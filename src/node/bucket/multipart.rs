//! Uploads in parts. A bucket keeps, and charges for, the parts of one that is neither finished nor aborted.
//!
//! Each has a note beside its file, so that it is aborted even after a crash. The note is locked while it runs.

use std::fs::File;
use std::path::Path;

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::multipart::MultipartStore;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;

use super::Bucket;
use crate::error::Result;

pub(super) const PART_BYTES: u64 = 10 << 20;
const MAX_PARTS: u64 = 10_000;
const PARTS_AT_ONCE: usize = 2;
/// Lists of a task's files leave out whatever is `.partial`.
const NOTE_SUFFIX: &str = ".upload.partial";

#[derive(Serialize, Deserialize)]
struct Note {
    key: String,
    id: String,
}

impl Bucket {
    pub(super) async fn upload_in_parts(&self, path: &Path, bytes: u64, key: &str) -> Result<()> {
        let note = Note { key: key.to_owned(), id: self.0.create_multipart(&key.into()).await? };
        let note_path = path.with_file_name(crate::random::id("parts") + NOTE_SUFFIX);
        let (written, text) = (note_path.clone(), serde_json::json!(note).to_string());
        let lock = tokio::task::spawn_blocking(move || {
            let mut file = File::create_new(written)?;
            file.lock()?;
            std::io::Write::write_all(&mut file, text.as_bytes()).map(|()| file)
        });
        // An upload is how a full disk is emptied, so it goes ahead without a note.
        let _lock = lock.await?.inspect_err(|cause| tracing::warn!(%cause, "an upload cannot be noted on disk"));
        let outcome = self.send_parts(path, bytes, &note).await;
        if outcome.is_ok() || self.abort(&note).await.is_ok() {
            // One that stays only leads to an abort that finds nothing.
            let _ = tokio::fs::remove_file(note_path).await;
        }
        outcome
    }

    async fn send_parts(&self, path: &Path, bytes: u64, note: &Note) -> Result<()> {
        let (key, part_bytes) = (&note.key.as_str().into(), PART_BYTES.max(bytes.div_ceil(MAX_PARTS)));
        let contents = stream::try_unfold(tokio::fs::File::open(path).await?, move |mut file| async move {
            let mut content = Vec::with_capacity(part_bytes as usize);
            let count = (&mut file).take(part_bytes).read_to_end(&mut content).await?;
            std::io::Result::Ok((count > 0).then_some((content, file)))
        });
        let sending = contents.enumerate().map(|(number, content)| async move {
            Result::<_>::Ok(self.0.put_part(key, &note.id, number, content?.into()).await?)
        });
        let parts = sending.buffered(PARTS_AT_ONCE).try_collect().await?;
        self.0.complete_multipart(key, &note.id, parts).await?;
        Ok(())
    }

    /// Aborts the uploads from this folder that were cut short.
    pub(crate) async fn abort_abandoned(&self, dir: &Path) -> Result<()> {
        let dir = dir.to_owned();
        let abandoned = tokio::task::spawn_blocking(move || {
            let paths = std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
            let notes = paths.filter(|path| path.to_string_lossy().ends_with(NOTE_SUFFIX));
            let unlocked = |path| {
                let file = File::options().read(true).write(true).open(&path).ok()?;
                file.try_lock().ok()?;
                Some((serde_json::from_reader::<_, Note>(file).ok(), path))
            };
            notes.filter_map(unlocked).collect::<Vec<_>>()
        });
        for (note, path) in abandoned.await? {
            if let Some(note) = note {
                self.abort(&note).await?;
            }
            tokio::fs::remove_file(path).await?;
        }
        Ok(())
    }

    async fn abort(&self, note: &Note) -> Result<()> {
        match self.0.abort_multipart(&note.key.as_str().into(), &note.id).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            aborted => Ok(aborted?),
        }
    }
}
