//! Which of a schedule's next runs will happen, as things stand.

use std::collections::HashMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::runs::refusal;
use super::{LEAD_MS, Schedules};
use crate::error::Result;
use crate::node::tasks::reservations;
use crate::store::Connection;
use crate::store::accounts::Account;
use crate::store::schedules::StoredSchedule;
use crate::task::Schedule;
use crate::task::lifecycle::State;
use crate::time::Timestamp;

const SHOWN_RUNS: usize = 3;
/// The search for runs that will happen ends after this many that will not.
const MAX_REFUSED_RUNS: usize = 10;

#[derive(Default)]
pub(crate) struct Forecast {
    pub coming: Vec<Timestamp>,
    pub refused: Vec<RefusedRun>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct RefusedRun {
    pub start_at: Timestamp,
    pub reason: String,
}

/// A readable schedule, with what its runs must have to themselves.
struct Claimant {
    stored: StoredSchedule,
    schedule: Schedule,
    reservations: Vec<(String, String)>,
}

impl Schedules<'_> {
    /// By schedule. One that is disabled or unreadable has none.
    pub(crate) async fn forecasts(&self, wanted: &[StoredSchedule]) -> Result<HashMap<String, Forecast>> {
        let mut db = self.store.connect().await?;
        let mut claimants = Vec::new();
        for stored in db.schedules(None).await? {
            if let Some(schedule) = self.open(&stored).ok().filter(|schedule| schedule.enabled) {
                claimants.push(Claimant { reservations: reservations(self.vault, &schedule.task), stored, schedule });
            }
        }
        let mut forecasts = HashMap::new();
        for own in claimants.iter().filter(|own| wanted.iter().any(|wanted| wanted.id == own.stored.id)) {
            forecasts.insert(own.stored.id.clone(), self.forecast(&mut db, own, &claimants).await?);
        }
        Ok(forecasts)
    }

    async fn forecast(&self, db: &mut Connection, own: &Claimant, all: &[Claimant]) -> Result<Forecast> {
        let account = db.account(&own.stored.account).await?;
        let (mut forecast, mut after) = (Forecast::default(), self.clock.now());
        // The ends of the runs that will happen but are not tasks yet, so that the store does not know of them.
        let mut unmade_ends = Vec::new();
        while forecast.coming.len() < SHOWN_RUNS
            && forecast.refused.len() < MAX_REFUSED_RUNS
            && let Some(start) = own.schedule.run_after(after)
        {
            after = start;
            let reason = match self.task_of_run(db, &own.stored, start).await? {
                (_, Some(task)) if task.deleted => Some("its task was deleted".to_owned()),
                (_, Some(task)) if matches!(task.phase.state, State::Ended | State::Paused) => {
                    Some(format!("its task is {}", task.phase.state))
                }
                (_, Some(_)) => None,
                (id, None) => {
                    let reason = self.admission_refusal(db, own, &account, (&id, start), &unmade_ends).await?;
                    let reason = reason.or_else(|| all.iter().find_map(|other| own.loses_to(other, start)));
                    if reason.is_none() {
                        unmade_ends.push(start + own.schedule.duration_ms());
                    }
                    reason
                }
            };
            match reason {
                Some(reason) => forecast.refused.push(RefusedRun { start_at: start, reason }),
                None => forecast.coming.push(start),
            }
        }
        Ok(forecast)
    }

    /// What admission will say when the run becomes a task.
    async fn admission_refusal(
        &self,
        db: &mut Connection,
        own: &Claimant,
        account: &Account,
        (id, start): (&str, Timestamp),
        unmade_ends: &[Timestamp],
    ) -> Result<Option<String>> {
        let (spec, made_at) = (own.schedule.run(start), self.clock.now().max(start - LEAD_MS));
        if let Some(quota) = account.settings.quota.tasks {
            let unmade = unmade_ends.iter().filter(|end| **end > made_at).count() as i64;
            if db.count_tasks_unended_at(&account.id, made_at).await? + unmade >= i64::from(quota) {
                return Ok(Some(format!("the account's quota is {quota} tasks that have not ended")));
            }
        }
        if let Some((what, _)) = own.reservations.first()
            && unmade_ends.iter().any(|end| *end > start)
        {
            return Ok(Some(format!("{what} is still used by the run before it")));
        }
        let reason = refusal(self.tasks.check_spec(&spec, account))?;
        let reason = reason.or(refusal(self.tasks.check_terms(db, account, None, &spec).await.map(drop))?);
        let reason = reason.or(refusal(self.tasks.check_rivals(db, id, &account.id, &spec).await)?);
        let was_skipped = own.stored.next_run.is_none_or(|next| start < next);
        Ok(reason.or_else(|| was_skipped.then(|| "it was skipped; save the schedule to try it again".to_owned())))
    }
}

impl Claimant {
    /// Why the run at `start` is refused, if a run of `other` that is not a task yet will take its target first.
    fn loses_to(&self, other: &Self, start: Timestamp) -> Option<String> {
        if self.stored.id == other.stored.id {
            return None;
        }
        let is_shared = |fingerprint: &String| other.reservations.iter().any(|(_, theirs)| theirs == fingerprint);
        let (what, _) = self.reservations.iter().find(|(_, fingerprint)| is_shared(fingerprint))?;
        let theirs =
            other.schedule.run_after((start - other.schedule.duration_ms()).max(other.stored.next_run? - 1))?;
        if (theirs, &other.stored.id) > (start, &self.stored.id) {
            return None;
        }
        Some(if other.stored.account == self.stored.account {
            format!("{what} is also used by schedule {:?} at the same time", other.stored.id)
        } else {
            format!("{what} is also used by a schedule of another account at the same time")
        })
    }
}
