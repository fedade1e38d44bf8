//! `relaymeter recording`

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use reqwest::Method;
use serde_json::json;

use super::client::{Client, Remote, items};
use super::table::print_columns;

/// List, download and delete a task's recordings
#[derive(clap::Args)]
pub struct Recording {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, oldest first
    List { task: String },
    /// Save one; HLS comes as one MPEG-TS file
    Download {
        task: String,
        name: String,
        /// It must not exist yet [default: TASK-NAME]
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Delete one for good
    Delete { task: String, name: String },
}

impl Recording {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        match self.action {
            Action::List { task } => {
                let list = json!({"items": client.list(&["tasks", &task, "recordings"], &[]).await?});
                client.show(&list, |list| {
                    print_columns(&["name", "format", "start", "end", "bytes"], items(&list["items"]))
                })
            }
            Action::Download { task, name, output } => {
                let name = name.replace(".m3u8", ".ts");
                let usual = if name.starts_with(&format!("{task}_")) { name.clone() } else { format!("{task}-{name}") };
                download(
                    &client,
                    client.request(Method::GET, &["tasks", &task, "recordings", &name])?,
                    output.unwrap_or(usual.into()),
                )
                .await
            }
            Action::Delete { task, name } => client.delete(&["tasks", &task, "recordings", &name]).await,
        }
    }
}

/// A download that breaks off leaves no file.
pub async fn download(client: &Client, request: reqwest::RequestBuilder, output: PathBuf) -> anyhow::Result<()> {
    anyhow::ensure!(!output.exists(), "{} exists already; name another with --output", output.display());
    let mut response = client.open(request).await?;
    let folder = std::path::absolute(&output)?.parent().map(PathBuf::from).unwrap_or_default();
    let mut file =
        tempfile::NamedTempFile::new_in(&folder).with_context(|| format!("cannot write in {}", folder.display()))?;
    while let Some(part) =
        response.chunk().await.map_err(reqwest::Error::without_url).context("the download broke off")?
    {
        file.write_all(&part)?;
    }
    file.persist_noclobber(&output)?;
    client.show(&json!({"file": output}), |_| writeln!(std::io::stdout(), "Saved {}.", output.display()))
}
