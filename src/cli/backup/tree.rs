//! Copying a folder that the service may be writing to.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tokio_util::sync::CancellationToken;
use walkdir::WalkDir;

use crate::cli::settings::create_private_dir;

pub const INTERRUPTED: &str = "interrupted; no backup was made";
/// An interruption is noticed after at most this much more.
const STEP_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct Copied {
    pub files: u64,
    pub bytes: u64,
    pub outward_links: Vec<PathBuf>,
}

/// A folder that is missing is empty, and a file that goes meanwhile is left out. Blocks.
pub fn copy(from: &Path, to: &Path, interrupted: &CancellationToken) -> anyhow::Result<Copied> {
    let mut copied = Copied::default();
    let root = match from.canonicalize() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(copied),
        root => root.with_context(|| format!("cannot read {}", from.display()))?,
    };
    create_private_dir(to)?;
    ensure!(!to.canonicalize()?.starts_with(&root), "the backup cannot be inside {}, which it copies", from.display());
    for entry in WalkDir::new(&root).min_depth(1) {
        let entry = match entry {
            Err(error) if error.io_error().is_some_and(|error| error.kind() == ErrorKind::NotFound) => continue,
            entry => entry?,
        };
        let (path, kind) = (entry.path(), entry.file_type());
        let copy = to.join(path.strip_prefix(&root)?);
        let outcome = if kind.is_dir() {
            std::fs::create_dir(&copy)
        } else if kind.is_symlink() {
            copied.link(&root, path, entry.depth(), &copy)
        } else if kind.is_file() {
            copied.file(path, &copy, interrupted)
        } else {
            Ok(())
        };
        ensure!(!interrupted.is_cancelled(), INTERRUPTED);
        match outcome {
            Err(error) if error.kind() == ErrorKind::NotFound && path.symlink_metadata().is_err() => {}
            outcome => outcome.with_context(|| format!("cannot copy {}", path.display()))?,
        }
    }
    Ok(copied)
}

impl Copied {
    /// A recording that is still growing is copied as far as it had come.
    fn file(&mut self, path: &Path, copy: &Path, interrupted: &CancellationToken) -> io::Result<()> {
        let original = File::open(path)?;
        let (metadata, mut copy) = (original.metadata()?, File::create_new(copy)?);
        let mut left = metadata.len();
        while left > 0 && !interrupted.is_cancelled() {
            match io::copy(&mut (&original).take(left.min(STEP_BYTES)), &mut copy)? {
                0 => break,
                written => left -= written,
            }
        }
        self.files += 1;
        self.bytes += metadata.len() - left;
        // Retention counts from this time.
        copy.set_modified(metadata.modified()?)
    }

    /// A link stays a link. Copying what it leads to could give an account a file that it may not play.
    fn link(&mut self, root: &Path, path: &Path, depth: usize, copy: &Path) -> io::Result<()> {
        let Ok(target) = path.canonicalize() else { return symlink(path.read_link()?, copy) };
        if let Ok(inside) = target.strip_prefix(root) {
            let up: PathBuf = std::iter::once(".").chain(std::iter::repeat_n("..", depth - 1)).collect();
            return symlink(up.join(inside), copy);
        }
        self.outward_links.push(path.to_owned());
        symlink(target, copy)
    }
}
