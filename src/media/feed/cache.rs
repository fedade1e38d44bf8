//! Local copies of playlist items. The least recently played go first when the cache is full.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, SystemTime};

use ring::digest;
use tempfile::TempPath;
use tokio::io::AsyncWriteExt;

use crate::media::context::Context;
use crate::media::fault::{Cause, Fault};
use crate::media::reserve::check_room;
use crate::media::source::{Body, READ_DEADLINE, Version, has_late_index};
use crate::media::work::{blocking, within};
use crate::stream::{Address, Headers};

/// Room is made in steps, so that the folder is not listed for every chunk.
const ROOM_STEP_BYTES: u64 = 16 << 20;
/// Past the small boxes that an MP4 file opens with.
const OPENING_BYTES: usize = 2048;
/// Within this, a server must say whether a copy is still good.
const CHECK_DEADLINE: Duration = Duration::from_secs(3);

pub struct Copied {
    pub body: Body,
    pub version: Option<Version>,
    /// Why it could not be compared with what the server has now.
    pub doubt: Option<Fault>,
}

/// The copy is checked against the server each time. It stands in while the server is down and, for a task to which it
/// `is_known`, also while the server refuses, as it does once a signed URL has expired.
///
/// HLS is not copied, since it is many files that may change.
pub async fn open(address: &Address, headers: &Headers, is_known: bool, context: &Context) -> Result<Copied, Fault> {
    let settings = &context.shared.settings;
    // Accounts share no copies: one may be able to reach what another may not.
    let mut identity = format!("{}\n{}", context.access.media_dir.display(), address.expose());
    identity.extend(headers.iter().map(|(name, value)| format!("\n{name}: {}", value.expose())));
    let note = settings.cache_dir.join(format!("{}.version", digest_of(identity.as_bytes())));
    let _one_download = download_lock(&note).lock_owned().await;
    let old = find(note.clone()).await.ok();
    let answer = match old.as_ref().map(|(_, copy)| &copy.version) {
        Some(Some(version)) => {
            within(CHECK_DEADLINE, "no answer", Body::open_if_changed(address, headers, version, context)).await
        }
        Some(None) | None => Body::open_with(address, None, headers, context).await.map(Some),
    };
    let (mut body, old_path) = match (answer, old) {
        (Ok(Some(body)), old) => (body, old.map(|(path, _)| path)),
        (Ok(None), old) => return Ok(old.ok_or("its copy is lost")?.1),
        (Err(fault), Some((_, copy))) if is_known || fault.cause == Cause::Outage => {
            return Ok(Copied { doubt: Some(fault), ..copy });
        }
        (Err(fault), _) => return Err(fault),
    };
    if within(READ_DEADLINE, "no data", body.is_playlist()).await? {
        return Ok(Copied { body, version: None, doubt: None });
    }
    let version = body.version();
    let partial = download(body, context).await?;
    // Opened first, since another download may make room by removing it.
    let body = Body::of_file(partial.to_path_buf()).await?;
    let (dir, keep, text) = (settings.cache_dir.clone(), settings.cache_bytes, serde_json::json!(version).to_string());
    blocking(move || {
        let path = copy_path(&note, text.as_bytes());
        partial.persist(&path).map_err(|error| error.error)?;
        std::fs::write(&note, text)?;
        if let Some(old_path) = old_path.filter(|old_path| *old_path != path) {
            // Another worker may have removed it already.
            let _ = std::fs::remove_file(old_path);
        }
        Ok(shrink(&dir, keep, &path)?)
    })
    .await?;
    Ok(Copied { body, version, doubt: None })
}

fn digest_of(bytes: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes))
}

/// A copy is named for its version, so that no note can vouch for the bytes of another.
fn copy_path(note: &Path, version: &[u8]) -> PathBuf {
    note.with_extension(digest_of(version))
}

/// The copy that a note names, which counts as played from now.
async fn find(note: PathBuf) -> Result<(PathBuf, Copied), Fault> {
    let (path, version) = blocking(move || {
        let text = std::fs::read(&note)?;
        let path = copy_path(&note, &text);
        for used in [&path, &note] {
            std::fs::File::open(used)?.set_modified(SystemTime::now())?;
        }
        Ok((path, serde_json::from_slice(&text).map_err(Fault::new)?))
    })
    .await?;
    Ok((path.clone(), Copied { body: Body::of_file(path).await?, version, doubt: None }))
}

/// An MP4 file whose index is at its end cannot be played as it comes. Unless its server takes ranges, it is copied to a
/// file that lasts as long as the body.
pub async fn made_seekable(mut body: Body, context: &Context) -> Result<Body, Fault> {
    let is_remote = body.web_origin().is_some();
    if !is_remote
        || !has_late_index(within(READ_DEADLINE, "no data", body.peek(OPENING_BYTES)).await?)
        || body.takes_ranges().await
    {
        return Ok(body);
    }
    let advice = "its server takes no ranges and its index is at its end; remux it with -movflags faststart";
    let copy = download(body, context).await.map_err(|fault| fault.and(advice))?;
    Body::of_file(copy.to_path_buf()).await
}

/// To a file in the cache's folder, and within its size.
async fn download(mut body: Body, context: &Context) -> Result<TempPath, Fault> {
    let settings = &context.shared.settings;
    tokio::fs::create_dir_all(&settings.cache_dir).await?;
    let (file, partial) = tempfile::NamedTempFile::new_in(&settings.cache_dir)?.into_parts();
    let mut file = tokio::fs::File::from_std(file);
    let (mut written, mut room) = (0, 0);
    while let Some(chunk) = within(READ_DEADLINE, "no data", body.next()).await? {
        written += chunk.len() as u64;
        // Judged by the stated length too, so that the cache is not emptied for an item that cannot fit.
        if written.max(body.web_length().unwrap_or(0)) > settings.cache_bytes {
            return Err(format!("it is larger than the whole cache of {} MiB", settings.cache_bytes >> 20).into());
        }
        if written > room {
            let step = ROOM_STEP_BYTES.min(settings.cache_bytes / 16);
            let (dir, keep, own) = (settings.cache_dir.clone(), settings.cache_bytes - step, partial.to_path_buf());
            blocking(move || {
                shrink(&dir, keep, &own)?;
                check_room(&dir, step as usize)
            })
            .await?;
            room = written + step;
        }
        file.write_all(&chunk).await?;
    }
    file.sync_all().await?;
    Ok(partial)
}

fn download_lock(path: &Path) -> Arc<tokio::sync::Mutex<()>> {
    type Locks = Vec<(PathBuf, Weak<tokio::sync::Mutex<()>>)>;
    static LOCKS: LazyLock<parking_lot::Mutex<Locks>> = LazyLock::new(Default::default);
    let mut locks = LOCKS.lock();
    locks.retain(|(_, lock)| lock.strong_count() > 0);
    locks.iter().find(|(locked, _)| locked == path).and_then(|(_, lock)| lock.upgrade()).unwrap_or_else(|| {
        let lock = Arc::default();
        locks.push((path.to_owned(), Arc::downgrade(&lock)));
        lock
    })
}

/// A file that is playing stays readable after it is removed.
fn shrink(dir: &Path, max_bytes: u64, spared: &Path) -> std::io::Result<()> {
    let described = |entry: std::fs::DirEntry| {
        Some((entry.metadata().ok()?.modified().ok()?, entry.metadata().ok()?.len(), entry.path()))
    };
    let mut files: Vec<_> = std::fs::read_dir(dir)?.flatten().filter_map(described).collect();
    files.sort();
    let mut total: u64 = files.iter().map(|(_, size, _)| size).sum();
    for (written, size, path) in files {
        // Temporary names start with a dot. One that has not grown for long was left by a crash.
        let is_partial = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let is_downloading = is_partial && written.elapsed().unwrap_or_default() < 2 * READ_DEADLINE;
        if total > max_bytes && path != spared && !is_downloading && std::fs::remove_file(path).is_ok() {
            total -= size;
        }
    }
    Ok(())
}
