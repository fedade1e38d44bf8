//! `relaymeter webhook`

use std::io::Write;

use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Remote, items, text, without_nulls};
use super::table::print_columns;
use crate::node::webhooks::Format;

/// Send events to programs, chats and mailboxes
#[derive(clap::Args)]
pub struct Webhook {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List webhooks
    List,
    /// Create one, and print its signing secret this once
    Create {
        #[command(flatten)]
        fields: Fields,
        /// [default: every account that the token reaches]
        #[arg(long)]
        account: Option<String>,
    },
    /// Change one, which enables it too
    Edit {
        id: String,
        #[command(flatten)]
        fields: Fields,
    },
    /// Send a test event now
    Test { id: String },
    /// List its latest deliveries
    Deliveries { id: String },
    /// Send an event again
    Resend { id: String, event: i64 },
    /// Delete one
    Delete { id: String },
}

#[derive(clap::Args)]
struct Fields {
    /// The receiver, or mailto:ADDRESS for email
    #[arg(long, value_name = "URL")]
    to: Option<String>,
    /// json, slack, discord or email [default: json]
    #[arg(long)]
    format: Option<Format>,
    /// With no value, all of them [default: all]
    #[arg(long, value_name = "TYPE", num_args = 0.., value_delimiter = ',')]
    events: Option<Vec<String>>,
}

impl Fields {
    fn body(self, account: Option<String>) -> Value {
        without_nulls(json!({"url": self.to, "format": self.format, "events": self.events, "account": account}))
    }
}

impl Webhook {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        let show_one = |hook: Value| client.show(&hook, |hook| print_hooks(std::slice::from_ref(hook)));
        let say = |what: &str| client.show(&json!({}), |_| writeln!(std::io::stdout(), "{what}"));
        match self.action {
            Action::List => client.show(&client.get(&["webhooks"]).await?, |list| print_hooks(items(&list["items"]))),
            Action::Create { fields, account } => {
                show_one(client.send(Method::POST, &["webhooks"], fields.body(account)).await?)
            }
            Action::Edit { id, fields } => {
                show_one(client.send(Method::PATCH, &["webhooks", &id], fields.body(None)).await?)
            }
            Action::Test { id } => {
                client.send(Method::POST, &["webhooks", &id, "test"], Value::Null).await?;
                say("The receiver took it.")
            }
            Action::Deliveries { id } => client.show(&client.get(&["webhooks", &id, "deliveries"]).await?, |list| {
                let mut rows = items(&list["items"]).to_vec();
                rows.iter_mut().for_each(|row| {
                    (row["type"], row["event"]) = (row["event"]["type"].clone(), row["event"]["id"].clone())
                });
                print_columns(&["event", "type", "attempts", "delivered_at", "next_attempt_at", "last_error"], &rows)
            }),
            Action::Resend { id, event } => {
                client
                    .send(Method::POST, &["webhooks", &id, "deliveries", &event.to_string(), "resend"], Value::Null)
                    .await?;
                say("It will be sent again.")
            }
            Action::Delete { id } => client.delete(&["webhooks", &id]).await,
        }
    }
}

fn print_hooks(hooks: &[Value]) -> std::io::Result<()> {
    let mut rows = hooks.to_vec();
    for row in &mut rows {
        let events = Vec::from_iter(items(&row["events"]).iter().map(text)).join(",");
        row["events"] = json!(if events.is_empty() { "all" } else { &events });
    }
    print_columns(&["id", "url", "format", "events", "account", "disabled", "secret"], &rows)
}
