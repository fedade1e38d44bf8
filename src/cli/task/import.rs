//! `relaymeter task import`

use std::io::Write;
use std::path::PathBuf;

use reqwest::Method;
use serde_json::Value;

use super::source_text;
use crate::cli::client::{Client, items, text};
use crate::cli::failure::{Exit, refuse_all};
use crate::cli::rate::read_input;
use crate::cli::table::{print_table, time, visible};

const MAX_MIB: u64 = 16;

/// Create the tasks in the JSON that a cloud vendor's list call printed
#[derive(clap::Args)]
pub struct Import {
    /// One page of the list, or several; - reads standard input
    file: PathBuf,
    /// Whose tasks they become
    #[arg(long)]
    account: Option<String>,
    /// Only show what would be created
    #[arg(long)]
    dry_run: bool,
}

impl Import {
    pub async fn run(self, client: &Client) -> anyhow::Result<()> {
        let path: &[&str] = if self.dry_run { &["task-imports", "preview"] } else { &["task-imports"] };
        let request = client.request(Method::POST, path)?.query(&[("account", self.account)]);
        let reply = client.fetch(request.body(read_input(&self.file, MAX_MIB)?)).await?;
        client.show(&reply, |reply| match items(&reply["items"]) {
            [] => writeln!(std::io::stdout(), "The list has no tasks."),
            tasks => print_table(["id", "result", "source", "target", "start", "end"], tasks.iter().map(row)),
        })?;
        let refused = items(&reply["items"]).iter().filter(|item| item["result"] == "refused");
        let line = |item: &Value| visible(&format!("{}: {}", text(&item["id"]), text(&item["reason"])));
        refuse_all(refused.map(|item| (Exit::BadInput, line(item))).collect())
    }
}

fn row(item: &Value) -> [String; 6] {
    let task = &item["task"];
    let result = text(&item["result"]) + if item["paused"] == true { ", paused" } else { "" };
    let (source, target) = (source_text(&task["source"]), text(&task["targets"][0]["url"]));
    [text(&item["id"]), result, source, target, time(&task["start_at"]), time(&task["end_at"])]
}
