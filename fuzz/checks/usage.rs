//! A usage file, as CSV or JSON in any encoding.

use relaymeter::metering::import::{Defaults, read_usage};

/// Returns how many records came out.
pub fn check(data: &[u8]) -> usize {
    let defaults = Defaults { account: Some("default"), timezone: "Europe/Berlin".parse().ok() };
    let records = read_usage(data, defaults).unwrap_or_default();
    assert!(records.is_sorted_by(|(earlier_row, _), (later_row, _)| earlier_row < later_row));
    records.len()
}
