//! Names that were probably meant to be one. They are billed apart, each with its own rounding.

use std::collections::{BTreeMap, BTreeSet};

use unicode_normalization::UnicodeNormalization;

use super::{MAX_PROBLEMS, Numbered};

/// A warning for each set of accounts, or of one account's tasks, that differ only in case, width, spacing or a last dot.
pub fn lookalikes(records: &[Numbered]) -> Vec<String> {
    let accounts = records.iter().map(|(_, record)| ("accounts", "", record.account.as_str()));
    let tasks = records.iter().map(|(_, record)| ("tasks", record.account.as_str(), record.task.as_str()));
    let mut spellings: BTreeMap<_, Vec<String>> = BTreeMap::new();
    for (kind, within, name) in accounts.chain(tasks).collect::<BTreeSet<_>>() {
        let plain: String = name.nfkc().flat_map(char::to_lowercase).filter(|c| !c.is_whitespace()).collect();
        spellings.entry((kind, within, plain.trim_end_matches('.').to_owned())).or_default().push(format!("{name:?}"));
    }
    let alike = spellings.into_iter().filter(|(_, names)| names.len() > 1).take(MAX_PROBLEMS);
    alike
        .map(|((kind, ..), names)| format!("the {kind} {} look alike, but are billed apart", names.join(" and ")))
        .collect()
}
