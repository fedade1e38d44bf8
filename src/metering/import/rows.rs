//! The rows of a usage file as named fields, one at a time, whichever format it has.

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::{ImportError, RowProblem};
use crate::input::json::{describe_error, each_item, is_list};
use crate::input::sheet::Table;
use crate::input::{Checked, Invalid};
use crate::metering::{Dimensions, LABEL_PREFIX};

pub const REQUIRED_COLUMNS: [&str; 3] = ["id", "meter", "start"];
/// Several times the largest record that passes its checks.
const MAX_JSON_RECORD_BYTES: usize = 256 << 10;

pub enum Rows<'a> {
    Csv(Table<'a>),
    /// A list, an object with a list in `items` or `records`, or one object a line.
    Json(&'a str),
}

#[derive(Deserialize)]
struct Envelope<'a> {
    #[serde(borrow)]
    items: Option<&'a RawValue>,
    #[serde(borrow)]
    records: Option<&'a RawValue>,
}

impl<'a> Rows<'a> {
    pub fn open(text: &'a str) -> Result<Self, ImportError> {
        if text.trim_start().starts_with(['[', '{']) {
            return Ok(Self::Json(text));
        }
        Table::open(text, &REQUIRED_COLUMNS).map(Table::with_spare_columns).map(Self::Csv).map_err(ImportError::File)
    }

    pub fn has_decimal_comma(&self) -> bool {
        matches!(self, Self::Csv(table) if table.has_decimal_comma())
    }

    /// Stops at the first error, the file's or that of `take`.
    pub fn each(&self, mut take: impl FnMut(u64, Dimensions) -> Result<(), ImportError>) -> Result<(), ImportError> {
        match self {
            Self::Csv(table) => table.rows().try_for_each(|row| {
                let (line, cells) = row.map_err(ImportError::File)?;
                take(line, cells.into_iter().map(|(column, cell)| (column.to_owned(), cell)).collect())
            }),
            Self::Json(text) => {
                let mut row = 0;
                serde_json::Deserializer::from_str(text).into_iter::<&RawValue>().try_for_each(|document| {
                    let document = document.map_err(|error| {
                        ImportError::File(format!("malformed JSON: {}", describe_error(text, &error)))
                    })?;
                    each_item(enveloped_list(document).unwrap_or(document), |item| {
                        row += 1;
                        take(
                            row,
                            read_item(item).map_err(|invalid| ImportError::Rows(vec![RowProblem { row, invalid }]))?,
                        )
                    })
                })
            }
        }
    }
}

fn enveloped_list(document: &RawValue) -> Option<&RawValue> {
    // serde would read a list of two as an envelope.
    if is_list(document) {
        return None;
    }
    let Envelope { items, records } = serde_json::from_str(document.get()).ok()?;
    items.into_iter().chain(records).find(|inner| is_list(inner))
}

fn read_item(item: &RawValue) -> Checked<Dimensions> {
    if item.get().len() > MAX_JSON_RECORD_BYTES {
        return Err(Invalid::new("", format!("is over {} KiB", MAX_JSON_RECORD_BYTES >> 10)));
    }
    let malformed = |error| Invalid::new("", format!("malformed JSON: {error} of the record"));
    fields_of(serde_json::from_str(item.get()).map_err(malformed)?, "")
}

fn fields_of(item: Value, prefix: &str) -> Checked<Dimensions> {
    let Value::Object(object) = item else { return Err(Invalid::new("", "must be an object")) };
    let mut fields = Dimensions::new();
    for (name, value) in object {
        let text = match value {
            Value::Null => continue,
            Value::String(text) => text.trim().to_owned(),
            Value::Number(number) => number.to_string(),
            Value::Object(_) if name == "dimensions" || name == "labels" => {
                fields.extend(fields_of(value, if name == "labels" { LABEL_PREFIX } else { "" })?);
                continue;
            }
            _ => return Err(Invalid::new(name, "must be a string or a number")),
        };
        if !text.is_empty() {
            fields.insert(format!("{prefix}{}", name.to_lowercase()), text);
        }
    }
    Ok(fields)
}
