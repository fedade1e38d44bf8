//! `relaymeter task`

mod import;
mod options;
mod playback;
mod source;
mod view;
mod watch;

use reqwest::Method;
use serde_json::{Value, json};

pub use options::TaskOptions;
pub use source::SourceOptions;
pub use view::{clock_time, source_text, stream};

use super::client::{Client, Remote, items, text};
use super::failure::{Exit, refuse_all};
use super::progress::progress;
use super::table::print_columns;
use super::task_file::Request;
use crate::task::lifecycle::State;
use crate::task::merge_patch;
use crate::time::Timestamp;
use watch::Watch;

/// Create, list, watch and command tasks
#[derive(clap::Args)]
pub struct Task {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Create a task
    Create {
        /// Return once it is running
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        options: Box<TaskOptions>,
    },
    /// Change what is given; --target and --destination replace all targets, and keep the settings of those that they name
    Edit(Change),
    /// Make a task like this one, with its keys, or run an ended one again
    Copy(Change),
    Import(import::Import),
    /// List tasks, newest first
    List(Filter),
    /// Show a task with its targets and timeline
    Show {
        id: String,
    },
    /// Show what its playlist has on now and next
    Playlist {
        id: String,
        /// How many items
        #[arg(long, default_value_t = 10)]
        limit: u32,
    },
    Links(playback::Links),
    /// Go on to the next item of the playlist that is on air
    Skip(Selection),
    /// Close every connection and stop billing
    Pause(Selection),
    /// Go on with a paused or failed task
    Resume(Selection),
    /// Connect afresh, and start a playlist over
    Restart(Selection),
    /// Move off a worker from before the last reload; targets reconnect once
    Move(Selection),
    /// End a task for good
    Stop(Selection),
    /// Stop and hide a task; its usage and files stay
    Delete(Selection),
    Watch(Watch),
}

#[derive(clap::Args)]
struct Change {
    task: String,
    /// A JSON Merge Patch as well, in which null removes a field
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<serde_json::Map<String, Value>>(text))]
    patch: Option<serde_json::Map<String, Value>>,
    #[command(flatten)]
    options: Box<TaskOptions>,
}

#[derive(clap::Args)]
struct Filter {
    /// Only tasks in this state
    #[arg(long)]
    state: Option<State>,
    /// Only tasks with an output down
    #[arg(long)]
    degraded: bool,
    /// Only this account's
    #[arg(long)]
    account: Option<String>,
    /// Only tasks with this label
    #[arg(long, value_name = "NAME[=VALUE]")]
    label: Option<String>,
    /// Only tasks with this text in their id, name or labels
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
}

#[derive(clap::Args)]
struct Selection {
    /// Tasks by id, instead of by filter
    #[arg(conflicts_with = "Filter")]
    ids: Vec<String>,
    #[command(flatten)]
    filter: Filter,
}

impl Task {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        match self.action {
            Action::Create { wait, mut options } => {
                options.read_m3u(&client, None).await?;
                create(&client, &options, wait).await
            }
            Action::Edit(change) => change.send(&client, false).await,
            Action::Copy(change) => change.send(&client, true).await,
            Action::List(filter) => client
                .show(&json!({"items": filter.tasks(&client).await?}), |list| view::print_list(items(&list["items"]))),
            Action::Show { id } => {
                let mut task = client.get(&["tasks", &id]).await?;
                task["timeline"] = client.list(&["tasks", &id, "timeline"], &[]).await?.into();
                client.show(&task, view::print_task)
            }
            Action::Playlist { id, limit } => {
                let list = client.get_with(&["tasks", &id, "playlist"], &[("limit", Some(limit.to_string()))]).await?;
                client.show(&list, |list| {
                    print_columns(&["start_at", "duration_seconds", "on_air", "title", "url"], items(&list["items"]))
                })
            }
            Action::Import(import) => import.run(&client).await,
            Action::Links(links) => links.run(&client).await,
            Action::Skip(selection) => selection.command(&client, Some("skip")).await,
            Action::Pause(selection) => selection.command(&client, Some("pause")).await,
            Action::Resume(selection) => selection.command(&client, Some("resume")).await,
            Action::Restart(selection) => selection.command(&client, Some("restart")).await,
            Action::Move(selection) => selection.command(&client, Some("move")).await,
            Action::Stop(selection) => selection.command(&client, Some("stop")).await,
            Action::Delete(selection) => selection.command(&client, None).await,
            Action::Watch(watch) => watch.run(&client).await,
        }
    }
}

async fn create(client: &Client, options: &TaskOptions, wait: bool) -> anyhow::Result<()> {
    let mut task = client.send(Method::POST, &["tasks"], Request::read(options.one_task()?)?.body()).await?;
    if wait {
        let id = text(&task["id"]);
        watch::await_running(client, &id).await?;
        task = client.get(&["tasks", &id]).await?;
    }
    client.show(&task, |task| view::print_list(std::slice::from_ref(task)))
}

impl Change {
    async fn send(mut self, client: &Client, copies: bool) -> anyhow::Result<()> {
        self.options.read_m3u(client, Some(&self.task)).await?;
        let length = self.options.duration.take();
        let mut patch = self.options.one_task()?;
        if let Some(length) = length {
            // From the start that the task is to have.
            let (task, now) = (client.get(&["tasks", &self.task]).await?, Timestamp::from(chrono::Utc::now()));
            let time = |value: &Value| value.as_str()?.parse::<Timestamp>().ok();
            let began = time(&task["start_at"]).max(if copies { Some(now) } else { time(&task["created_at"]) });
            patch["end_at"] = json!(time(&patch["start_at"]).or(began).unwrap_or(now) + length.as_millis() as i64);
        }
        for (name, change) in self.patch.unwrap_or_default() {
            let given = std::mem::replace(&mut patch[&name], change);
            if !given.is_null() {
                merge_patch(&mut patch[&name], &given);
            }
        }
        let task = match copies {
            true => client.send(Method::POST, &["tasks", &self.task, "copy"], patch).await?,
            false => client.send(Method::PATCH, &["tasks", &self.task], patch).await?,
        };
        client.show(&task, |task| view::print_list(std::slice::from_ref(task)))
    }
}

impl Filter {
    fn options(&self) -> [(&str, Option<String>); 5] {
        [
            ("state", self.state.map(|state| state.to_string())),
            ("degraded", self.degraded.then(|| "true".to_owned())),
            ("account", self.account.clone()),
            ("label", self.label.clone()),
            ("q", self.search.clone()),
        ]
    }

    async fn tasks(&self, client: &Client) -> anyhow::Result<Vec<Value>> {
        if self.account.is_some() {
            client.account(self.account.as_deref()).await?;
        }
        client.list(&["tasks"], &[&self.options()[..], &[("limit", Some("500".to_owned()))]].concat()).await
    }
}

impl Selection {
    /// No action means deleting.
    async fn command(mut self, client: &Client, action: Option<&str>) -> anyhow::Result<()> {
        if self.ids.is_empty() {
            // An empty value, as from an unset variable, must not select every task.
            let given: Vec<_> = self.filter.options().into_iter().filter_map(|(_, value)| value).collect();
            if given.is_empty() || given.iter().any(|value| value.trim().is_empty()) {
                return Err(Exit::BadInput.because("name a task, or give a filter such as --label"));
            }
            let matches = self.filter.tasks(client).await?;
            let wanted = matches.iter().filter(|task| action.is_none() || task["state"] != "ended");
            self.ids = wanted.map(|task| text(&task["id"])).collect();
        }
        let (mut done, mut refusals, bar) = (Vec::new(), Vec::new(), progress("Task", self.ids.len()));
        for id in &self.ids {
            let reply = match action {
                Some(action) => client.send(Method::POST, &["tasks", id, action], Value::Null).await,
                None => client.send(Method::DELETE, &["tasks", id], Value::Null).await,
            };
            match reply {
                Ok(Value::Null) => done.push(json!({"id": id, "state": "deleted"})),
                Ok(task) => done.push(task),
                Err(error) => refusals.push((Exit::of(&error), format!("{id}: {error}"))),
            }
            bar.inc(1);
        }
        drop(bar);
        client.show(&json!({"items": done}), |all| print_columns(&["id", "state", "reason"], items(&all["items"])))?;
        if self.ids.is_empty() {
            eprintln!("No task matches.");
        }
        refuse_all(refusals)
    }
}
