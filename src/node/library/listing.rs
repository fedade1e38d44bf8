//! The files of a library: those in its folder on this node's disk, and those that the store says are in the bucket.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::path::Path;

use serde_json::Value;
use walkdir::{DirEntry, WalkDir};

use crate::error::{Error, Result};
use crate::media::Access;
use crate::store::Connection;
use crate::store::library::MediaFile;
use crate::task::check_library_path;

/// The default account's folder holds those of all the others under this name.
pub const TENANTS: &str = "accounts";
const MAX_FILES: usize = 100_000;
/// Of a file that was copied into the folder. An upload has been inspected, and may have any name.
const EXTENSIONS: &str =
    "aac ac3 avi f4v flac flv jpeg jpg m2ts m4a m4v mka mkv mov mp2 mp3 mp4 mts oga ogg ogv opus png ts wav webm";

/// `folder` is empty, or ends in a slash. They are in the order of their names, with numbers in theirs.
pub async fn files_in(db: &mut Connection, (account, access): (&str, &Access), folder: &str) -> Result<Vec<MediaFile>> {
    let rows = db.media_files(account, folder).await?;
    let (access, folder) = (access.clone(), folder.to_owned());
    tokio::task::spawn_blocking(move || {
        let mut rows: BTreeMap<_, _> = rows.into_iter().map(|row| (row.path.clone(), row)).collect();
        let mut files = Vec::new();
        for (path, metadata) in walk(&access, &folder)? {
            let row = rows.remove(&path);
            if row.is_some() || has_media_extension(&path) {
                files.push(on_disk(path, &metadata, row));
            }
        }
        files.extend(rows.into_values().filter(|row| row.in_bucket));
        files.sort_by_cached_key(|file| (natural_key(&file.path), file.path.clone()));
        Ok(files)
    })
    .await?
}

pub async fn file_at(db: &mut Connection, (account, access): (&str, &Access), path: &str) -> Result<Option<MediaFile>> {
    let row = db.media_file(account, path).await?;
    let (dir, relative) = (access.media_dir.clone(), path.to_owned());
    Ok(match tokio::task::spawn_blocking(move || file_within(&dir, &dir.join(relative))).await? {
        Some(metadata) => Some(on_disk(path.to_owned(), &metadata, row)),
        None => row.filter(|row| row.in_bucket),
    })
}

fn walk(Access { media_dir: dir, media_part, .. }: &Access, folder: &str) -> Result<Vec<(String, Metadata)>> {
    let tenants = media_part.is_empty().then(|| dir.join(TENANTS));
    let is_own = |entry: &DirEntry| {
        let is_hidden = entry.depth() > 0 && entry.file_name().as_encoded_bytes().starts_with(b".");
        !is_hidden && tenants.as_ref().is_none_or(|tenants| !entry.path().starts_with(tenants))
    };
    let found = WalkDir::new(dir.join(folder)).into_iter().filter_entry(is_own).flatten().filter_map(|entry| {
        let path = entry.path().strip_prefix(dir).ok()?.to_str()?;
        check_library_path("", path).ok()?;
        Some((path.to_owned(), file_within(dir, entry.path())?))
    });
    let files = Vec::from_iter(found.take(MAX_FILES + 1));
    if files.len() > MAX_FILES {
        return Err(Error::Conflict(format!("the folder has over {MAX_FILES} files; name one inside it")));
    }
    Ok(files)
}

/// Judges as a task does when it opens the file: no link leads out of the folder.
fn file_within(dir: &Path, path: &Path) -> Option<Metadata> {
    let path = path.canonicalize().ok().filter(|path| dir.canonicalize().is_ok_and(|dir| path.starts_with(dir)))?;
    path.metadata().ok().filter(Metadata::is_file)
}

/// What the store knows of it holds only if it has not changed since.
pub fn on_disk(path: String, metadata: &Metadata, row: Option<MediaFile>) -> MediaFile {
    let (bytes, modified) = (
        metadata.len(),
        metadata.modified().map(|at| chrono::DateTime::<chrono::Utc>::from(at).into()).unwrap_or_default(),
    );
    match row.filter(|row| !row.in_bucket) {
        Some(row) if (row.bytes, row.modified) == (bytes, modified) => row,
        row => {
            // A copy of the folder, as after a restore, has new times.
            let uploaded = row.filter(|row| row.bytes == bytes).and_then(|row| row.uploaded);
            MediaFile { path, bytes, modified, in_bucket: false, uploaded, inspection: Value::Null, has_picture: false }
        }
    }
}

fn has_media_extension(path: &str) -> bool {
    path.rsplit_once('.').is_some_and(|(_, own)| EXTENSIONS.split(' ').any(|known| known.eq_ignore_ascii_case(own)))
}

/// Puts `part 2` before `Part 10`.
fn natural_key(path: &str) -> Vec<u8> {
    let lower = path.to_lowercase();
    let runs = lower.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let padded = |run: &[u8]| {
        [vec![b'0'; if run[0].is_ascii_digit() { 20_usize.saturating_sub(run.len()) } else { 0 }], run.to_vec()]
            .concat()
    };
    runs.flat_map(padded).collect()
}
