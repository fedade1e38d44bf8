//! `relaymeter guest`

use std::io::Write;

use reqwest::Method;
use serde_json::json;

use super::client::{Remote, items, text, without_nulls};
use super::table::{print_columns, visible};

/// Invite, admit, mute and remove the guests of a mix
#[derive(clap::Args)]
pub struct Guest {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, with who is waiting
    List { task: String },
    /// Print a link to send; the same id and name print it again
    Invite {
        task: String,
        /// Shown to the other guests, and in the mix
        name: String,
        /// [default: a random one]
        #[arg(long)]
        id: Option<String>,
        /// Of the picture that the guest sends [default: 360]
        #[arg(long, value_name = "PIXELS")]
        height: Option<u32>,
        /// Let the guest in without waiting
        #[arg(long)]
        admit: bool,
    },
    /// Let one into the call and the mix
    Admit(Named),
    /// Send one back to wait
    Hold(Named),
    /// Silence one, in the mix and for the others
    Mute(Named),
    /// Let one be heard again
    Unmute(Named),
    /// Disconnect one, and end its link
    Remove(Named),
}

#[derive(clap::Args)]
struct Named {
    task: String,
    id: String,
}

impl Guest {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        let change = async |Named { task, id }, fields| {
            client.send(Method::PATCH, &["tasks", &task, "guests", &id], fields).await.map(|_| task)
        };
        let task = match self.action {
            Action::List { task } => task,
            Action::Invite { task, name, id, height, admit } => {
                let fields = without_nulls(json!({"id": id, "name": name, "height": height, "admitted": admit}));
                let guest = client.send(Method::POST, &["tasks", &task, "guests"], fields).await?;
                return client.show(&guest, |guest| writeln!(std::io::stdout(), "{}", visible(&text(&guest["url"]))));
            }
            Action::Admit(guest) => change(guest, json!({"admitted": true})).await?,
            Action::Hold(guest) => change(guest, json!({"admitted": false})).await?,
            Action::Mute(guest) => change(guest, json!({"mute": true})).await?,
            Action::Unmute(guest) => change(guest, json!({"mute": false})).await?,
            Action::Remove(Named { task, id }) => {
                client.delete(&["tasks", &task, "guests", &id]).await.map(|()| task)?
            }
        };
        client.show(&client.get(&["tasks", &task, "guests"]).await?, |list| {
            print_columns(&["id", "name", "state", "mute"], items(&list["items"]))
        })
    }
}
