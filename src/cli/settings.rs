//! Finding the service's settings and its store.

use std::path::PathBuf;

use anyhow::Context;
use serde::Serialize;

use crate::config::Config;
pub use crate::config::data_dir::*;
use crate::store::{Store, Use};

#[derive(clap::Args, Serialize)]
pub struct Settings {
    /// A settings file, like config/relaymeter.toml
    #[arg(long, env = "RELAYMETER_CONFIG", value_name = "FILE", global = true)]
    #[serde(skip)]
    pub config: Option<PathBuf>,
    /// The service's data folder [default: data]
    #[arg(long, value_name = "DIR", global = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data_dir: Option<PathBuf>,
    /// sqlite:FILE or postgres://… [default: SQLite in the data folder]
    #[arg(long, value_name = "URL", global = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub database_url: Option<String>,
}

impl Settings {
    pub fn load(&self) -> anyhow::Result<Config> {
        Config::load(self.config.as_deref(), self)
    }

    /// Opens the store beside a service that may be running.
    pub async fn inspect(&self) -> anyhow::Result<(Config, Store)> {
        let config = self.load()?;
        let store = Store::open(config.database_url().expose(), Use::Inspect).await;
        Ok((config, store.context("no store found; give the service's --data-dir or --config")?))
    }
}
