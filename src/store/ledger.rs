//! Committing batches of boots' changes, each together with its heartbeat.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde::{Deserialize, Serialize};

use super::Transaction;
use super::events::{EventData, NewEvent};
use super::retiring::WORKER_SUSPECT_MS;
use super::sql::{Row, Sql, cells, json, sql};
use super::tasks::state_in;
use crate::error::Result;
use crate::metering::{Dimensions, Meter, Series};
use crate::task::lifecycle::{Phase, State};
use crate::task::status::MediaStatus;
use crate::time::{Span, Timestamp, earliest};

#[derive(Serialize, Deserialize)]
pub struct Batch {
    pub boot: String,
    pub number: i64,
    /// Later than every entry, and than none that is still to come.
    pub heartbeat: Timestamp,
    pub load: u32,
    pub entries: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
pub enum Entry {
    Task(Box<TaskWrite>),
    /// Time that the clock skipped or the process slept through. None of it is billed.
    Gap(Span),
}

#[derive(Default, Serialize, Deserialize)]
pub struct TaskWrite {
    pub task: String,
    pub account: String,
    pub epoch: i64,
    pub changes: Vec<Change>,
    /// Amounts by counter and slot.
    #[serde(with = "pairs")]
    pub counts: BTreeMap<(Counter, Timestamp), i64>,
    pub events: Vec<NewEvent>,
    pub status: MediaStatus,
    pub degraded: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Change {
    Enter(Phase),
    Open {
        series: Series,
        instance: u64,
        labels: Dimensions,
        at: Timestamp,
    },
    Close {
        series: Series,
        instance: u64,
        at: Timestamp,
    },
    /// The open phase goes on, for another reason.
    Reason(Option<String>),
    /// The instant that the open phase and intervals cannot pass.
    Deadline(Option<Timestamp>),
    RequestsDone(i64),
    SeekSuccessor,
    Release {
        wake_at: Option<Timestamp>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Counter {
    pub meter: Meter,
    /// The meter's own, the target's name and the task's labels.
    pub dimensions: Dimensions,
}

#[derive(Debug, Default)]
pub struct Committed {
    /// The boot has been retired, so nothing was written.
    pub fenced: bool,
    pub draining: bool,
    /// Tasks, with the epoch that was refused because a newer one exists.
    pub stale: BTreeSet<(String, i64)>,
}

/// A map as a list of pairs, since JSON's keys are only text.
mod pairs {
    use super::{BTreeMap, Deserialize, Serialize};

    pub fn serialize<S: serde::Serializer>(map: &BTreeMap<impl Serialize, i64>, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(map)
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>, K: Deserialize<'de> + Ord>(
        from: D,
    ) -> Result<BTreeMap<K, i64>, D::Error> {
        Vec::deserialize(from).map(Vec::into_iter).map(Iterator::collect)
    }
}

impl Batch {
    fn has_gap(&self) -> bool {
        self.entries.iter().any(|entry| matches!(entry, Entry::Gap(_)))
    }

    fn writes(&self) -> impl Iterator<Item = &TaskWrite> {
        self.entries.iter().filter_map(|entry| if let Entry::Task(write) = entry { Some(&**write) } else { None })
    }
}

impl TaskWrite {
    /// The times from which it changes usage that may lie before the last heartbeat.
    fn usage_times(&self) -> impl Iterator<Item = Timestamp> {
        let closes = self
            .changes
            .iter()
            .filter_map(|change| if let Change::Close { at, .. } = change { Some(*at) } else { None });
        closes.chain(self.counts.keys().map(|(_, slot)| *slot))
    }
}

impl Transaction {
    /// `known_counters` spares inserts. The caller must clear it if the transaction does not commit.
    pub async fn write_batch(&mut self, batch: &Batch, known_counters: &mut HashSet<String>) -> Result<Committed> {
        Ok(self.write_batches(&batch.boot, &[batch], known_counters).await?.pop().unwrap_or_default())
    }

    /// Writes batches of one node's boots, and gives an outcome for each. `node` is the node's own boot.
    pub(crate) async fn write_batches(
        &mut self,
        node: &str,
        batches: &[&Batch],
        known_counters: &mut HashSet<String>,
    ) -> Result<Vec<Committed>> {
        let (mut outcomes, mut fresh, mut touched) = (Vec::new(), Vec::new(), None::<Span>);
        for batch in batches {
            let (outcome, last_heartbeat) = self.advance_boot(batch).await?;
            if let Some(last_heartbeat) = last_heartbeat {
                let from = batch.writes().flat_map(TaskWrite::usage_times).fold(last_heartbeat, Ord::min);
                let others = touched.unwrap_or(Span::new(from, batch.heartbeat));
                touched = Some(Span::new(from.min(others.start), batch.heartbeat.max(others.end)));
                fresh.push((outcomes.len(), *batch));
            }
            outcomes.push(outcome);
        }
        let Some(touched) = touched else { return Ok(outcomes) };
        self.note_late_usage(touched).await?;
        let tasks: Vec<_> =
            fresh.iter().flat_map(|(_, batch)| batch.writes()).map(|write| write.task.as_str()).collect();
        let with_gaps = fresh.iter().filter(|(_, batch)| batch.has_gap()).map(|(_, batch)| batch.boot.as_str());
        self.lock_tasks_of(&tasks, &with_gaps.collect::<Vec<_>>()).await?;
        let (mut events, mut counted) = (Vec::new(), Vec::new());
        for (at, batch) in fresh {
            let stale = self.save_statuses(batch).await?;
            for entry in &batch.entries {
                match entry {
                    Entry::Gap(gap) => self.skip_gap(&batch.boot, *gap).await?,
                    Entry::Task(write) if stale.contains(&(write.task.clone(), write.epoch)) => {}
                    Entry::Task(write) => {
                        for change in &write.changes {
                            events.extend(self.apply(batch, write, change).await?);
                        }
                        events.extend(write.events.iter().cloned());
                        counted.push(&**write);
                    }
                }
            }
            outcomes[at].stale = stale;
        }
        self.add_counts(node, &counted, known_counters).await?;
        self.add_events(&events).await?;
        if counted.iter().any(|write| !write.changes.is_empty()) {
            self.announce().await?;
        }
        Ok(outcomes)
    }

    /// Gives the boot the batch's number and heartbeat. If the batch is new, also returns the heartbeat before it.
    async fn advance_boot(&mut self, batch: &Batch) -> Result<(Committed, Option<Timestamp>)> {
        let lock = "UPDATE boots SET used = $2 WHERE id = $1 RETURNING batch, heartbeat_ms, draining";
        let read = |row: &Row| Ok((row.get::<i64>(0)?, row.get(1)?, row.get(2)?));
        let Some((last_number, last_heartbeat, draining)) = self.one(sql!(lock, batch.boot, batch.load), read).await?
        else {
            return Ok((Committed { fenced: true, ..Committed::default() }, None));
        };
        let is_new = last_number < batch.number;
        if is_new {
            let advance = "UPDATE boots SET batch = $2, heartbeat_ms = $3 WHERE id = $1";
            self.run(sql!(advance, batch.boot, batch.number, batch.heartbeat)).await?;
        }
        Ok((Committed { draining, ..Committed::default() }, is_new.then_some(last_heartbeat)))
    }

    /// Stores each task's newest status. Returns the tasks that have a newer epoch.
    async fn save_statuses(&mut self, batch: &Batch) -> Result<BTreeSet<(String, i64)>> {
        let newest: BTreeMap<_, _> = batch.writes().map(|write| ((write.task.clone(), write.epoch), write)).collect();
        let rows = newest.values().map(|write| cells![write.task, write.epoch, json(&write.status), write.degraded]);
        let saves = Sql::over_rows(
            "UPDATE tasks SET media_status = given.column3, degraded = given.column4 FROM (VALUES ?) AS given
             WHERE id = given.column1 AND epoch = given.column2 RETURNING id, epoch",
            rows.collect(),
        );
        let mut stale: BTreeSet<_> = newest.into_keys().collect();
        for save in saves {
            for saved in self.all(save, |row| Ok((row.get(0)?, row.get(1)?))).await? {
                stale.remove(&saved);
            }
        }
        Ok(stale)
    }

    async fn apply(&mut self, batch: &Batch, write: &TaskWrite, change: &Change) -> Result<Option<NewEvent>> {
        let (boot, task) = (&batch.boot, &write.task);
        let statements = match change {
            Change::Enter(phase) => return self.enter_phase(task, phase).await.map(Some),
            Change::Open { series, instance, labels, at } => vec![sql!(
                "INSERT INTO intervals (task, meter, series, instance, start_ms, end_ms, boot, account, labels)
                 SELECT id, $2, $3, $4, $5, COALESCE(deadline_ms, $8), $6, account, $7 FROM tasks WHERE id = $1 ON CONFLICT DO NOTHING",
                task, series.meter, json(&series.dimensions), *instance as i64, at, boot, json(labels), Timestamp::LATEST
            )],
            Change::Close { series, instance, at } => vec![sql!(
                // A close that is dated back may reach behind a change of labels, into the interval before.
                "UPDATE intervals SET boot = NULL, end_ms = CASE WHEN end_ms < $6 THEN end_ms ELSE $6 END
                 WHERE task = $2 AND meter = $3 AND series = $4 AND instance = $5 AND (boot = $1 OR boot IS NULL AND end_ms > $6)",
                boot, task, series.meter, json(&series.dimensions), *instance as i64, at
            ), sql!(
                // An empty interval would stand in the way of one that opens in the same millisecond.
                "DELETE FROM intervals WHERE task = $1 AND meter = $2 AND series = $3 AND instance = $4 AND start_ms >= $5 AND boot IS NULL",
                task, series.meter, json(&series.dimensions), *instance as i64, at
            )],
            Change::Reason(reason) => vec![sql!("UPDATE tasks SET reason = $2 WHERE id = $1", task, reason)],
            Change::Deadline(deadline) => vec![
                sql!("UPDATE tasks SET deadline_ms = $2 WHERE id = $1", task, deadline),
                sql!("UPDATE intervals SET end_ms = $3 WHERE boot = $1 AND task = $2", boot, task, deadline.unwrap_or(Timestamp::LATEST)),
            ],
            Change::RequestsDone(number) => vec![
                sql!("UPDATE tasks SET commands_done = $2 WHERE id = $1", task, number),
                sql!("DELETE FROM commands WHERE task = $1 AND number <= $2", task, number),
            ],
            Change::SeekSuccessor => vec![sql!("UPDATE tasks SET successor = '' WHERE id = $1", task)],
            Change::Release { wake_at } => vec![sql!(
                // A suspect that waits for its encoder to come back has not been cleared yet.
                "UPDATE tasks SET boot = NULL, wake_ms = $2, crashes = 0, successor = NULLIF(successor, ''),
                    worker_crashes = CASE WHEN state = 'scheduled' AND claimed_ms > $3 THEN worker_crashes ELSE 0 END WHERE id = $1",
                task, wake_at, batch.heartbeat - WORKER_SUSPECT_MS
            )],
        };
        for statement in statements {
            self.run(statement).await?;
        }
        Ok(None)
    }

    /// Closes the task's open timeline entry and opens another. A billable one never passes its deadline.
    pub(super) async fn enter_phase(&mut self, task: &str, phase: &Phase) -> Result<NewEvent> {
        let open = sql!("SELECT since_ms, billable, deadline_ms, state, account FROM tasks WHERE id = $1", task);
        let open = self.one(open, |row| {
            // A damaged row must not hold up the ledger, and time that cannot be read is not billed.
            let (since, billable) = (row.get(0).unwrap_or(phase.since), row.get(1).unwrap_or(false));
            Ok((since, billable, row.get(2).unwrap_or(Some(since)), state_in(row, 3), row.get(4)?))
        });
        let (since, billable, deadline, previous, account): (Timestamp, _, _, _, String) =
            open.await?.ok_or_else(|| anyhow::anyhow!("task {task} has vanished"))?;
        let limit = if billable { deadline } else { None };
        let at = earliest(Some(phase.since), limit).unwrap_or(phase.since).max(since);
        self.run(sql!(
            "INSERT INTO timeline (task, start_ms, end_ms, state, billable, reason)
             SELECT id, since_ms, $2, state, billable, reason FROM tasks WHERE id = $1 AND since_ms < $2",
            task,
            at
        ))
        .await?;
        self.run(sql!(
            "UPDATE tasks SET billed_ms = billed_ms + $2, state = $3, since_ms = $4, billable = $5, reason = $6 WHERE id = $1",
            task, i64::from(billable) * (at - since), phase.state, at, phase.billable, phase.reason
        ))
        .await?;
        if phase.state == State::Ended {
            self.run(sql!("DELETE FROM reservations WHERE task = $1", task)).await?;
        }
        let Phase { state, billable, reason, .. } = phase.clone();
        let data = EventData::TaskStateChanged { state, previous_state: previous, billable, reason };
        Ok(NewEvent::of_task(at, &account, task, data))
    }

    /// Closes a boot's intervals, or only those of one of its tasks.
    pub(super) async fn close_open_intervals(&mut self, boot: &str, task: Option<&str>, at: Timestamp) -> Result<()> {
        for text in [
            "DELETE FROM intervals WHERE boot = $1 AND (start_ms >= $2 OR start_ms >= end_ms)",
            "UPDATE intervals SET boot = NULL, end_ms = CASE WHEN end_ms < $2 THEN end_ms ELSE $2 END WHERE boot = $1",
        ] {
            let mut statement = sql!(text, boot, at);
            statement.push_some(" AND task = ?", task);
            self.run(statement).await?;
        }
        Ok(())
    }

    async fn skip_gap(&mut self, boot: &str, gap: Span) -> Result<()> {
        let billing = sql!("SELECT id, state, reason FROM tasks WHERE boot = $1 AND billable = 1", boot);
        let resumed = |state, reason| Phase { state, reason, since: gap.end, billable: true };
        for (task, phase) in self
            .all(billing, |row| Ok((row.get::<String>(0)?, resumed(state_in(row, 1), row.get(2).unwrap_or_default()))))
            .await?
        {
            let lost = Phase {
                state: State::Interrupted,
                since: gap.start,
                billable: false,
                reason: Some("clock_gap".to_owned()),
            };
            self.enter_phase(&task, &lost).await?;
            self.enter_phase(&task, &phase).await?;
        }
        // The part before the gap keeps the row's start, and so needs a row of its own once the open one has moved.
        let open = sql!("SELECT task, meter, series, instance, start_ms FROM intervals WHERE boot = $1", boot);
        let open = self
            .all(open, |row| {
                Ok((
                    row.get::<String>(0)?,
                    row.get::<String>(1)?,
                    row.get::<String>(2)?,
                    row.get::<i64>(3)?,
                    row.get::<Timestamp>(4)?,
                ))
            })
            .await?;
        self.run(sql!("UPDATE intervals SET start_ms = $2 WHERE boot = $1", boot, gap.end)).await?;
        for (task, meter, series, instance, start) in open.into_iter().filter(|open| open.4 < gap.start) {
            self.run(sql!(
                "INSERT INTO intervals (task, meter, series, instance, start_ms, end_ms, account, labels)
                 SELECT task, meter, series, instance, $6, CASE WHEN end_ms < $7 THEN end_ms ELSE $7 END, account, labels
                 FROM intervals WHERE boot = $1 AND task = $2 AND meter = $3 AND series = $4 AND instance = $5",
                boot, task, meter, series, instance, start, gap.start
            ))
            .await?;
        }
        Ok(())
    }

    /// Usage in `touched` has changed. Accounts whose day ended in it may have closed that day, or be closing it now.
    async fn note_late_usage(&mut self, touched: Span) -> Result<()> {
        let affected = "open_start_ms > $1 OR (open_end_ms > $1 AND open_end_ms <= $2)";
        self.lock_in_order(sql!(format!("SELECT id FROM accounts WHERE {affected}"), touched.start, touched.end))
            .await?;
        let raise = format!("UPDATE accounts SET revision = revision + 1 WHERE {affected} RETURNING id, open_start_ms");
        let raised = |row: &Row| Ok((row.get::<String>(0)?, row.get(1).unwrap_or(touched.start)));
        for (account, closed_until) in self.all(sql!(raise, touched.start, touched.end), raised).await? {
            if touched.start < closed_until {
                self.add_late_period(&account, Span::new(touched.start, closed_until)).await?;
            }
        }
        Ok(())
    }
}
