//! `relaymeter bill`

use std::io::Write;

use chrono::NaiveDate;
use serde_json::Value;

use super::client::{Client, Remote, items, text};
use super::failure::Exit;
use super::table::{print_bill, print_columns, print_summary, visible};
use super::values::Day;
use crate::billing::Bill as DayBill;
use crate::billing::calendar::{month_end, read_day};

/// Show a day's bill or a month's statement
#[derive(clap::Args)]
pub struct Bill {
    /// A day such as 2027-01-06, today or yesterday, or a month such as 2027-01
    #[arg(default_value = "today", value_parser = read_period)]
    period: Period,
    /// [default: the token's account, or default]
    #[arg(long)]
    account: Option<String>,
    /// Say how each line of a day came about
    #[arg(long)]
    explain: bool,
    /// Split the cost by a label
    #[arg(long, value_name = "LABEL", conflicts_with = "explain")]
    by: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Clone, Copy)]
enum Period {
    Day(Day),
    Month(NaiveDate),
}

fn read_period(text: &str) -> Result<Period, String> {
    let period = read_day(&format!("{text}-01")).map(Period::Month).or_else(|_| text.parse().map(Period::Day));
    period.map_err(|problem| format!("{problem}, or a month such as 2027-01"))
}

impl Bill {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        let account = client.account(self.account.as_deref()).await?;
        let id = text(&account["id"]);
        let (first, last) = match self.period {
            Period::Day(day) => (day.of(&account), day.of(&account)),
            Period::Month(first) => (first, month_end(first)),
        };
        match (self.period, self.by) {
            (_, Some(label)) => {
                let options =
                    [("label", Some(label)), ("from", Some(first.to_string())), ("to", Some(last.to_string()))];
                client.show(&client.get_with(&["accounts", &id, "costs"], &options).await?, |split| {
                    writeln!(std::io::stdout(), "total {} {}", text(&split["total"]), text(&split["currency"]))?;
                    print_columns(&["value", "amount"], items(&split["items"]))
                })
            }
            (Period::Day(_), None) => show_day(&client, &id, &first.to_string(), self.explain).await,
            (Period::Month(_), None) if self.explain => {
                Err(Exit::BadInput.because("--explain needs a day, not a month"))
            }
            (Period::Month(_), None) => {
                let month = first.format("%Y-%m").to_string();
                let statement = client.get(&["accounts", &id, "statements", &month]).await?;
                client.show(&statement, |statement| {
                    print_summary(&format!("{month}  {id}  {}", text(&statement["status"])), statement)
                })
            }
        }
    }
}

async fn show_day(client: &Client, account: &str, day: &str, explain: bool) -> anyhow::Result<()> {
    let mut reply = client.get(&["accounts", account, "bills", day]).await?;
    let bill: DayBill = serde_json::from_value(reply.clone())?;
    bill.warnings.iter().for_each(|warning| eprintln!("warning: {}", visible(warning)));
    if explain {
        let mut explanations = Vec::new();
        for line in bill.lines.iter().chain(&bill.estimates) {
            explanations.push(client.get(&["accounts", account, "bills", day, "lines", &line.line_id]).await?);
        }
        reply["explanations"] = explanations.into();
    }
    client.show(&reply, |reply| {
        print_bill(&bill).and_then(|()| items(&reply["explanations"]).iter().try_for_each(print_steps))
    })
}

fn print_steps(explanation: &Value) -> std::io::Result<()> {
    let (line, mut out) = (&explanation["line"], std::io::stdout());
    writeln!(out, "\n{}", visible(format!("{} {}", text(&line["charge"]), text(&line["task"])).trim_end()))?;
    items(&explanation["steps"]).iter().try_for_each(|step| writeln!(out, "  {}", visible(&text(step))))
}
