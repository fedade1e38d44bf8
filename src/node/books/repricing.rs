//! Rating closed days again at the prices that their plans have for them now. The differences become corrections.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Bookkeeper, Books};
use crate::billing::calendar;
use crate::billing::plan::Tariff;
use crate::error::{Error, Result};
use crate::input::{Invalid, check_id, check_text, require};
use crate::node::tasks::unknown_account;
use crate::time::{Span, Timestamp};

/// Which closed days to reprice. Each field that is set narrows it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Scope {
    /// Days on this plan, or on one that takes prices from it.
    pub plan: Option<String>,
    pub account: Option<String>,
    pub from: Option<NaiveDate>,
    /// The last day.
    pub to: Option<NaiveDate>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Repricing {
    pub id: String,
    pub note: String,
    pub created_at: Timestamp,
    #[serde(flatten)]
    pub scope: Scope,
    pub items: Vec<Effect>,
}

/// What a repricing does to one account.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = RepricingEffect)]
pub struct Effect {
    pub account: String,
    pub currency: String,
    pub days: usize,
    pub first_day: NaiveDate,
    pub last_day: NaiveDate,
    /// What it pays more, or below zero less: in corrections, and in the open month's charges so far.
    pub difference: Decimal,
    /// The same by charge.
    pub charges: BTreeMap<String, Decimal>,
}

type Days = BTreeMap<NaiveDate, Arc<Tariff>>;

impl Bookkeeper<'_> {
    /// Changes nothing.
    pub(crate) async fn preview_repricing(&self, scope: &Scope) -> Result<Vec<Effect>> {
        Ok(self.try_repricing(scope).await?.into_iter().map(|(effect, _)| effect).collect())
    }

    /// Returns whether it is new. Each account has its own commit, so a repeat finishes one that was cut off.
    pub(crate) async fn reprice(&self, id: &str, note: &str, scope: Scope) -> Result<(Repricing, bool)> {
        check_id("id", id).and(check_text("note", note, 500))?;
        require(!note.trim().is_empty(), "note", "is required")?;
        let stored = self.store.connect().await?.repricing::<Repricing>(id).await?;
        match stored {
            Some(same) if same.scope == scope && same.note == note => return Ok((same, false)),
            Some(_) => {
                return Err(Error::Conflict(format!("the repricing {id:?} exists with other content; use a new id")));
            }
            None => {}
        }
        let mut items = Vec::new();
        for (effect, days) in self.try_repricing(&scope).await? {
            let mut db = self.store.begin().await?;
            let account = db.lock_account(&effect.account).await?;
            for tariff in BTreeMap::from_iter(days.values().map(|tariff| (&tariff.version, tariff))).into_values() {
                db.keep_tariff(tariff).await?;
            }
            let versions = Vec::from_iter(days.iter().map(|(day, tariff)| (*day, tariff.version.as_str())));
            db.reprice_days(&account.id, &versions).await?;
            let [first, last] = [effect.first_day, effect.last_day].map(|day| account.calendar.span(day));
            db.add_late_period(&account.id, Span::new(first.start, last.end)).await?;
            db.commit().await?;
            items.push(effect);
        }
        let repricing =
            Repricing { id: id.to_owned(), note: note.to_owned(), created_at: self.clock.now(), scope, items };
        let mut db = self.store.begin().await?;
        db.add_repricing(id, &repricing, repricing.created_at).await?;
        db.commit().await.map(|()| (repricing, true))
    }

    /// Newest first.
    pub(crate) async fn repricings(&self) -> Result<Vec<Repricing>> {
        self.store.connect().await?.repricings().await
    }

    async fn try_repricing(&self, scope: &Scope) -> Result<Vec<(Effect, Days)>> {
        for (field, day) in [("from", scope.from), ("to", scope.to)] {
            day.map(|day| calendar::read_day(&day.to_string()))
                .transpose()
                .map_err(|problem| Invalid::new(field, problem))?;
        }
        require(scope.from.zip(scope.to).is_none_or(|(from, to)| from <= to), "to", "is before from")?;
        let catalog = self.plans.in_force(&mut self.store.connect().await?).await?;
        if let Some(plan) = scope.plan.as_ref().filter(|plan| catalog.find(plan).is_none()) {
            catalog.get(plan)?;
        }
        let accounts = match &scope.account {
            Some(id) => vec![self.accounts.get(id).await.map_err(unknown_account)?],
            None => self.accounts.list().await?,
        };
        let is_meant = |plan: &str| scope.plan.as_ref().is_none_or(|meant| catalog.builds_on(plan, meant));
        let mut tried = Vec::new();
        for account in
            accounts.iter().filter(|account| account.calendar.terms().iter().any(|term| is_meant(&term.plan)))
        {
            let mut books = self.open(&account.id).await?;
            let mut days = books.outdated_days(scope).await?;
            days.retain(|_, tariff| is_meant(&tariff.plan));
            tried.extend(books.effect_of(&days).await?.map(|effect| (effect, days)));
        }
        Ok(tried)
    }
}

impl Books {
    /// The closed days that are not rated as an open one would be, each with the tariff that it would have.
    async fn outdated_days(&mut self, scope: &Scope) -> Result<Days> {
        let mut days = Days::new();
        let Some(first) = self.first_billed_day().await? else { return Ok(days) };
        let last = calendar::previous(self.account.open_day).min(scope.to.unwrap_or(NaiveDate::MAX));
        // Every day of that month weighs in its monthly prices.
        let first = calendar::month_start(first).max(scope.from.unwrap_or(NaiveDate::MIN));
        for start in calendar::months(first, last) {
            let month = self.month(start).await?;
            for day in month.days.iter().filter(|day| (first..=last).contains(&day.day)) {
                let tariff = self.billing_day(day.day)?.tariff;
                if tariff.version != day.tariff.version || month.of_first_rules.contains(&day.day) {
                    days.insert(day.day, tariff);
                }
            }
        }
        Ok(days)
    }

    async fn effect_of(&mut self, days: &Days) -> Result<Option<Effect>> {
        let (Some(&first_day), Some(&last_day)) = (days.keys().next(), days.keys().next_back()) else {
            return Ok(None);
        };
        let before = self.unbilled().await?;
        self.tried_days = days.clone();
        let mut charges = self.unbilled().await?;
        for (charge, amount) in before {
            let sum = charges.entry(charge).or_default();
            *sum = sum.saturating_sub(amount);
        }
        charges.retain(|_, amount| !amount.is_zero());
        charges.values_mut().for_each(Decimal::normalize_assign);
        let difference = charges.values().copied().fold(Decimal::ZERO, Decimal::saturating_add).normalize();
        let (account, currency) = (self.account.id.clone(), self.account.currency.clone());
        Ok(Some(Effect { account, currency, days: days.len(), first_day, last_day, difference, charges }))
    }
}
