//! `relaymeter invoice`

use std::io::Write;

use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Client, Remote, items, text, without_nulls};
use super::failure::Exit;
use super::table::{print_columns, print_fields, visible};
use crate::task::merge_patch;

/// Issue and read invoices and credit notes
#[derive(clap::Args)]
pub struct Invoice {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Issue a month's invoices; one that exists is only shown
    Issue {
        /// Such as 2027-01
        month: String,
        /// [default: every account that was billed something in the month]
        #[arg(long)]
        account: Option<String>,
        /// Issue another in place of this cancelled one
        #[arg(long, value_name = "NUMBER", requires = "account")]
        replaces: Option<i64>,
    },
    /// List invoices and credit notes, newest first
    List {
        #[arg(long)]
        account: Option<String>,
        #[arg(long)]
        month: Option<String>,
    },
    /// Print one
    Show {
        number: i64,
        /// html prints on A4 [default: a table]
        #[arg(long, value_parser = ["json", "csv", "html"])]
        format: Option<String>,
    },
    /// Mend an invoice with a credit note
    Credit {
        number: i64,
        /// Before tax [default: all that is left of the invoice]
        amount: Option<String>,
        /// Your reference; the same one again changes nothing
        #[arg(long)]
        id: String,
        /// Shown on the credit note
        #[arg(long)]
        note: String,
    },
    /// Show or change your own details and terms
    Issuer(Issuer),
}

#[derive(clap::Args, serde::Serialize)]
struct Issuer {
    #[arg(long)]
    name: Option<String>,
    /// One line; repeat for more
    #[arg(long, value_name = "LINE")]
    address: Option<Vec<String>>,
    #[arg(long, value_name = "ID")]
    tax_id: Option<String>,
    /// Such as VAT
    #[arg(long, value_name = "NAME")]
    tax_name: Option<String>,
    /// For accounts that have no rate of their own
    #[arg(long, value_name = "PERCENT")]
    tax_percent: Option<String>,
    /// From the day of issue until payment is due
    #[arg(long, value_name = "DAYS")]
    due_days: Option<u32>,
    /// One line, such as bank details; repeat for more
    #[arg(long, value_name = "LINE")]
    footer: Option<Vec<String>>,
}

impl Invoice {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        match self.action {
            Action::Issue { month, account: Some(account), replaces } => {
                client.show(&issue(&client, &account, &month, replaces).await?, print_invoice)
            }
            Action::Issue { month, account: None, .. } => issue_all(&client, &month).await,
            Action::List { account, month } => {
                show_list(&client, client.list(&["invoices"], &[("account", account), ("month", month)]).await?)
            }
            Action::Show { number, format: None } => {
                client.show(&client.get(&["invoices", &number.to_string()]).await?, print_invoice)
            }
            Action::Show { number, format } => {
                let request =
                    client.request(Method::GET, &["invoices", &number.to_string()])?.query(&[("format", format)]);
                Ok(std::io::stdout().write_all(&client.bytes(request).await?)?)
            }
            Action::Credit { number, amount, id, note } => {
                let (number, body) = (number.to_string(), json!({"id": id, "amount": amount, "note": note}));
                client.show(
                    &client.send(Method::POST, &["invoices", &number, "credit-notes"], body).await?,
                    print_invoice,
                )
            }
            Action::Issuer(changes) => {
                let (mut issuer, changes) = (client.get(&["issuer"]).await?, without_nulls(json!(changes)));
                if changes != json!({}) {
                    merge_patch(&mut issuer, &changes);
                    issuer = client.send(Method::PUT, &["issuer"], issuer).await?;
                }
                client.show(&issuer, |issuer| {
                    print_fields(
                        issuer.as_object().into_iter().flatten().map(|(name, value)| (name.as_str(), joined(value))),
                    )
                })
            }
        }
    }
}

async fn issue(client: &Client, account: &str, month: &str, replaces: Option<i64>) -> anyhow::Result<Value> {
    client.send(Method::POST, &["accounts", account, "invoices"], json!({"month": month, "replaces": replaces})).await
}

/// An account that cannot be invoiced holds up no other.
async fn issue_all(client: &Client, month: &str) -> anyhow::Result<()> {
    let (mut issued, mut refusals) = (Vec::new(), Vec::new());
    for account in client.list(&["accounts"], &[("brief", Some("true".to_owned()))]).await? {
        let id = text(&account["id"]);
        let statement = client.get(&["accounts", &id, "statements", month]).await?;
        if statement["status"] == "closed" && items(&statement["charges"]).is_empty() {
            continue;
        }
        if statement["complete"] == false {
            eprintln!("warning: account {id} has usage with no price, which is on no invoice");
        }
        match issue(client, &id, month, None).await {
            Ok(invoice) => issued.push(invoice),
            Err(refusal) if Exit::of(&refusal) == Exit::Conflict => refusals.push(refusal.to_string()),
            Err(error) => return Err(error),
        }
    }
    show_list(client, issued)?;
    if refusals.is_empty() { Ok(()) } else { Err(Exit::Conflict.because(refusals.join("\n"))) }
}

fn show_list(client: &Client, invoices: Vec<Value>) -> anyhow::Result<()> {
    let columns = ["number", "kind", "account", "month", "issued_on", "subtotal", "tax", "total", "currency"];
    client.show(&json!({"items": invoices}), |list| print_columns(&columns, items(&list["items"])))
}

fn joined(value: &Value) -> String {
    value.as_array().map_or_else(|| text(value), |lines| lines.iter().map(text).collect::<Vec<_>>().join(", "))
}

fn print_invoice(invoice: &Value) -> std::io::Result<()> {
    let [kind, number, month, currency] = ["kind", "number", "month", "currency"].map(|field| text(&invoice[field]));
    let buyer = visible(&text(&invoice["buyer"]["name"]));
    writeln!(std::io::stdout(), "{} {number}  {month}  {buyer}  {currency}", kind.replace('_', " "))?;
    let sum = |title: String, field: &str| json!({"description": title, "amount": invoice[field]});
    let tax = format!("{} at {}%", text(&invoice["tax_name"]), text(&invoice["tax_percent"]));
    let sums = [sum("Subtotal".to_owned(), "subtotal"), sum(tax, "tax"), sum("Total".to_owned(), "total")];
    print_columns(
        &["description", "quantity", "unit", "unit_price", "amount"],
        &[items(&invoice["lines"]), &sums].concat(),
    )
}
