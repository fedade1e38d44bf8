//! Reading tables as people and spreadsheets save them, one row at a time.

use std::borrow::Cow;
use std::collections::HashSet;
use std::io::Read;

pub use super::text::decode;
#[allow(deprecated)]
pub use crate::released::input::{Row, Sheet};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How many rows of titles and notes may stand above the header.
const HEADER_SEARCH_ROWS: usize = 20;
/// As large as a request to the API, which is what a row of a task sheet becomes.
const MAX_ROW_BYTES: usize = 1 << 20;

/// Gives the line's number but not the line, which may hold a secret.
pub fn place_toml_error(text: &str, error: &toml::de::Error) -> String {
    let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
    format!("line {line}: {}", error.message().trim())
}

pub(crate) struct Table<'a> {
    /// With `\n` for every kind of line end.
    text: Cow<'a, str>,
    header: Header,
    has_spare_columns: bool,
}

struct Header {
    delimiter: u8,
    /// The rows up to and including the header.
    rows: usize,
    columns: Vec<String>,
}

/// The cells of a row that are not empty, trimmed, each with its column's name.
pub(crate) type Cells<'a> = Vec<(&'a str, String)>;

impl<'a> Table<'a> {
    /// The header is the first row that names every column in `required`.
    pub fn open(text: &'a str, required: &[&str]) -> Result<Self, String> {
        if text.trim().is_empty() {
            return Err("the file is empty".to_owned());
        }
        let text: Cow<str> =
            if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n").into() } else { text.into() };
        let header = find_header(&text, required)?;
        let mut seen = HashSet::new();
        if let Some(twice) = header.columns.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
            return Err(format!("the header has two columns named {twice}"));
        }
        Ok(Self { text, header, has_spare_columns: false })
    }

    /// For a sheet that may have columns beside those that are wanted. A value with no header is then passed over, if
    /// the header has a place for it. One past the header's end shows that the row's values have shifted.
    pub fn with_spare_columns(self) -> Self {
        Self { has_spare_columns: true, ..self }
    }

    /// In lower case, with `_` for spaces. A column with no name has an empty one and no values.
    pub fn columns(&self) -> &[String] {
        &self.header.columns
    }

    /// Spreadsheets use semicolons exactly where the comma is the decimal mark.
    pub fn has_decimal_comma(&self) -> bool {
        self.header.delimiter == b';'
    }

    /// Each row with the line that it starts on, counted from 1. Blank rows and repeats of the header are skipped.
    pub fn rows(&self) -> impl Iterator<Item = Result<(u64, Cells<'_>), String>> {
        let mut records = Records::new(&self.text, self.header.delimiter);
        for _ in 0..self.header.rows {
            records.next();
        }
        std::iter::from_fn(move || {
            loop {
                match records.next()?.and_then(|(line, record)| Ok((line, self.cells(line, record)?))) {
                    Ok((_, cells)) if cells.is_empty() => {}
                    row => return Some(row),
                }
            }
        })
    }

    fn cells(&self, line: u64, record: &csv::StringRecord) -> Result<Cells<'_>, String> {
        let columns = self.columns();
        if record.len() == columns.len() && record.iter().zip(columns).all(|(cell, name)| column_name(cell) == *name) {
            return Ok(Vec::new());
        }
        let filled = record.iter().map(str::trim).enumerate().filter(|(_, cell)| !cell.is_empty());
        let is_spare = |at: usize| self.has_spare_columns && record.len() <= columns.len() && columns[at].is_empty();
        let filled = filled.filter(|(at, _)| !is_spare(*at));
        let named = filled.map(|(at, cell)| match columns.get(at) {
            Some(name) if !name.is_empty() => Ok((name.as_str(), cell.to_owned())),
            _ => Err(format!(
                "row {line}, column {}: this value has no header; name the column, or quote values that hold the delimiter",
                at + 1
            )),
        });
        named.collect()
    }
}

struct Records<'a> {
    text: &'a str,
    reader: csv::Reader<std::io::Take<&'a [u8]>>,
    record: csv::StringRecord,
    /// The line that the byte at `counted_to` is on.
    line: u64,
    counted_to: usize,
}

impl<'a> Records<'a> {
    fn new(text: &'a str, delimiter: u8) -> Self {
        let mut format = csv::ReaderBuilder::new();
        let reader = format.delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes().take(0));
        Self { text, reader, record: csv::StringRecord::new(), line: 1, counted_to: 0 }
    }

    fn next(&mut self) -> Option<Result<(u64, &csv::StringRecord), String>> {
        // The reader places a row before the blank lines that lead up to it.
        let from = self.reader.position().byte() as usize;
        let start = self.text.len() - self.text.get(from..)?.trim_start_matches('\n').len();
        self.line += self.text[self.counted_to..start].matches('\n').count() as u64;
        self.counted_to = start;
        // To the reader, the file ends just past the longest row, so that it never holds more.
        self.reader.get_mut().set_limit((start - from + MAX_ROW_BYTES + 1) as u64);
        let read = self.reader.read_record(&mut self.record);
        if self.reader.position().byte() as usize > start + MAX_ROW_BYTES {
            return Some(Err(format!("row {} is over 1 MiB; is a closing quote missing?", self.line)));
        }
        match read {
            Ok(true) => Some(Ok((self.line, &self.record))),
            Ok(false) => None,
            Err(error) => Some(Err(error.to_string())),
        }
    }
}

fn column_name(header: &str) -> String {
    let words = header.trim().trim_matches(['\u{feff}', '"', ' ']).split_whitespace();
    words.collect::<Vec<_>>().join("_").to_lowercase()
}

fn find_header(text: &str, required: &[&str]) -> Result<Header, String> {
    let mut fewest_missing = required.to_vec();
    for delimiter in DELIMITERS {
        let mut records = Records::new(text, delimiter);
        for rows in 1..=HEADER_SEARCH_ROWS {
            let Some(Ok((_, record))) = records.next() else { break };
            let columns: Vec<String> = record.iter().map(column_name).collect();
            let missing: Vec<&str> =
                required.iter().copied().filter(|name| !columns.iter().any(|c| c == name)).collect();
            if missing.is_empty() {
                return Ok(Header { delimiter, rows, columns });
            }
            if missing.len() < fewest_missing.len() {
                fewest_missing = missing;
            }
        }
    }
    Err(format!("no header row names the column {}; a header needs {}", fewest_missing.join(", "), required.join(", ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_row_costs_nothing_for_the_columns_that_it_lacks() {
        let text = format!("id{}\n\n a \n", ",".repeat(2000));
        let table = Table::open(&text, &["id"]).unwrap();
        assert_eq!(table.rows().collect::<Vec<_>>(), [Ok((3, vec![("id", "a".to_owned())]))]);
    }

    #[test]
    fn the_limit_is_on_a_row_and_not_on_the_file() {
        let (row, blanks) = ("é".repeat(MAX_ROW_BYTES / 2 - 1), "\n".repeat(2 * MAX_ROW_BYTES));
        let text = format!("id\n{row}\n{row}\n{blanks}\"{row}\n{row}");
        let table = Table::open(&text, &["id"]).unwrap();
        let lines: Vec<_> = table.rows().map(|row| row.map(|(line, _)| line)).take(3).collect();
        assert_eq!(lines, [Ok(2), Ok(3), Err("row 2097156 is over 1 MiB; is a closing quote missing?".to_owned())]);
    }
}
