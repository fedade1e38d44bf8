//! `relaymeter token`

use std::io::Write;

use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Client, Remote, items, text};
use super::table::print_columns;
use crate::store::access::Role;

const COLUMNS: [&str; 6] = ["id", "name", "role", "account", "created_at", "revoked_at"];

/// Issue, list and revoke API tokens
#[derive(clap::Args)]
pub struct Token {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Issue a token and print it, this once
    Create {
        /// admin, operator, billing or viewer
        #[arg(long)]
        role: Role,
        /// Limit it to one account
        #[arg(long)]
        account: Option<String>,
        /// What it is for
        #[arg(long)]
        name: Option<String>,
    },
    /// List tokens, without their secrets
    List,
    /// Show the token in use
    Show,
    /// Revoke a token by its id
    Revoke { id: String },
}

impl Token {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        match self.action {
            Action::Create { role, account, name } => {
                let issued = client
                    .send(Method::POST, &["tokens"], json!({"role": role, "account": account, "name": name}))
                    .await?;
                eprintln!("Its id is {}. The token is not shown again.", text(&issued["id"]));
                client.show(&issued, |issued| writeln!(std::io::stdout(), "{}", text(&issued["token"])))
            }
            Action::List => list(&client, "tokens").await,
            Action::Show => {
                client.show(&client.get(&["me"]).await?, |own| print_columns(&COLUMNS, std::slice::from_ref(own)))
            }
            Action::Revoke { id } => revoke(&client, "tokens", &id).await,
        }
    }
}

/// `route` is that of tokens or of access keys.
pub async fn list(client: &Client, route: &str) -> anyhow::Result<()> {
    client.show(&client.get(&[route]).await?, |list| print_columns(&COLUMNS, items(&list["items"])))
}

pub async fn revoke(client: &Client, route: &str, id: &str) -> anyhow::Result<()> {
    client.send(Method::DELETE, &[route, id], Value::Null).await?;
    client.show(&json!({"id": id, "revoked": true}), |_| writeln!(std::io::stdout(), "Revoked {id}."))
}
