//! `relaymeter account`

use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Remote, items, text, without_nulls};
use super::table::{print_columns, print_fields};
use super::values::read_yes_no;

/// Manage accounts, their balances and packages
#[derive(clap::Args)]
pub struct Account {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List accounts
    List,
    /// Show an account with its packages
    Show { account: String },
    /// Create an account
    Create(Fields),
    /// Change an account's settings, plan or zone
    Edit {
        #[command(flatten)]
        fields: Fields,
        /// When a new plan or zone applies [default: tomorrow]
        #[arg(long, value_name = "DAY")]
        effective_day: Option<String>,
    },
    /// Add to the balance
    TopUp {
        account: String,
        amount: String,
        /// Your reference; the same one again changes nothing
        #[arg(long)]
        id: String,
        #[arg(long)]
        note: Option<String>,
    },
    /// Take an amount off the oldest open bill
    Credit {
        account: String,
        amount: String,
        /// Your reference; the same one again changes nothing
        #[arg(long)]
        id: String,
        /// Shown on the bill
        #[arg(long)]
        reason: String,
    },
    /// Prepay a quantity of a charge, in its unit, for a year
    AddPackage {
        account: String,
        charge: String,
        quantity: String,
        /// Your reference; the same one again changes nothing
        #[arg(long)]
        id: String,
        /// [default: every region]
        #[arg(long)]
        region: Option<String>,
        /// Start when this package expires
        #[arg(long, value_name = "ID")]
        renews: Option<String>,
    },
    /// Lift a freeze or suspension
    Restore { account: String },
}

#[derive(clap::Args)]
struct Fields {
    account: String,
    /// A name for people
    #[arg(long)]
    name: Option<String>,
    /// [default: standard]
    #[arg(long)]
    plan: Option<String>,
    /// The zone of its billing days [default: the plan's]
    #[arg(long, value_name = "ZONE")]
    timezone: Option<String>,
    /// Send an event when the balance falls below this
    #[arg(long, value_name = "AMOUNT")]
    low_balance: Option<String>,
    /// Follow the plan's arrears steps while the balance is below zero
    #[arg(long, value_name = "yes|no", value_parser = read_yes_no)]
    enforce_balance: Option<bool>,
    /// Let it reach loopback and private addresses
    #[arg(long, value_name = "yes|no", value_parser = read_yes_no)]
    allow_private_networks: Option<bool>,
    /// The most tasks that have not ended
    #[arg(long = "most-tasks", value_name = "N")]
    max_tasks: Option<u32>,
}

impl Fields {
    fn body(&self, effective_day: Option<&str>) -> Value {
        without_nulls(json!({
            "id": self.account, "name": self.name, "plan": self.plan, "timezone": self.timezone,
            "effective_day": effective_day, "low_balance": self.low_balance, "enforce_balance": self.enforce_balance,
            "allow_private_networks": self.allow_private_networks,
            "quota": self.max_tasks.map(|tasks| json!({"tasks": tasks})),
        }))
    }
}

impl Account {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        let post = async |account: String, list: &str, body| {
            client.send(Method::POST, &["accounts", &account, list], body).await.map(|_| account)
        };
        let id = match self.action {
            Action::List => {
                let columns = ["id", "name", "plan", "timezone", "balance", "currency", "stage"];
                return client
                    .show(&client.get(&["accounts"]).await?, |list| print_columns(&columns, items(&list["items"])));
            }
            Action::Show { account } => account,
            Action::Create(fields) => {
                client.send(Method::POST, &["accounts"], fields.body(None)).await.map(|_| fields.account)?
            }
            Action::Edit { fields, effective_day } => {
                client
                    .send(Method::PATCH, &["accounts", &fields.account], fields.body(effective_day.as_deref()))
                    .await?;
                fields.account
            }
            Action::TopUp { account, amount, id, note } => {
                post(account, "topups", json!({"id": id, "amount": amount, "note": note})).await?
            }
            Action::Credit { account, amount, id, reason } => {
                post(account, "credits", json!({"id": id, "amount": amount, "reason": reason})).await?
            }
            Action::AddPackage { account, charge, quantity, id, region, renews } => {
                let package =
                    json!({"id": id, "charge": charge, "quantity": quantity, "region": region, "renews": renews});
                post(account, "packages", package).await?
            }
            Action::Restore { account } => post(account, "restore", Value::Null).await?,
        };
        let mut account = client.get(&["accounts", &id]).await?;
        account["packages"] = client.list(&["accounts", &id, "packages"], &[]).await?.into();
        client.show(&account, print_account)
    }
}

fn print_account(account: &Value) -> std::io::Result<()> {
    let names = [
        "id",
        "name",
        "plan",
        "timezone",
        "balance",
        "currency",
        "low_balance",
        "enforce_balance",
        "stage",
        "allow_private_networks",
    ];
    let coming = items(&account["terms"]).iter().filter(|term| text(&term["effective_day"]) > text(&account["today"]));
    let coming = coming.map(|term| {
        (
            "then",
            format!("{} in {} from {}", text(&term["plan"]), text(&term["timezone"]), text(&term["effective_day"])),
        )
    });
    print_fields(names.map(|name| (name, text(&account[name]))).into_iter().chain(coming))?;
    print_columns(&["id", "charge", "region", "quantity", "used", "first_day", "last_day"], items(&account["packages"]))
}
