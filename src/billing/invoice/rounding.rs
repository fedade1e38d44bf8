//! Amounts in a currency's smallest unit.

use rust_decimal::{Decimal, RoundingStrategy};

use crate::billing::round_half_up;

/// As ISO 4217 lists them.
fn decimals_of(currency: &str) -> u32 {
    match currency {
        "BIF" | "CLP" | "DJF" | "GNF" | "ISK" | "JPY" | "KMF" | "KRW" | "PYG" | "RWF" | "UGX" | "VND" | "VUV"
        | "XAF" | "XOF" | "XPF" => 0,
        "BHD" | "IQD" | "JOD" | "KWD" | "LYD" | "OMR" | "TND" => 3,
        _ => 2,
    }
}

/// Rounded half up, and written with all of the currency's decimals.
pub fn fixed(amount: Decimal, currency: &str) -> Decimal {
    let mut rounded = round_half_up(amount, decimals_of(currency));
    rounded.rescale(decimals_of(currency));
    rounded
}

/// Rounds each up or down so that they add up to their rounded sum. Those nearest to the next unit go up.
pub fn round_together(mut amounts: Vec<&mut Decimal>, currency: &str) {
    let decimals = decimals_of(currency);
    let floor = |amount: Decimal| amount.round_dp_with_strategy(decimals, RoundingStrategy::ToNegativeInfinity);
    let sum = amounts.iter().fold(Decimal::ZERO, |sum, amount| sum.saturating_add(**amount));
    let mut missing =
        amounts.iter().fold(fixed(sum, currency), |missing, amount| missing.saturating_sub(floor(**amount)));
    amounts.sort_by_key(|amount| floor(**amount) - **amount);
    for amount in amounts {
        let step = Decimal::new(1, decimals).min(missing);
        missing -= step;
        *amount = fixed(floor(*amount).saturating_add(step), currency);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn lines_add_up_to_the_rounded_sum_and_none_moves_by_a_whole_unit(
            units in prop::collection::vec(-500_000..500_000_i64, 0..30),
            currency in prop::sample::select(&["EUR", "JPY", "KWD"][..]),
        ) {
            let exact: Vec<_> = units.into_iter().map(|units| Decimal::new(units, 5)).collect();
            let mut rounded = exact.clone();
            round_together(rounded.iter_mut().collect(), currency);
            prop_assert_eq!(rounded.iter().sum::<Decimal>(), fixed(exact.iter().sum(), currency));
            for (exact, rounded) in exact.iter().zip(rounded) {
                prop_assert!((exact - rounded).abs() < Decimal::new(1, decimals_of(currency)));
                prop_assert_eq!(rounded.scale(), decimals_of(currency));
            }
        }
    }
}
