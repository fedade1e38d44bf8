//! Following events as they happen.

use std::io::Write;
use std::time::Duration;

use reqwest::Method;
use serde_json::Value;

use crate::cli::client::{Client, text};
use crate::cli::failure::Exit;
use crate::cli::table::{time, visible};
use crate::cli::values::read_length;
use crate::task::lifecycle::State;

const RECONNECT_AFTER: Duration = Duration::from_secs(1);
/// The service sends a sign of life three times as often.
const MAX_SILENCE: Duration = Duration::from_secs(45);

/// Follow one task until it ends, or all tasks
#[derive(clap::Args)]
pub struct Watch {
    id: Option<String>,
    /// Return once the task is in this state [default: ended]
    #[arg(long, value_name = "STATE", requires = "id")]
    until: Option<State>,
    /// Give up after this long, such as 30s
    #[arg(long, value_name = "LENGTH", value_parser = read_length)]
    timeout: Option<Duration>,
}

impl Watch {
    pub async fn run(self, client: &Client) -> anyhow::Result<()> {
        let wanted = self.until.unwrap_or(State::Ended);
        let print = |event: &Value| {
            writeln!(std::io::stdout(), "{}", if client.json { event.to_string() } else { describe(event) })
        };
        let following = follow(client, self.id.as_deref(), wanted, print);
        match tokio::time::timeout(self.timeout.unwrap_or(Duration::MAX), following).await {
            Ok(outcome) => outcome,
            Err(_) if self.id.is_none() => Ok(()),
            Err(_) => Err(Exit::TaskFailed.because(format!("the task was not {wanted} in time"))),
        }
    }
}

pub async fn await_running(client: &Client, id: &str) -> anyhow::Result<()> {
    follow(client, Some(id), State::Running, |event| writeln!(std::io::stderr(), "{}", describe(event))).await
}

async fn follow(
    client: &Client,
    id: Option<&str>,
    wanted: State,
    print: impl Fn(&Value) -> std::io::Result<()>,
) -> anyhow::Result<()> {
    // Read before the task, so that no change can fall between the two.
    let newest = client.get_with(&["events"], &[("limit", Some("1".to_owned()))]).await?;
    let mut events = Events {
        client,
        task: id,
        after: newest["items"][0]["id"].as_i64().unwrap_or(0),
        stream: None,
        unread: Vec::new(),
    };
    if let Some(id) = id {
        let task = client.get(&["tasks", id]).await?;
        eprintln!("{id} is {}.", text(&task["state"]));
        if has_arrived(&task, wanted)? {
            return Ok(());
        }
    }
    loop {
        let event = events.next().await?;
        print(&event)?;
        if id.is_some() && event["type"] == "task.state_changed" && has_arrived(&event["data"], wanted)? {
            return Ok(());
        }
    }
}

fn has_arrived(now: &Value, wanted: State) -> anyhow::Result<bool> {
    match now["state"].as_str().unwrap_or_default() {
        state if state == wanted.name() => Ok(true),
        state @ ("failed" | "ended") => {
            Err(Exit::TaskFailed.because(format!("the task has {state}: {}", text(&now["reason"]))))
        }
        _ => Ok(false),
    }
}

fn describe(event: &Value) -> String {
    let details = event["data"].as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let details: Vec<_> = details.map(|(name, value)| format!("{name}={}", text(value))).collect();
    let subject = text(if event["task"].is_null() { &event["account"] } else { &event["task"] });
    visible(&format!("{}  {subject}  {}  {}", time(&event["timestamp"]), text(&event["type"]), details.join(" ")))
}

/// The event stream, resumed whenever it breaks.
struct Events<'a> {
    client: &'a Client,
    task: Option<&'a str>,
    after: i64,
    stream: Option<reqwest::Response>,
    unread: Vec<u8>,
}

impl Events<'_> {
    async fn next(&mut self) -> anyhow::Result<Value> {
        loop {
            while let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                let line: Vec<u8> = self.unread.drain(..=end).collect();
                if let Some(data) = line.strip_prefix(b"data:") {
                    let event: Value = serde_json::from_slice(data)?;
                    self.after = event["id"].as_i64().unwrap_or(self.after);
                    return Ok(event);
                }
            }
            let Some(stream) = &mut self.stream else {
                self.connect().await?;
                continue;
            };
            if let Ok(Ok(Some(chunk))) = tokio::time::timeout(MAX_SILENCE, stream.chunk()).await {
                self.unread.extend_from_slice(&chunk);
            } else {
                eprintln!("The connection broke; reconnecting.");
                (self.stream, self.unread) = (None, Vec::new());
                tokio::time::sleep(RECONNECT_AFTER).await;
            }
        }
    }

    async fn connect(&mut self) -> anyhow::Result<()> {
        let request = self.client.request(Method::GET, &["events", "stream"])?;
        match self.client.open(request.query(&[("task", self.task)]).query(&[("after", self.after)])).await {
            Err(error) if Exit::of(&error) == Exit::Unavailable => tokio::time::sleep(RECONNECT_AFTER).await,
            opened => self.stream = Some(opened?),
        }
        Ok(())
    }
}
