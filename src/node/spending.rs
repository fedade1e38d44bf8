//! Watching what accounts run up: their credit limits and their budgets.

use std::collections::HashMap;

use parking_lot::Mutex;
use rust_decimal::Decimal;

use super::Node;
use super::books::outlook::Funds;
use super::failures::Failures;
use crate::billing::calendar;
use crate::error::Result;
use crate::store::accounts::Account;
use crate::store::events::{EventData, NewEvent};
use crate::store::restraints::{BudgetTold, Restraints};
use crate::time::{MINUTE_MS, SECOND_MS, Timestamp};

/// While an account with a credit limit has a task on air. With a round's pause and the ledger's own lag, its tasks stop
/// within 10 s of the limit.
const BUSY_CHECK_MS: i64 = 3 * SECOND_MS;
/// For storage, downloads, fees and new prices, which come with no task and no revision.
const IDLE_CHECK_MS: i64 = MINUTE_MS;

/// Each account's funds as this node last worked them out.
#[derive(Default)]
pub(super) struct KnownFunds(Mutex<HashMap<String, Known>>);

#[derive(Clone, Copy)]
struct Known {
    funds: Funds,
    revision: i64,
    at: Timestamp,
}

pub(crate) struct Spending<'a>(&'a Node);

impl Node {
    pub(crate) fn spending(&self) -> Spending<'_> {
        Spending(self)
    }

    /// One round: suspends and releases accounts by their credit limits, and tells of budgets that have been reached.
    pub async fn watch_spending(&self) -> Result<()> {
        let mut failures = Failures::default();
        let watched = self.store.connect().await?.watched_accounts().await?;
        for account in watched {
            let patience_ms = if account.has_limit && account.has_billed_task { BUSY_CHECK_MS } else { IDLE_CHECK_MS };
            if self.spending().known(&account.id, account.revision, patience_ms).is_none() {
                failures
                    .note(self.spending().check(&account.id).await.map(drop), || format!("account {}", account.id))?;
            }
        }
        failures.into_result()
    }
}

impl Spending<'_> {
    fn known(&self, id: &str, revision: i64, patience_ms: i64) -> Option<Funds> {
        let known = *self.0.funds.0.lock().get(id)?;
        (known.revision == revision && (0..patience_ms).contains(&(self.0.clock.now() - known.at)))
            .then_some(known.funds)
    }

    /// Up to a minute old, unless the account has changed since.
    pub async fn recent(&self, account: &Account) -> Result<Funds> {
        match self.known(&account.id, account.revision, IDLE_CHECK_MS) {
            Some(funds) => Ok(funds),
            None => self.check(&account.id).await,
        }
    }

    /// For a request that has just changed what an account has, or that depends on it.
    pub async fn check_if_limited(&self, id: &str) -> Result<()> {
        let account = self.0.accounts().get(id).await?;
        if account.settings.credit_limit.is_some() { self.check(id).await.map(drop) } else { Ok(()) }
    }

    /// Works out the account's funds, and acts on its limit and its budget.
    pub async fn check(&self, id: &str) -> Result<Funds> {
        let node = self.0;
        let (mut books, at) = (node.books().open(id).await?, node.clock.now());
        let funds = books.funds().await?;
        let account = { books }.account;
        let mut reader = node.store.connect().await?;
        let old = reader.restraints(id).await?;
        // A held copy lacks the original's latest usage and payments.
        let is_news = following(&old, &account, funds, at).0 != old && !reader.is_held().await?;
        drop(reader);
        if is_news {
            let mut db = node.store.begin().await?;
            // Otherwise the funds are stale, and the next round works them out again.
            if db.lock_account(id).await?.revision == account.revision + 1 {
                let old = db.restraints(id).await?;
                let (new, news) = following(&old, &account, funds, at);
                let events = news.into_iter().map(|data| NewEvent::of_account(at, id, data)).collect();
                node.accounts().restrain(&mut db, &account, (&old, &new), events).await?;
                db.commit_unaudited().await?;
                node.changes.notify();
            }
        }
        node.funds.0.lock().insert(id.to_owned(), Known { funds, revision: account.revision, at });
        Ok(funds)
    }
}

/// What these funds make of the restraints, and the events that go with that.
fn following(old: &Restraints, account: &Account, funds: Funds, now: Timestamp) -> (Restraints, Vec<EventData>) {
    let (mut new, mut news, currency) = (old.clone(), Vec::new(), || account.currency.clone());
    let room = account.settings.credit_limit.map(|limit| funds.available.saturating_add(limit.0));
    // With no room at all, tasks that started again would be over it with their first second.
    new.is_over_limit = room.is_some_and(|room| room < Decimal::ZERO || (old.is_over_limit && room.is_zero()));
    if new.is_over_limit != old.is_over_limit {
        news.push(EventData::CreditLimit { over: new.is_over_limit, available: funds.available, currency: currency() });
    }
    if let Some(budget) = &account.settings.budget {
        let (month, amount) = (calendar::month_start(account.calendar.day_at(now)), budget.amount.0);
        let told = old.budget_told.as_ref().filter(|told| (told.month, told.amount) == (month, amount));
        let mut thresholds = told.map(|told| told.thresholds.clone()).unwrap_or_default();
        for threshold in budget.reached_by(funds.spent) {
            if !thresholds.contains(&threshold) {
                thresholds.push(threshold);
                new.budget_told = Some(BudgetTold { month, amount, thresholds: thresholds.clone() });
                let month = month.format("%Y-%m").to_string();
                news.push(EventData::BudgetReached {
                    month,
                    threshold,
                    amount,
                    spent: funds.spent,
                    currency: currency(),
                });
            }
        }
    }
    (new, news)
}
