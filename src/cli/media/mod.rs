//! `relaymeter media`

mod convert;
mod upload;

use std::io::Write;
use std::path::PathBuf;

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use super::client::{Client, Remote, items, text};
use super::recording::download;
use super::table::{print_columns, print_table};
use super::task::{clock_time, stream};

/// Upload, list, convert and delete the files that playlists play
#[derive(clap::Args)]
pub struct Media {
    #[command(subcommand)]
    action: Action,
    /// Whose library [default: the token's account, or default]
    #[arg(long, global = true)]
    account: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List files, with their lengths, formats and warnings
    List {
        folder: Option<String>,
    },
    Upload(upload::Upload),
    /// Save one
    Download {
        path: String,
        /// It must not exist yet [default: its name]
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Delete one for good
    Delete {
        path: String,
    },
    Convert(convert::Convert),
    /// List conversions
    Conversions,
    /// Call a conversion off
    Cancel {
        conversion: String,
    },
}

/// One account's library.
struct Library {
    client: Client,
    account: Option<String>,
}

impl Library {
    fn request(&self, method: Method, path: &str) -> anyhow::Result<RequestBuilder> {
        let segments = Vec::from_iter(["media"].into_iter().chain(path.split('/')));
        Ok(self.client.request(method, &segments)?.query(&[("account", &self.account)]))
    }

    async fn list(&self, folder: Option<String>) -> anyhow::Result<Vec<Value>> {
        self.client.list(&["media"], &[("account", self.account.clone()), ("folder", folder)]).await
    }

    fn show_files(&self, files: Vec<Value>) -> anyhow::Result<()> {
        let row = |file: &Value| {
            let length = file["duration_seconds"].as_f64().map(clock_time).unwrap_or_default();
            let warnings = Vec::from_iter(items(&file["warnings"]).iter().map(text)).join("; ");
            [text(&file["path"]), text(&file["size"]), length, stream(&file["format"]), warnings]
        };
        self.client.show(&json!({"items": files}), |_| {
            print_table(["path", "size", "length", "format", "warnings"], files.iter().map(row))
        })
    }

    fn show_conversions(&self, list: &Value) -> anyhow::Result<()> {
        self.client.show(list, |list| {
            print_columns(&["id", "path", "output", "state", "percent", "error"], items(&list["items"]))
        })
    }
}

impl Media {
    pub async fn run(self) -> anyhow::Result<()> {
        let library = Library { client: self.remote.connect()?, account: self.account };
        let client = &library.client;
        match self.action {
            Action::List { folder } => library.show_files(library.list(folder).await?),
            Action::Upload(upload) => upload.run(&library).await,
            Action::Download { path, output } => {
                let output = output.unwrap_or(path.rsplit('/').next().unwrap_or_default().into());
                download(client, library.request(Method::GET, &path)?.query(&[("part", "content")]), output).await
            }
            Action::Delete { path } => {
                client.fetch(library.request(Method::DELETE, &path)?).await?;
                client.show(&json!({"path": path, "deleted": true}), |_| writeln!(std::io::stdout(), "Deleted {path}."))
            }
            Action::Convert(convert) => convert.run(&library).await,
            Action::Conversions => library
                .show_conversions(&client.get_with(&["conversions"], &[("account", library.account.clone())]).await?),
            Action::Cancel { conversion } => client.delete(&["conversions", &conversion]).await,
        }
    }
}
