//! Walking a JSON list one item at a time. A whole document as a `Value` can take forty times its text.

use std::fmt;

use serde::de::{Deserializer, Error, SeqAccess, Visitor};
use serde_json::value::RawValue;

pub(crate) fn is_list(json: &RawValue) -> bool {
    json.get().starts_with('[')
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
