//! `relaymeter verify`

use super::settings::Settings;
use super::table::print_table;
use crate::billing::calendar;
use crate::node::books::Books;
use crate::node::clock::repair::diagnose;
use crate::node::plans::Plans;

/// Rate closed days again from the ledger, and fail if any differs from what was billed
#[derive(clap::Args)]
pub struct Verify {
    #[command(flatten)]
    settings: Settings,
    /// Only this account
    #[arg(long)]
    account: Option<String>,
}

impl Verify {
    pub async fn run(self) -> anyhow::Result<()> {
        let (config, store) = self.settings.inspect().await?;
        if let Some(problem) = diagnose(&store).await? {
            eprintln!("warning: {problem}");
        }
        let plans = Plans::load(&config.plans_dir())?;
        let accounts = match self.account {
            Some(account) => vec![account],
            None => store.connect().await?.accounts().await?.into_iter().map(|account| account.id).collect(),
        };
        let (mut rows, mut days, mut unexplained) = (Vec::new(), 0, 0);
        for account in accounts {
            let mut books = Books::open(&store, &plans, &account).await?;
            let Some(first) = books.first_billed_day().await? else { continue };
            let (late, last) = (books.late_months().await?, calendar::previous(books.account.open_day));
            days += (last - first).num_days() + 1;
            for month in calendar::months(first, last) {
                for line in books.differences(month).await? {
                    let cause = if late.contains(&month) {
                        "late usage or a repricing; the open bill corrects it"
                    } else {
                        "unexplained"
                    };
                    unexplained += usize::from(!late.contains(&month));
                    let (day, amount) =
                        (line.corrects_day.unwrap_or(month).to_string(), line.amount.unwrap_or_default().to_string());
                    rows.push([
                        account.clone(),
                        day,
                        line.title(),
                        line.task.unwrap_or_default(),
                        line.quantity.to_string(),
                        amount,
                        cause.to_owned(),
                    ]);
                }
            }
        }
        if !rows.is_empty() {
            print_table(["account", "day", "charge", "task", "quantity", "amount", "cause"], rows)?;
        }
        anyhow::ensure!(
            unexplained == 0,
            "{unexplained} lines differ from the ledger; a negative amount was billed too much"
        );
        println!("{days} closed days agree with the ledger.");
        Ok(())
    }
}
