//! Local copies of playlist items. The least recently played go first when the cache is full.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Weak};
use std::time::SystemTime;

use ring::digest;
use tempfile::TempPath;
use tokio::io::AsyncWriteExt;

use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::reserve::check_room;
use crate::media::source::{Body, READ_DEADLINE, has_late_index};
use crate::media::work::{blocking, within};
use crate::stream::{Address, Headers};

/// Room is made in steps, so that the folder is not listed for every chunk.
const ROOM_STEP_BYTES: u64 = 16 << 20;
/// Past the small boxes that an MP4 file opens with.
const OPENING_BYTES: usize = 2048;

/// HLS is not copied, since it is many files that may change.
pub async fn open(address: &Address, headers: &Headers, context: &Context) -> Result<Body, Fault> {
    let settings = &context.shared.settings;
    // Accounts share no copies: one may be able to reach what another may not.
    let mut identity = format!("{}\n{}", context.access.media_dir.display(), address.expose());
    identity.extend(headers.iter().map(|(name, value)| format!("\n{name}: {}", value.expose())));
    let path = settings.cache_dir.join(hex::encode(digest::digest(&digest::SHA256, identity.as_bytes())));
    let _one_download = download_lock(&path).lock_owned().await;
    let touched = path.clone();
    if blocking(move || Ok(std::fs::File::open(touched)?.set_modified(SystemTime::now())?)).await.is_ok()
        && let Ok(copy) = Body::of_file(path.clone()).await
    {
        return Ok(copy);
    }
    let mut body = Body::open_with(address, None, headers, context).await?;
    if within(READ_DEADLINE, "no data", body.is_playlist()).await? {
        return Ok(body);
    }
    let partial = download(body, context).await?;
    // Opened first, since another download may make room by removing it.
    let copy = Body::of_file(partial.to_path_buf()).await?;
    partial.persist(&path).map_err(|error| error.error)?;
    let (dir, keep, own) = (settings.cache_dir.clone(), settings.cache_bytes, path.clone());
    blocking(move || Ok(shrink(&dir, keep, &own)?)).await?;
    Ok(copy)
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
