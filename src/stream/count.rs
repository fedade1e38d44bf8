//! Fields that take a number, or a word for "no limit".

use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// Reads a whole number, or `word` as `None`.
pub fn count_or_word<'de, D: Deserializer<'de>>(deserializer: D, word: &str) -> Result<Option<u32>, D::Error> {
    let value = Value::deserialize(deserializer)?;
    match value.as_u64() {
        Some(count) => Ok(Some(u32::try_from(count).unwrap_or(u32::MAX))),
        None if value == word => Ok(None),
        None => Err(serde::de::Error::custom(format_args!("must be a whole number or \"{word}\""))),
    }
}

pub fn count_or_word_schema(word: &str) -> utoipa::openapi::Schema {
    use utoipa::openapi::schema::{ObjectBuilder, OneOfBuilder, Type};
    OneOfBuilder::new()
        .item(ObjectBuilder::new().schema_type(Type::Integer).minimum(Some(0)))
        .item(ObjectBuilder::new().schema_type(Type::String).enum_values(Some([word])))
        .build()
        .into()
}
