//! A ledger in memory, which keeps an owner's writes by the store's rules.

use crate::metering::{Meter, Series};
use crate::store::ledger::{Change, TaskWrite};
use crate::store::tasks::StoredTask;
use crate::task::lifecycle::Phase;
use crate::time::{Span, Timestamp, earliest};

pub struct Ledger {
    pub task: StoredTask,
    pub bytes: u64,
    intervals: Vec<Interval>,
}

#[derive(Clone)]
struct Interval {
    series: Series,
    instance: u64,
    start: Timestamp,
    /// `None` while open.
    end: Option<Timestamp>,
}

impl Ledger {
    pub fn new(now: Timestamp, wake_at: Timestamp) -> Self {
        let task = StoredTask {
            id: "task".to_owned(),
            number: 1,
            account: "default".to_owned(),
            schedule: None,
            created_at: now,
            request_fingerprint: String::new(),
            version: 1,
            deleted: false,
            sealed_spec: String::new(),
            phase: Phase::scheduled(now),
            deadline: None,
            billed_ms: 0,
            degraded: false,
            status: Default::default(),
            node: None,
            heartbeat: None,
            epoch: 0,
            wake_at: Some(wake_at),
            commands_done: 0,
        };
        Self { task, bytes: 0, intervals: Vec::new() }
    }

    pub fn write(&mut self, write: TaskWrite) {
        let counts = write.counts.iter().filter(|((counter, _), _)| counter.meter == Meter::RelayBytes);
        self.bytes += counts.map(|(_, amount)| *amount as u64).sum::<u64>();
        self.task.status = write.status;
        for change in write.changes {
            match change {
                Change::Enter(phase) => self.task.phase = phase,
                Change::Open { series, instance, at, .. } => {
                    let is_open = |known: &Interval| {
                        known.end.is_none() && (&known.series, known.instance) == (&series, instance)
                    };
                    assert!(!self.intervals.iter().any(is_open), "{series:?} is billed twice");
                    self.intervals.push(Interval { series, instance, start: at, end: None });
                }
                Change::Close { series, instance, at } => {
                    self.close(at, |interval| interval.series == series && interval.instance == instance);
                }
                Change::Reason(reason) => self.task.phase.reason = reason,
                Change::Deadline(deadline) => self.task.deadline = deadline,
                Change::RequestsDone(number) => self.task.commands_done = number,
                Change::SeekSuccessor => {}
                Change::Release { wake_at } => self.task.wake_at = wake_at,
            }
        }
    }

    fn close(&mut self, at: Timestamp, closes: impl Fn(&Interval) -> bool) {
        for interval in self.intervals.iter_mut().filter(|interval| closes(interval)) {
            interval.end = earliest(interval.end.or(self.task.deadline), Some(at));
        }
    }

    pub fn close_all(&mut self, at: Timestamp) {
        self.close(at, |_| true);
    }

    pub fn skip(&mut self, gap: Span) {
        let open = self.intervals.iter().filter(|interval| interval.end.is_none());
        let resumed: Vec<_> = open.map(|interval| Interval { start: gap.end, ..interval.clone() }).collect();
        self.close_all(gap.start);
        self.intervals.extend(resumed);
    }

    pub fn spans(&self, meter: Meter, now: Timestamp) -> impl Iterator<Item = Span> {
        let open_until = self.task.deadline.map_or(now, |deadline| deadline.min(now));
        let of_meter = self.intervals.iter().filter(move |interval| interval.series.meter == meter);
        of_meter.map(move |interval| Span::new(interval.start, interval.end.unwrap_or(open_until)))
    }

    pub fn billed_ms(&self, meter: Meter, now: Timestamp) -> i64 {
        self.spans(meter, now).map(Span::length_ms).sum()
    }
}
