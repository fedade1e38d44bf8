//! `relaymeter backup`

mod tree;

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use indicatif::HumanBytes;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::settings::{ADMIN_TOKEN_FILE, SECRET_KEY_FILE, Settings, create_private_dir, read_line, write_private};
use super::table::visible;
use crate::config::Config;
use crate::node::files::FileKind;
use crate::store::Store;

/// Copy the SQLite store, its key, admin token and plans into a new data folder, while the service runs
#[derive(clap::Args)]
pub struct Backup {
    #[command(flatten)]
    settings: Settings,
    /// Also copy the media folder: the files that tasks play
    #[arg(long)]
    media: bool,
    /// Also copy the recordings and snapshots that are on this node's disk
    #[arg(long)]
    recordings: bool,
    /// A folder that does not exist yet. To restore, serve with it as --data-dir, and with --hold
    folder: PathBuf,
}

impl Backup {
    pub async fn run(self) -> anyhow::Result<()> {
        let (config, store) = self.settings.inspect().await?;
        ensure!(self.folder.symlink_metadata().is_err(), "{} exists; name a new folder", self.folder.display());
        let interrupted = on_interruption()?;
        let parent = self.folder.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
        create_private_dir(parent)?;
        // It gets its name only once it is whole, and is removed on any failure.
        let mut draft = tempfile::Builder::new()
            .prefix(".relaymeter-partial-")
            .permissions(PermissionsExt::from_mode(0o700))
            .tempdir_in(parent)
            .with_context(|| format!("cannot write in {}", parent.display()))?;
        let mut notes = self.fill(draft.path(), &config, &store, &interrupted).await?;
        rustix::fs::syncfs(File::open(draft.path())?).context("cannot write the backup to disk")?;
        ensure!(!interrupted.is_cancelled(), tree::INTERRUPTED);
        std::fs::rename(draft.path(), &self.folder)
            .with_context(|| format!("cannot make {}", self.folder.display()))?;
        draft.disable_cleanup(true);
        File::open(parent)?.sync_all()?;

        let folder = self.folder.display();
        notes.insert(0, format!("Backed up to {folder}."));
        notes.push("To restore it with every task held, so that it is safe beside the original:".to_owned());
        notes.push(format!("  relaymeter serve --hold --data-dir {folder}"));
        Ok(notes.iter().try_for_each(|note| writeln!(std::io::stdout(), "{}", visible(note)))?)
    }

    /// Returns what the operator should know of the backup's contents.
    async fn fill(
        &self,
        draft: &Path,
        config: &Config,
        store: &Store,
        interrupted: &CancellationToken,
    ) -> anyhow::Result<Vec<String>> {
        // The store first, so that every file which it names was there before the folders are read.
        let Some(copied) = interrupted.run_until_cancelled(store.back_up(&draft.join("relaymeter.db"))).await else {
            bail!(tree::INTERRUPTED);
        };
        copied?;
        let mut notes = Vec::from_iter(copy_settings(config, draft)?);
        let mut folders = Vec::new();
        if self.media {
            folders.push(("media", config.media_dir(), draft.join("media")));
        } else {
            notes.push("Media files are not included; --media adds them.".to_owned());
        }
        if self.recordings {
            let names = FileKind::ALL.iter().map(|kind| kind.name());
            folders.extend(names.map(|name| (name, config.files_dir().join(name), draft.join("files").join(name))));
            notes.extend(config.files_bucket.iter().map(|bucket| format!("Files in {bucket} are not included.")));
        } else {
            notes.push("Recordings and snapshots are not included; --recordings adds them.".to_owned());
        }
        for (name, from, to) in folders {
            let copied = tokio::task::block_in_place(|| tree::copy(&from, &to, interrupted))?;
            notes.push(format!("Files of {name}: {}, with {}.", copied.files, HumanBytes(copied.bytes)));
            let links = copied.outward_links.iter().map(|link| link.display());
            notes.extend(links.map(|link| format!("{link} leads out of its folder; only the link is included.")));
        }
        Ok(notes)
    }
}

/// Copies the plans, the key and the token. Returns a warning if the key is not among them.
fn copy_settings(config: &Config, draft: &Path) -> anyhow::Result<Option<String>> {
    let plans = std::fs::read_dir(config.plans_dir()).into_iter().flatten().flatten();
    for plan in plans.filter(|entry| entry.path().is_file()) {
        create_private_dir(&draft.join("plans"))?;
        std::fs::copy(plan.path(), draft.join("plans").join(plan.file_name()))
            .with_context(|| format!("cannot copy {}", plan.path().display()))?;
    }
    if let Some(token) = read_line(&config.data_dir.join(ADMIN_TOKEN_FILE)) {
        write_private(&draft.join(ADMIN_TOKEN_FILE), &token)?;
    }
    match read_line(&config.data_dir.join(SECRET_KEY_FILE)) {
        Some(key) if config.secret_key.is_none() => write_private(&draft.join(SECRET_KEY_FILE), &key).map(|()| None),
        _ => Ok(Some("The secret key is not in the backup. Keep it too, or stream keys cannot be read.".to_owned())),
    }
}

/// These signals would otherwise end the process with the draft still there.
fn on_interruption() -> anyhow::Result<CancellationToken> {
    let interrupted = CancellationToken::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signal, interrupted) = (signal(kind)?, interrupted.clone());
        tokio::spawn(async move {
            signal.recv().await;
            interrupted.cancel();
        });
    }
    Ok(interrupted)
}
