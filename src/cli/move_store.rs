//! `relaymeter move-store`

use super::settings::{SECRET_KEY_FILE, Settings};
use crate::store::{Store, Use};

/// Copy a stopped service's SQLite store into an empty PostgreSQL database
#[derive(clap::Args)]
pub struct MoveStore {
    #[command(flatten)]
    settings: Settings,
    /// The postgres:// URL to move to
    #[arg(long, value_name = "URL")]
    to: String,
}

impl MoveStore {
    pub async fn run(self) -> anyhow::Result<()> {
        let (config, existing) = self.settings.inspect().await?;
        anyhow::ensure!(
            !existing.is_shared() && self.to.starts_with("postgres"),
            "a store moves from SQLite to PostgreSQL"
        );
        let (source, target) =
            (Store::open(config.database_url().expose(), Use::Serve).await?, Store::open(&self.to, Use::Serve).await?);
        source.copy_into(&target, |table, rows| eprintln!("{table}: {rows} rows")).await?;
        let key_file = config.data_dir.join(SECRET_KEY_FILE);
        println!(
            "Moved. Serve with the new --database-url and the same secret key ({} unless you set one).",
            key_file.display()
        );
        Ok(())
    }
}
