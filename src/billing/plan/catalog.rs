//! All the plans that are known, each resolved against the ones that it builds on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use chrono::NaiveDate;
use ring::digest;
use serde_json::Value;

use super::file::{ChargeKeys, DiscountFile, PlanFile};
use super::{Charge, Discount, Exact, Extras, Fee, FreeUsage, Plan, Tariff};
use crate::billing::calendar::read_zone;
use crate::input::{Checked, Invalid, check_id, from_json, require};

const MAX_DEPTH: usize = 8;
/// Versions, `extends` and `like` multiply, so a small file can stand for very large tariffs. This bounds the keys and
/// values that are copied while one plan is written out, and is hundreds of times what any shipped plan needs.
const MAX_VALUES: usize = 1_000_000;

macro_rules! shipped {
    ($($name:literal),+) => { [$(($name, include_str!(concat!("../../../config/plans/", $name, ".toml")))),+] };
}

const SHIPPED: [(&str, &str); 9] = shipped![
    "standard",
    "alibaba-relay",
    "alibaba-rtc",
    "tencent-relay",
    "tencent-streamlive",
    "huawei-live-base",
    "huawei-live-traffic",
    "huawei-live-peak",
    "huawei-live-p95"
];

#[derive(Debug, thiserror::Error)]
#[error("plan {plan}: {invalid}")]
pub struct PlanError {
    pub plan: String,
    pub invalid: Invalid,
}

#[derive(Clone, Debug)]
pub struct Catalog(BTreeMap<String, Arc<Plan>>);

impl Catalog {
    /// The shipped plans and the operator's own, given as names and TOML. A later one replaces its namesake.
    pub fn with(own: impl IntoIterator<Item = (String, String)>) -> Result<Self, PlanError> {
        let shipped = SHIPPED.into_iter().map(|(name, text)| (name.to_owned(), text.to_owned()));
        let texts: BTreeMap<String, String> = shipped.chain(own).collect();
        let blame = |name: &str| {
            let plan = name.to_owned();
            move |invalid| PlanError { plan, invalid }
        };
        let mut files = Files(BTreeMap::new());
        for (name, text) in &texts {
            files.0.insert(name.clone(), check_id("name", name).and_then(|()| parse(text)).map_err(blame(name))?);
        }
        let mut plans = BTreeMap::new();
        for (name, text) in texts {
            let plan = files.plan(&name, text).map_err(blame(&name))?;
            plans.insert(name, Arc::new(plan));
        }
        Ok(Self(plans))
    }

    pub fn shipped() -> Self {
        Self::with([]).expect("the shipped plans are tested")
    }

    pub fn is_shipped(name: &str) -> bool {
        SHIPPED.iter().any(|(shipped, _)| *shipped == name)
    }

    /// The plans that accounts can be on.
    pub fn plans(&self) -> impl Iterator<Item = &Arc<Plan>> {
        self.0.values().filter(|plan| !plan.base_only)
    }

    pub(crate) fn with_bases(&self) -> impl Iterator<Item = &Arc<Plan>> {
        self.0.values()
    }

    pub fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.0.retain(|name, _| keep(name));
    }

    /// Any plan, bases included.
    pub fn find(&self, name: &str) -> Option<&Arc<Plan>> {
        self.0.get(name)
    }

    /// Whether a plan is `other`, or takes prices from it.
    pub(crate) fn builds_on(&self, name: &str, other: &str) -> bool {
        name == other || self.find(name).is_some_and(|plan| plan.sources.contains(other))
    }

    pub fn get(&self, name: &str) -> Checked<&Arc<Plan>> {
        self.find(name).filter(|plan| !plan.base_only).ok_or_else(|| {
            let known: Vec<_> = self.plans().map(|plan| plan.name.as_str()).collect();
            Invalid::new("plan", format!("there is no plan {name:?}; use one of {}", known.join(", ")))
        })
    }
}

fn parse(text: &str) -> Checked<PlanFile> {
    // Text from a web page brings these along, and TOML allows them only within strings.
    let plain = || text.replace(['\u{a0}', '\u{2007}', '\u{202f}'], " ");
    toml::from_str(text).or_else(|_| toml::from_str(&plain())).map_err(|error| {
        let text = plain();
        let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
        Invalid::new(format!("line {line}"), error.message().trim())
    })
}

struct Files(BTreeMap<String, PlanFile>);

#[derive(Default)]
struct Rules {
    charges: BTreeMap<String, ChargeKeys>,
    free: Vec<FreeUsage>,
    fees: BTreeMap<String, Fee>,
    /// With those of other days.
    discounts: BTreeMap<String, DiscountFile>,
    monthly_minimum: Option<Exact>,
}

impl Files {
    fn plan(&self, name: &str, text: String) -> Checked<Plan> {
        let lineage = self.lineage(name)?;
        let own = lineage[0];
        let currency = lineage.iter().find_map(|file| file.currency.clone()).unwrap_or_default();
        let is_code = currency.len() == 3 && currency.chars().all(|c| c.is_ascii_uppercase());
        require(is_code, "currency", "must be a three-letter code such as \"USD\"")?;
        let zone = lineage.iter().find_map(|file| file.timezone.as_deref()).unwrap_or("UTC");
        let retry = lineage.iter().find_map(|file| file.retry);
        retry.unwrap_or_default().check().map_err(|invalid| invalid.within("retry"))?;
        let arrears = lineage.iter().find_map(|file| file.arrears).unwrap_or_default();
        arrears.check().map_err(|invalid| invalid.within("arrears"))?;

        for (name, discount) in &own.discounts {
            let is_ordered = discount.from.zip(discount.until).is_none_or(|(from, until)| from.0 <= until.0);
            require(is_ordered, &format!("discounts.{name}.until"), "is before its from")?;
        }

        let first_day = lineage.iter().find_map(|file| file.effective_from).map(|day| day.0);
        let own_days = own.effective_from.iter().chain(own.versions.iter().map(|version| &version.effective_from));
        require(
            own_days.is_sorted_by(|a, b| a.0 < b.0),
            "versions",
            "each effective_from must be after the one before",
        )?;
        let sources = self.sources(name);
        let files = sources.iter().map(String::as_str).chain([name]).filter_map(|name| self.0.get(name));
        let mut days: BTreeSet<_> =
            files.flat_map(PlanFile::change_days).map(Some).filter(|day| *day > first_day).collect();
        days.extend([None, first_day]);
        let mut versions: Vec<(Option<NaiveDate>, Arc<Tariff>)> = Vec::new();
        let mut budget = Budget(MAX_VALUES);
        for day in days {
            let rules = if day < first_day { Rules::all_free() } else { self.rules(name, day, 0, &mut budget)? };
            let tariff = rules.tariff(name, &currency, day)?;
            if versions.last().is_none_or(|(_, last)| !last.has_rules_of(&tariff)) {
                versions.push((day, Arc::new(tariff)));
            }
        }
        Ok(Plan {
            name: name.to_owned(),
            description: own.description.clone().unwrap_or_default(),
            currency,
            timezone: read_zone(zone).map_err(|problem| Invalid::new("timezone", problem))?,
            base_only: own.base_only,
            retry,
            arrears,
            leave: lineage.iter().find_map(|file| file.leave).unwrap_or_default(),
            features: lineage.iter().find_map(|file| file.features.clone()),
            refuse_unpriced: lineage.iter().find_map(|file| file.refuse_unpriced).unwrap_or_default(),
            sources,
            text,
            versions,
        })
    }

    /// The plan's own file, then its parent's, and so on.
    fn lineage(&self, name: &str) -> Checked<Vec<&PlanFile>> {
        let mut lineage = vec![self.file("extends", name)?];
        while let Some(parent) = &lineage[lineage.len() - 1].extends {
            require(lineage.len() < MAX_DEPTH, "extends", "plans extend each other in a circle, or over 8 deep")?;
            lineage.push(self.file("extends", parent)?);
        }
        Ok(lineage)
    }

    fn file(&self, field: &str, name: &str) -> Checked<&PlanFile> {
        let known = || self.0.keys().cloned().collect::<Vec<_>>().join(", ");
        self.0
            .get(name)
            .ok_or_else(|| Invalid::new(field, format!("there is no plan {name:?}; use one of {}", known())))
    }

    fn sources(&self, name: &str) -> BTreeSet<String> {
        let (mut sources, mut waiting) = (BTreeSet::new(), vec![name]);
        while let Some(name) = waiting.pop() {
            let Some(file) = self.0.get(name) else { continue };
            let charges =
                file.charges.values().chain(file.versions.iter().flat_map(|version| version.charges.values()));
            let lenders = charges.filter_map(|charge| Some(charge.like.as_deref()?.rsplit_once('.')?.0));
            waiting.extend(lenders.chain(file.extends.as_deref()).filter(|other| sources.insert((*other).to_owned())));
        }
        sources
    }

    fn rules(&self, name: &str, day: Option<NaiveDate>, depth: usize, budget: &mut Budget) -> Checked<Rules> {
        require(depth < MAX_DEPTH, "like", "plans borrow from each other in a circle, or over 8 deep")?;
        let file = self.file("like", name)?;
        let mut rules = match &file.extends {
            Some(parent) => self.rules(parent, day, depth + 1, budget)?,
            None => Rules::default(),
        };
        budget.spend(1 + file.versions.len())?;
        let in_force = file.versions.iter().filter(|version| Some(version.effective_from.0) <= day);
        let layers = in_force
            .map(|version| (&version.charges, &version.remove, &version.free, &version.fees, version.monthly_minimum));
        let first = (&file.charges, &file.remove, &file.free, &file.fees, file.monthly_minimum);
        budget.spend(file.discounts.values().map(|discount| 4 + discount.charges.len()).sum())?;
        rules.discounts.extend(file.discounts.clone());
        for (charges, remove, free, fees, monthly_minimum) in [first].into_iter().chain(layers) {
            for gone in remove {
                let was_there = rules.charges.remove(gone).is_some()
                    || rules.fees.remove(gone).is_some()
                    || rules.discounts.remove(gone).is_some();
                require(was_there, "remove", format!("there is no charge {gone:?} to remove"))?;
            }
            budget.spend(3 * fees.len())?;
            rules.fees.extend(fees.clone());
            rules.monthly_minimum = monthly_minimum.or(rules.monthly_minimum);
            for (charge, written) in charges {
                let keys = rules.charges.entry(charge.clone()).or_default();
                if let Some(like) = &written.like {
                    *keys = self.borrowed(like, day, depth, budget)?;
                }
                written.apply_to(keys);
                budget.spend(1 + keys.values().map(size).sum::<usize>())?;
            }
            budget.spend(free.iter().map(|free| size(&serde_json::json!(free))).sum())?;
            rules.free.extend(free.iter().cloned());
        }
        Ok(rules)
    }

    fn borrowed(&self, like: &str, day: Option<NaiveDate>, depth: usize, budget: &mut Budget) -> Checked<ChargeKeys> {
        let unknown =
            || Invalid::new("like", format!("{like:?} must name another plan's charge, as in \"standard.recording\""));
        let (plan, charge) = like.rsplit_once('.').ok_or_else(unknown)?;
        self.rules(plan, day, depth + 1, budget)?.charges.remove(charge).ok_or_else(unknown)
    }
}

/// How many more values may be copied.
struct Budget(usize);

impl Budget {
    fn spend(&mut self, values: usize) -> Checked {
        let advice = "written out for every version, the plan is too large; use fewer versions, charges or `like`";
        self.0 = self.0.checked_sub(values).ok_or_else(|| Invalid::new("", advice))?;
        Ok(())
    }
}

/// In values, with long text counting as several.
fn size(value: &Value) -> usize {
    1 + match value {
        Value::String(text) => text.len() / size_of::<Value>(),
        Value::Array(items) => items.iter().map(size).sum(),
        Value::Object(fields) => fields.iter().map(|(name, field)| name.len() / size_of::<Value>() + size(field)).sum(),
        Value::Null | Value::Bool(_) | Value::Number(_) => 0,
    }
}

impl Rules {
    fn all_free() -> Self {
        Self { free: FreeUsage::everything(), ..Self::default() }
    }

    fn tariff(self, plan: &str, currency: &str, day: Option<NaiveDate>) -> Checked<Tariff> {
        let mut charges = BTreeMap::new();
        for (name, keys) in self.charges {
            let charge = check_id("", &name).and_then(|()| from_json::<Charge>(Value::Object(keys)));
            let charge = charge.and_then(|charge| charge.check().map(|()| charge));
            let since = day.map(|day| format!("from {day}, ")).unwrap_or_default();
            let charge = charge.map_err(|invalid| invalid.within(format!("{since}charges.{name}")))?;
            charges.insert(name, charge);
        }
        for free in &self.free {
            let mut conditions = free.filter.conditions();
            conditions.try_for_each(|(name, value)| {
                free.meter.check_dimension(name, value).map_err(|e| e.within("free.where"))
            })?;
        }
        let in_force = self.discounts.into_iter().filter(|(_, discount)| discount.holds_on(day));
        let discounts =
            in_force.map(|(name, DiscountFile { percent, charges, .. })| (name, Discount { percent, charges }));
        let monthly_minimum = self.monthly_minimum.filter(|minimum| !minimum.0.is_zero());
        let extras = Extras { fees: self.fees, discounts: discounts.collect(), monthly_minimum };
        extras.check(&charges)?;
        let mut content = serde_json::to_vec(&(currency, &charges, &self.free)).unwrap_or_default();
        if !extras.is_empty() {
            content.extend(serde_json::to_vec(&extras).unwrap_or_default());
        }
        let hash = hex::encode(&digest::digest(&digest::SHA256, &content).as_ref()[..4]);
        let version = format!("{plan}{}+{hash}", day.map(|day| format!("@{day}")).unwrap_or_default());
        Ok(Tariff { plan: plan.to_owned(), version, currency: currency.to_owned(), charges, free: self.free, extras })
    }
}
