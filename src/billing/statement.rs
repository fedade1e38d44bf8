//! Bills added up by charge: a month's statement, or what a plan would have cost.

use std::collections::BTreeMap;

use chrono::NaiveDate;
use rust_decimal::Decimal;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Bill, BillStatus, LineKind};

#[derive(Clone, Debug, Default, Serialize, ToSchema)]
pub struct Summary {
    pub total: Decimal,
    /// False when some usage has no price.
    pub complete: bool,
    pub charges: Vec<ChargeTotal>,
    pub days: Vec<DayTotal>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct ChargeTotal {
    pub charge: String,
    pub kind: LineKind,
    pub quantity: Decimal,
    pub unit: String,
    /// Null when none of it has a price.
    pub amount: Option<Decimal>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct DayTotal {
    pub day: NaiveDate,
    pub status: BillStatus,
    pub total: Decimal,
    /// Amounts by charge.
    pub charges: BTreeMap<String, Decimal>,
}

impl Summary {
    /// Corrections count on the day that they were posted.
    pub fn of(bills: &[Bill]) -> Self {
        let add = |sum: &mut Decimal, more: Decimal| *sum = sum.saturating_add(more).normalize();
        let mut summary = Self { complete: bills.iter().all(|bill| bill.complete), ..Self::default() };
        let mut charges = BTreeMap::new();
        for bill in bills {
            let mut day = DayTotal { day: bill.day, status: bill.status, total: bill.total, charges: BTreeMap::new() };
            for line in &bill.lines {
                let (quantity, amount) =
                    charges.entry((line.kind, &line.charge, &line.unit)).or_insert((Decimal::ZERO, None));
                add(quantity, line.quantity);
                if let Some(priced) = line.amount {
                    add(amount.get_or_insert_default(), priced);
                    add(day.charges.entry(line.charge.clone()).or_default(), priced);
                }
            }
            add(&mut summary.total, bill.total);
            summary.days.push(day);
        }
        for ((kind, charge, unit), (quantity, amount)) in charges {
            summary.charges.push(ChargeTotal { charge: charge.clone(), kind, quantity, unit: unit.clone(), amount });
        }
        summary
    }
}
