//! `relaymeter plan`

use std::io::Write;
use std::path::PathBuf;

use chrono::NaiveDate;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Client, Remote, items, text, without_nulls};
use super::table::print_columns;
use crate::node::plans::read_plan_file;

/// Manage plans, and correct the prices of closed days
#[derive(clap::Args)]
pub struct Plan {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List plans
    List,
    /// Print a plan's file
    Show { plan: String },
    /// Add or replace a plan, named as its file is; only open days get its prices
    Put { file: PathBuf },
    /// Remove a plan that no account has been on
    Remove { plan: String },
    /// Show who would pay more or less if closed days had their plans' prices of now; with --id, bring that about
    Reprice(Reprice),
    /// List usage that has had no price
    Unpriced {
        #[arg(long)]
        account: Option<String>,
    },
}

#[derive(clap::Args)]
struct Reprice {
    /// With the plans that take prices from it [default: every plan]
    plan: Option<String>,
    #[arg(long)]
    account: Option<String>,
    /// [default: the first day]
    #[arg(long, value_name = "DAY")]
    from: Option<NaiveDate>,
    /// [default: the last closed day]
    #[arg(long, value_name = "DAY")]
    to: Option<NaiveDate>,
    /// Your reference; the same one again changes nothing
    #[arg(long, requires = "note")]
    id: Option<String>,
    /// Why
    #[arg(long, requires = "id")]
    note: Option<String>,
}

impl Plan {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        match self.action {
            Action::List => client.show(&client.get(&["plans"]).await?, |list| {
                print_columns(&["name", "currency", "timezone", "description"], items(&list["items"]))
            }),
            Action::Show { plan } => client.show(&client.get(&["plans", &plan]).await?, |plan| {
                write!(std::io::stdout(), "{}", text(&plan["toml"]))
            }),
            Action::Put { file } => {
                let (name, toml) = read_plan_file(&file)?;
                let plan = client.fetch(client.request(Method::PUT, &["plans", &name])?.body(toml)).await?;
                let hint = format!("To give closed days its prices too, see `relaymeter plan reprice {name}`.");
                client.show(&plan, |_| writeln!(std::io::stdout(), "Plan {name} is in force. {hint}"))
            }
            Action::Remove { plan } => client.send(Method::DELETE, &["plans", &plan], Value::Null).await.map(drop),
            Action::Reprice(reprice) => reprice.run(&client).await,
            Action::Unpriced { account } => {
                let columns = ["account", "plan", "usage", "quantity", "unit", "first_day", "last_day"];
                client.show(&client.get_with(&["unpriced"], &[("account", account)]).await?, |list| {
                    match items(&list["items"]) {
                        [] => writeln!(std::io::stdout(), "All usage has a price."),
                        found => print_columns(&columns, found),
                    }
                })
            }
        }
    }
}

impl Reprice {
    async fn run(self, client: &Client) -> anyhow::Result<()> {
        let [from, to] = [self.from, self.to].map(|day| day.map(|day| day.to_string()));
        let scope = [("plan", self.plan), ("account", self.account), ("from", from), ("to", to)];
        let (reply, last_line) = if self.id.is_some() {
            let fields = scope.into_iter().chain([("id", self.id), ("note", self.note)]);
            let body = without_nulls(fields.map(|(name, value)| (name, json!(value))).collect());
            (client.send(Method::POST, &["repricings"], body).await?, "The differences are on the open bills.")
        } else {
            (
                client.get_with(&["repricings", "preview"], &scope).await?,
                "Nothing has changed. Give --id and --note to reprice.",
            )
        };
        client.show(&reply, |reply| {
            let effects = items(&reply["items"]);
            print_columns(&["account", "first_day", "last_day", "days", "difference", "currency"], effects)?;
            writeln!(
                std::io::stdout(),
                "{}",
                if effects.is_empty() { "No closed day has other prices." } else { last_line }
            )
        })
    }
}
