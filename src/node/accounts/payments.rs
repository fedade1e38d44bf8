//! Top-ups, credits and prepaid packages.

use chrono::Months;
use rust_decimal::Decimal;
use serde::Deserialize;
use utoipa::ToSchema;

use super::Accounts;
use crate::billing::calendar;
use crate::billing::package::{Hours, Package};
use crate::billing::plan::{Cycle, Exact};
use crate::error::{Error, Result};
use crate::input::{Invalid, check_id, check_region, require};
use crate::store::accounts::Payment;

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

impl Accounts<'_> {
    /// Each with how much of it closed bills have used.
    pub(crate) async fn packages(&self, account: &str) -> Result<Vec<(Package, Decimal)>> {
        let mut db = self.store.connect().await?;
        db.account(account).await?;
        let (packages, spent) = (db.payments::<Package>(account).await?, db.package_use(account).await?);
        let with_use = |package: Package| {
            let used = spent.iter().filter(|((id, _), _)| *id == package.id).map(|(_, used)| used).sum();
            (package, used)
        };
        Ok(packages.into_iter().map(with_use).collect())
    }

    /// Returns whether it is new. The same id with other content is a conflict.
    pub async fn add_payment<P: Payment + PartialEq>(&self, account: &str, id: &str, payment: &P) -> Result<bool> {
        check_id("id", id)?;
        let mut db = self.store.begin().await?;
        let account = db.lock_account(account).await?;
        match db.payment::<P>(&account.id, id).await? {
            Some(stored) if stored == *payment => return Ok(false),
            Some(_) => {
                return Err(Error::Conflict(format!("the {} {id:?} exists with other content; use a new id", P::KIND)));
            }
            None => db.add_payment(&account.id, id, payment, self.clock.now()).await?,
        }
        self.commit(db, account, Vec::new()).await.map(|_| true)
    }

    /// Returns the package, and whether it is new.
    pub async fn add_package(&self, account: &str, new: NewPackage) -> Result<(Package, bool)> {
        let mut db = self.store.connect().await?;
        let (account, packages) = (db.account(account).await?, db.payments::<Package>(account).await?);
        let catalog = self.plans.in_force(&mut db).await?;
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
}
