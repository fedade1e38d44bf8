//! `relaymeter destination`

use std::io::Write;

use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Remote, items, text, without_nulls};
use super::table::print_columns;

const COLUMNS: [&str; 4] = ["id", "name", "account", "url"];

/// Save addresses and keys for many tasks to use
#[derive(clap::Args)]
pub struct Destination {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List destinations, without their keys
    List,
    /// Show one, and what uses it
    Show { id: String },
    /// Save one
    Create {
        #[command(flatten)]
        fields: Fields,
        /// [default: the token's account, or default]
        #[arg(long)]
        account: Option<String>,
    },
    /// Change one; the targets that use it reconnect
    Edit(Fields),
    /// Delete one that nothing uses
    Delete { id: String },
}

#[derive(clap::Args)]
struct Fields {
    id: String,
    /// A name for people
    #[arg(long)]
    name: Option<String>,
    /// Where to push
    #[arg(long, value_name = "URL")]
    to: Option<String>,
    /// The stream key; - reads it from standard input
    #[arg(long)]
    key: Option<String>,
    /// For SRT
    #[arg(long)]
    passphrase: Option<String>,
}

impl Fields {
    fn body(&self, account: Option<String>) -> std::io::Result<Value> {
        let key = if self.key.as_deref() == Some("-") {
            Some(std::io::read_to_string(std::io::stdin())?)
        } else {
            self.key.clone()
        };
        Ok(without_nulls(json!({
            "id": self.id, "account": account, "name": self.name, "url": self.to, "key": key, "passphrase": self.passphrase,
        })))
    }
}

impl Destination {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        let saved = match self.action {
            Action::List => {
                return client.show(&client.get(&["destinations"]).await?, |list| {
                    print_columns(&COLUMNS, items(&list["items"]))
                });
            }
            Action::Delete { id } => return client.delete(&["destinations", &id]).await,
            Action::Show { id } => client.get(&["destinations", &id]).await?,
            Action::Create { fields, account } => {
                client.send(Method::POST, &["destinations"], fields.body(account)?).await?
            }
            Action::Edit(fields) => {
                client.send(Method::PATCH, &["destinations", &fields.id], fields.body(None)?).await?
            }
        };
        client.show(&saved, |saved| {
            print_columns(&COLUMNS, std::slice::from_ref(saved))?;
            for kind in ["tasks", "schedules"].into_iter().filter(|kind| !items(&saved[kind]).is_empty()) {
                writeln!(
                    std::io::stdout(),
                    "Used by the {kind} {}.",
                    Vec::from_iter(items(&saved[kind]).iter().map(text)).join(", ")
                )?;
            }
            Ok(())
        })
    }
}
