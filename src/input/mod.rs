//! Reading what users send, with errors that name the field and never repeat its value.

pub(crate) mod json;
pub(crate) mod m3u;
pub mod sheet;
pub(crate) mod text;
pub(crate) mod workbook;

use std::fmt::Display;
use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;
use serde_json::Value;

/// Carries a nested field's path through serde's plain-text errors.
const PATH_MARK: char = '\u{1}';

/// A value that cannot be accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}{}{problem}", if field.is_empty() { "" } else { ": " })]
pub struct Invalid {
    pub field: String,
    pub problem: String,
}

pub type Checked<T = ()> = Result<T, Invalid>;

impl Invalid {
    pub fn new(field: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { field: field.into(), problem: problem.into() }
    }

    /// The same error, seen from the value that holds this one.
    pub fn within(mut self, parent: impl Display) -> Self {
        let parent = parent.to_string();
        let dot = if self.field.is_empty() || self.field.starts_with('[') || parent.is_empty() { "" } else { "." };
        self.field = format!("{parent}{dot}{}", self.field);
        self
    }

    /// For a hand-written `Deserialize` that calls [`from_json`] itself.
    pub(crate) fn into_serde<E: serde::de::Error>(self) -> E {
        E::custom(format_args!("{PATH_MARK}{}{PATH_MARK}{}", self.field, self.problem))
    }
}

pub fn from_json<T: DeserializeOwned>(value: Value) -> Checked<T> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path = error.path().to_string();
        let path = if path == "." { String::new() } else { path };
        let message = error.into_inner().to_string();
        let inner = match message.strip_prefix(PATH_MARK).and_then(|rest| rest.split_once(PATH_MARK)) {
            Some((field, problem)) => Invalid::new(field, problem),
            None => reword(&message),
        };
        inner.within(path)
    })
}

fn reword(message: &str) -> Invalid {
    if let Some(field) = message.strip_prefix("missing field `") {
        return Invalid::new(field.trim_end_matches('`'), "is required");
    }
    let Some((found, expected)) = message.rsplit_once(", expected ") else { return Invalid::new("", message) };
    if found.starts_with("unknown field") {
        return Invalid::new("", format!("is not a known field; use {expected}"));
    }
    let expected = match expected {
        "u8" | "u16" | "u32" | "u64" | "usize" => "a whole number that is not negative or too large",
        "i64" => "a whole number",
        "f64" => "a number",
        "a sequence" => "a list",
        "a boolean" => "true or false",
        _ if expected.starts_with("struct ") || expected == "a map" => "an object",
        _ => expected,
    };
    Invalid::new("", format!("must be {expected}"))
}

pub fn require(holds: bool, field: &str, problem: impl Into<String>) -> Checked {
    if holds { Ok(()) } else { Err(Invalid::new(field, problem)) }
}

pub fn in_range<T: PartialOrd + Display>(field: &str, value: T, range: RangeInclusive<T>) -> Checked {
    require(range.contains(&value), field, format!("must be from {} to {}", range.start(), range.end()))
}

/// One line of free text.
pub fn check_text(field: &str, text: &str, max_chars: usize) -> Checked {
    require(!text.chars().any(char::is_control), field, "must not hold line breaks or other control characters")?;
    require(text.chars().count() <= max_chars, field, format!("must be at most {max_chars} characters"))
}

/// A name that is safe in a URL path and as a file name.
pub fn check_id(field: &str, id: &str) -> Checked {
    let plain = id.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    let well_formed = plain && id.len() <= 64 && id.starts_with(|c: char| c.is_ascii_alphanumeric());
    require(well_formed, field, "must be 1 to 64 letters, digits, '.', '_' or '-', starting with a letter or digit")
}

pub fn check_region(field: &str, region: &str) -> Checked {
    let plain = region.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-');
    require(plain && (1..=64).contains(&region.len()), field, "must be lower case with hyphens, such as hong-kong")
}

/// Gives a fieldless enum one name per variant, used alike in JSON, OpenAPI, the store and messages.
///
/// A name is taken as a bare token, since utoipa does not see one that is passed as a `literal`.
macro_rules! named_enum {
    ($(#[$meta:meta])* pub enum $name:ident { $($(#[$note:meta])* $variant:ident = $text:tt,)+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
        $(#[$meta])*
        pub enum $name { $($(#[$note])* #[serde(rename = $text)] $variant,)+ }

        impl $name {
            #[allow(dead_code, reason = "not every enum is listed")]
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)+ }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text {
                    $($text => Ok(Self::$variant),)+
                    _ => Err(format!("must be one of {}", [$($text),+].join(", "))),
                }
            }
        }
    };
}
pub(crate) use named_enum;
