//! `relaymeter hold`

use std::io::Write;

use anyhow::Context;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Client, Remote, items, text};
use super::table::{print_columns, print_fields, time};
use crate::node::clock::repair::reference_time;
use crate::store::{Store, Use};

/// Show, begin or lift the hold that keeps a restored copy off air
#[derive(clap::Args)]
pub struct Hold {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show whether the service is on hold
    Show,
    /// Hold a store before its service starts, as `serve --hold` does
    Begin,
    /// Let some tasks go on, or everything
    Lift {
        /// Only these tasks; all else stays held
        #[arg(required_unless_present = "all")]
        ids: Vec<String>,
        /// Every task, and webhooks, day close and the upkeep of files. Stop the original first
        #[arg(long, conflicts_with = "ids")]
        all: bool,
    },
}

impl Hold {
    pub async fn run(self) -> anyhow::Result<()> {
        match &self.action {
            Action::Show => show(&self.remote.connect()?).await,
            Action::Begin => self.begin().await,
            Action::Lift { all: true, .. } => {
                let client = self.remote.connect()?;
                client.send(Method::DELETE, &["hold"], Value::Null).await?;
                show(&client).await
            }
            Action::Lift { ids, .. } => lift_for(&self.remote.connect()?, ids).await,
        }
    }

    async fn begin(&self) -> anyhow::Result<()> {
        // Looked at first, so that a mistyped folder does not become a new store.
        let (config, store) = self.remote.settings.inspect().await?;
        store.close().await;
        let store = Store::open(config.database_url().expose(), Use::Serve).await.context("stop the service first")?;
        crate::node::hold::begin(&store, reference_time(&store).await?).await?;
        let hold = json!({"held": true, "since": store.connect().await?.held_since().await?});
        store.close().await;
        Ok(if self.remote.json { writeln!(std::io::stdout(), "{hold:#}") } else { print_hold(&hold) }?)
    }
}

async fn show(client: &Client) -> anyhow::Result<()> {
    client.show(&client.get(&["hold"]).await?, print_hold)
}

fn print_hold(hold: &Value) -> std::io::Result<()> {
    print_fields([("held", text(&hold["held"])), ("since", time(&hold["since"]))])
}

async fn lift_for(client: &Client, ids: &[String]) -> anyhow::Result<()> {
    // A mistyped id then lets none of them go on.
    for id in ids {
        client.get(&["tasks", id]).await?;
    }
    let mut tasks = Vec::new();
    for id in ids {
        tasks.push(client.send(Method::DELETE, &["hold", "tasks", id], Value::Null).await?);
    }
    client.show(&json!({"items": tasks}), |all| print_columns(&["id", "state", "reason"], items(&all["items"])))
}
