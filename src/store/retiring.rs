//! Tidying up after a node or a worker that has ended: its open time is closed, and its tasks are set free.

use ring::digest::{SHA256, digest};

use super::Transaction;
use super::events::NewEvent;
use super::sql::sql;
use super::tasks::{SELECT, StoredTask};
use super::tolerant::keeping_unknown_fields;
use crate::error::Result;
use crate::task::lifecycle::{Phase, State};
use crate::time::{HOUR_MS, MINUTE_MS, SECOND_MS, Timestamp};

/// A task is a suspect when its node dies this soon after taking it.
const NODE_SUSPECT_MS: i64 = 10 * SECOND_MS;
/// From this many deaths of their node in a row, suspects start at different times, so that the innocent are cleared.
const NODE_CRASHES_TO_STAGGER: i64 = 3;
const STAGGERED_GROUPS: u8 = 6;
const NODE_CRASHES_TO_FAIL: i64 = 8;

/// A worker's death counts towards failing a task if it comes this soon after the task did.
pub(super) const WORKER_SUSPECT_MS: i64 = MINUTE_MS;
/// Up to this long after, it counts only towards isolating it. A later one starts the count anew.
const WORKER_DOUBT_MS: i64 = HOUR_MS;
/// From this many deaths of their worker in a row, tasks are kept apart from the others and from each other.
pub(crate) const WORKER_CRASHES_TO_ISOLATE: i64 = 2;
/// Only a task that was alone in its worker is failed.
const WORKER_CRASHES_TO_FAIL: i64 = 5;

#[derive(Clone, Copy)]
enum Ending<'a> {
    Node,
    /// With how it ended, such as "was killed by SIGSEGV".
    Worker(&'a str),
}

/// What becomes of a task whose boot has ended.
struct Verdict {
    state: State,
    reason: String,
    delay_ms: i64,
}

impl Ending<'_> {
    fn verdict(self, task: &str, crashes: i64, is_alone: bool) -> Verdict {
        let failed = |reason| Verdict { state: State::Failed, reason, delay_ms: 0 };
        let interrupted =
            |reason: &str, delay_ms| Verdict { state: State::Interrupted, reason: reason.to_owned(), delay_ms };
        match self {
            Self::Node if crashes >= NODE_CRASHES_TO_FAIL => {
                failed(format!("the service died {crashes} times in a row just after starting this task"))
            }
            Self::Node if crashes >= NODE_CRASHES_TO_STAGGER && !is_alone => {
                let group = digest(&SHA256, format!("{crashes} {task}").as_bytes()).as_ref()[0] % STAGGERED_GROUPS;
                interrupted("node_lost", i64::from(group) * NODE_SUSPECT_MS)
            }
            Self::Node => interrupted("node_lost", 0),
            Self::Worker(how) if crashes >= WORKER_CRASHES_TO_FAIL && is_alone => failed(format!(
                "its worker process died {crashes} times in a row; the last, which ran no other task, {how}"
            )),
            Self::Worker(_) => interrupted("worker_lost", 0),
        }
    }
}

impl Transaction {
    /// Ends the open time of a boot and of its workers, each at its last heartbeat, and frees their tasks, unless the
    /// boot has beaten since `silent_since`. Whatever they try to write afterwards is refused.
    pub async fn retire_boot(&mut self, id: &str, silent_since: Timestamp, now: Timestamp) -> Result<bool> {
        let removed =
            sql!("DELETE FROM boots WHERE id = $1 AND heartbeat_ms <= $2 RETURNING heartbeat_ms", id, silent_since);
        let Some(heartbeat) = self.value::<Timestamp>(removed).await? else { return Ok(false) };
        let workers = sql!("DELETE FROM boots WHERE parent = $1 RETURNING id, heartbeat_ms", id);
        let mut boots = self.all(workers, |row| Ok((row.get(0)?, row.get(1)?))).await?;
        boots.push((id.to_owned(), heartbeat));
        self.free_tasks(&boots, Ending::Node, now).await.map(|()| true)
    }

    /// As [`Transaction::retire_boot`], for one worker of a node whose lock the caller holds.
    pub(crate) async fn retire_worker(&mut self, id: &str, how: &str, now: Timestamp) -> Result<()> {
        let removed = sql!("DELETE FROM boots WHERE id = $1 RETURNING heartbeat_ms", id);
        let Some(heartbeat) = self.value(removed).await? else { return Ok(()) };
        self.free_tasks(&[(id.to_owned(), heartbeat)], Ending::Worker(how), now).await
    }

    /// Each boot comes with its last heartbeat.
    async fn free_tasks(&mut self, boots: &[(String, Timestamp)], ending: Ending<'_>, now: Timestamp) -> Result<()> {
        self.lock_tasks_of(&[], &boots.iter().map(|(id, _)| id.as_str()).collect::<Vec<_>>()).await?;
        let mut tasks = Vec::new();
        for (boot, heartbeat) in boots {
            self.close_open_intervals(boot, None, *heartbeat).await?;
            let counter = self.count_crash(boot, *heartbeat, ending).await?;
            let owned = self.all(sql!(format!("{SELECT} WHERE boot = $1"), boot), |row| {
                let stored_status = row.get::<String>("media_status").unwrap_or_default();
                Ok((StoredTask::read(row)?, row.get::<i64>(counter).unwrap_or(0), stored_status, *heartbeat))
            });
            tasks.extend(owned.await?);
        }
        let (mut events, is_alone) = (Vec::new(), tasks.len() == 1);
        for (task, crashes, stored_status, heartbeat) in tasks {
            let verdict = ending.verdict(&task.id, crashes, is_alone);
            if task.phase.state.is_active() {
                tracing::warn!(task = task.id, account = task.account, crashes, state = %verdict.state, cause = verdict.reason, "its process is gone");
            }
            events.extend(self.free_task(task, &stored_status, verdict, heartbeat, now).await?);
        }
        self.run(sql!(
            "INSERT INTO sequences (name, value) VALUES ('clock', $1) ON CONFLICT (name) DO UPDATE SET value = $1 WHERE sequences.value < $1",
            boots.iter().map(|(_, heartbeat)| *heartbeat).max().unwrap_or_default()
        ))
        .await?;
        self.add_events(&events).await?;
        self.announce().await
    }

    /// Returns the column that has the count.
    async fn count_crash(&mut self, boot: &str, heartbeat: Timestamp, ending: Ending<'_>) -> Result<&'static str> {
        match ending {
            Ending::Node => {
                let count = "UPDATE tasks SET crashes = CASE
                    WHEN claimed_ms > $2 AND state IN ('starting', 'running', 'retrying', 'interrupted') THEN crashes + 1
                    ELSE 0 END WHERE boot = $1";
                self.run(sql!(count, boot, heartbeat - NODE_SUSPECT_MS)).await.map(|_| "crashes")
            }
            Ending::Worker(_) => {
                // A task that kills its worker at once still reads as scheduled.
                let count = "UPDATE tasks SET worker_crashes = CASE WHEN state IN ('paused', 'failed', 'ended') THEN 0
                    WHEN claimed_ms > $2 THEN worker_crashes + 1 WHEN claimed_ms > $3 AND worker_crashes > 0 THEN $4
                    ELSE 1 END WHERE boot = $1";
                let (soon, lately) = (heartbeat - WORKER_SUSPECT_MS, heartbeat - WORKER_DOUBT_MS);
                self.run(sql!(count, boot, soon, lately, WORKER_CRASHES_TO_ISOLATE)).await.map(|_| "worker_crashes")
            }
        }
    }

    async fn free_task(
        &mut self,
        mut task: StoredTask,
        stored_status: &str,
        Verdict { state, reason, delay_ms }: Verdict,
        heartbeat: Timestamp,
        now: Timestamp,
    ) -> Result<Option<NewEvent>> {
        let mut event = None;
        if task.phase.billable || state == State::Failed || (task.phase.state.is_active() && task.phase.state != state)
        {
            let phase = Phase { state, since: heartbeat, billable: false, reason: Some(reason) };
            event = Some(self.enter_phase(&task.id, &phase).await?);
        }
        task.status.disconnect();
        self.run(sql!(
            "UPDATE tasks SET boot = NULL, epoch = epoch + 1, wake_ms = $2, degraded = 0, media_status = $3, successor = NULL,
                crashes = CASE WHEN state = 'failed' THEN 0 ELSE crashes END,
                worker_crashes = CASE WHEN state = 'failed' THEN 0 ELSE worker_crashes END WHERE id = $1",
            task.id, now + delay_ms, keeping_unknown_fields(&task.status, stored_status)
        ))
        .await?;
        Ok(event)
    }
}
