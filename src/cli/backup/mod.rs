//! `relaymeter backup`

use std::path::PathBuf;

use super::settings::{ADMIN_TOKEN_FILE, SECRET_KEY_FILE, Settings, create_private_dir, read_line, write_private};

/// Copy the SQLite store, its key, admin token and plans into a new data folder, while the service runs
#[derive(clap::Args)]
pub struct Backup {
    #[command(flatten)]
    settings: Settings,
    /// A folder that does not exist yet. To restore, serve with it as --data-dir
    folder: PathBuf,
}

impl Backup {
    pub async fn run(self) -> anyhow::Result<()> {
        let (config, store) = self.settings.inspect().await?;
        anyhow::ensure!(!self.folder.exists(), "{} exists; name a new folder", self.folder.display());
        create_private_dir(&self.folder)?;
        store
            .back_up(&self.folder.join("relaymeter.db"))
            .await
            .inspect_err(|_| _ = std::fs::remove_dir_all(&self.folder))?;
        for plan in
            std::fs::read_dir(config.plans_dir()).into_iter().flatten().flatten().filter(|entry| entry.path().is_file())
        {
            create_private_dir(&self.folder.join("plans"))?;
            std::fs::copy(plan.path(), self.folder.join("plans").join(plan.file_name()))?;
        }
        match read_line(&config.data_dir.join(SECRET_KEY_FILE)) {
            Some(key) if config.secret_key.is_none() => write_private(&self.folder.join(SECRET_KEY_FILE), &key)?,
            _ => println!("The secret key is not in the backup. Keep it too, or stream keys cannot be read."),
        }
        if let Some(token) = read_line(&config.data_dir.join(ADMIN_TOKEN_FILE)) {
            write_private(&self.folder.join(ADMIN_TOKEN_FILE), &token)?;
        }
        println!("Backed up to {}. Recordings and media files are not included.", self.folder.display());
        Ok(())
    }
}
