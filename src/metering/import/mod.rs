//! Usage files from other systems, as CSV, a workbook or JSON. A file is taken whole or not at all.

mod asides;
mod dates;
mod lookalikes;
mod numbers;
mod rows;
#[cfg(test)]
mod tests;

use std::fmt;
use std::hash::{BuildHasher, RandomState};

use chrono_tz::Tz;
use encoding_rs::{Encoding, UTF_8};
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use rust_decimal::Decimal;
use unicode_normalization::{UnicodeNormalization, is_nfc};

pub use dates::DateReader;
pub use lookalikes::lookalikes;

use super::{Dimensions, UsageRecord};
use crate::input::text::decode_as;
use crate::input::workbook::{is_workbook, sheet_as_csv};
use crate::input::{Checked, Invalid};
use asides::{Aside, recognise};
use dates::OrderClues;
use rows::Rows;

/// Enough to show a pattern without burying the reader.
const MAX_PROBLEMS: usize = 20;
/// What a dimension takes in memory besides its text.
const DIMENSION_OVERHEAD_BYTES: usize = 100;

/// Applied while reading, so that a file over them costs no more than one within them.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// Not counting exact repeats.
    pub records: usize,
    /// Each record has its own copy of the columns' names, so a small file can have large records.
    pub dimension_bytes: usize,
}

impl Limits {
    pub const NONE: Self = Self { records: usize::MAX, dimension_bytes: usize::MAX };
}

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

/// What a file holds.
pub(crate) struct Reading {
    pub records: Vec<Numbered>,
    /// Of a text file.
    pub encoding: Option<&'static Encoding>,
    /// About what was guessed or passed over.
    pub warnings: Vec<String>,
}

/// Reads every record, dropping exact repeats.
pub fn read_usage(bytes: &[u8], defaults: Defaults) -> Result<Vec<Numbered>, ImportError> {
    Ok(read_usage_within(bytes, None, defaults, Limits::NONE)?.records)
}

pub(crate) fn read_usage_within(
    bytes: &[u8],
    declared: Option<&'static Encoding>,
    defaults: Defaults,
    limits: Limits,
) -> Result<Reading, ImportError> {
    let is_json = matches!(bytes.trim_ascii_start().first(), Some(b'[' | b'{'));
    let (text, encoding) = if is_workbook(bytes) {
        sheet_as_csv(bytes, &rows::REQUIRED_COLUMNS).map(|text| (text.into(), None))
    } else {
        decode_as(bytes, if is_json { Some(UTF_8) } else { declared }).map(|(text, encoding)| (text, Some(encoding)))
    }
    .map_err(ImportError::File)?;
    let guess = encoding.filter(|encoding| declared.is_none() && encoding.output_encoding() != UTF_8);
    let about_guess = |guess: &'static Encoding| {
        format!("the file was read as {}; if names look wrong, give its encoding", guess.name())
    };
    let mut warnings = Vec::from_iter(guess.map(about_guess));
    let records = read_rows(&Rows::open(&text)?, defaults, limits, &mut warnings)?;
    warnings.extend(lookalikes(&records));
    Ok(Reading { records, encoding, warnings })
}

fn read_rows(
    rows: &Rows,
    defaults: Defaults,
    limits: Limits,
    warnings: &mut Vec<String>,
) -> Result<Vec<Numbered>, ImportError> {
    let (plain_dates, mut file_dates) = (OrderClues::default().reader(defaults.timezone), None);
    let (mut batch, mut problems) = (Batch::new(limits), Vec::new());
    let (mut is_first, mut unit_bytes) = (true, None);
    rows.each(|row, fields| {
        // Only a date like 05/01/2026 needs a look at the whole file.
        if file_dates.is_none() && times_in(&fields).any(OrderClues::is_needed_for) {
            file_dates = Some(order_clues(rows, limits).reader(defaults.timezone));
        }
        let dates = file_dates.as_ref().unwrap_or(&plain_dates);
        let aside =
            if matches!(rows, Rows::Csv(_)) { recognise(&fields, std::mem::take(&mut is_first)) } else { Ok(None) };
        match aside {
            Ok(None) => match read_record(fields, dates, (rows.has_decimal_comma(), unit_bytes), defaults.account) {
                Ok(record) => return batch.add(row, record),
                Err(invalid) => problems.push(RowProblem { row, invalid }),
            },
            Ok(Some(Aside::Units(bytes))) => {
                unit_bytes = bytes;
                warnings.push(format!("row {row} was taken for the columns' units"));
            }
            Ok(Some(Aside::Total)) if warnings.len() < MAX_PROBLEMS => {
                warnings.push(format!("row {row} was taken for a total"))
            }
            Ok(Some(Aside::Total)) => {}
            Err(invalid) => problems.push(RowProblem { row, invalid }),
        }
        if problems.len() < MAX_PROBLEMS { Ok(()) } else { Err(ImportError::Rows(std::mem::take(&mut problems))) }
    })?;
    match batch.conflict {
        _ if !problems.is_empty() => Err(ImportError::Rows(problems)),
        Some(conflict) => Err(conflict),
        None => Ok(batch.records),
    }
}

fn times_in(fields: &Dimensions) -> impl Iterator<Item = &str> {
    ["start", "end"].into_iter().filter_map(|name| fields.get(name)).map(String::as_str)
}

/// Looks at no more rows than a batch with some repeats can have. A later date in the other order is then no date.
fn order_clues(rows: &Rows, limits: Limits) -> OrderClues {
    let (mut clues, mut rows_left) = (OrderClues::default(), limits.records.saturating_mul(2));
    // A fault in the file is reported when the records are read.
    let _ = rows.each(|_, fields| {
        times_in(&fields).for_each(|time| clues.add(time));
        rows_left = rows_left.checked_sub(1).ok_or_else(|| ImportError::File("too many rows".to_owned()))?;
        Ok(())
    });
    clues
}

fn read_record(
    mut fields: Dimensions,
    dates: &DateReader,
    (decimal_comma, unit_bytes): (bool, Option<Decimal>),
    account: Option<&str>,
) -> Checked<UsageRecord> {
    fn take<T>(fields: &mut Dimensions, name: &str, read: impl Fn(&str) -> Result<T, String>) -> Checked<Option<T>> {
        fields.remove(name).map(|text| read(&text).map_err(|problem| Invalid::new(name, problem))).transpose()
    }
    // An accent has two encodings, and a record sent in both must not count twice.
    fields.values_mut().filter(|text| !is_nfc(text)).for_each(|text| *text = text.nfc().collect());
    let missing = |name: &str| Invalid::new(name, "is required");
    let mut record = UsageRecord {
        id: fields.remove("id").unwrap_or_default(),
        account: fields.remove("account").or(account.map(str::to_owned)).unwrap_or_default(),
        task: fields.remove("task").unwrap_or_default(),
        meter: take(&mut fields, "meter", |text| text.to_lowercase().parse())?.ok_or_else(|| missing("meter"))?,
        start: take(&mut fields, "start", |text| dates.read(text))?.ok_or_else(|| missing("start"))?,
        end: take(&mut fields, "end", |text| dates.read(text))?,
        quantity: take(&mut fields, "quantity", |text| numbers::read(text, decimal_comma))?,
        dimensions: fields,
    };
    if let Some(bytes) = unit_bytes.filter(|_| record.meter.counts_bytes()) {
        record.quantity = record.quantity.map(|quantity| quantity.saturating_mul(bytes));
    }
    record.complete()
}

/// The distinct records so far.
struct Batch {
    limits: Limits,
    records: Vec<Numbered>,
    /// Places in `records`, by account and id. It holds no copy of those, so that it stays small enough for the cache.
    places: HashTable<(u64, usize)>,
    hasher: RandomState,
    dimension_bytes: usize,
    /// The first one. Rows that are wrong in themselves are reported before it.
    conflict: Option<ImportError>,
}

impl Batch {
    fn new(limits: Limits) -> Self {
        Self {
            limits,
            records: Vec::new(),
            places: HashTable::new(),
            hasher: RandomState::new(),
            dimension_bytes: 0,
            conflict: None,
        }
    }

    fn add(&mut self, row: u64, record: UsageRecord) -> Result<(), ImportError> {
        let hash = self.hasher.hash_one((&record.account, &record.id));
        let is_same = |(own_hash, at): &(u64, usize)| {
            *own_hash == hash
                && (&self.records[*at].1.account, &self.records[*at].1.id) == (&record.account, &record.id)
        };
        match self.places.entry(hash, is_same, |(hash, _)| *hash) {
            Entry::Vacant(place) => _ = place.insert((hash, self.records.len())),
            Entry::Occupied(place) => {
                let (first_row, first) = &self.records[place.get().1];
                if *first != record {
                    self.conflict.get_or_insert(ImportError::Conflict { row, first_row: *first_row });
                }
                return Ok(());
            }
        }
        let sizes = record.dimensions.iter().map(|(name, value)| name.len() + value.len() + DIMENSION_OVERHEAD_BYTES);
        self.dimension_bytes += sizes.sum::<usize>();
        self.records.push((row, record));
        let limit = if self.records.len() > self.limits.records {
            format!("{} records", self.limits.records)
        } else if self.dimension_bytes > self.limits.dimension_bytes {
            format!("{} MiB of dimensions and labels", self.limits.dimension_bytes >> 20)
        } else {
            return Ok(());
        };
        Err(ImportError::File(format!("a batch holds at most {limit}; split it before row {row}")))
    }
}
