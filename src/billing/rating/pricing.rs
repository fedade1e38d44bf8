//! Cutting a quantity into slices that each have one price.

use rust_decimal::Decimal;

use crate::billing::plan::{Pricing, Tiering};

/// The dimension that numbers a line's tier, from 1.
pub const TIER: &str = "tier";

pub struct Slice {
    pub tier: Option<usize>,
    pub quantity: Decimal,
    pub price: Option<Decimal>,
}

/// `before` is the running total that earlier cycles have reached.
pub fn slices(pricing: Pricing, tiering: Tiering, before: Decimal, quantity: Decimal) -> Vec<Slice> {
    if quantity <= Decimal::ZERO {
        return Vec::new();
    }
    let tiers = match pricing {
        Pricing::Unpriced => return vec![Slice { tier: None, quantity, price: None }],
        Pricing::Flat(price) => return vec![Slice { tier: None, quantity, price: Some(price) }],
        Pricing::Tiered(tiers) => tiers,
    };
    let after = before.saturating_add(quantity);
    let mut priced_to = before;
    let mut slices = Vec::new();
    for (at, tier) in tiers.iter().enumerate() {
        let top = tier.up_to.map_or(after, |limit| limit.0.min(after));
        if top > priced_to && (tiering == Tiering::Graduated || top == after) {
            slices.push(Slice { tier: Some(at + 1), quantity: top - priced_to, price: Some(tier.price.0) });
            priced_to = top;
        }
    }
    slices
}

/// How much of the start of `quantity` costs nothing.
pub fn free_part(pricing: Pricing, tiering: Tiering, before: Decimal, quantity: Decimal) -> Decimal {
    let all = slices(pricing, tiering, before, quantity).into_iter();
    all.take_while(|slice| slice.price == Some(Decimal::ZERO)).map(|slice| slice.quantity).sum()
}
