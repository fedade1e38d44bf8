//! Walking a JSON list one item at a time. A whole document as a `Value` can take forty times its text.

use std::fmt;

use serde::de::{Deserializer, Error, SeqAccess, Visitor};
use serde_json::value::RawValue;

pub(crate) fn is_list(json: &RawValue) -> bool {
    json.get().starts_with('[')
}

/// Reading a raw value, serde_json takes a trailing comma for a missing value.
pub(crate) fn describe_error(text: &str, error: &serde_json::Error) -> String {
    let (line, column) = (error.line(), error.column());
    let line_start: usize = text.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
    match text.split_at_checked((line_start + column).saturating_sub(1)) {
        Some((before, rest))
            if error.is_syntax() && before.trim_end().ends_with(',') && rest.starts_with([']', '}']) =>
        {
            format!("trailing comma at line {line} column {column}")
        }
        _ => error.to_string(),
    }
}

/// Stops at the first error of `take`. Anything but a list counts as a list of itself.
pub(crate) fn each_item<E>(json: &RawValue, mut take: impl FnMut(&RawValue) -> Result<(), E>) -> Result<(), E> {
    if !is_list(json) {
        return take(json);
    }
    let mut outcome = Ok(());
    // A raw value is well formed, so the walk fails only where the visitor stops it.
    let _ = json.deserialize_seq(Items(|item: &RawValue| {
        outcome = take(item);
        outcome.is_ok()
    }));
    outcome
}

/// Holds a function that says whether to go on.
struct Items<F>(F);

impl<'de, F: FnMut(&RawValue) -> bool> Visitor<'de> for Items<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            if !self.0(item) {
                return Err(A::Error::custom("stopped"));
            }
        }
        Ok(())
    }
}
