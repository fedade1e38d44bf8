//! The headers that an HTTP source sends with its requests.

use std::collections::{BTreeMap, HashSet};

use super::target::check_secret;
use crate::input::{Checked, require};
use crate::secret::Secret;

pub(crate) type Headers = BTreeMap<String, Secret>;

const MAX_HEADERS: usize = 20;
const LONGEST_NAME: usize = 100;
/// These frame the request or say which bytes are wanted, so only the client can get them right.
const RESERVED: [&str; 11] = [
    "accept-encoding",
    "connection",
    "content-length",
    "expect",
    "host",
    "if-range",
    "keep-alive",
    "range",
    "te",
    "transfer-encoding",
    "upgrade",
];
const DESCRIPTIVE: [&str; 5] = ["accept", "accept-language", "origin", "referer", "user-agent"];

/// Whether a header describes the client, as a browser's does to every site. Any other may be a credential.
pub(crate) fn is_descriptive_header(name: &str) -> bool {
    DESCRIPTIVE.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// Each value, and the words of a credential, since a server may quote a token without its `Bearer`.
pub(super) fn secrets(headers: &Headers) -> Vec<&str> {
    let credentials = headers.iter().filter(|(name, _)| !is_descriptive_header(name));
    let words = credentials.flat_map(|(_, value)| value.expose().split([' ', ';', ',']));
    headers.values().map(Secret::expose).chain(words).collect()
}

pub(super) fn check(headers: &Headers) -> Checked {
    require(headers.len() <= MAX_HEADERS, "headers", format!("must hold at most {MAX_HEADERS} headers"))?;
    let mut names = HashSet::new();
    for (name, value) in headers {
        let is_token = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        // The name is not quoted back, since a bad one may be a whole line with its value.
        let advice = "each name must be letters, digits, '-', '_' or '.', as in X-Api-Key";
        require(is_token && (1..=LONGEST_NAME).contains(&name.len()), "headers", advice)?;
        let (field, lower) = (format!("headers.{name}"), name.to_ascii_lowercase());
        require(!RESERVED.contains(&lower.as_str()), &field, "is set by the service itself")?;
        require(names.insert(lower), &field, "is given twice; names ignore case")?;
        check_secret(&field, Some(value))?;
    }
    Ok(())
}
