//! Writing files so that a reader sees all of one or none of it.

use std::io::Write;
use std::path::Path;

pub fn write_whole(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    std::fs::create_dir_all(dir)?;
    let partial = dir.join(format!(".{}", crate::random::id("partial")));
    let mut file = std::fs::File::create(&partial)?;
    let written = file.write_all(bytes).and_then(|()| file.sync_all()).and_then(|()| std::fs::rename(&partial, path));
    written.inspect_err(|_| _ = std::fs::remove_file(&partial))?;
    std::fs::File::open(dir)?.sync_all()
}
