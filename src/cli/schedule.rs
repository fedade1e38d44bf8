//! `relaymeter schedule`

use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Client, Remote, items, without_nulls};
use super::failure::Exit;
use super::table::print_columns;
use super::task::TaskOptions;

/// Run a task again and again
#[derive(clap::Args)]
pub struct Schedule {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List schedules with their next runs
    List,
    /// Show one; --json has its task too
    Show { schedule: String },
    /// Create one; --duration is each run's length, and --timezone the zone of --cron
    Create(Fields),
    /// Change what is given; runs that have not started follow
    Edit {
        schedule: String,
        #[command(flatten)]
        fields: Fields,
    },
    /// Let it make runs
    Enable { schedule: String },
    /// Call off the runs that have not started, and make no more
    Disable { schedule: String },
    /// The same, for good
    Delete { schedule: String },
}

#[derive(clap::Args)]
struct Fields {
    /// Minute, hour, day, month and weekday, such as "0 10 * * SUN"
    #[arg(long)]
    cron: Option<String>,
    #[command(flatten)]
    task: Box<TaskOptions>,
}

impl Fields {
    async fn body(mut self, client: &Client) -> anyhow::Result<Value> {
        self.task.read_m3u(client, None).await?;
        let seconds = self.task.duration.take().map(|length| length.as_secs());
        if seconds.is_some_and(|seconds| seconds % 60 != 0) {
            return Err(Exit::BadInput.because("--duration: must be whole minutes"));
        }
        let mut task = self.task.one_task()?;
        let [id, account] =
            ["id", "account"].map(|name| task.as_object_mut().and_then(|fields| fields.shift_remove(name)));
        Ok(without_nulls(json!({
            "id": id, "account": account, "cron": self.cron, "timezone": self.task.timezone,
            "duration_minutes": seconds.map(|seconds| seconds / 60), "task": task,
        })))
    }
}

impl Schedule {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        let edit = async |id: String, patch: Value| client.send(Method::PATCH, &["schedules", &id], patch).await;
        let schedule = match self.action {
            Action::List => {
                return client.show(&client.get(&["schedules"]).await?, |list| print(items(&list["items"])));
            }
            Action::Delete { schedule } => return client.delete(&["schedules", &schedule]).await,
            Action::Show { schedule } => client.get(&["schedules", &schedule]).await?,
            Action::Create(fields) => client.send(Method::POST, &["schedules"], fields.body(&client).await?).await?,
            Action::Edit { schedule, fields } => edit(schedule, fields.body(&client).await?).await?,
            Action::Enable { schedule } => edit(schedule, json!({"enabled": true})).await?,
            Action::Disable { schedule } => edit(schedule, json!({"enabled": false})).await?,
        };
        client.show(&schedule, |schedule| print(std::slice::from_ref(schedule)))
    }
}

fn print(schedules: &[Value]) -> std::io::Result<()> {
    let mut rows = schedules.to_vec();
    for row in &mut rows {
        (row["next_run"], row["refused"]) = (row["next_runs"][0].clone(), row["refused_runs"][0]["reason"].clone());
    }
    print_columns(&["id", "cron", "timezone", "duration_minutes", "enabled", "next_run", "refused", "error"], &rows)
}
