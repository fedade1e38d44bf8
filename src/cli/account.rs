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
        /// [default: today]
        #[arg(long, value_name = "DAY")]
        paid_on: Option<String>,
    },
    /// Change the balance by a signed amount, as for a debit or a refund
    Adjust {
        account: String,
        #[arg(allow_negative_numbers = true)]
        amount: String,
        #[command(flatten)]
        mend: Mend,
    },
    /// Undo a top-up, credit or adjustment
    Reverse {
        account: String,
        /// Its id
        payment: String,
        /// Needed only if several have that id
        #[arg(long, value_parser = ["topup", "credit", "adjustment"])]
        kind: Option<String>,
        #[command(flatten)]
        mend: Mend,
    },
    /// List top-ups, credits and adjustments
    Payments { account: String },
    /// Show where this month's cost is heading
    Forecast { account: String },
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
    /// Take it off air until it is restored
    Suspend {
        account: String,
        /// Why; the account can read it
        #[arg(long)]
        note: String,
    },
    /// Lift a freeze or suspension
    Restore { account: String },
}

#[derive(clap::Args)]
struct Mend {
    /// Your reference; the same one again changes nothing
    #[arg(long)]
    id: String,
    /// Why
    #[arg(long)]
    note: String,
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
    /// The most that its recordings and snapshots may take up
    #[arg(long, value_name = "BYTES")]
    most_storage: Option<u64>,
    /// Suspend its tasks while what is available is below minus this; 0 for prepaid, or none
    #[arg(long, value_name = "AMOUNT")]
    credit_limit: Option<String>,
    /// For each month, or none
    #[arg(long, value_name = "AMOUNT")]
    budget: Option<String>,
    /// The shares of the budget that send an event [default: 50,100]
    #[arg(long, value_name = "PERCENT", value_delimiter = ',')]
    budget_thresholds: Option<Vec<u32>>,
    /// For its invoices [default: its name]
    #[arg(long, value_name = "NAME")]
    invoice_name: Option<String>,
    /// One line of its address; repeat for more
    #[arg(long, value_name = "LINE")]
    address: Option<Vec<String>>,
    #[arg(long, value_name = "ID")]
    tax_id: Option<String>,
    /// [default: the issuer's]
    #[arg(long, value_name = "PERCENT")]
    tax_percent: Option<String>,
    /// Printed on its invoices, such as an order number
    #[arg(long, value_name = "TEXT")]
    invoice_note: Option<String>,
}

impl Fields {
    fn body(&self, effective_day: Option<&str>) -> Value {
        let part = |fields: Value| Some(without_nulls(fields)).filter(|fields| *fields != json!({}));
        let mut body = without_nulls(json!({
            "id": self.account, "name": self.name, "plan": self.plan, "timezone": self.timezone,
            "effective_day": effective_day, "low_balance": self.low_balance, "enforce_balance": self.enforce_balance,
            "allow_private_networks": self.allow_private_networks,
            "quota": part(json!({"tasks": self.max_tasks, "storage_bytes": self.most_storage})),
            "credit_limit": self.credit_limit,
            "budget": part(json!({"amount": self.budget, "thresholds": self.budget_thresholds})),
            "invoicing": part(json!({
                "name": self.invoice_name, "address": self.address, "tax_id": self.tax_id,
                "tax_percent": self.tax_percent, "note": self.invoice_note,
            })),
        }));
        for (field, given) in [("credit_limit", &self.credit_limit), ("budget", &self.budget)] {
            if given.as_deref() == Some("none") {
                body[field] = Value::Null;
            }
        }
        body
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
                let columns = ["id", "name", "plan", "timezone", "balance", "available", "currency", "stage"];
                return client
                    .show(&client.get(&["accounts"]).await?, |list| print_columns(&columns, items(&list["items"])));
            }
            Action::Show { account } => account,
            Action::Create(fields) => {
                client.send(Method::POST, &["accounts"], fields.body(None)).await.map(|_| fields.account)?
            }
            Action::Edit { fields, effective_day } => {
                let mut body = fields.body(effective_day.as_deref());
                body.as_object_mut().map(|fields| fields.shift_remove("id"));
                client.send(Method::PATCH, &["accounts", &fields.account], body).await?;
                fields.account
            }
            Action::TopUp { account, amount, id, note, paid_on } => {
                post(account, "topups", json!({"id": id, "amount": amount, "note": note, "paid_on": paid_on})).await?
            }
            Action::Adjust { account, amount, mend: Mend { id, note } } => {
                post(account, "adjustments", json!({"id": id, "amount": amount, "note": note})).await?
            }
            Action::Reverse { account, payment, kind, mend: Mend { id, note } } => {
                let body = json!({"id": id, "reverses": payment, "reverses_kind": kind, "note": note});
                post(account, "adjustments", body).await?
            }
            Action::Payments { account } => {
                let columns = ["day", "kind", "id", "amount", "reverses", "reversed_by", "note"];
                let list = client.get(&["accounts", &account, "payments"]).await?;
                return client.show(&list, |list| print_columns(&columns, items(&list["items"])));
            }
            Action::Forecast { account } => {
                let names = ["month", "spent", "forecast", "budget", "currency"];
                let forecast = client.get(&["accounts", &account, "forecast"]).await?;
                return client
                    .show(&forecast, |forecast| print_fields(names.map(|name| (name, text(&forecast[name])))));
            }
            Action::Suspend { account, note } => post(account, "suspend", json!({"note": note})).await?,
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
        "available",
        "currency",
        "credit_limit",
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
    let more = [
        ("budget", text(&account["budget"]["amount"])),
        ("suspended", text(&account["suspension"]["note"])),
        ("over_limit", if account["over_limit"] == true { "yes, so its tasks are suspended" } else { "" }.to_owned()),
    ];
    print_fields(names.map(|name| (name, text(&account[name]))).into_iter().chain(more).chain(coming))?;
    print_columns(&["id", "charge", "region", "quantity", "used", "first_day", "last_day"], items(&account["packages"]))
}
