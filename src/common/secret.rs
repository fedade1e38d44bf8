//! Text that must not be printed.

use std::cell::Cell;
use std::fmt;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

/// What replies show in place of a secret.
pub const MASK: &str = "****";

thread_local! {
    static REVEALING: Cell<bool> = const { Cell::new(false) };
}

/// Serializes with secrets in the clear. Everywhere else they are masked, so forgetting is safe.
pub fn reveal<T: Serialize>(value: &T) -> serde_json::Value {
    revealing(|| serde_json::to_value(value)).expect("specs have only string keys")
}

/// As [`reveal`], for whatever `serialize` does.
pub(crate) fn revealing<T>(serialize: impl FnOnce() -> T) -> T {
    let before = REVEALING.replace(true);
    let revealed = serialize();
    REVEALING.set(before);
    revealed
}

pub(crate) fn is_revealing() -> bool {
    REVEALING.get()
}

/// A key or password. Replies show `****`; sending that back keeps the stored value.
#[derive(Clone, Default, PartialEq, Eq, Hash, ToSchema)]
#[schema(value_type = String)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Both are hashed first, so that the time of the comparison tells nothing.
    pub(crate) fn is(&self, guess: &str) -> bool {
        digest(&SHA256, guess.as_bytes()).as_ref() == digest(&SHA256, self.0.as_bytes()).as_ref()
    }

    /// Drops the spaces and line ends that come along with a pasted key.
    pub fn trimmed(&self) -> Self {
        Self::new(self.0.trim())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(MASK)
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(if is_revealing() { &self.0 } else { MASK })
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => Ok(Self(text)),
            _ => Err(serde::de::Error::custom("must be a string")),
        }
    }
}

/// Removes known secrets from text that others wrote, such as a server's or GStreamer's error.
#[derive(Clone, Default)]
pub struct Scrubber(Vec<String>);

impl Scrubber {
    /// Shorter values, such as the `1` of `backup=1`, would mask ordinary words and numbers.
    const SHORTEST: usize = 4;

    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Self {
        let mut spellings = Vec::new();
        for secret in secrets {
            let encoded = percent_encoding::utf8_percent_encode(secret, percent_encoding::NON_ALPHANUMERIC);
            let decoded = percent_encoding::percent_decode_str(secret).decode_utf8_lossy();
            spellings.extend([secret.to_owned(), encoded.to_string(), decoded.into_owned()]);
            spellings.extend(secret.split(['?', '&']).map(|part| part.rsplit('=').next().unwrap_or(part).to_owned()));
        }
        spellings.retain(|spelling| spelling.len() >= Self::SHORTEST);
        spellings.sort_by(|a, b| b.len().cmp(&a.len()).then(a.cmp(b)));
        spellings.dedup();
        Self(spellings)
    }

    pub fn and(mut self, other: &Self) -> Self {
        self.0.extend(other.0.iter().cloned());
        self
    }

    /// The text without secrets or control characters, cut to a length that suits a status field.
    pub fn scrub(&self, text: &str) -> String {
        let mut clean = text.to_owned();
        for secret in &self.0 {
            // Every report is scrubbed of every key, and `contains` costs a fraction of what `replace` does.
            if clean.contains(secret.as_str()) {
                clean = clean.replace(secret, MASK);
            }
        }
        clean.chars().map(|c| if c.is_control() { ' ' } else { c }).take(400).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_shows_only_when_revealed() {
        let secret = Secret::new("hunter22");
        assert_eq!(format!("{secret:?}"), MASK);
        assert_eq!(reveal(&secret), "hunter22");
        assert_eq!(serde_json::to_value(&secret).unwrap(), MASK);
    }

    #[test]
    fn scrubbing_finds_encoded_secrets_and_their_parts() {
        let scrubber = Scrubber::new(["p@ss word", "stream?token=abcdef&n=1"]);
        assert_eq!(scrubber.scrub("p%40ss%20word\nbad token abcdef, try 1"), "**** bad token ****, try 1");
    }
}
