//! Rows of a sheet that are no records: units below the header, and totals.

use rust_decimal::Decimal;

use crate::input::{Checked, Invalid};
use crate::metering::Dimensions;

const TOTAL_WORDS: [&str; 12] =
    ["total", "sum", "gesamt", "somme", "suma", "razem", "итого", "всего", "合计", "总计", "合計", "합계"];
const PLAIN_UNITS: [&str; 12] =
    ["", "b", "byte", "bytes", "item", "items", "count", "number", "unit", "units", "n", "pcs"];
const BYTE_UNITS: [(&str, u64); 8] = [
    ("kb", 1000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("tb", 1_000_000_000_000),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
    ("tib", 1 << 40),
];

pub enum Aside {
    /// With the bytes that a quantity of 1 stands for, if they are several.
    Units(Option<Decimal>),
    Total,
}

/// `None` for what is meant as a record, however faulty.
pub fn recognise(fields: &Dimensions, is_first: bool) -> Checked<Option<Aside>> {
    let has_digits = |name: &str| fields.get(name).is_some_and(|text| text.contains(|c: char| c.is_ascii_digit()));
    if fields.get("meter").is_some_and(|meter| meter.to_lowercase().parse::<crate::metering::Meter>().is_ok()) {
        return Ok(None);
    }
    if is_first && !has_digits("quantity") && !has_digits("id") {
        let written = fields.get("quantity").map_or(String::new(), |unit| unit.to_lowercase());
        let unit = written.trim_matches(|c: char| !c.is_alphabetic());
        return match BYTE_UNITS.iter().find(|(name, _)| *name == unit) {
            Some((_, bytes)) => Ok(Some(Aside::Units(Some((*bytes).into())))),
            None if PLAIN_UNITS.contains(&unit) => Ok((!has_time(fields)).then_some(Aside::Units(None))),
            None => Err(Invalid::new("quantity", "is no unit that is known; use bytes, items, or kB to TB")),
        };
    }
    let says_total = fields.values().any(|text| TOTAL_WORDS.iter().any(|word| text.to_lowercase().contains(word)));
    let is_bare_sum = fields.keys().eq(["quantity"]);
    Ok((!has_time(fields) && (says_total || is_bare_sum)).then_some(Aside::Total))
}

/// A row of units may name a format, as in `ISO 8601` or `YYYY-MM-DD`, but none has as many digits as a date.
fn has_time(fields: &Dimensions) -> bool {
    fields.get("start").is_some_and(|start| start.chars().filter(char::is_ascii_digit).count() > 4)
}
