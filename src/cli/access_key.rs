//! `relaymeter access-key`

use reqwest::Method;
use serde_json::json;

use super::client::{Remote, text};
use super::table::print_fields;
use super::token::{list, revoke};
use crate::store::access::Role;

/// Issue, list and revoke the keys that cloud vendors' SDKs sign with
#[derive(clap::Args)]
pub struct AccessKey {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Issue a key and print its secret, this once
    Create {
        /// operator or admin to change tasks; viewer or billing only to read them
        #[arg(long)]
        role: Role,
        /// Whose tasks it reaches [default: the token's own, or else default]
        #[arg(long)]
        account: Option<String>,
        /// What it is for
        #[arg(long)]
        name: Option<String>,
    },
    /// List keys, without their secrets
    List,
    /// Revoke a key by its id
    Revoke { id: String },
}

impl AccessKey {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        match self.action {
            Action::Create { role, account, name } => {
                let new = json!({"role": role, "account": account, "name": name});
                let issued = client.send(Method::POST, &["access-keys"], new).await?;
                eprintln!("The secret is not shown again.");
                client
                    .show(&issued, |key| print_fields(["id", "secret", "account"].map(|name| (name, text(&key[name])))))
            }
            Action::List => list(&client, "access-keys").await,
            Action::Revoke { id } => revoke(&client, "access-keys", &id).await,
        }
    }
}
