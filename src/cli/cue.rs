//! `relaymeter cue`

use std::time::Duration;

use chrono_tz::Tz;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Remote, items, text, without_nulls};
use super::failure::Exit;
use super::table::{print_columns, visible};
use super::task::SourceOptions;
use super::values::{read_length, read_time};
use crate::billing::calendar::read_zone;
use crate::time::Timestamp;

const COLUMNS: [&str; 6] = ["id", "name", "state", "turn_start_at", "turn_end_at", "last_error"];

/// Let a live show or another playlist borrow a task's targets
#[derive(clap::Args)]
pub struct Cue {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add one, for now, for a set time, or to repeat
    Add(Box<New>),
    /// List a task's, the next first
    List { task: String },
    /// Delete one; if it is on air, it gives the targets back
    Delete { task: String, cue: String },
}

#[derive(clap::Args)]
struct New {
    task: String,
    /// [default: a random one]
    #[arg(long)]
    id: Option<String>,
    /// A name for people
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    source: SourceOptions,
    /// [default: now]
    #[arg(long, value_name = "TIME")]
    start: Option<String>,
    /// [default: when its playlist finishes, or it is deleted]
    #[arg(long, value_name = "TIME")]
    end: Option<String>,
    /// Instead of --end, or the length of each turn with --cron, such as 30m
    #[arg(long, value_name = "LENGTH", value_parser = read_length)]
    duration: Option<Duration>,
    /// Repeat, such as "0 19 * * FRI"
    #[arg(long, requires_all = ["duration", "timezone"])]
    cron: Option<String>,
    /// The zone of --cron, and of times that have no offset
    #[arg(long, value_name = "ZONE", value_parser = read_zone)]
    timezone: Option<Tz>,
}

impl New {
    fn body(&self, source: Value) -> anyhow::Result<Value> {
        let (start, mut end) =
            (read_time("--start", &self.start, self.timezone)?, read_time("--end", &self.end, self.timezone)?);
        let mut repeat = None;
        match (&self.cron, self.duration) {
            (Some(_), Some(length)) if length.as_millis() % 60_000 != 0 => {
                return Err(Exit::BadInput.because("with --cron, --duration must be whole minutes"));
            }
            (Some(cron), Some(length)) => {
                repeat =
                    Some(json!({"cron": cron, "timezone": self.timezone, "duration_minutes": length.as_secs() / 60}))
            }
            (None, Some(_)) if end.is_some() => {
                return Err(Exit::BadInput.because("give --end or --duration, not both"));
            }
            (None, Some(length)) => {
                end = Some(start.unwrap_or(Timestamp::from(chrono::Utc::now())) + length.as_millis() as i64)
            }
            (_, None) => {}
        }
        Ok(without_nulls(
            json!({"id": self.id, "name": self.name, "source": source, "start_at": start, "end_at": end, "repeat": repeat}),
        ))
    }
}

impl Cue {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        match self.action {
            Action::Add(mut new) => {
                new.source.read_m3u(&client, Some(&new.task), None).await?;
                let no_source = || Exit::BadInput.because("give --source, --playlist, --m3u, --image or --ingest-key");
                let mut source = new.source.chosen().ok_or_else(no_source)?;
                crate::task::merge_patch(&mut source, &new.source.details()?);
                let cue = client.send(Method::POST, &["tasks", &new.task, "cues"], new.body(source)?).await?;
                items(&cue["warnings"]).iter().for_each(|warning| eprintln!("warning: {}", visible(&text(warning))));
                client.show(&cue, |cue| print_columns(&COLUMNS, std::slice::from_ref(cue)))
            }
            Action::List { task } => client.show(&client.get(&["tasks", &task, "cues"]).await?, |list| {
                print_columns(&COLUMNS, items(&list["items"]))
            }),
            Action::Delete { task, cue } => client.delete(&["tasks", &task, "cues", &cue]).await,
        }
    }
}
