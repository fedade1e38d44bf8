//! Lengths of time, days and other values as people type them.

use std::time::Duration;

use chrono::NaiveDate;
use serde_json::Value;

use crate::billing::calendar::{previous, read_day};
use crate::input::{Checked, Invalid};
use crate::metering::import::DateReader;
use crate::time::Timestamp;

pub fn read_size(text: &str) -> Result<(u32, u32), &'static str> {
    let sides =
        text.split_once(['x', 'X', '×']).and_then(|(width, height)| width.parse().ok().zip(height.parse().ok()));
    sides.ok_or("must be a size such as 1280x720")
}

/// `90m`, `2h`, `1h 30min`, `1.5 hours` or `1:30:00`. A bare number and `1:30` have two readings.
pub fn read_length(written: &str) -> Result<Duration, String> {
    let text = written.to_lowercase().replace(',', ".");
    let clock: Option<Vec<u32>> = text.trim().split(':').map(|part| part.parse().ok()).collect();
    let seconds = match clock.as_deref() {
        Some(&[hours, minutes @ 0..60, seconds @ 0..60]) => {
            Some(f64::from(hours) * 3600.0 + f64::from(minutes * 60 + seconds))
        }
        _ => seconds_in_parts(text.trim()),
    };
    let seconds = seconds.filter(|seconds| (0.001..=1e9).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "must be a length with its unit, such as 90m, 2h or 1:30:00".to_owned())
}

fn seconds_in_parts(text: &str) -> Option<f64> {
    let (mut rest, mut total) = (text, 0.0);
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(char::is_alphabetic)?);
        let (unit, after) = after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        let unit_seconds = match unit {
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            _ => return None,
        };
        total += number.trim().parse::<f64>().ok().filter(|number| *number >= 0.0)? * unit_seconds;
        rest = after.trim_start();
    }
    Some(total)
}

pub fn read_yes_no(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "yes" | "y" | "true" | "on" | "1" | "x" => Ok(true),
        "no" | "n" | "false" | "off" | "0" => Ok(false),
        _ => Err("must be yes or no".to_owned()),
    }
}

/// A time with no offset is in `timezone`, and is refused without one.
pub fn read_time(option: &str, text: &Option<String>, timezone: Option<chrono_tz::Tz>) -> Checked<Option<Timestamp>> {
    let dates = DateReader::for_file([].into_iter(), timezone);
    text.as_deref().map(|text| dates.read(text.trim())).transpose().map_err(|problem| Invalid::new(option, problem))
}

/// A count, or a word such as `forever`, which the task's own check judges.
pub fn count_or_word(text: &str) -> Value {
    // A column with a gap is often saved as decimals. Three zeros could be a thousand.
    let whole = [".0", ".00", ",0", ",00"].into_iter().find_map(|zeros| text.strip_suffix(zeros)).unwrap_or(text);
    whole.parse::<u64>().map_or_else(|_| text.to_lowercase().into(), Value::from)
}

/// A day that may depend on an account's zone.
#[derive(Clone, Copy)]
pub enum Day {
    Today,
    Yesterday,
    Date(NaiveDate),
}

impl std::str::FromStr for Day {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "today" => Ok(Self::Today),
            "yesterday" => Ok(Self::Yesterday),
            _ => read_day(text).map(Self::Date).map_err(|problem| format!("{problem}, or today or yesterday")),
        }
    }
}

impl Day {
    /// With no account, today is UTC's.
    pub fn of(self, account: &Value) -> NaiveDate {
        let today = account["today"].as_str().and_then(|day| read_day(day).ok());
        let today = today.unwrap_or_else(|| chrono::Utc::now().date_naive());
        match self {
            Self::Today => today,
            Self::Yesterday => previous(today),
            Self::Date(day) => day,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_needs_its_unit() {
        for text in ["90m", "1h30m", "1 h 30 min", "1.5 Hours", "1,5h", "1:30:00", "5400s"] {
            assert_eq!(read_length(text), Ok(Duration::from_secs(5400)), "{text}");
        }
        for text in ["", "90", "1:30", "0m", "-5m", "1h -5m", "5 weeks", "1e99h", "1:75:00"] {
            assert!(read_length(text).is_err(), "{text}");
        }
    }
}
