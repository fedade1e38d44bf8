//! `relaymeter estimate`

use std::io::Write;
use std::sync::Arc;

use reqwest::Method;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::client::{Remote, text};
use super::failure::Exit;
use super::known_plans::{all_plans, find_plan};
use super::table::{print_columns, print_summary};
use super::task::TaskOptions;
use super::task_file::Request;
use super::values::Day;
use crate::billing::estimate::{Estimate as Priced, add_expected_usage, notes_on};
use crate::billing::plan::Plan;
use crate::metering::Usage;
use crate::time::{Span, Timestamp};

/// Price tasks before they run, or compare plans on an account's real usage
#[derive(clap::Args)]
pub struct Estimate {
    /// What the source is expected to send, in kbit/s
    #[arg(long, value_name = "KBPS", required_unless_present = "usage")]
    bitrate: Option<u32>,
    /// How many third-party targets, for a task that names none
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u8).range(0..=50))]
    targets: u8,
    /// A plan's name or file; repeat to compare [default: that of --account, or standard]
    #[arg(long, value_name = "NAME|FILE")]
    plan: Vec<String>,
    /// Compare every plan
    #[arg(long, conflicts_with = "plan")]
    compare: bool,
    /// Price what --account really used from this day on, under every plan of the service
    #[arg(long, value_name = "DAY", conflicts_with_all = ["bitrate", "plan"])]
    usage: Option<Day>,
    /// The last day of that usage [default: the first]
    #[arg(long, value_name = "DAY", requires = "usage")]
    to: Option<Day>,
    #[command(flatten)]
    task: TaskOptions,
    #[command(flatten)]
    remote: Remote,
}

impl Estimate {
    pub async fn run(self) -> anyhow::Result<()> {
        let mut estimates = match self.usage {
            Some(first) => self.of_real_usage(first).await?,
            None if self.task.account.is_some() => self.for_account().await?,
            None => self.of_tasks().await?,
        };
        estimates.sort_by_key(|estimate| {
            (
                estimate["complete"] != true,
                text(&estimate["currency"]),
                text(&estimate["total"]).parse::<Decimal>().ok(),
            )
        });
        match &estimates[..] {
            _ if self.remote.json => writeln!(std::io::stdout(), "{:#}", json!({"items": estimates})),
            [one] => print_summary(&text(&one["plan"]), one),
            many => print_columns(&["plan", "total", "currency", "complete"], many),
        }?;
        if self.usage.is_none() {
            let notes = self.requests()?.into_iter().flat_map(|(request, _)| notes_on(&request.spec));
            notes.collect::<std::collections::BTreeSet<_>>().iter().for_each(|note| eprintln!("{note}"));
        }
        Ok(())
    }

    async fn of_real_usage(&self, first: Day) -> anyhow::Result<Vec<Value>> {
        let client = self.remote.connect()?;
        let account = client.account(self.task.account.as_deref()).await?;
        let range = [("from", first), ("to", self.to.unwrap_or(first))]
            .map(|(name, day)| (name, Some(day.of(&account).to_string())));
        client.list(&["accounts", &text(&account["id"]), "comparison"], &range).await
    }

    /// Each task, with when it would run.
    fn requests(&self) -> anyhow::Result<Vec<(Request, Span)>> {
        let now = Timestamp::from(chrono::Utc::now());
        let mut requests = Vec::new();
        for mut task in self.task.tasks(now)? {
            // Neither address changes the price.
            if task["source"].is_null() {
                task["source"] = json!({"kind": "live", "url": "rtmp://source.invalid/live/in"});
            }
            if task["targets"].is_null() && (self.task.file.is_none() || task["recording"].is_null()) {
                task["targets"] =
                    (0..self.targets).map(|key| json!({"url": format!("rtmp://target.invalid/live/{key}")})).collect();
            }
            let request = Request::read(task)?;
            let span = request.spec.expected_span(now, None);
            requests.push((request, span.map_err(|_| Exit::BadInput.because("give --duration or --end"))?));
        }
        Ok(requests)
    }

    /// Only the service knows an account's plan and zone.
    async fn for_account(&self) -> anyhow::Result<Vec<Value>> {
        let requests = self.requests()?;
        let ([(request, _)], [] | [_], false) = (&requests[..], &self.plan[..], self.compare) else {
            return Err(Exit::BadInput.because("--account prices one task under one plan; leave it out for more"));
        };
        let client = self.remote.connect()?;
        client.account(self.task.account.as_deref()).await?;
        let body = json!({"task": request.body(), "bitrate_kbps": self.bitrate, "plan": self.plan.first()});
        Ok(vec![client.send(Method::POST, &["estimate"], body).await?])
    }

    async fn of_tasks(&self) -> anyhow::Result<Vec<Value>> {
        let (config, mut usage) = (self.remote.settings.load()?, Usage::default());
        for (number, (Request { spec, .. }, span)) in self.requests()?.into_iter().enumerate() {
            let (bitrate, region) = (self.bitrate.unwrap_or_default(), spec.region.as_ref().unwrap_or(&config.region));
            let party = |target: &_| config.party_of(target);
            add_expected_usage(&mut usage, (&number.to_string(), &spec), span, bitrate, region, party)?;
        }
        let mut plans: Vec<Arc<Plan>> = Vec::new();
        if self.compare {
            plans.extend(all_plans(&self.remote).await?.0.plans().cloned());
        }
        let usual = (self.plan.is_empty() && !self.compare).then_some("standard");
        for name in self.plan.iter().map(String::as_str).chain(usual) {
            plans.push(find_plan(name, &self.remote).await?);
        }
        Ok(plans
            .iter()
            .map(|plan| json!(Priced::new(plan, self.task.timezone.unwrap_or(plan.timezone), &usage)))
            .collect())
    }
}
