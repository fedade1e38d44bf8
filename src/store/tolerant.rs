//! Reading JSON that a newer release may have written. The types stay strict, since they also read users' requests.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::input::{Checked, Invalid, from_json};

/// Each part that is left out costs another reading of the whole.
const MAX_LEFT_OUT: usize = 200;

/// Reads a value without the fields that its type does not have.
pub(crate) fn without_unknown_fields<T: DeserializeOwned>(value: Value) -> Checked<T> {
    without(value, |invalid| invalid.problem.starts_with("is not a known field"))
}

/// Reads a value without any part that its type cannot take. Only for what is shown, and never acted on.
pub(crate) fn readable_part<T: DeserializeOwned>(value: Value) -> Checked<T> {
    without(value, |_| true)
}

fn without<T: DeserializeOwned>(mut value: Value, may_go: impl Fn(&Invalid) -> bool) -> Checked<T> {
    for _ in 0..MAX_LEFT_OUT {
        match from_json(value.clone()) {
            Err(invalid) if may_go(&invalid) && remove(&mut value, &invalid.field).is_some() => {}
            outcome => return outcome,
        }
    }
    from_json(value)
}

/// Removes the field at a path such as `targets[0].name`.
fn remove(value: &mut Value, path: &str) -> Option<Value> {
    match value {
        Value::Array(items) => {
            let (index, rest) = path.strip_prefix('[')?.split_once(']')?;
            remove(items.get_mut(index.parse::<usize>().ok()?)?, rest.trim_start_matches('.'))
        }
        Value::Object(fields) if fields.contains_key(path) => fields.shift_remove(path),
        // A name may itself hold dots.
        Value::Object(fields) => fields.iter_mut().find_map(|(name, field)| {
            let rest = path.strip_prefix(name.as_str()).filter(|rest| rest.starts_with(['.', '[']))?;
            remove(field, rest.trim_start_matches('.'))
        }),
        _ => None,
    }
}

/// The text to store for `new`, with the fields of the `stored` text that its type does not have.
pub(super) fn keeping_unknown_fields<T: Serialize + DeserializeOwned>(new: &T, stored: &str) -> String {
    let (mut new, stored) = (serde_json::json!(new), stored.parse::<Value>().unwrap_or_default());
    if let Ok(known) = without_unknown_fields::<T>(stored.clone()) {
        carry_over(&stored, &serde_json::json!(known), &mut new);
    }
    new.to_string()
}

/// Copies into `new` what `stored` has and `known` lacks.
fn carry_over(stored: &Value, known: &Value, new: &mut Value) {
    match (stored, known, new) {
        (Value::Object(stored), Value::Object(known), Value::Object(new)) => {
            for (name, field) in stored {
                match known.get(name) {
                    None => _ = new.entry(name).or_insert_with(|| field.clone()),
                    Some(known) => new.get_mut(name).into_iter().for_each(|new| carry_over(field, known, new)),
                }
            }
        }
        // Items may have moved, so one keeps its fields only if it is otherwise unchanged.
        (Value::Array(stored), Value::Array(known), Value::Array(new)) => {
            for item in new {
                if let Some(same) = known.iter().position(|known| known == item).and_then(|at| stored.get(at)) {
                    *item = same.clone();
                }
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde_json::json;

    use super::*;

    #[derive(Debug, Default, PartialEq, Serialize, serde::Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Tree {
        size: u32,
        list: Vec<Tree>,
        named: BTreeMap<String, Tree>,
    }

    #[test]
    fn unknown_fields_are_passed_over_at_any_depth_but_wrong_values_are_not() {
        let newer = json!({"new": 1, "list": [{}, {"size": 2, "new": 1}], "named": {"a": {}, "a.b": {"new": []}}});
        let tree: Tree = without_unknown_fields(newer).unwrap();
        assert_eq!((tree.list[1].size, tree.named.len()), (2, 2));
        let wrong = json!({"size": 1, "list": [{"size": "large"}]});
        assert_eq!(without_unknown_fields::<Tree>(wrong.clone()).unwrap_err().field, "list[0].size");
        assert_eq!(readable_part(wrong), Ok(Tree { size: 1, list: vec![Tree::default()], ..Tree::default() }));
    }

    #[test]
    fn a_rewrite_keeps_unknown_fields_with_the_items_that_had_them() {
        let stored = json!({"size": 1, "new": "top", "list": [{"size": 2, "new": "gone"}, {"size": 3, "new": "kept"}]});
        let tree = Tree { size: 9, list: vec![Tree { size: 3, ..Tree::default() }], ..Tree::default() };
        assert_eq!(
            keeping_unknown_fields(&tree, &stored.to_string()).parse::<Value>().unwrap(),
            json!({"size": 9, "new": "top", "list": [{"size": 3, "new": "kept"}], "named": {}})
        );
    }
}
