//! What makes a charge make sense.

use rust_decimal::Decimal;

use super::charge::{CLASS, Charge, Cycle, Measure, RoundPer, Tier};
use super::values::{Exact, Filter};
use crate::input::{Checked, Invalid, check_text, in_range, require};

impl Charge {
    pub(super) fn check(&self) -> Checked {
        self.check_measure()?;
        self.check_dimensions()?;
        in_range("quantity_decimals", self.quantity_decimals.unwrap_or(0), 0..=10)?;
        in_range("amount_decimals", self.amount_decimals.unwrap_or(0), 0..=8)?;
        let accumulates_enough = self.accumulate.is_none_or(|period| period >= self.cycle);
        require(accumulates_enough, "accumulate", "must be at least as long as the cycle")?;
        check_price(self.price, self.tiers.as_deref())?;
        for (at, rule) in self.prices.iter().enumerate() {
            let checked = require(rule.price.is_some() || rule.tiers.is_some(), "price", "is required, or else tiers")
                .and_then(|()| check_price(rule.price, rule.tiers.as_deref()))
                .and_then(|()| self.check_group_filter("where", &rule.filter));
            checked.map_err(|invalid| invalid.within(format!("prices[{at}]")))?;
        }
        Ok(())
    }

    fn check_measure(&self) -> Checked {
        let (meter, measure) = (self.meter, self.measure);
        let suits = |measure: Measure| match measure {
            Measure::Sum => meter.is_counter(),
            _ if measure.is_bandwidth() => meter.counts_bytes(),
            _ => !meter.is_counter(),
        };
        let suitable: Vec<_> =
            Measure::ALL.iter().filter(|measure| suits(**measure)).map(|measure| measure.name()).collect();
        require(suits(measure), "measure", format!("does not suit {meter}; use one of {}", suitable.join(", ")))?;

        check_text("unit", &self.unit, 40)?;
        let units: Vec<_> = self.known_units().iter().map(|(name, _)| *name).collect();
        let size = self
            .size_of_unit()
            .ok_or(Invalid::new("unit", format!("use one of {}, or give unit_size", units.join(", "))))?;
        require(size >= Decimal::new(1, 3), "unit_size", "must be at least 0.001")?;

        let monthly = self.cycle == Cycle::Month;
        require(monthly || measure != Measure::MeanDailyPeak, "cycle", "must be \"month\" for mean_daily_peak")?;
        require(
            !monthly || measure != Measure::ConcurrencyIncrease,
            "cycle",
            "use measure \"concurrency\" for a month",
        )?;
        require(
            self.percentile.is_none() || measure == Measure::Percentile,
            "percentile",
            "needs measure \"percentile\"",
        )?;
        in_range("percentile", self.percentile.unwrap_or(95), 1..=100)?;
        let timed = self.round_up_to.is_some() || self.round_per != RoundPer::Task || self.merge_overlaps.is_some();
        require(
            !timed || measure == Measure::Duration,
            "measure",
            "only \"duration\" can round time up or merge overlaps",
        )
    }

    fn check_dimensions(&self) -> Checked {
        let has = |name: &str| self.meter.dimensions().any(|known| known == name);
        if let Some(unknown) =
            self.group_by.iter().find(|name| !has(name) && (*name != CLASS || self.classes.is_none()))
        {
            return Err(self.meter.unknown_dimension(unknown).within("group_by"));
        }
        if self.free_upstream_ratio.is_some() {
            let has_upstream = self.meter.check_dimension("direction", "up").is_ok();
            require(has_upstream, "free_upstream_ratio", format!("{} has no upstream direction", self.meter))?;
            require(
                !self.group_by.iter().any(|name| name == "direction"),
                "group_by",
                "cannot hold direction with a ratio",
            )?;
        }
        if let Some(classes) = &self.classes {
            require(has("height"), "classes", format!("{} has no picture size", self.meter))?;
            require(!classes.sizes.is_empty(), "classes.sizes", "must list at least one class")?;
            for (at, pair) in classes.sizes.windows(2).enumerate() {
                let limits =
                    |n: usize| [pair[n].long, pair[n].short, pair[n].height].map(|side| side.unwrap_or(u32::MAX));
                let grows = limits(0) != limits(1) && limits(0).into_iter().zip(limits(1)).all(|(a, b)| a <= b);
                require(grows, &format!("classes.sizes[{}]", at + 1), "must be larger than the class before it")?;
            }
        }
        self.check_filter("where", &self.filter)?;
        self.merge_overlaps.as_ref().map_or(Ok(()), |filter| self.check_group_filter("merge_overlaps", filter))
    }

    fn check_filter(&self, field: &str, filter: &Filter) -> Checked {
        let checked = filter.conditions().try_for_each(|(name, value)| match &self.classes {
            Some(classes) if name == CLASS => {
                let names: Vec<_> =
                    classes.sizes.iter().map(|class| &class.name).chain(&classes.without_picture).cloned().collect();
                require(names.iter().any(|known| known == value), name, format!("must be one of {}", names.join(", ")))
            }
            _ => self.meter.check_dimension(name, value),
        });
        checked.map_err(|invalid| invalid.within(field))
    }

    /// A filter on lines can only see the dimensions that lines have.
    fn check_group_filter(&self, field: &str, filter: &Filter) -> Checked {
        self.check_filter(field, filter)?;
        filter.conditions().try_for_each(|(name, _)| {
            let grouped = name == CLASS || self.group_by.iter().any(|known| known == name);
            require(grouped, &format!("{field}.{name}"), format!("add \"{name}\" to the charge's group_by"))
        })
    }
}

fn check_price(price: Option<Exact>, tiers: Option<&[Tier]>) -> Checked {
    let Some(tiers) = tiers else { return Ok(()) };
    require(price.is_none(), "price", "give a price or tiers, not both")?;
    require(!tiers.is_empty(), "tiers", "must list at least one tier")?;
    let mut reached = Decimal::ZERO;
    for (at, tier) in tiers.iter().enumerate() {
        let field = |name: &str| format!("tiers[{at}].{name}");
        let above = tier.above.map_or(reached, |above| above.0);
        require(
            above <= reached,
            &field("above"),
            format!("leaves a gap from {reached} to {above}; set it to {reached}"),
        )?;
        require(above >= reached, &field("above"), format!("overlaps the tier before; set it to {reached}"))?;
        let problem = match (tier.up_to, at + 1 == tiers.len()) {
            (None, true) => break,
            (None, false) => "is required on every tier but the last, or the next one would overlap it".to_owned(),
            (Some(limit), true) => format!("leaves a gap above {}; add a last tier with no up_to", limit.0),
            (Some(limit), false) if limit.0 <= reached => {
                format!("overlaps the tier before; it must be above {reached}")
            }
            (Some(limit), false) => {
                reached = limit.0;
                continue;
            }
        };
        return Err(Invalid::new(field("up_to"), problem));
    }
    Ok(())
}
