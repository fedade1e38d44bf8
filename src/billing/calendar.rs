//! Which instants, and which plan, belong to each of an account's days.

use std::sync::Arc;

use chrono::{Datelike, Days, Months, NaiveDate, NaiveTime, TimeZone};
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::plan::{Plan, Tariff};
use crate::time::{Span, Timestamp};

#[derive(Clone, Debug)]
pub struct BillingDay {
    pub day: NaiveDate,
    pub span: Span,
    pub timezone: Tz,
    pub tariff: Arc<Tariff>,
}

/// An account's plan and time zone from one day on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Term {
    pub effective_day: NaiveDate,
    pub plan: String,
    #[schema(value_type = String)]
    pub timezone: Tz,
    /// Whether the zone was chosen. If not, it is the plan's and changes with the plan.
    pub timezone_is_set: bool,
}

impl Term {
    pub fn new(effective_day: NaiveDate, plan: &Plan, timezone: Option<Tz>) -> Self {
        let (timezone, timezone_is_set) = (timezone.unwrap_or(plan.timezone), timezone.is_some());
        Self { effective_day, plan: plan.name.clone(), timezone, timezone_is_set }
    }
}

/// An account's terms, oldest first. The first also covers every day before it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Calendar(Vec<Term>);

impl Calendar {
    pub fn new(first: Term) -> Self {
        Self(vec![first])
    }

    pub fn terms(&self) -> &[Term] {
        &self.0
    }

    /// Sets the plan, the zone or both from `day` on. The days before it, and what is not given, stay as they were.
    pub fn change(&mut self, day: NaiveDate, plan: Option<&Plan>, timezone: Option<Tz>) {
        let mut changed = vec![Term { effective_day: day, ..self.term(day).clone() }];
        changed.extend(self.0.iter().filter(|term| term.effective_day > day).cloned());
        for mut term in changed {
            if let Some(plan) = plan.filter(|plan| plan.name != term.plan) {
                term = Term::new(term.effective_day, plan, term.timezone_is_set.then_some(term.timezone));
            }
            if let Some(timezone) = timezone {
                (term.timezone, term.timezone_is_set) = (timezone, true);
            }
            self.begin(term);
        }
    }

    /// Adds a term, in place of any that start on or after its day.
    pub fn begin(&mut self, term: Term) {
        self.0[0].effective_day = self.0[0].effective_day.min(previous(term.effective_day));
        self.0.retain(|kept| kept.effective_day < term.effective_day);
        match self.0.last_mut().filter(|last| (&last.plan, last.timezone) == (&term.plan, term.timezone)) {
            Some(last) => last.timezone_is_set = term.timezone_is_set,
            None => self.0.push(term),
        }
    }

    pub(crate) fn call_off_after(&mut self, day: NaiveDate) {
        self.0.truncate(self.0.partition_point(|term| term.effective_day <= day).max(1));
    }

    pub fn term(&self, day: NaiveDate) -> &Term {
        self.0.iter().rfind(|term| term.effective_day <= day).unwrap_or(&self.0[0])
    }

    /// Each day starts where the one before ended, whatever happens to the zone or its clocks.
    pub fn span(&self, day: NaiveDate) -> Span {
        Span::new(self.end_of(previous(day)), self.end_of(day))
    }

    pub fn day_at(&self, instant: Timestamp) -> NaiveDate {
        let earliest = instant.utc().date_naive() - Days::new(2);
        earliest.iter_days().find(|day| instant < self.end_of(*day)).unwrap_or(earliest)
    }

    fn end_of(&self, day: NaiveDate) -> Timestamp {
        let own_end = |day: NaiveDate| midnight(next(day), self.term(day).timezone);
        // Zones differ by up to 26 hours, so a change of zone can swallow a whole day.
        own_end(day).max(own_end(previous(day)))
    }
}

impl BillingDay {
    pub fn new(day: NaiveDate, calendar: &Calendar, plan: &Plan) -> Self {
        Self { day, span: calendar.span(day), timezone: calendar.term(day).timezone, tariff: plan.tariff_on(day) }
    }
}

/// The first instant of a local day. Where the clocks skip midnight, that is the first time after it.
pub fn midnight(day: NaiveDate, zone: Tz) -> Timestamp {
    let candidates = (0..=96).map(|quarters| day.and_time(NaiveTime::MIN) + chrono::Duration::minutes(15 * quarters));
    candidates
        .filter_map(|local| zone.from_local_datetime(&local).earliest())
        .map(Timestamp::from)
        .next()
        .unwrap_or_default()
}

pub fn next(day: NaiveDate) -> NaiveDate {
    day + Days::new(1)
}

pub fn previous(day: NaiveDate) -> NaiveDate {
    day - Days::new(1)
}

pub fn month_start(day: NaiveDate) -> NaiveDate {
    day - Days::new(u64::from(day.day0()))
}

pub fn next_month(day: NaiveDate) -> NaiveDate {
    month_start(day) + Months::new(1)
}

pub fn month_end(day: NaiveDate) -> NaiveDate {
    previous(next_month(day))
}

/// Both ends included.
pub fn days(first: NaiveDate, last: NaiveDate) -> impl Iterator<Item = NaiveDate> {
    first.iter_days().take_while(move |day| *day <= last)
}

/// The first day of every month from `first`'s to `last`'s.
pub fn months(first: NaiveDate, last: NaiveDate) -> impl Iterator<Item = NaiveDate> {
    std::iter::successors(Some(month_start(first)), |month| Some(next_month(*month)))
        .take_while(move |month| *month <= last)
}

pub fn read_day(text: &str) -> Result<NaiveDate, String> {
    let day = text.parse::<NaiveDate>().ok().filter(|day| (1971..2999).contains(&day.year()));
    day.ok_or_else(|| "must be a day such as 2027-01-06".to_owned())
}

pub fn read_zone(text: &str) -> Result<Tz, String> {
    text.parse().map_err(|_| "must be an IANA time zone such as Europe/Berlin or UTC".to_owned())
}
