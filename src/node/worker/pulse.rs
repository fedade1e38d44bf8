//! How far a worker has got since its last batch. It is saved often, and read only once the worker has died.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};
use serde::{Deserialize, Serialize};

use crate::time::Timestamp;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Pulse {
    pub boot: String,
    pub at: Timestamp,
    /// It holds only if this batch has been committed. Up to `at`, no later one changes what is billable.
    pub after_batch: i64,
    /// All that each target has been sent, as its status counts it, by task.
    pub bytes_sent: BTreeMap<String, BTreeMap<String, u64>>,
}

/// A file for each worker's boot. Nothing waits for the disk: these must outlast a process, not the machine.
pub struct PulseFiles {
    dir: PathBuf,
    open: Option<(String, File)>,
}

impl PulseFiles {
    pub fn new(data_dir: &Path) -> Self {
        Self { dir: data_dir.join("run"), open: None }
    }

    /// Writes in place, which seldom needs new space. A checksum tells a write that was cut short.
    pub fn save(&mut self, pulse: &Pulse) -> std::io::Result<()> {
        if self.open.as_ref().is_none_or(|(boot, _)| *boot != pulse.boot) {
            std::fs::create_dir_all(&self.dir)?;
            self.open = Some((pulse.boot.clone(), File::create(self.dir.join(&pulse.boot))?));
        }
        let text = serde_json::to_vec(pulse)?;
        let bytes = [digest(&SHA256, &text).as_ref(), &text, b"\n"].concat();
        self.open.iter().try_for_each(|(_, file)| file.write_all_at(&bytes, 0))
    }

    pub fn read(&self, boot: &str) -> Option<Pulse> {
        let bytes = std::fs::read(self.dir.join(boot)).ok()?;
        let (checksum, rest) = bytes.split_at_checked(SHA256_OUTPUT_LEN)?;
        let text = rest.split(|byte| *byte == b'\n').next()?;
        if digest(&SHA256, text).as_ref() == checksum { serde_json::from_slice(text).ok() } else { None }
    }

    /// The boots that have a file.
    pub fn boots(&self) -> Vec<String> {
        let entries = std::fs::read_dir(&self.dir).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| name.starts_with("boot-"))
            .collect()
    }

    pub fn remove(&self, boot: &str) {
        let _ = std::fs::remove_file(self.dir.join(boot));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_pulse_is_read_unless_its_write_was_cut_short() {
        let dir = tempfile::tempdir().unwrap();
        let mut files = PulseFiles::new(dir.path());
        let pulse = |bytes| Pulse {
            boot: "boot-1".to_owned(),
            at: Timestamp::EPOCH,
            after_batch: 1,
            bytes_sent: [("task".to_owned(), [("target".to_owned(), bytes)].into())].into(),
        };
        files.save(&pulse(1_000_000)).unwrap();
        let first = std::fs::read(dir.path().join("run/boot-1")).unwrap();
        files.save(&pulse(5)).unwrap();
        assert_eq!((files.read("boot-1"), files.boots()), (Some(pulse(5)), vec!["boot-1".to_owned()]));
        files.open.as_ref().unwrap().1.write_all_at(&first[..40], 0).unwrap();
        assert_eq!(files.read("boot-1"), None);
    }
}
