//! An account's bills: closed ones from the store, and open ones rated from the ledger as it stands.

mod close;
mod import;
pub mod insight;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use chrono::NaiveDate;
use rust_decimal::Decimal;
use tokio::sync::OwnedSemaphorePermit;

pub use import::Imported;

use super::Node;
use super::accounts::Accounts;
use super::clock::Clock;
use super::plans::Plans;
use crate::billing::calendar::{self, BillingDay};
use crate::billing::corrections::{corrections, usage_lines};
use crate::billing::package::{Allowances, PACKAGE, Package};
use crate::billing::plan::{Catalog, Tariff};
use crate::billing::rating::{RatedMonth, rate_month};
use crate::billing::{Bill, BillStatus, Line};
use crate::config::Config;
use crate::error::Result;
use crate::metering::{Meter, Usage};
use crate::store::accounts::{Account, Credit};
use crate::store::bills::PackageUse;
use crate::store::{Connection, Store};
use crate::time::Span;

/// Closing days, exporting them and taking in usage, for all accounts.
#[derive(Clone, Copy)]
pub struct Bookkeeper<'a> {
    config: &'a Config,
    store: &'a Store,
    clock: &'a dyn Clock,
    plans: &'a Plans,
    accounts: Accounts<'a>,
}

impl Node {
    pub fn books(&self) -> Bookkeeper<'_> {
        let (config, store, plans) = (&self.config, &self.store, &self.plans);
        Bookkeeper { config, store, clock: &*self.clock, plans, accounts: self.accounts() }
    }
}

impl Bookkeeper<'_> {
    pub async fn open(&self, account: &str) -> Result<Books> {
        Books::open(self.store, self.plans, account).await
    }
}

/// One account's books, as of the revision at which they were opened.
pub struct Books {
    db: Connection,
    pub account: Account,
    pub catalog: Arc<Catalog>,
    packages: Vec<Package>,
    /// As posted, and then as corrections change it.
    package_use: PackageUse,
    /// Every tariff that has priced something here.
    tariffs: HashMap<String, Arc<Tariff>>,
    _turn: Option<OwnedSemaphorePermit>,
}

impl Books {
    pub async fn open(store: &Store, plans: &Plans, account: &str) -> Result<Self> {
        let mut db = store.connect().await?;
        let (account, packages, package_use) =
            (db.account(account).await?, db.payments(account).await?, db.package_use(account).await?);
        let catalog = plans.in_force(&mut db).await?;
        Ok(Self { catalog, db, account, packages, package_use, tariffs: HashMap::new(), _turn: None })
    }

    /// Keeps a turn in some queue for as long as the books are open.
    pub fn holding(self, turn: OwnedSemaphorePermit) -> Self {
        Self { _turn: Some(turn), ..self }
    }

    /// One bill for each day from `first` to `last`.
    pub async fn bills(&mut self, first: NaiveDate, last: NaiveDate) -> Result<Vec<Bill>> {
        let open_day = self.account.open_day;
        let stored = self.db.bills(&self.account.id, first, last.min(calendar::previous(open_day))).await?;
        let mut stored: BTreeMap<NaiveDate, Bill> = stored.into_iter().map(|bill| (bill.day, bill)).collect();
        let mut carried = if (first..=last).contains(&open_day) { self.carried_lines().await? } else { Vec::new() };
        let mut bills = Vec::new();
        for month in calendar::months(first, last) {
            let days = self.days_of(month).await?;
            let (from, to) = (first.max(month).max(open_day), last.min(calendar::month_end(month)));
            let rated = if from <= to { self.rate(&days, from, to).await? } else { RatedMonth::default() };
            for day in days.iter().filter(|day| (first..=last).contains(&day.day)) {
                let mut lines = rated.lines(day.day);
                if day.day == open_day {
                    lines.append(&mut carried);
                }
                bills.push(match stored.remove(&day.day) {
                    Some(bill) => bill,
                    None if day.day < open_day => {
                        Bill::new(&self.account.id, day, BillStatus::Closed, Vec::new(), Vec::new())
                    }
                    None => Bill::new(&self.account.id, day, BillStatus::Open, lines, rated.estimates(day.day)),
                });
            }
        }
        Ok(bills)
    }

    /// What the oldest open day carries besides its own usage: corrections and credits.
    async fn carried_lines(&mut self) -> Result<Vec<Line>> {
        let mut lines = Vec::new();
        for month in self.late_months().await? {
            let found = self.differences(month).await?;
            self.note_package_use(found.iter().map(|line| (month, line)));
            lines.extend(found);
        }
        let day = self.billing_day(self.account.open_day)?;
        let credits = self.db.payments::<Credit>(&self.account.id).await?;
        lines.extend(credits.iter().map(|credit| Line::credit(&credit.id, credit.amount.0, &credit.reason, &day)));
        Ok(lines)
    }

    /// The months with closed days whose usage has changed since.
    pub async fn late_months(&mut self) -> Result<BTreeSet<NaiveDate>> {
        let (dates, last_closed) = (&self.account.calendar, calendar::previous(self.account.open_day));
        let mut months = BTreeSet::new();
        for period in self.db.late_periods(&self.account.id).await? {
            let (first, last) = (dates.day_at(period.start), dates.day_at(period.end));
            // What one month takes from a package, the later ones cannot have.
            let shares_package =
                self.packages.iter().any(|package| package.first_day <= last && first <= package.last_day);
            months.extend(calendar::months(first, if shares_package { last_closed } else { last.min(last_closed) }));
        }
        Ok(months)
    }

    /// Rates a month's closed days again, and gives what differs from all that has been posted for them.
    pub async fn differences(&mut self, month: NaiveDate) -> Result<Vec<Line>> {
        let last = calendar::month_end(month).min(calendar::previous(self.account.open_day));
        if last < month {
            return Ok(Vec::new());
        }
        let days = self.days_of(month).await?;
        let rated = self.rate(&days, month, last).await?;
        let mut bills = self.db.bills_with_usage_of(&self.account.id, month, last).await?;
        bills.retain(|bill| bill.day < self.account.open_day);
        let mut posted: BTreeMap<NaiveDate, Vec<&Line>> = BTreeMap::new();
        bills.iter().flat_map(usage_lines).for_each(|(day, line)| posted.entry(day).or_default().push(line));
        Ok(calendar::days(month, last)
            .flat_map(|day| corrections(day, posted.remove(&day).unwrap_or_default(), rated.lines(day)))
            .collect())
    }

    pub async fn first_billed_day(&mut self) -> Result<Option<NaiveDate>> {
        self.db.first_billed_day(&self.account.id).await
    }

    fn note_package_use<'a>(&mut self, lines: impl Iterator<Item = (NaiveDate, &'a Line)>) {
        for (month, line) in lines {
            if let Some(package) = line.dimensions.get(PACKAGE) {
                *self.package_use.entry((package.clone(), month)).or_default() += line.quantity;
            }
        }
    }

    fn billing_day(&self, day: NaiveDate) -> Result<BillingDay> {
        let mut billing =
            BillingDay::new(day, &self.account.calendar, self.catalog.get(&self.account.calendar.term(day).plan)?);
        if day == self.account.open_day {
            billing.span = Span::new(self.account.open_span.start, billing.span.end);
        }
        Ok(billing)
    }

    /// A closed day keeps the bounds and the tariff that it closed with.
    async fn days_of(&mut self, month: NaiveDate) -> Result<Vec<BillingDay>> {
        let closed = self.db.closed_days(&self.account.id, month, calendar::month_end(month)).await?;
        let mut days = Vec::new();
        for day in calendar::days(month, calendar::month_end(month)) {
            let mut billing = self.billing_day(day)?;
            if let Some((span, version)) = closed.get(&day) {
                let kept = self.tariff(version).await?.filter(|tariff| tariff.currency == self.account.currency);
                (billing.span, billing.tariff) = (*span, kept.unwrap_or(billing.tariff));
            }
            self.tariffs.entry(billing.tariff.version.clone()).or_insert_with(|| billing.tariff.clone());
            days.push(billing);
        }
        Ok(days)
    }

    async fn tariff(&mut self, version: &str) -> Result<Option<Arc<Tariff>>> {
        if !self.tariffs.contains_key(version) {
            self.tariffs.extend(self.db.tariff(version).await?.map(|tariff| (version.to_owned(), Arc::new(tariff))));
        }
        Ok(self.tariffs.get(version).cloned())
    }

    /// The result is right for the days from `first` to `last`. Earlier usage is read only where prices depend on it.
    async fn rate(&mut self, days: &[BillingDay], first: NaiveDate, last: NaiveDate) -> Result<RatedMonth> {
        let span_of = |wanted: NaiveDate| days.iter().find(|day| day.day == wanted).unwrap_or(&days[0]).span;
        let mut usage = Usage::default();
        for meter in Meter::ALL {
            let prepaid = |tariff: &Tariff| {
                self.packages
                    .iter()
                    .any(|package| tariff.charges.get(&package.charge).is_some_and(|charge| charge.meter == *meter))
            };
            let looks_back = days.iter().any(|day| day.tariff.looks_back(*meter) || prepaid(&day.tariff));
            let period =
                Span::new(if looks_back { days[0].span.start } else { span_of(first).start }, span_of(last).end);
            self.db.load_usage(&self.account.id, *meter, period, &mut usage).await?;
        }
        let in_other_months = |id: &str| -> Decimal {
            self.package_use
                .iter()
                .filter(|((package, month), _)| package == id && *month != days[0].day)
                .map(|(_, used)| used)
                .sum()
        };
        let (allowances, days) = (Allowances::new(&self.packages, in_other_months), days.to_vec());
        Ok(tokio::task::spawn_blocking(move || rate_month(&days, &usage, allowances)).await?)
    }
}
