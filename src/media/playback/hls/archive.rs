//! The older segments of a long window, on disk. The files have no names, so nothing outlasts even a crash.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::media::fault::Fault;
use crate::media::reserve::check_room;
use crate::media::work::{blocking, within};

/// A file goes once all of its segments have.
const FILE_BYTES: u64 = 128 << 20;
/// For all of a process's viewers together.
const MAX_READ_BACK_BYTES: usize = 256 << 20;
const ROOM_PATIENCE: Duration = Duration::from_secs(5);

static ROOM: Semaphore = Semaphore::const_new(MAX_READ_BACK_BYTES);

pub struct Archive {
    dir: PathBuf,
    /// The file that is being filled, and its size.
    open: Option<(Arc<File>, u64)>,
}

#[derive(Clone)]
pub struct Shelved {
    file: Arc<File>,
    offset: u64,
    size: usize,
}

impl Archive {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, open: None }
    }

    /// Blocks.
    pub fn put(&mut self, parts: &[Bytes]) -> Result<Shelved, Fault> {
        let bytes = parts.concat();
        let (file, offset) = match self.open.take().filter(|(_, size)| *size < FILE_BYTES) {
            Some(open) => open,
            None => {
                std::fs::create_dir_all(&self.dir)?;
                (Arc::new(tempfile::tempfile_in(&self.dir)?), 0)
            }
        };
        check_room(&self.dir, bytes.len())?;
        file.write_all_at(&bytes, offset)?;
        self.open = Some((file.clone(), offset + bytes.len() as u64));
        Ok(Shelved { file, offset, size: bytes.len() })
    }
}

impl Shelved {
    /// Waits while viewers hold too much that has been read back.
    pub async fn read(self) -> Result<Bytes, Fault> {
        let room = async { ROOM.acquire_many(self.size.min(MAX_READ_BACK_BYTES) as u32).await.map_err(Fault::new) };
        let _room = within(ROOM_PATIENCE, "no memory for it", room).await?;
        blocking(move || {
            let mut bytes = vec![0; self.size];
            self.file.read_exact_at(&mut bytes, self.offset)?;
            Ok(Bytes::from_owner(ReadBack { bytes, _room }))
        })
        .await
    }
}

struct ReadBack {
    bytes: Vec<u8>,
    _room: SemaphorePermit<'static>,
}

impl AsRef<[u8]> for ReadBack {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
