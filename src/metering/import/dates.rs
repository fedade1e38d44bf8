//! Dates and times as people write them. What has two readings is refused.

use chrono::{DateTime, FixedOffset, LocalResult, NaiveDate, NaiveDateTime, NaiveTime, TimeZone};
use chrono_tz::Tz;
use rust_decimal::Decimal;

use crate::time::Timestamp;

const PLAIN_DATES: [&str; 9] =
    ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d %B %Y", "%d-%B-%Y", "%B %d, %Y", "%B %d %Y", "%Y年%m月%d日"];
const TIMES: [&str; 4] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"];

#[derive(Clone, Copy, PartialEq)]
enum Order {
    DayFirst,
    MonthFirst,
}

pub struct DateReader {
    /// How the file writes dates like 05/01/2026, if any of them shows it.
    order: Option<Order>,
    zone: Option<Tz>,
}

/// What a file's dates have shown of the order of day and month.
#[derive(Default)]
pub(super) struct OrderClues {
    day_first: bool,
    month_first: bool,
}

impl OrderClues {
    pub fn is_needed_for(value: &str) -> bool {
        year_last(value).is_some()
    }

    pub fn add(&mut self, value: &str) {
        match year_last(value) {
            Some((13.., ..)) => self.day_first = true,
            Some((_, 13.., ..)) => self.month_first = true,
            _ => {}
        }
    }

    pub fn reader(self, zone: Option<Tz>) -> DateReader {
        let order = match (self.day_first, self.month_first) {
            (true, false) => Some(Order::DayFirst),
            (false, true) => Some(Order::MonthFirst),
            _ => None,
        };
        DateReader { order, zone }
    }
}

impl DateReader {
    pub fn for_file<'a>(values: impl Iterator<Item = &'a str>, zone: Option<Tz>) -> Self {
        let mut clues = OrderClues::default();
        values.for_each(|value| clues.add(value));
        clues.reader(zone)
    }

    pub fn read(&self, written: &str) -> Result<Timestamp, String> {
        if let Ok(time) = DateTime::parse_from_rfc3339(written).or_else(|_| DateTime::parse_from_rfc2822(written)) {
            return Timestamp::checked(time);
        }
        match (written.len(), written.parse::<i64>()) {
            (10, Ok(seconds @ 0..)) => return Ok(Timestamp::from_ms(seconds * 1000)),
            (13, Ok(ms @ 0..)) => return Ok(Timestamp::from_ms(ms)),
            _ => {}
        }
        if let Some(local) = read_serial(written) {
            return self.in_zone(local);
        }
        let text = written.split_whitespace().collect::<Vec<_>>().join(" ");
        let unreadable = || "is not a time; write it like 2026-01-05T10:00:00+08:00".to_owned();
        let (date, rest) = self.date(&text)?.ok_or_else(unreadable)?;
        let rest = rest.trim_start_matches(['T', ',', ' ']);
        let (time, offset) = match TIMES.iter().find_map(|format| NaiveTime::parse_and_remainder(rest, format).ok()) {
            Some(found) => found,
            None if rest.is_empty() => (NaiveTime::MIN, rest),
            None => return Err(unreadable()),
        };
        let local = date.and_time(time);
        match offset.trim() {
            "" => self.in_zone(local),
            offset => {
                let fixed = read_offset(offset).and_then(|offset| offset.from_local_datetime(&local).single());
                Timestamp::checked(fixed.ok_or("has a zone that is not an offset such as +08:00, Z or UTC")?)
            }
        }
    }

    fn date<'a>(&self, text: &'a str) -> Result<Option<(NaiveDate, &'a str)>, String> {
        if let Some((first, second, year, rest)) = year_last(text) {
            let (day, month) = match self.order {
                Some(Order::MonthFirst) => (second, first),
                None if first != second => {
                    return Err(
                        "could have the day or the month first; write the year first, as in 2026-01-05".to_owned()
                    );
                }
                _ => (first, second),
            };
            return Ok(NaiveDate::from_ymd_opt(year, month, day).map(|date| (date, rest)));
        }
        let mut readings = PLAIN_DATES.iter().filter_map(|format| NaiveDate::parse_and_remainder(text, format).ok());
        // A two-digit year could stand in any place.
        Ok(readings.find(|(date, _)| chrono::Datelike::year(date) >= 1000))
    }

    fn in_zone(&self, local: NaiveDateTime) -> Result<Timestamp, String> {
        let zone = self
            .zone
            .ok_or("has no UTC offset; add one, or give the timezone option (--timezone on the command line)")?;
        match zone.from_local_datetime(&local) {
            LocalResult::Single(time) => Timestamp::checked(time),
            LocalResult::Ambiguous(..) => Err(format!("happens twice in {zone}, as the clocks go back; add an offset")),
            LocalResult::None => Err(format!("does not exist in {zone}, as the clocks go forward")),
        }
    }
}

/// A spreadsheet's own number for a time, in days. Those of five digits reach from 1927 to 2173.
fn read_serial(text: &str) -> Option<NaiveDateTime> {
    let days = Decimal::from_str_exact(&text.replace(',', "."))
        .ok()
        .filter(|days| (10_000.into()..100_000.into()).contains(days))?;
    // To the second, which is as much as its usual ten decimals mean.
    let seconds = (days * Decimal::from(86_400)).round().try_into().ok()?;
    Some(NaiveDate::from_ymd_opt(1899, 12, 30)?.and_time(NaiveTime::MIN) + chrono::Duration::seconds(seconds))
}

/// Splits `05/01/2026 …` or `5-1-2026 …`.
fn year_last(text: &str) -> Option<(u32, u32, i32, &str)> {
    let mut parts = text.splitn(3, ['/', '-']);
    let (first, second, rest) = (parts.next().filter(|first| first.len() <= 2)?, parts.next()?, parts.next()?);
    let (year, rest) = rest.split_at_checked(4)?;
    Some((first.parse().ok()?, second.parse().ok()?, year.parse().ok()?, rest))
}

fn read_offset(text: &str) -> Option<FixedOffset> {
    let text = text.trim_start_matches("UTC").trim_start_matches("GMT").trim();
    match text.len() {
        _ if text.is_empty() || text.eq_ignore_ascii_case("z") => FixedOffset::east_opt(0),
        2 | 3 if text.starts_with(['+', '-']) => FixedOffset::east_opt(text.parse::<i32>().ok()? * 3600),
        5 | 6 => text.parse().ok(),
        _ => None,
    }
}
