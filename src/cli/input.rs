//! `relaymeter input`

use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Client, Remote, items, text, without_nulls};
use super::table::print_table;
use super::task::{SourceOptions, source_text};
use crate::task::{Area, merge_patch};

/// List and change the inputs of a mix
#[derive(clap::Args)]
pub struct Input {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, with which have media
    List { task: String },
    /// Add one, after the others
    Add(Box<Change>),
    /// Change what is given
    Edit(Box<Change>),
    /// Remove one
    Remove { task: String, name: String },
}

#[derive(clap::Args)]
struct Change {
    task: String,
    name: String,
    #[command(flatten)]
    source: SourceOptions,
    /// From 0 to 4, where 1 is as it comes
    #[arg(long)]
    volume: Option<f64>,
    /// Whether it is silenced
    #[arg(long, value_name = "yes|no", value_parser = super::values::read_yes_no)]
    mute: Option<bool>,
    /// Whether it is only heard
    #[arg(long, value_name = "yes|no", value_parser = super::values::read_yes_no)]
    hidden: Option<bool>,
    /// Written in its corner
    #[arg(long, value_name = "TEXT")]
    label: Option<String>,
    /// Its place in the layout boxes, in percent
    #[arg(long = "box", value_name = "X,Y,WIDTH,HEIGHT", value_parser = read_area)]
    area: Option<Area>,
}

fn read_area(text: &str) -> Result<Area, &'static str> {
    match text.split(',').map(|number| number.trim().parse()).collect::<Result<Vec<_>, _>>().as_deref() {
        Ok(&[x, y, width, height]) => Ok(Area { x, y, width, height }),
        _ => Err("must be four numbers, such as 0,0,50,100"),
    }
}

impl Input {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        let task = match self.action {
            Action::List { task } => task,
            Action::Add(mut change) => {
                let fields = change.fields(&client).await?;
                client.send(Method::POST, &["tasks", &change.task, "inputs"], fields).await?;
                change.task
            }
            Action::Edit(mut change) => {
                let fields = change.fields(&client).await?;
                client.send(Method::PATCH, &["tasks", &change.task, "inputs", &change.name], fields).await?;
                change.task
            }
            Action::Remove { task, name } => {
                client.send(Method::DELETE, &["tasks", &task, "inputs", &name], Value::Null).await?;
                task
            }
        };
        let row = |input: &Value| {
            let [name, live, label, volume, mute, hidden] =
                ["name", "live", "label", "volume", "mute", "hidden"].map(|field| text(&input[field]));
            [name, source_text(&input["source"]), live, label, volume, mute, hidden]
        };
        client.show(&client.get(&["tasks", &task, "inputs"]).await?, |list| {
            print_table(
                ["name", "source", "live", "label", "volume", "mute", "hidden"],
                items(&list["items"]).iter().map(row),
            )
        })
    }
}

impl Change {
    async fn fields(&mut self, client: &Client) -> anyhow::Result<Value> {
        self.source.read_m3u(client, Some(&self.task), None).await?;
        let mut source = self.source.chosen().unwrap_or(json!({}));
        merge_patch(&mut source, &self.source.details()?);
        Ok(without_nulls(json!({
            "name": self.name, "source": Some(source).filter(|source| *source != json!({})), "volume": self.volume,
            "mute": self.mute, "hidden": self.hidden, "label": self.label, "box": self.area,
        })))
    }
}
