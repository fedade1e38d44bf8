//! A file of a recording, which appears with its first bytes and stops short of the disk's reserve.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use crate::media::fault::Fault;
use crate::media::output::Progress;
use crate::media::reserve::check_room;
use crate::media::work::blocking;

pub struct File {
    path: Arc<Path>,
    file: Option<Arc<std::fs::File>>,
}

impl File {
    pub fn new(path: PathBuf) -> Self {
        Self { path: path.into(), file: None }
    }

    /// Writes through at once, so that a crash loses only what the muxer was holding.
    pub async fn write(&mut self, bytes: Bytes, progress: &Progress) -> Result<(), Fault> {
        if bytes.is_empty() {
            return Ok(());
        }
        let (path, file, count) = (self.path.clone(), self.file.clone(), bytes.len());
        self.file = Some(blocking(move || append(&path, file, &bytes)).await?);
        progress.add_bytes(count);
        progress.delivered();
        Ok(())
    }
}

fn append(path: &Path, file: Option<Arc<std::fs::File>>, bytes: &[u8]) -> Result<Arc<std::fs::File>, Fault> {
    let dir = path.parent().ok_or("no folder")?;
    if file.is_none() {
        std::fs::create_dir_all(dir)?;
    }
    check_room(dir, bytes.len())?;
    if let Some(file) = file {
        (&*file).write_all(bytes)?;
        return Ok(file);
    }
    let mut file = std::fs::File::create(path)?;
    file.write_all(bytes).inspect_err(|_| _ = std::fs::remove_file(path))?;
    Ok(Arc::new(file))
}
