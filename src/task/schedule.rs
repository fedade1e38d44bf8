//! A task that repeats: a template, a cron expression, a duration and a time zone.

use chrono_tz::Tz;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{Repeat, TaskSpec};
use crate::input::{Checked, from_json, require};
use crate::time::{MINUTE_MS, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Schedule {
    /// Minute, hour, day of month, month and day of week, such as `0 10 * * SUN`.
    #[schema(example = "0 10 * * SUN")]
    pub cron: String,
    #[schema(value_type = String, example = "Europe/Berlin")]
    pub timezone: Tz,
    /// Elapsed time, even across a change of the clocks.
    pub duration_minutes: u32,
    #[serde(default = "crate::stream::enabled_by_default")]
    pub enabled: bool,
    /// A task without `start_at` and `end_at`.
    pub task: TaskSpec,
}

impl Schedule {
    pub fn read(mut json: Value) -> Checked<Self> {
        if let Some(task) = json.get_mut("task") {
            *task = crate::secret::reveal(&TaskSpec::read(task.take()).map_err(|invalid| invalid.within("task"))?);
        }
        let schedule: Self = from_json(json)?;
        require(
            schedule.task.start_at.or(schedule.task.end_at).is_none(),
            "task",
            "takes no start_at or end_at; the schedule sets them",
        )?;
        schedule.repeat().check().map(|()| schedule)
    }

    /// The first start after `instant`. A time that the clocks repeat runs once, and one that they skip runs just after.
    pub fn run_after(&self, instant: Timestamp) -> Option<Timestamp> {
        self.repeat().run_after(instant)
    }

    fn repeat(&self) -> Repeat {
        Repeat { cron: self.cron.clone(), timezone: self.timezone, duration_minutes: self.duration_minutes }
    }

    pub(crate) fn has_run_at(&self, start: Timestamp) -> bool {
        self.run_after(start - 1) == Some(start)
    }

    pub fn duration_ms(&self) -> i64 {
        i64::from(self.duration_minutes) * MINUTE_MS
    }

    pub fn run(&self, start: Timestamp) -> TaskSpec {
        TaskSpec { start_at: Some(start), end_at: Some(start + self.duration_ms()), ..self.task.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(cron: &str) -> Checked<Schedule> {
        let task = serde_json::json!({"source": {"kind": "image", "url": "a.png"}, "recording": {}});
        let json = serde_json::json!({"cron": cron, "timezone": "Europe/Berlin", "duration_minutes": 90, "task": task});
        Schedule::read(json)
    }

    fn runs(cron: &str, from: &str) -> Vec<String> {
        let schedule = read(cron).unwrap();
        std::iter::successors(from.parse().ok(), |last| schedule.run_after(*last))
            .skip(1)
            .take(2)
            .map(|run| run.to_string())
            .collect()
    }

    #[test]
    fn a_bad_field_is_named() {
        assert_eq!(read("0 10 * * 8").err().unwrap().to_string(), "cron: \"8\" is not a valid day of week (0-7)");
    }

    #[test]
    fn runs_keep_to_local_time_when_the_clocks_change() {
        assert_eq!(runs("0 10 * * SUN", "2027-03-20T00:00:00Z"), ["2027-03-21T09:00:00Z", "2027-03-28T08:00:00Z"]);
        assert_eq!(runs("30 2 * * *", "2027-03-27T12:00:00Z"), ["2027-03-28T01:00:00Z", "2027-03-29T00:30:00Z"]);
        assert_eq!(runs("30 2 * * *", "2027-10-30T12:00:00Z"), ["2027-10-31T00:30:00Z", "2027-11-01T01:30:00Z"]);
    }
}
