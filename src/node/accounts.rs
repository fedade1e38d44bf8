//! Changing accounts: plans and zones, payments, and where the balance leaves them.

use chrono::{Months, NaiveDate};
use chrono_tz::Tz;
use rust_decimal::Decimal;
use serde::Deserialize;
use serde_json::json;
use utoipa::ToSchema;

use super::Node;
use crate::billing::arrears::{Arrears, Stage};
use crate::billing::calendar::{self, Calendar, Term};
use crate::billing::package::{Hours, Package};
use crate::billing::plan::{Catalog, Cycle, Exact, Leave, Plan};
use crate::error::{Error, Result};
use crate::input::{Checked, Invalid, check_id, check_region, check_text, require};
use crate::store::Db;
use crate::store::accounts::{Account, AccountSettings, BalanceState, DEFAULT_ACCOUNT, Payment};
use crate::store::events::NewEvent;
use crate::store::tasks::Request;
use crate::task::lifecycle::Command;
use crate::time::Timestamp;

pub const DEFAULT_PLAN: &str = "standard";

#[derive(Clone, Debug, Default)]
pub struct TermChange {
    pub plan: Option<String>,
    pub timezone: Option<Tz>,
    pub effective_day: Option<NaiveDate>,
}

#[derive(Clone, Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewPackage {
    /// Sending the same id again changes nothing.
    pub id: String,
    /// A charge of the account's plan. The quantity is in its unit.
    pub charge: String,
    pub region: Option<String>,
    pub quantity: Exact,
    pub hours: Option<Hours>,
    /// Starts when that package expires, instead of today.
    pub renews: Option<String>,
}

pub fn new_account(
    id: &str,
    settings: AccountSettings,
    terms: &TermChange,
    catalog: &Catalog,
    now: Timestamp,
) -> Checked<Account> {
    check_id("id", id)?;
    check_text("name", settings.name.as_deref().unwrap_or_default(), 200)?;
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

impl Node {
    pub async fn create_account(&self, id: &str, settings: AccountSettings, terms: &TermChange) -> Result<Account> {
        let mut db = self.store.write().await?;
        let account = new_account(id, settings, terms, &*self.plans.catalog(&mut db).await?, self.clock.now())?;
        if !db.insert_account(&account).await? {
            return Err(Error::Conflict(format!("account {id:?} exists; use PATCH to change it")));
        }
        db.commit().await.map(|()| account)
    }

    pub async fn edit_account(
        &self,
        id: &str,
        terms: &TermChange,
        edit: impl FnOnce(&AccountSettings) -> Checked<AccountSettings>,
    ) -> Result<Account> {
        let mut db = self.store.write().await?;
        let mut account = db.lock_account(id).await?;
        let settings = edit(&account.settings)?;
        check_text("name", settings.name.as_deref().unwrap_or_default(), 200)?;
        if std::mem::replace(&mut account.settings, settings).allow_private_networks
            != account.settings.allow_private_networks
        {
            tell_tasks(&mut db, id, &Request::Reload).await?;
        }
        self.change_terms(&mut db, &mut account, terms).await?;
        self.commit_account(db, account, Vec::new()).await
    }

    async fn change_terms(&self, db: &mut Db, account: &mut Account, change: &TermChange) -> Result<()> {
        let catalog = self.plans.catalog(db).await?;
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

    /// Returns whether it is new. The same id with other content is a conflict.
    pub async fn add_payment<P: Payment + PartialEq>(&self, account: &str, id: &str, payment: &P) -> Result<bool> {
        check_id("id", id)?;
        let mut db = self.store.write().await?;
        let account = db.lock_account(account).await?;
        match db.payment::<P>(&account.id, id).await? {
            Some(stored) if stored == *payment => return Ok(false),
            Some(_) => {
                return Err(Error::Conflict(format!("the {} {id:?} exists with other content; use a new id", P::KIND)));
            }
            None => db.add_payment(&account.id, id, payment, self.clock.now()).await?,
        }
        self.commit_account(db, account, Vec::new()).await.map(|_| true)
    }

    /// Returns the package, and whether it is new.
    pub async fn add_package(&self, account: &str, new: NewPackage) -> Result<(Package, bool)> {
        let mut db = self.store.read().await?;
        let (account, packages) = (db.account(account).await?, db.payments::<Package>(account).await?);
        let catalog = self.plans.catalog(&mut db).await?;
        drop(db);
        let find = |id: &str| packages.iter().find(|package| package.id == id);
        let today = account.calendar.day_at(self.clock.now()).max(account.open_day);
        let first_day = match (find(&new.id), &new.renews) {
            (Some(same), _) => same.first_day,
            (None, Some(old)) => {
                calendar::next(find(old).ok_or(Invalid::new("renews", "is not a package of this account"))?.last_day)
                    .max(today)
            }
            (None, None) => today,
        };
        let tariff = catalog.get(&account.calendar.term(today).plan)?.tariff_on(today);
        let known = || tariff.charges.keys().cloned().collect::<Vec<_>>().join(", ");
        let charge = tariff
            .charges
            .get(&new.charge)
            .ok_or_else(|| Invalid::new("charge", format!("must be one of {}", known())))?;
        require(new.quantity.0 > Decimal::ZERO, "quantity", "must be above zero")?;
        require(
            charge.measure.is_additive() && !charge.measure.is_bandwidth(),
            "charge",
            "is a peak, which cannot be prepaid by quantity",
        )?;
        if let Some(region) = &new.region {
            check_region("region", region)?;
            require(charge.group_by.iter().any(|name| name == "region"), "region", "this charge has no regions")?;
        }
        if let Some(hours) = new.hours {
            require(
                hours.from < 24 && hours.to <= 24 && hours.from != hours.to,
                "hours",
                "must be two different hours from 0 to 24",
            )?;
            require(
                charge.cycle == Cycle::Hour,
                "hours",
                "only a charge with an hourly cycle can have off-peak packages",
            )?;
        }
        let NewPackage { id, charge: name, region, quantity, hours, renews } = new;
        let (unit, last_day) = (charge.unit.clone(), calendar::previous(first_day + Months::new(12)));
        let package =
            Package { id, charge: name, region, quantity: quantity.0, unit, first_day, last_day, hours, renews };
        self.add_payment(&account.id, &package.id, &package).await.map(|is_new| (package, is_new))
    }

    /// Lifts a freeze. An account that still owes starts its grace period again.
    pub async fn restore_account(&self, id: &str) -> Result<Account> {
        let mut db = self.store.write().await?;
        let mut account = db.lock_account(id).await?;
        if account.standing.arrears.stage >= Stage::Restricted {
            account.standing.arrears = Arrears { stage: Stage::Grace, since: None };
            tell_tasks(&mut db, id, &Request::Reload).await?;
        }
        self.commit_account(db, account, Vec::new()).await
    }

    /// Where the account's balance puts it now.
    pub(super) async fn balance_state(&self, db: &mut Db, account: &Account) -> Result<(BalanceState, Decimal)> {
        let (balance, now) = (db.balance(&account.id).await?, self.clock.now());
        let policy = self.plans.catalog(db).await?.get(&account.calendar.term(account.open_day).plan)?.arrears;
        let arrears = if account.settings.enforce_balance {
            policy.advance(account.standing.arrears, balance, now)
        } else {
            Arrears::default()
        };
        Ok((BalanceState { arrears, low: account.settings.low_balance.is_some_and(|mark| balance < mark.0) }, balance))
    }

    /// Saves a locked account with all that follows from its balance, and commits.
    pub(super) async fn commit_account(
        &self,
        mut db: Db,
        mut account: Account,
        mut events: Vec<NewEvent>,
    ) -> Result<Account> {
        let (state, balance) = self.balance_state(&mut db, &account).await?;
        let before = std::mem::replace(&mut account.standing, state);
        let stage = state.arrears.stage;
        let data = json!({"balance": balance, "currency": account.currency, "stage": stage});
        let event = |kind| NewEvent {
            time: self.clock.now(),
            kind,
            account: account.id.clone(),
            task: None,
            data: data.clone(),
        };
        events.extend((state.low && !before.low).then(|| event("account.low_balance")));
        events.extend((stage != before.arrears.stage).then(|| event("account.arrears")));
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
        self.poke();
        self.remove_files_of(reclaimed_tasks).await.map(|()| account)
    }
}

async fn tell_tasks(db: &mut Db, account: &str, request: &Request) -> Result<()> {
    for task in db.unended_tasks(account).await? {
        db.request(&task, request).await?;
    }
    Ok(())
}
