//! `relaymeter clock`

use std::io::Write;
use std::time::Duration;

use anyhow::Context;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Remote, items, text};
use super::failure::Exit;
use super::settings::stored_secret_key;
use super::table::{print_columns, print_fields, time};
use crate::billing::calendar::days;
use crate::billing::export::ExportFormat;
use crate::config::Config;
use crate::node::clock::repair::{Repair, reference_time, repair};
use crate::node::vault::Vault;
use crate::store::{Store, Use};

/// Several heartbeats.
const SIGN_OF_LIFE: Duration = Duration::from_secs(3);

/// Show the service's time, confirm a jump of the clock, or put right a store that is ahead
#[derive(clap::Args)]
pub struct Clock {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the service's time beside the clock's
    Show,
    /// Make the service follow a jump that it doubts
    Confirm,
    /// Show how a store that is ahead of the clock would be put right; the service must be stopped
    Repair {
        /// Make the changes
        #[arg(long)]
        apply: bool,
    },
}

impl Clock {
    pub async fn run(self) -> anyhow::Result<()> {
        let (method, path) = match self.action {
            Action::Show => (Method::GET, &["clock"][..]),
            Action::Confirm => (Method::POST, &["clock", "confirm"][..]),
            Action::Repair { apply } => return self.repair(apply).await,
        };
        let client = self.remote.connect()?;
        client.show(&client.send(method, path, Value::Null).await?, |clock| {
            let (now, reference) = (time(&clock["now"]), time(&clock["reference"]));
            print_fields([("service", now), ("clock", reference), ("warning", text(&clock["warning"]))])
        })
    }

    async fn repair(&self, apply: bool) -> anyhow::Result<()> {
        let (config, store) = self.open_idle_store().await?;
        let (vault, now) = (Vault::new(&stored_secret_key(&config)?), reference_time(&store).await?);
        let mut db = store.begin().await?;
        vault.check_key(&db.setting("key_check").await?.context("no service has started on this store")?)?;
        let changes = repair(&mut db, &vault, now).await?;
        if let (true, Some(changes)) = (apply, &changes) {
            db.commit().await?;
            remove_exports(&config, changes);
        }
        let mut out = std::io::stdout();
        match changes {
            _ if self.remote.json => writeln!(out, "{:#}", json!({"applied": apply, "changes": changes}))?,
            Some(changes) => print_changes(&json!(changes), apply)?,
            None => writeln!(out, "The store is not ahead of the clock. There is nothing to put right.")?,
        }
        Ok(())
    }

    /// A running node would write its time back at once.
    async fn open_idle_store(&self) -> anyhow::Result<(Config, Store)> {
        let (config, store) = self.remote.settings.inspect().await?;
        let heartbeats = async || -> anyhow::Result<Vec<_>> {
            Ok(store.connect().await?.boots().await?.into_iter().map(|boot| boot.heartbeat_at).collect())
        };
        let before = heartbeats().await?;
        if store.is_shared() && !before.is_empty() {
            tokio::time::sleep(SIGN_OF_LIFE).await;
            if heartbeats().await? != before {
                return Err(Exit::Conflict.because("a node is running on this store; stop every node first"));
            }
        }
        store.close().await;
        let store = Store::open(config.database_url().expose(), Use::Serve).await.context("stop the service first")?;
        Ok((config, store))
    }
}

fn remove_exports(config: &Config, changes: &Repair) {
    for reopened in &changes.reopened {
        for day in days(reopened.first_day, reopened.last_day) {
            for format in ExportFormat::ALL {
                let path = config.export_dir().join(&reopened.account).join(format!("{day}.{}", format.extension()));
                match std::fs::remove_file(&path) {
                    Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                        eprintln!("warning: cannot remove {}: {error}", path.display());
                    }
                    _ => {}
                }
            }
        }
    }
}

fn print_changes(changes: &Value, is_applied: bool) -> std::io::Result<()> {
    let mut out = std::io::stdout();
    writeln!(
        out,
        "The store's time goes back from {} to {} UTC.",
        time(&changes["store_time"]),
        time(&changes["now"])
    )?;
    let sections = [
        ("reopened", "Days that open again:", &["account", "first_day", "last_day", "total", "currency"][..]),
        ("revived", "Tasks that ended too soon and come back:", &["task", "state"]),
    ];
    for (name, title, columns) in sections.into_iter().filter(|(name, ..)| !items(&changes[name]).is_empty()) {
        writeln!(out, "\n{title}")?;
        print_columns(columns, items(&changes[name]))?;
    }
    let (seconds, bytes) = (&changes["dropped_usage"]["task_seconds"], &changes["dropped_usage"]["bytes"]);
    writeln!(out, "\nUsage dated after now is dropped, and never billed: {seconds} s of tasks and {bytes} bytes.")?;
    let unchanged = "Nothing has changed. If this clock is right, make a backup and run this again with --apply.";
    writeln!(out, "{}", if is_applied { "The store has been put right." } else { unchanged })
}
