//! Times that come round by a cron expression, for schedules and cues.

use chrono::{TimeZone, Utc};
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::input::{Checked, Invalid, in_range, require};
use crate::time::{MINUTE_MS, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Repeat {
    /// Minute, hour, day of month, month and day of week.
    #[schema(example = "0 19 * * FRI")]
    pub cron: String,
    #[schema(value_type = String, example = "Europe/Berlin")]
    pub timezone: Tz,
    pub duration_minutes: u32,
}

impl Repeat {
    pub(super) fn check(&self) -> Checked {
        in_range("duration_minutes", self.duration_minutes, 1..=10_080)?;
        self.pattern()?;
        require(self.run_after(Timestamp::EPOCH).is_some(), "cron", "matches no date")
    }

    fn pattern(&self) -> Checked<croner::Cron> {
        let advice = "needs five fields: minute, hour, day of month, month and day of week, as in \"0 10 * * SUN\"";
        require(
            self.cron.split_whitespace().count() == 5 && self.cron.len() <= 200 && self.cron.is_ascii(),
            "cron",
            advice,
        )?;
        self.cron.parse().map_err(|error: croner::errors::CronError| {
            let is_bad_alone = |at: usize, field| {
                let mut fields = ["*"; 5];
                fields[at] = field;
                fields.join(" ").parse::<croner::Cron>().is_err()
            };
            let names = ["minute (0-59)", "hour (0-23)", "day of month (1-31)", "month (1-12)", "day of week (0-7)"];
            let bad = self.cron.split_whitespace().enumerate().find(|(at, field)| is_bad_alone(*at, field));
            let named = bad.map(|(at, field)| format!("{field:?} is not a valid {}", names[at]));
            Invalid::new("cron", named.unwrap_or_else(|| error.to_string()))
        })
    }

    /// The first start after `instant`.
    pub(super) fn run_after(&self, instant: Timestamp) -> Option<Timestamp> {
        let pattern = self.pattern().ok()?;
        let mut local = instant.utc().with_timezone(&self.timezone).naive_local();
        loop {
            // Matched on the wall clock's own face, where no time is skipped or repeated.
            local = pattern.find_next_occurrence(&Utc.from_utc_datetime(&local), false).ok()?.naive_utc();
            let mut later = (0..=1440).map(|minutes| local + chrono::Duration::minutes(minutes));
            let start = Timestamp::from(later.find_map(|local| self.timezone.from_local_datetime(&local).earliest())?);
            if start > instant {
                return Some(start.floor(MINUTE_MS)).filter(|start| *start < Timestamp::LATEST);
            }
        }
    }
}
