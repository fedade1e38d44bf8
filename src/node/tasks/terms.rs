//! What an account's plan and storage quota allow of a task.

use super::Tasks;
use crate::billing::estimate::hourly_usage;
use crate::billing::plan::{Feature, Plan};
use crate::error::{Error, Result};
use crate::metering::Series;
use crate::store::Connection;
use crate::store::accounts::Account;
use crate::task::{Target, TaskSpec};

impl Tasks<'_> {
    /// Returns warnings about usage that has no price. What the `old` spec had already is not refused.
    pub(in crate::node) async fn check_terms(
        &self,
        db: &mut Connection,
        account: &Account,
        old: Option<&TaskSpec>,
        spec: &TaskSpec,
    ) -> Result<Vec<String>> {
        let day = account.calendar.day_at(spec.window().start.max(self.clock.now()));
        let catalog = self.plans.in_force(db).await?;
        let plan: &Plan = catalog.get(&account.calendar.term(day).plan)?;
        let adds = |feature: &Feature| feature.is_used_by(spec) && !old.is_some_and(|old| feature.is_used_by(old));
        Feature::ALL.iter().copied().filter(adds).try_for_each(|feature| check_feature(plan, feature))?;
        if [Feature::Recording, Feature::Snapshots].iter().any(adds)
            && db.restraints(&account.id).await?.is_storage_full
        {
            return Err(Error::Forbidden("the account's storage quota is used up; delete recordings first".to_owned()));
        }
        let tariff = plan.tariff_on(day);
        let unpriced = |spec: &TaskSpec| -> Vec<Series> {
            let region = spec.region.as_ref().unwrap_or(&self.config.region);
            let usage = hourly_usage(spec, region, |target| self.config.party_of(target));
            usage.into_keys().filter(|series| !tariff.prices(series)).collect()
        };
        let (before, now) = (old.map(unpriced).unwrap_or_default(), unpriced(spec));
        judge_unpriced(plan, &now, &before)
    }

    /// The same for the transcoding of a file.
    pub(in crate::node) async fn check_conversion_terms(
        &self,
        db: &mut Connection,
        account: &Account,
        series: &Series,
    ) -> Result<Vec<String>> {
        let (day, catalog) = (account.calendar.day_at(self.clock.now()), self.plans.in_force(db).await?);
        let plan: &Plan = catalog.get(&account.calendar.term(day).plan)?;
        check_feature(plan, Feature::Transcoding)?;
        judge_unpriced(plan, Some(series.clone()).filter(|series| !plan.tariff_on(day).prices(series)).as_slice(), &[])
    }

    /// Whether an edit makes a task use more, run for longer, or carry another stream.
    pub(crate) fn adds_cost(&self, old: &TaskSpec, new: &TaskSpec) -> bool {
        let [before, after] = [old, new].map(|spec| hourly_usage(spec, "", |target| self.config.party_of(target)));
        let is_new = |target: &Target| old.enabled_targets().all(|known| known.destination() != target.destination());
        let retries = |spec: &TaskSpec| spec.retry.unwrap_or_default();
        after.iter().any(|(series, amount)| before.get(series).is_none_or(|old| old < amount))
            || new.enabled_targets().any(is_new)
            || new.region != old.region
            || !new.source.same_connection(&old.source)
            || (new.source.backup().is_some() && new.source.backup() != old.source.backup())
            || new.cues.iter().any(|cue| !old.cues.contains(cue))
            || new.source.backup_limit_ms().unwrap_or(i64::MAX) > old.source.backup_limit_ms().unwrap_or(i64::MAX)
            || (new.source.airs_backup_before_show() && !old.source.airs_backup_before_show())
            || new.window().end > old.window().end
            || (new.window().start < old.window().start && old.window().start > self.clock.now())
            || (new.retry.is_some() && retries(new).outlasts(retries(old)))
    }
}

fn check_feature(plan: &Plan, feature: Feature) -> Result<()> {
    match plan.features.as_ref().is_none_or(|allowed| allowed.contains(&feature)) {
        true => Ok(()),
        false => Err(Error::Forbidden(format!("plan {} does not include {feature}", plan.name))),
    }
}

/// Returns warnings. What was `known` already is not refused.
fn judge_unpriced(plan: &Plan, unpriced: &[Series], known: &[Series]) -> Result<Vec<String>> {
    let lack = |series: &Series| format!("plan {} has no price for {}", plan.name, series.title());
    match unpriced.iter().find(|series| plan.refuse_unpriced && !known.contains(series)) {
        Some(series) => Err(Error::Forbidden(format!("{}, and refuses such usage", lack(series)))),
        None => Ok(unpriced.iter().map(|series| format!("{}, so it is not billed; add one", lack(series))).collect()),
    }
}
