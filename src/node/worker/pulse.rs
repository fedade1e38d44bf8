//! How far a worker has got since its last batch. It is saved often, and read only once the worker has died.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};

use crate::time::Timestamp;

const USUAL_BYTES: usize = 4096;

#[derive(Debug, PartialEq)]
pub struct Pulse {
    pub at: Timestamp,
    /// It holds only if this batch has been committed. Up to `at`, no later one changes what is billable.
    pub after_batch: i64,
    /// All that each target has been sent, as its status counts it, by task.
    pub bytes_sent: BTreeMap<String, BTreeMap<String, u64>>,
}

/// A pulse as it is written: one line of JSON values. It is made many times a second, so nothing is copied or looked up.
pub struct Draft {
    boot: String,
    text: Vec<u8>,
}

impl Draft {
    pub(super) fn new(boot: &str, at: Timestamp, after_batch: i64) -> Self {
        let mut draft = Self { boot: boot.to_owned(), text: Vec::with_capacity(USUAL_BYTES) };
        draft.write((at, after_batch));
        draft
    }

    /// All that a target's reports have counted.
    pub(super) fn add_reported(&mut self, task: &str, target: &str, bytes: u64) {
        self.write((task, target, bytes, true));
    }

    /// It counts only for a target whose reports have been added.
    pub fn add_unreported(&mut self, task: &str, target: &str, bytes: u64) {
        self.write((task, target, bytes, false));
    }

    fn write(&mut self, value: impl serde::Serialize) {
        serde_json::to_writer(&mut self.text, &value).expect("names and numbers are JSON");
    }
}

impl Pulse {
    fn of_text(text: &[u8]) -> Option<Self> {
        let mut reader = serde_json::Deserializer::from_slice(text);
        let (at, after_batch) = serde::Deserialize::deserialize(&mut reader).ok()?;
        let mut pulse = Self { at, after_batch, bytes_sent: BTreeMap::new() };
        for count in reader.into_iter::<(String, String, u64, bool)>() {
            let (task, target, bytes, is_reported) = count.ok()?;
            if is_reported {
                pulse.bytes_sent.entry(task).or_default().insert(target, bytes);
            } else if let Some(total) = pulse.bytes_sent.get_mut(&task).and_then(|targets| targets.get_mut(&target)) {
                *total += bytes;
            }
        }
        Some(pulse)
    }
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
    pub fn save(&mut self, pulse: &Draft) -> std::io::Result<()> {
        if self.open.as_ref().is_none_or(|(boot, _)| *boot != pulse.boot) {
            std::fs::create_dir_all(&self.dir)?;
            self.open = Some((pulse.boot.clone(), File::create(self.dir.join(&pulse.boot))?));
        }
        let bytes = [digest(&SHA256, &pulse.text).as_ref(), &pulse.text, b"\n"].concat();
        self.open.iter().try_for_each(|(_, file)| file.write_all_at(&bytes, 0))
    }

    pub fn read(&self, boot: &str) -> Option<Pulse> {
        let bytes = std::fs::read(self.dir.join(boot)).ok()?;
        let (checksum, rest) = bytes.split_at_checked(SHA256_OUTPUT_LEN)?;
        let text = rest.split(|byte| *byte == b'\n').next()?;
        if digest(&SHA256, text).as_ref() == checksum { Pulse::of_text(text) } else { None }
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
        let pulse = |bytes| {
            let mut draft = Draft::new("boot-1", Timestamp::EPOCH, 1);
            draft.add_reported("task", "target", bytes);
            ["target", "not yet reported"].iter().for_each(|target| draft.add_unreported("task", target, 2));
            draft
        };
        let bytes_sent = [("task".to_owned(), [("target".to_owned(), 7)].into())].into();
        let expected = Pulse { at: Timestamp::EPOCH, after_batch: 1, bytes_sent };
        files.save(&pulse(1_000_000)).unwrap();
        let first = std::fs::read(dir.path().join("run/boot-1")).unwrap();
        files.save(&pulse(5)).unwrap();
        assert_eq!((files.read("boot-1"), files.boots()), (Some(expected), vec!["boot-1".to_owned()]));
        files.open.as_ref().unwrap().1.write_all_at(&first[..40], 0).unwrap();
        assert_eq!(files.read("boot-1"), None);
    }
}
