//! `relaymeter reload`

use std::io::Write;

use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Remote, text};
use super::failure::Exit;
use crate::process::control;

/// Read the settings again and start the binary that is now installed, with no stream going off air
#[derive(clap::Args)]
pub struct Reload {
    #[command(flatten)]
    remote: Remote,
}

impl Reload {
    pub async fn run(self) -> anyhow::Result<()> {
        let reloaded = if self.remote.has_url() {
            self.remote.connect()?.send(Method::POST, &["reload"], Value::Null).await?
        } else {
            json!({"version": self.on_this_machine().await?})
        };
        let mut out = std::io::stdout();
        if self.remote.json {
            return Ok(writeln!(out, "{reloaded:#}")?);
        }
        Ok(writeln!(
            out,
            "Reloaded. New tasks run on version {}; running ones stay where they are.",
            text(&reloaded["version"])
        )?)
    }

    /// It needs no token and no controller, so it can also mend a service whose controller does not start.
    async fn on_this_machine(&self) -> anyhow::Result<String> {
        let data_dir = self.remote.settings.load()?.data_dir;
        match control::reload(&data_dir).await? {
            Some(Ok(version)) => Ok(version),
            Some(Err(cause)) => Err(Exit::Conflict.because(format!("the old version goes on: {cause}"))),
            None => Err(Exit::Unavailable.because(format!(
                "no service is running on {}; give its --data-dir or --config, or --url for another machine's",
                data_dir.display()
            ))),
        }
    }
}
