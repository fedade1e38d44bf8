//! Changing accounts: plans and zones, payments, and where the balance leaves them.

pub(crate) mod adjustments;
mod payments;
mod suspension;

use std::sync::Arc;

use chrono::NaiveDate;
use chrono_tz::Tz;
use rust_decimal::Decimal;

pub use payments::NewPackage;

use super::Node;
use super::changes::Changes;
use super::clock::Clock;
use super::plans::Plans;
use crate::billing::arrears::{Arrears, Stage};
use crate::billing::calendar::{self, Calendar, Term};
use crate::billing::plan::{Catalog, Leave, Plan, Tariff};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::input::{Checked, check_id, require};
use crate::media::Access;
use crate::net::Reach;
use crate::store::accounts::{Account, AccountSettings, BalanceState, DEFAULT_ACCOUNT, UnreadableAccount};
use crate::store::events::{EventData, NewEvent};
use crate::store::tasks::Request;
use crate::store::{Connection, Store, Transaction};
use crate::task::lifecycle::Command;
use crate::time::Timestamp;

pub const DEFAULT_PLAN: &str = "standard";

#[derive(Clone, Debug, Default)]
pub struct TermChange {
    pub plan: Option<String>,
    pub timezone: Option<Tz>,
    pub effective_day: Option<NaiveDate>,
}

pub fn new_account(
    id: &str,
    settings: AccountSettings,
    terms: &TermChange,
    catalog: &Catalog,
    now: Timestamp,
) -> Checked<Account> {
    check_id("id", id)?;
    settings.check()?;
    let plan = catalog.get(terms.plan.as_deref().unwrap_or(DEFAULT_PLAN))?;
    let timezone = terms.timezone.unwrap_or(plan.timezone);
    let open_day = now.utc().with_timezone(&timezone).date_naive();
    let calendar = Calendar::new(Term::new(open_day, plan, terms.timezone));
    let (open_span, currency) = (calendar.span(open_day), plan.currency.clone());
    Ok(Account {
        id: id.to_owned(),
        created_at: now,
        settings,
        calendar,
        currency,
        standing: BalanceState::default(),
        open_day,
        open_span,
        revision: 0,
    })
}

pub(super) fn default_account(catalog: &Catalog, now: Timestamp) -> Checked<Account> {
    let settings = AccountSettings {
        name: Some("Default".to_owned()),
        allow_private_networks: true,
        ..AccountSettings::default()
    };
    new_account(DEFAULT_ACCOUNT, settings, &TermChange::default(), catalog, now)
}

/// What the account's tasks and webhooks may open.
pub fn access_of(config: &Config, account: &Account) -> Access {
    let reach = if account.settings.allow_private_networks { Reach::Anywhere } else { Reach::Public };
    let own_part = if account.id == DEFAULT_ACCOUNT { String::new() } else { format!("accounts/{}/", account.id) };
    Access { reach, media_dir: config.media_dir().join(&own_part), media_part: own_part }
}

/// Accounts, with their terms and payments.
#[derive(Clone, Copy)]
pub struct Accounts<'a> {
    store: &'a Store,
    clock: &'a dyn Clock,
    plans: &'a Plans,
    changes: &'a Changes,
    /// For the files of an account that is reclaimed.
    node: &'a Node,
}

impl Node {
    pub fn accounts(&self) -> Accounts<'_> {
        Accounts { store: &self.store, clock: &*self.clock, plans: &self.plans, changes: &self.changes, node: self }
    }
}

impl Accounts<'_> {
    pub async fn get(&self, id: &str) -> Result<Account> {
        self.store.connect().await?.account(id).await
    }

    /// Those that can be read.
    pub(crate) async fn list(&self) -> Result<Vec<Account>> {
        Ok(self.list_with_unreadable().await?.0)
    }

    pub(crate) async fn list_with_unreadable(&self) -> Result<(Vec<Account>, Vec<UnreadableAccount>)> {
        self.store.connect().await?.readable_accounts().await
    }

    /// Top-ups and adjustments, less closed bills.
    pub(crate) async fn balance(&self, id: &str) -> Result<Decimal> {
        self.store.connect().await?.balance(id).await
    }

    pub(crate) async fn tariff_today(&self, id: &str) -> Result<Arc<Tariff>> {
        let mut db = self.store.connect().await?;
        let calendar = db.account(id).await?.calendar;
        let today = calendar.day_at(self.clock.now());
        Ok(self.plans.in_force(&mut db).await?.get(&calendar.term(today).plan)?.tariff_on(today))
    }

    pub async fn create(&self, id: &str, settings: AccountSettings, terms: &TermChange) -> Result<Account> {
        let mut db = self.store.begin().await?;
        let account = new_account(id, settings, terms, &*self.plans.in_force(&mut db).await?, self.clock.now())?;
        if !db.insert_account(&account).await? {
            return Err(Error::Conflict(format!("account {id:?} exists; use PATCH to change it")));
        }
        db.commit().await.map(|()| account)
    }

    pub async fn edit(
        &self,
        id: &str,
        terms: &TermChange,
        edit: impl FnOnce(&AccountSettings) -> Checked<AccountSettings>,
    ) -> Result<Account> {
        self.edit_with(id, terms, false, |account| Ok(edit(&account.settings)?)).await
    }

    /// For an edit that may be refused for more than its content.
    pub(crate) async fn edit_with(
        &self,
        id: &str,
        terms: &TermChange,
        replaces_booked: bool,
        edit: impl FnOnce(&Account) -> Result<AccountSettings>,
    ) -> Result<Account> {
        let mut db = self.store.begin().await?;
        let mut account = db.lock_account(id).await?;
        let settings = edit(&account)?;
        settings.check()?;
        if std::mem::replace(&mut account.settings, settings).allow_private_networks
            != account.settings.allow_private_networks
        {
            tell_tasks(&mut db, id, &Request::Reload).await?;
        }
        if replaces_booked {
            account.calendar.call_off_after(account.calendar.day_at(self.clock.now()).max(account.open_day));
        }
        self.change_terms(&mut db, &mut account, terms).await?;
        self.commit(db, account, Vec::new()).await
    }

    async fn change_terms(&self, db: &mut Connection, account: &mut Account, change: &TermChange) -> Result<()> {
        let catalog = self.plans.in_force(db).await?;
        let today = account.calendar.day_at(self.clock.now()).max(account.open_day);
        let current = account.calendar.term(today).clone();
        // Today's values with no day are a reply sent back, and leave a coming change alone.
        let has_day = change.effective_day.is_some();
        let plan = change.plan.as_ref().filter(|plan| has_day || **plan != current.plan);
        let plan = plan.map(|name| catalog.get(name)).transpose()?.map(AsRef::<Plan>::as_ref);
        let timezone = change.timezone.filter(|zone| has_day || plan.is_some() || *zone != current.timezone);
        if plan.is_none() && timezone.is_none() {
            return Ok(require(!has_day, "effective_day", "needs a plan or a timezone to apply")?);
        }
        let eve = change.effective_day.map_or(today, |day| calendar::previous(day).max(today));
        let old_plan = catalog.get(&account.calendar.term(eve).plan)?;
        let leave = if plan.is_some_and(|plan| plan.name != old_plan.name) { old_plan.leave } else { Leave::AnyDay };
        let earliest = match leave {
            Leave::AnyDay => today,
            Leave::NextDay => calendar::next(today),
            Leave::NextMonth => calendar::next_month(today),
        };
        let day = change.effective_day.unwrap_or(earliest.max(calendar::next(today)));
        require(day >= earliest, "effective_day", format!("must be {earliest} or later"))?;
        require(
            leave != Leave::NextMonth || day == calendar::month_start(day),
            "effective_day",
            "must be the first of a month to leave this plan",
        )?;
        if let Some(plan) = plan.filter(|plan| plan.currency != account.currency) {
            if db.has_history(&account.id).await? {
                return Err(Error::Conflict(format!(
                    "the account has been charged in {}, so its currency is fixed; make a new account",
                    account.currency
                )));
            }
            // Nothing was charged, so the new plan can stand for the earlier days too.
            let [first, ..] = account.calendar.terms() else { return Ok(()) };
            let first = Term { plan: plan.name.clone(), effective_day: first.effective_day, ..current };
            let coming = account.calendar.term(day);
            let chosen = timezone.or(coming.timezone_is_set.then_some(coming.timezone));
            (account.calendar, account.currency) = (Calendar::new(first), plan.currency.clone());
            account.calendar.begin(Term::new(day, plan, chosen));
        } else {
            account.calendar.change(day, plan, timezone);
        }
        account.open_span =
            crate::time::Span::new(account.open_span.start, account.calendar.span(account.open_day).end);
        Ok(())
    }

    /// Where the account's balance puts it now.
    pub(super) async fn balance_state(
        &self,
        db: &mut Connection,
        account: &Account,
    ) -> Result<(BalanceState, Decimal)> {
        let (balance, now) = (db.balance(&account.id).await?, self.clock.now());
        let policy = self.plans.in_force(db).await?.get(&account.calendar.term(account.open_day).plan)?.arrears;
        let arrears = if account.settings.enforce_balance {
            // A credit counts at once, though it reaches the balance only when its bill closes.
            policy.advance(account.standing.arrears, balance.saturating_add(db.waiting_credit(&account.id).await?), now)
        } else {
            Arrears::default()
        };
        Ok((BalanceState { arrears, low: account.settings.low_balance.is_some_and(|mark| balance < mark.0) }, balance))
    }

    /// Saves a locked account with all that follows from its balance, and commits.
    pub(super) async fn commit(
        &self,
        mut db: Transaction,
        mut account: Account,
        mut events: Vec<NewEvent>,
    ) -> Result<Account> {
        let (mut state, balance) = self.balance_state(&mut db, &account).await?;
        // Reclaiming removes files, which a held copy may share with its original.
        if state.arrears.stage == Stage::Reclaimed && db.is_held().await? {
            state.arrears = account.standing.arrears;
        }
        let before = std::mem::replace(&mut account.standing, state);
        let stage = state.arrears.stage;
        let (now, currency) = (self.clock.now(), &account.currency);
        if state.low && !before.low {
            let data = EventData::LowBalance { balance, currency: currency.clone(), stage };
            events.push(NewEvent::of_account(now, &account.id, data));
        }
        if stage != before.arrears.stage {
            let data = EventData::Arrears { balance, currency: currency.clone(), stage };
            events.push(NewEvent::of_account(now, &account.id, data));
        }
        let reclaims = stage == Stage::Reclaimed && before.arrears.stage != stage;
        if reclaims {
            tell_tasks(&mut db, &account.id, &Request::Command(Command::Stop)).await?;
        } else if stage.standing() != before.arrears.stage.standing() {
            tell_tasks(&mut db, &account.id, &Request::Reload).await?;
        }
        let reclaimed_tasks = if reclaims { db.task_ids(&account.id).await? } else { Vec::new() };
        db.save_account(&account).await?;
        db.add_events(&events).await?;
        db.commit().await?;
        if stage != before.arrears.stage {
            tracing::info!(account = account.id, ?stage, %balance, "the account's arrears stage changed");
        }
        self.changes.notify();
        if reclaims {
            self.node.library().remove_uploads(&account.id).await?;
        }
        self.node.stored_files().remove_all_of(reclaimed_tasks).await.map(|()| account)
    }
}

async fn tell_tasks(db: &mut Transaction, account: &str, request: &Request) -> Result<()> {
    let tasks = db.unended_tasks(account).await?;
    db.lock_tasks(&tasks.iter().map(String::as_str).collect::<Vec<_>>(), None).await?;
    for task in &tasks {
        db.request(task, request).await?;
    }
    Ok(())
}
