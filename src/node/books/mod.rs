//! An account's bills: closed ones from the store, and open ones rated from the ledger as it stands.

mod close;
mod explanation;
mod import;
pub mod insight;
pub(crate) mod invoices;
mod month;
pub(crate) mod outlook;
pub(crate) mod repricing;
pub(crate) mod unpriced;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use chrono::NaiveDate;
use tokio::sync::{Mutex, OwnedSemaphorePermit};

pub use import::Imported;

use super::Node;
use super::accounts::Accounts;
use super::clock::Clock;
use super::plans::Plans;
use crate::billing::calendar;
use crate::billing::corrections::{corrections, usage_lines};
use crate::billing::package::{PACKAGE, Package};
use crate::billing::plan::{Catalog, Tariff};
use crate::billing::rating::RatedMonth;
use crate::billing::{Bill, BillStatus, Line};
use crate::config::Config;
use crate::error::Result;
use crate::store::accounts::{Account, Credit};
use crate::store::bills::PackageUse;
use crate::store::{Connection, Store};

/// Closing days, exporting them, taking in usage and invoicing, for all accounts.
#[derive(Clone, Copy)]
pub struct Bookkeeper<'a> {
    config: &'a Config,
    store: &'a Store,
    clock: &'a dyn Clock,
    plans: &'a Plans,
    accounts: Accounts<'a>,
    /// Held by the one import that may be staged.
    imports: &'a Mutex<()>,
}

impl Node {
    pub fn books(&self) -> Bookkeeper<'_> {
        let (config, store, plans) = (&self.config, &self.store, &self.plans);
        Bookkeeper { config, store, clock: &*self.clock, plans, accounts: self.accounts(), imports: &self.imports }
    }
}

impl Bookkeeper<'_> {
    pub async fn open(&self, account: &str) -> Result<Books> {
        let mut books = Books::on(self.store.connect().await?, self.plans, account).await?;
        books.today = books.today.max(books.account.calendar.day_at(self.clock.now()));
        Ok(books)
    }
}

/// One account's books, as of the revision at which they were opened.
pub struct Books {
    db: Connection,
    pub account: Account,
    pub catalog: Arc<Catalog>,
    /// The day of its first bill. No fee is due before it.
    first_day: NaiveDate,
    /// Days before that which have been rated for corrections, each with its plan version. A close makes them keep it.
    days_to_pin: BTreeMap<NaiveDate, String>,
    /// Never before the open day. Nothing is due yet for later days.
    today: NaiveDate,
    packages: Vec<Package>,
    /// As posted, and then as corrections change it.
    package_use: PackageUse,
    /// Every tariff that has priced something here.
    tariffs: HashMap<String, Arc<Tariff>>,
    /// Closed days that are taken to be repriced, to see what that would change.
    tried_days: BTreeMap<NaiveDate, Arc<Tariff>>,
    has_money_tables: bool,
    _turn: Option<OwnedSemaphorePermit>,
}

impl Books {
    /// With no clock, today is taken to be the oldest open day.
    pub async fn open(store: &Store, plans: &Plans, account: &str) -> Result<Self> {
        let mut db = store.connect().await?;
        let has_money_tables = db.has_money_tables().await?;
        Ok(Self { has_money_tables, ..Self::on(db, plans, account).await? })
    }

    async fn on(mut db: Connection, plans: &Plans, id: &str) -> Result<Self> {
        let account = db.account(id).await?;
        Ok(Self {
            first_day: db.first_closed_day(id).await?.unwrap_or(account.open_day),
            today: account.open_day,
            packages: db.payments(id).await?,
            package_use: db.package_use(id).await?,
            catalog: plans.in_force(&mut db).await?,
            db,
            account,
            tariffs: HashMap::new(),
            tried_days: BTreeMap::new(),
            days_to_pin: BTreeMap::new(),
            has_money_tables: true,
            _turn: None,
        })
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
            let days = self.month(month).await?.days;
            let (from, to) = (first.max(month).max(open_day), last.min(calendar::month_end(month)));
            let rated = if from <= to { self.rate(&days, from, to).await? } else { RatedMonth::default() };
            for day in days.iter().filter(|day| (first..=last).contains(&day.day)) {
                // The month's own charges are only an estimate until its last day has come.
                let (mut lines, estimates) = if day.day <= self.today {
                    (rated.lines(day.day), rated.estimates(day.day))
                } else {
                    (rated.own_lines(day.day).to_vec(), rated.monthly_lines().to_vec())
                };
                if day.day == open_day {
                    lines.append(&mut carried);
                }
                bills.push(match stored.remove(&day.day) {
                    Some(bill) => bill,
                    None if day.day < open_day => {
                        Bill::new(&self.account.id, day, BillStatus::Closed, Vec::new(), Vec::new())
                    }
                    None => Bill::new(&self.account.id, day, BillStatus::Open, lines, estimates),
                });
            }
        }
        Ok(bills)
    }

    /// What the oldest open day carries besides its own usage: corrections and credits.
    async fn carried_lines(&mut self) -> Result<Vec<Line>> {
        // Corrections are counted afresh each time.
        self.package_use = self.db.package_use(&self.account.id).await?;
        let mut lines = Vec::new();
        for month in self.late_months().await? {
            let found = self.differences(month).await?;
            self.note_package_use(found.iter().map(|line| (month, line)));
            lines.extend(found);
        }
        let day = self.billing_day(self.account.open_day)?;
        let credits = self.db.payments::<Credit>(&self.account.id).await?;
        lines.extend(credits.iter().map(|credit| Line::credit(&credit.id, credit.amount.0, &credit.reason, &day)));
        if self.has_money_tables {
            let all = self.db.adjustment_lines(&self.account.id).await?;
            lines.extend(all.iter().map(|each| Line::adjustment(&each.id, each.amount, &each.note, &day)));
        }
        Ok(lines)
    }

    /// The months with closed days whose usage or prices have changed since.
    pub async fn late_months(&mut self) -> Result<BTreeSet<NaiveDate>> {
        let (dates, last_closed) = (&self.account.calendar, calendar::previous(self.account.open_day));
        let periods = self.db.late_periods(&self.account.id).await?;
        let late = periods.into_iter().map(|period| (dates.day_at(period.start), dates.day_at(period.end)));
        let mut months = BTreeSet::new();
        for (first, last) in late.chain(self.tried_days.keys().map(|day| (*day, *day))) {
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
        let right = self.rate_closed_days(month, last).await?;
        let mut bills = self.db.bills_with_usage_of(&self.account.id, month, last).await?;
        bills.retain(|bill| bill.day < self.account.open_day);
        let mut posted: BTreeMap<NaiveDate, Vec<&Line>> = BTreeMap::new();
        bills.iter().flat_map(usage_lines).for_each(|(day, line)| posted.entry(day).or_default().push(line));
        let differing = |(day, lines)| corrections(day, posted.remove(&day).unwrap_or_default(), lines);
        Ok(right.into_iter().flat_map(differing).collect())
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
}
