//! `relaymeter apply`

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::path::PathBuf;

use chrono_tz::Tz;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Client, Remote, items, text};
use super::failure::Exit;
use super::progress::progress;
use super::table::print_columns;
use super::task_file::{self, Entry, Request};
use crate::billing::calendar::read_zone;
use crate::input::{Checked, Invalid, require};
use crate::task::{replacement, shows};
use crate::time::{Span, Timestamp};

/// Create or update many tasks from TOML, JSON or a spreadsheet's CSV
#[derive(clap::Args)]
pub struct Apply {
    /// The tasks, each with an id; - reads standard input
    file: PathBuf,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// The zone of times that have no offset [default: such times are refused]
    #[arg(long, value_name = "ZONE", value_parser = read_zone)]
    timezone: Option<Tz>,
    /// Of a CSV file, such as gbk [default: Unicode, or else what it looks like]
    #[arg(long, value_name = "NAME", value_parser = crate::input::text::read_encoding)]
    encoding: Option<&'static encoding_rs::Encoding>,
    #[command(flatten)]
    remote: Remote,
}

struct Step {
    id: String,
    request: Request,
    current: Option<Value>,
    was_deleted: bool,
}

/// What the entries so far have claimed, each with its place in the file.
#[derive(Default)]
struct Claims {
    ids: HashMap<String, String>,
    destinations: HashMap<crate::secret::Secret, Vec<(Span, String)>>,
}

/// What the entries so far would have done.
#[derive(Default)]
struct Rehearsed {
    updated: HashSet<String>,
    /// By the account that they name.
    created: HashMap<Option<String>, u64>,
}

impl Apply {
    pub async fn run(self) -> anyhow::Result<()> {
        let entries = task_file::read(&self.file, self.timezone, self.encoding)?;
        let client = self.remote.connect()?;
        let steps = self.check(&client, entries).await?;
        let may_rehearse = self.dry_run && ["admin", "operator"].contains(&&*text(&client.get(&["me"]).await?["role"]));
        if self.dry_run && !may_rehearse {
            eprintln!(
                "warning: with this token's role, a dry run sees neither changed keys nor the service's refusals"
            );
        }
        let (mut results, mut first_refusal) = (Vec::new(), None);
        let (bar, mut earlier) = (progress("Applying", steps.len()), Rehearsed::default());
        for step in steps {
            let outcome = match (self.dry_run, may_rehearse) {
                (false, _) => step.carry_out(&client).await,
                (true, true) => step.rehearse(&client, &mut earlier).await,
                (true, false) => Ok(step.guess()),
            };
            first_refusal = first_refusal.or(outcome.as_ref().err().map(Exit::of));
            let error = outcome.as_ref().err().map(ToString::to_string);
            results.push(json!({"id": step.id, "action": outcome.unwrap_or("failed"), "error": error}));
            bar.inc(1);
        }
        drop(bar);
        let [create, update, keep, failed] = ["create", "update", "keep", "failed"]
            .map(|action| results.iter().filter(|result| result["action"] == action).count());
        client.show(&json!({"dry_run": self.dry_run, "items": results}), |all| {
            print_columns(&["id", "action", "error"], items(&all["items"]))?;
            if self.dry_run {
                writeln!(std::io::stdout(), "Would create {create}, update {update} and keep {keep}.")
            } else {
                writeln!(std::io::stdout(), "Created {create}, updated {update} and kept {keep}.")
            }
        })?;
        first_refusal.map_or(Ok(()), |exit| {
            Err(exit.because(format!(
                "{failed} of the tasks {} be applied",
                if self.dry_run { "cannot" } else { "could not" }
            )))
        })
    }

    async fn check(&self, client: &Client, entries: Vec<Entry>) -> anyhow::Result<Vec<Step>> {
        let accounts = client.list(&["accounts"], &[]).await?;
        let (mut steps, mut problems, mut claims) = (Vec::new(), Vec::new(), Claims::default());
        let bar = progress("Checking", entries.len());
        for Entry { place, fields } in entries {
            let mut step = fields.and_then(Request::read).and_then(|request| {
                let id =
                    request.id.clone().ok_or(Invalid::new("id", "is required, so that the task is found again"))?;
                Ok(Step { id, request, current: None, was_deleted: false })
            });
            if let Ok(step) = &mut step {
                step.current = find(client, &["tasks", &step.id]).await?;
                // A deleted task keeps its timeline.
                step.was_deleted =
                    step.current.is_none() && find(client, &["tasks", &step.id, "timeline"]).await?.is_some();
            }
            match step.and_then(|step| step.check(&accounts).and(claims.add(&step, &place.name)).map(|()| step)) {
                Ok(step) => steps.push(step),
                Err(invalid) => problems.push(place.problem(invalid)),
            }
            bar.inc(1);
        }
        if problems.is_empty() { Ok(steps) } else { Err(task_file::refusal(&self.file, &problems)) }
    }
}

async fn find(client: &Client, path: &[&str]) -> anyhow::Result<Option<Value>> {
    match client.get(path).await {
        Err(error) if Exit::of(&error) == Exit::NotFound => Ok(None),
        found => found.map(Some),
    }
}

impl Step {
    fn check(&self, accounts: &[Value]) -> Checked {
        let wanted = self.request.account.as_deref();
        let exists = wanted.is_none_or(|wanted| accounts.iter().any(|account| account["id"] == wanted));
        require(exists, "account", "there is no such account")?;
        require(!self.was_deleted, "id", "was a deleted task's; ids are never reused")?;
        let Some(current) = &self.current else { return Ok(()) };
        require(wanted.is_none_or(|wanted| current["account"] == wanted), "account", "cannot be changed")?;
        require(
            current["state"] != "ended" || shows(current, &self.request.spec),
            "id",
            "this task has ended; give the new one another id",
        )
    }

    /// As far as a reply's masks let anyone tell.
    fn guess(&self) -> &'static str {
        match &self.current {
            None => "create",
            Some(current) if shows(current, &self.request.spec) => "keep",
            Some(_) => "update",
        }
    }

    async fn rehearse(&self, client: &Client, earlier: &mut Rehearsed) -> anyhow::Result<&'static str> {
        let mut body = self
            .current
            .as_ref()
            .map_or_else(|| self.request.body(), |current| replacement(current, &self.request.spec));
        body["id"] = json!(self.id);
        let outcome = client.send(Method::POST, &["rehearsal"], body).await?;
        // The file's entries do not clash, so one that has been updated has let go.
        if let Some(rival) =
            items(&outcome["rivals"]).iter().find(|rival| !earlier.updated.contains(&text(&rival["task"])))
        {
            return Err(Exit::Conflict.because(text(&rival["problem"])));
        }
        if outcome["changes"] == false {
            return Ok("keep");
        }
        if self.current.is_some() {
            earlier.updated.insert(self.id.clone());
            return Ok("update");
        }
        let created = earlier.created.entry(self.request.account.clone()).or_default();
        if outcome["room"].as_u64().is_some_and(|room| room <= *created) {
            return Err(Exit::Denied.because("the account's quota of tasks that have not ended is used up"));
        }
        *created += 1;
        Ok("create")
    }

    async fn carry_out(&self, client: &Client) -> anyhow::Result<&'static str> {
        let Some(current) = &self.current else {
            return client.send(Method::POST, &["tasks"], self.request.body()).await.map(|_| "create");
        };
        // Sent even when it looks the same, since only the service can compare keys.
        let edit = client.request(Method::PATCH, &["tasks", &self.id])?.header("if-match", text(&current["version"]));
        let edited = client.fetch(edit.json(&replacement(current, &self.request.spec))).await?;
        Ok(if edited["version"] == current["version"] { "keep" } else { "update" })
    }
}

impl Claims {
    fn add(&mut self, step: &Step, place: &str) -> Checked {
        if let Some(earlier) = self.ids.insert(step.id.clone(), place.to_owned()) {
            return Err(Invalid::new("id", format!("is also that of {earlier}")));
        }
        let state = step.current.as_ref().and_then(|task| task["state"].as_str()?.parse().ok());
        if !state.is_none_or(crate::task::lifecycle::State::holds_targets) {
            return Ok(());
        }
        let window = step.request.spec.window();
        let window = Span::new(window.start.max(Timestamp::from(chrono::Utc::now())), window.end);
        for target in step.request.spec.enabled_targets() {
            let holders = self.destinations.entry(target.destination()).or_default();
            if let Some((_, rival)) =
                holders.iter().find(|(held, _)| held.start.max(window.start) < held.end.min(window.end))
            {
                return Err(Invalid::new(
                    "targets",
                    format!("{} has the same URL and key as {rival}, at the same time", target.name),
                ));
            }
            holders.push((window, place.to_owned()));
        }
        Ok(())
    }
}
