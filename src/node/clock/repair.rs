//! Putting right a store whose times are ahead of the clock. No node may be running.

use std::collections::BTreeSet;

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::Serialize;

use super::{MAX_JUMP_MS, in_words};
use crate::billing::arrears::Stage;
use crate::billing::calendar;
use crate::billing::package::PACKAGE;
use crate::error::Result;
use crate::node::schedules::open_schedule;
use crate::node::tasks::reservations;
use crate::node::vault::Vault;
use crate::store::accounts::Account;
use crate::store::clock::FutureUsage;
use crate::store::tasks::Request;
use crate::store::{Connection, Store, Transaction};
use crate::task::TaskSpec;
use crate::task::lifecycle::State;
use crate::time::{Span, Timestamp};

#[derive(Serialize)]
pub(crate) struct Repair {
    pub now: Timestamp,
    pub store_time: Timestamp,
    pub reopened: Vec<Reopened>,
    pub revived: Vec<Revived>,
    pub dropped_usage: FutureUsage,
}

#[derive(Serialize)]
pub(crate) struct Reopened {
    pub account: String,
    pub first_day: NaiveDate,
    pub last_day: NaiveDate,
    /// What the bills came to. Their usage up to now is billed again when the days really end.
    pub total: Decimal,
    pub currency: String,
}

#[derive(Serialize)]
pub(crate) struct Revived {
    pub task: String,
    pub state: State,
}

/// The time by which a store is judged.
pub(crate) async fn reference_time(store: &Store) -> Result<Timestamp> {
    Ok(store.server_time().await?.unwrap_or_else(|| chrono::Utc::now().into()))
}

/// What is wrong, if the store is ahead of the clock.
pub(crate) async fn diagnose(store: &Store) -> Result<Option<String>> {
    let now = reference_time(store).await?;
    let ahead_ms = store_time(&mut store.connect().await?).await? - now;
    let advice = "if the clock is right, see `relaymeter clock repair`";
    Ok((ahead_ms > MAX_JUMP_MS).then(|| format!("the store is {} ahead of the clock; {advice}", in_words(ahead_ms))))
}

async fn store_time(db: &mut Connection) -> Result<Timestamp> {
    Ok(db.latest_heartbeat().await?.max(db.closed_until().await?))
}

/// `None` if nothing is ahead. The caller commits, or drops the transaction to have only looked.
pub(crate) async fn repair(db: &mut Transaction, vault: &Vault, now: Timestamp) -> Result<Option<Repair>> {
    db.lock_admission().await?;
    let store_time = store_time(db).await?;
    if store_time <= now {
        return Ok(None);
    }
    for boot in db.boots().await? {
        db.retire_boot(&boot.id, Timestamp::LATEST, now).await?;
    }
    let mut reopened = Vec::new();
    for account in db.accounts().await? {
        reopened.extend(reopen(db, account, now).await?);
    }
    let ended_early = db.tasks_ended_early(now).await?;
    let dropped_usage = db.drop_future_usage(now).await?;
    db.bring_times_back(now).await?;
    let mut revived = Vec::new();
    for (task, earlier_state) in ended_early {
        revived.extend(revive(db, vault, task, earlier_state, now).await?);
    }
    for mut stored in db.schedules(None).await? {
        if let (Some(next_run), Ok(schedule)) = (stored.next_run, open_schedule(vault, &stored)) {
            stored.next_run = schedule.run_after(now).map(|run| run.min(next_run));
            db.save_schedule(&stored).await?;
        }
    }
    Ok(Some(Repair { now, store_time, reopened, revived, dropped_usage }))
}

/// Withdraws the bills of days that have not ended, with all that their close did.
async fn reopen(db: &mut Transaction, account: Account, now: Timestamp) -> Result<Option<Reopened>> {
    if account.open_span.start <= now && account.standing.arrears.since.is_none_or(|since| since <= now) {
        return Ok(None);
    }
    let mut account = db.lock_account(&account.id).await?;
    let bills = db.withdraw_future_bills(&account.id, now).await?;
    if account.open_span.start > now {
        account.open_day = account.calendar.day_at(now);
        account.open_span = account.calendar.span(account.open_day);
    }
    if let Some(first) = bills.first().filter(|first| first.start <= now) {
        account.open_day = first.day;
        account.open_span = Span::new(first.start, account.calendar.span(first.day).end);
    }

    let mut package_use = db.package_use(&account.id).await?;
    let mut corrected_days = BTreeSet::new();
    for bill in &bills {
        for line in &bill.lines {
            corrected_days.extend(line.corrects_day.filter(|day| *day < account.open_day));
            if let Some(package) = line.dimensions.get(PACKAGE) {
                let month = calendar::month_start(line.corrects_day.unwrap_or(bill.day));
                *package_use.entry((package.clone(), month)).or_default() -= line.quantity;
            }
        }
    }
    db.save_package_use(&account.id, &package_use).await?;
    for day in corrected_days {
        db.add_late_period(&account.id, account.calendar.span(day)).await?;
    }

    // The hours that moved it along may never have passed. The books' next round moves it on as far as is due.
    let arrears = &mut account.standing.arrears;
    if let Some(since) = arrears.since {
        (arrears.stage, arrears.since) = (Stage::Grace, Some(since.min(now)));
        for task in db.unended_tasks(&account.id).await? {
            db.request(&task, &Request::Reload).await?;
        }
    }
    db.save_account(&account).await?;
    Ok(bills.first().zip(bills.last()).map(|(first, last)| Reopened {
        account: account.id,
        first_day: first.day,
        last_day: last.day,
        total: bills.iter().map(|bill| bill.total).sum::<Decimal>().normalize(),
        currency: account.currency,
    }))
}

/// A task comes back paused if it was, or if another has taken its target since.
async fn revive(
    db: &mut Transaction,
    vault: &Vault,
    id: String,
    earlier_state: Option<State>,
    now: Timestamp,
) -> Result<Option<Revived>> {
    let Some(task) = db.task(&id).await? else { return Ok(None) };
    let Ok(spec) = vault.open::<TaskSpec>(&id, &task.sealed_spec) else { return Ok(None) };
    let mut state = if earlier_state == Some(State::Paused) { State::Paused } else { State::Scheduled };
    let fingerprints: Vec<_> = reservations(vault, &spec).into_iter().map(|(_, fingerprint)| fingerprint).collect();
    for fingerprint in &fingerprints {
        if db.rival(&id, fingerprint, Span::new(spec.window().start.max(now), spec.window().end)).await?.is_some() {
            state = State::Paused;
        }
    }
    db.revive_task(&id, state, &fingerprints).await?;
    Ok(Some(Revived { task: id, state }))
}
