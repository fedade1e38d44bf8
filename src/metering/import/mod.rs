//! Usage files from other systems, as CSV or JSON. A file is taken whole or not at all.

mod dates;
mod lookalikes;
mod numbers;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fmt;

use chrono_tz::Tz;
use serde_json::Value;
use unicode_normalization::{UnicodeNormalization, is_nfc};

pub use dates::DateReader;
pub use lookalikes::lookalikes;

use super::{Dimensions, LABEL_PREFIX, UsageRecord};
use crate::input::sheet::{self, Sheet};
use crate::input::{Checked, Invalid};

/// Enough to show a pattern without burying the reader.
const MAX_PROBLEMS: usize = 20;

#[derive(Clone, Copy, Debug, Default)]
pub struct Defaults<'a> {
    /// For rows that name no account.
    pub account: Option<&'a str>,
    /// For times that have no offset. Without it they are refused.
    pub timezone: Option<Tz>,
}

/// A record and the row that it came from: a line of a CSV file, or a place in a JSON list.
pub type Numbered = (u64, UsageRecord);

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("{0}")]
    File(String),
    #[error("{}", .0.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"))]
    Rows(Vec<RowProblem>),
    #[error("row {row}, column id: row {first_row} has the same id with other content")]
    Conflict { row: u64, first_row: u64 },
}

#[derive(Debug)]
pub struct RowProblem {
    pub row: u64,
    pub invalid: Invalid,
}

impl fmt::Display for RowProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let column = if self.invalid.field.is_empty() { ": " } else { ", column " };
        write!(f, "row {}{column}{}", self.row, self.invalid)
    }
}

/// Reads every record, dropping exact repeats.
pub fn read_usage(bytes: &[u8], defaults: Defaults) -> Result<Vec<Numbered>, ImportError> {
    let text = sheet::decode(bytes).map_err(ImportError::File)?;
    let is_json = text.trim_start().starts_with(['[', '{']);
    let (rows, decimal_comma) = if is_json { (json_rows(&text)?, false) } else { csv_rows(&text)? };
    let times = rows.iter().flat_map(|(_, fields)| ["start", "end"].map(|name| fields.get(name)));
    let dates = DateReader::for_file(times.flatten().map(String::as_str), defaults.timezone);

    let (mut records, mut problems) = (Vec::new(), Vec::new());
    for (row, fields) in rows {
        match read_record(fields, &dates, decimal_comma, defaults.account) {
            Ok(record) => records.push((row, record)),
            Err(invalid) if problems.len() < MAX_PROBLEMS => problems.push(RowProblem { row, invalid }),
            Err(_) => break,
        }
    }
    if problems.is_empty() { without_repeats(records) } else { Err(ImportError::Rows(problems)) }
}

type Rows = Vec<(u64, Dimensions)>;

fn csv_rows(text: &str) -> Result<(Rows, bool), ImportError> {
    let sheet = Sheet::read(text, &["id", "meter", "start"]).map_err(ImportError::File)?;
    let named =
        |cells: Vec<String>| sheet.columns.iter().cloned().zip(cells).filter(|(_, cell)| !cell.is_empty()).collect();
    Ok((sheet.rows.into_iter().map(|row| (row.number, named(row.cells))).collect(), sheet.decimal_comma))
}

/// Takes a list, an object with a list in `items` or `records`, or one object a line.
fn json_rows(text: &str) -> Result<Rows, ImportError> {
    let mut items = Vec::new();
    for value in serde_json::Deserializer::from_str(text).into_iter::<Value>() {
        let mut value = value.map_err(|error| ImportError::File(format!("malformed JSON: {error}")))?;
        let wrapped = ["items", "records"].into_iter().find(|name| value[name].is_array());
        match wrapped.map(|name| value[name].take()).unwrap_or(value) {
            Value::Array(list) => items.extend(list),
            single => items.push(single),
        }
    }
    let rows = (1..).zip(items).map(|(row, item)| match json_fields(item, "") {
        Ok(fields) => Ok((row, fields)),
        Err(invalid) => Err(ImportError::Rows(vec![RowProblem { row, invalid }])),
    });
    rows.collect()
}

fn json_fields(item: Value, prefix: &str) -> Checked<Dimensions> {
    let Value::Object(object) = item else { return Err(Invalid::new("", "must be an object")) };
    let mut fields = Dimensions::new();
    for (name, value) in object {
        let text = match value {
            Value::Null => continue,
            Value::String(text) => text.trim().to_owned(),
            Value::Number(number) => number.to_string(),
            Value::Object(_) if name == "dimensions" || name == "labels" => {
                fields.extend(json_fields(value, if name == "labels" { LABEL_PREFIX } else { "" })?);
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

fn read_record(
    mut fields: Dimensions,
    dates: &DateReader,
    decimal_comma: bool,
    account: Option<&str>,
) -> Checked<UsageRecord> {
    fn take<T>(fields: &mut Dimensions, name: &str, read: impl Fn(&str) -> Result<T, String>) -> Checked<Option<T>> {
        fields.remove(name).map(|text| read(&text).map_err(|problem| Invalid::new(name, problem))).transpose()
    }
    // An accent has two encodings, and a record sent in both must not count twice.
    fields.values_mut().filter(|text| !is_nfc(text)).for_each(|text| *text = text.nfc().collect());
    let missing = |name: &str| Invalid::new(name, "is required");
    let record = UsageRecord {
        id: fields.remove("id").unwrap_or_default(),
        account: fields.remove("account").or(account.map(str::to_owned)).unwrap_or_default(),
        task: fields.remove("task").unwrap_or_default(),
        meter: take(&mut fields, "meter", |text| text.to_lowercase().parse())?.ok_or_else(|| missing("meter"))?,
        start: take(&mut fields, "start", |text| dates.read(text))?.ok_or_else(|| missing("start"))?,
        end: take(&mut fields, "end", |text| dates.read(text))?,
        quantity: take(&mut fields, "quantity", |text| numbers::read(text, decimal_comma))?,
        dimensions: fields,
    };
    record.complete()
}

fn without_repeats(records: Vec<Numbered>) -> Result<Vec<Numbered>, ImportError> {
    let mut kept: Vec<Numbered> = Vec::with_capacity(records.len());
    let mut places = HashMap::new();
    for (row, record) in records {
        match places.entry((record.account.clone(), record.id.clone())) {
            Entry::Vacant(place) => {
                place.insert(kept.len());
                kept.push((row, record));
            }
            Entry::Occupied(place) if kept[*place.get()].1 == record => {}
            Entry::Occupied(place) => return Err(ImportError::Conflict { row, first_row: kept[*place.get()].0 }),
        }
    }
    Ok(kept)
}
