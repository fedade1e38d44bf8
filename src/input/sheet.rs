//! Reading text files and tables as people and spreadsheets save them.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How many rows of titles and notes may stand above the header.
const HEADER_SEARCH_ROWS: usize = 20;

/// Decodes UTF-8 or UTF-16, with or without a byte order mark, or else Windows-1252.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("this is a workbook or a ZIP archive, not text; save the sheet as CSV".to_owned());
    }
    if bytes.starts_with(b"\x1f\x8b") {
        return Err("this file is compressed with gzip; unpack it first".to_owned());
    }
    let (encoding, skip) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ if std::str::from_utf8(bytes).is_ok() => (encoding_rs::UTF_8, 0),
        _ => (WINDOWS_1252, 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[skip..]) {
        Some(text) if !text.contains('\0') => Ok(text),
        _ => Err("this is not readable text; save it as UTF-8".to_owned()),
    }
}

/// Gives the line's number but not the line, which may hold a secret.
pub fn place_toml_error(text: &str, error: &toml::de::Error) -> String {
    let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
    format!("line {line}: {}", error.message().trim())
}

pub struct Sheet {
    /// In lower case, with `_` for spaces. A column with no name has an empty one and no values.
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
    /// Spreadsheets use semicolons exactly where the comma is the decimal mark.
    pub decimal_comma: bool,
}

pub struct Row {
    /// The line on which the row starts, counted from 1.
    pub number: u64,
    /// Trimmed, and one for each column.
    pub cells: Vec<String>,
}

impl Sheet {
    /// The header is the first row that names every column in `required`. Blank rows are skipped.
    pub fn read(text: &str, required: &[&str]) -> Result<Self, String> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        if text.trim().is_empty() {
            return Err("the file is empty".to_owned());
        }
        let (delimiter, header_at, columns) = find_header(&text, required)?;
        if let Some(twice) =
            columns.iter().enumerate().find(|(at, name)| !name.is_empty() && columns[..*at].contains(name))
        {
            return Err(format!("the header has two columns named {}", twice.1));
        }
        let mut sheet = Self { columns, rows: Vec::new(), decimal_comma: delimiter == b';' };
        let (mut counted_to, mut number) = (0, 1);
        for record in reader(&text, delimiter).records().skip(header_at + 1) {
            let record = record.map_err(|error| error.to_string())?;
            // The reader places a row before the blank lines that lead up to it.
            let from = record.position().map_or(0, |position| position.byte() as usize);
            let start = text.len() - text[from..].trim_start_matches('\n').len();
            number += text[counted_to..start].matches('\n').count() as u64;
            counted_to = start;
            sheet.add_row(number, &record)?;
        }
        Ok(sheet)
    }

    fn add_row(&mut self, number: u64, record: &csv::StringRecord) -> Result<(), String> {
        let mut cells: Vec<String> = record.iter().map(|cell| cell.trim().to_owned()).collect();
        let repeats_header = cells.iter().map(|cell| column_name(cell)).eq(self.columns.iter().cloned());
        if repeats_header || cells.iter().all(String::is_empty) {
            return Ok(());
        }
        let unnamed = |at: usize| self.columns.get(at).is_none_or(String::is_empty);
        if let Some(at) = (0..cells.len()).find(|at| unnamed(*at) && !cells[*at].is_empty()) {
            return Err(format!(
                "row {number}, column {}: this value has no header; name the column, or quote values that hold the delimiter",
                at + 1
            ));
        }
        cells.resize(self.columns.len(), String::new());
        self.rows.push(Row { number, cells });
        Ok(())
    }
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

fn column_name(header: &str) -> String {
    header.trim_matches(['\u{feff}', '"', ' ']).split_whitespace().collect::<Vec<_>>().join("_").to_lowercase()
}

fn find_header(text: &str, required: &[&str]) -> Result<(u8, usize, Vec<String>), String> {
    let mut fewest_missing = required.to_vec();
    for delimiter in DELIMITERS {
        for (at, record) in reader(text, delimiter).records().take(HEADER_SEARCH_ROWS).flatten().enumerate() {
            let columns: Vec<String> = record.iter().map(column_name).collect();
            let missing: Vec<&str> =
                required.iter().copied().filter(|name| !columns.iter().any(|c| c == name)).collect();
            if missing.is_empty() {
                return Ok((delimiter, at, columns));
            }
            if missing.len() < fewest_missing.len() {
                fewest_missing = missing;
            }
        }
    }
    Err(format!("no header row names the column {}; a header needs {}", fewest_missing.join(", "), required.join(", ")))
}
