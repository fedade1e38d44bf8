//! Reading a sheet of an `.xlsx` workbook as the CSV that it stands for.

use std::io::{Cursor, Read};

use calamine::{DataRef, Reader, Xlsx};
use rust_decimal::Decimal;
use rust_decimal::prelude::FromPrimitive;

use super::sheet::Table;

/// Of the workbook once it is unpacked, and of the text that is made of it.
const MAX_BYTES: usize = 128 << 20;
const MAX_COLUMNS: u32 = 1024;
const TOO_LARGE: &str = "the workbook is over 128 MiB when unpacked; split it, or save the sheet as CSV";

pub fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04")
}

/// The one sheet whose header names the `required` columns. Each row is on the line of its number.
pub fn sheet_as_csv(bytes: &[u8], required: &[&str]) -> Result<String, String> {
    check_size(bytes)?;
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let (mut found, mut first_refusal) = (Vec::new(), None);
    for sheet in workbook.sheets_metadata().to_vec().iter().filter(|sheet| sheet.typ == calamine::SheetType::WorkSheet)
    {
        let text = text_of(&mut workbook, &sheet.name)?;
        match Table::open(&text, required).err() {
            None => found.push((sheet.name.clone(), text)),
            Some(refusal) => _ = first_refusal.get_or_insert(refusal),
        }
        if let [(first, _), (second, _)] = &found[..] {
            return Err(format!("the sheets {first:?} and {second:?} both have such rows; save each by itself"));
        }
    }
    found.pop().map(|(_, text)| text).ok_or_else(|| first_refusal.unwrap_or("the workbook has no sheet".to_owned()))
}

/// The sizes that an archive states may be false.
fn check_size(bytes: &[u8]) -> Result<(), String> {
    let (mut archive, mut room) = (zip::ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?, MAX_BYTES as u64);
    for at in 0..archive.len() {
        let mut part = archive.by_index(at).map_err(unreadable)?.take(room + 1);
        room =
            room.checked_sub(std::io::copy(&mut part, &mut std::io::sink()).map_err(unreadable)?).ok_or(TOO_LARGE)?;
    }
    Ok(())
}

fn unreadable(cause: impl std::fmt::Display) -> String {
    format!("this is a ZIP archive but no readable .xlsx workbook ({cause}); save the sheet as .xlsx or CSV")
}

fn text_of(workbook: &mut Xlsx<Cursor<&[u8]>>, sheet: &str) -> Result<String, String> {
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(unreadable)?;
    let (mut text, mut at) = (String::new(), (0, 0));
    while let Some(cell) = cells.next_cell().map_err(unreadable)? {
        let (value, (row, column)) = (written(cell.get_value()), cell.get_position());
        if value.is_empty() {
            continue;
        }
        if (row, column) < at || column >= MAX_COLUMNS {
            return Err(format!(
                "sheet {sheet:?}, row {}: a cell is out of order, or past column {MAX_COLUMNS}",
                row + 1
            ));
        }
        if text.len() + (row - at.0) as usize > MAX_BYTES {
            return Err(TOO_LARGE.to_owned());
        }
        let from_column = if row == at.0 { at.1 } else { 0 };
        text.extend((at.0..row).map(|_| '\n').chain((from_column..column).map(|_| ',')));
        text.extend(["\"", &value.replace('"', "\"\"").replace(['\r', '\n'], " "), "\""]);
        at = (row, column);
    }
    Ok(text)
}

fn written(value: &DataRef) -> String {
    match value {
        DataRef::Empty => String::new(),
        DataRef::Int(number) => number.to_string(),
        // To the 15 digits that a spreadsheet shows.
        DataRef::Float(number) => {
            Decimal::from_f64(*number).map_or(number.to_string(), |number| number.normalize().to_string())
        }
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.clone(),
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::Bool(yes) => yes.to_string(),
        DataRef::DateTime(length) if length.is_duration() || length.as_f64() < 1.0 => {
            format!("{}s", (length.as_f64() * 86_400.0).round())
        }
        DataRef::DateTime(time) => {
            let (year, month, day, hour, minute, second, ms) = time.to_ymd_hms_milli();
            format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{ms:03}")
        }
        DataRef::Error(error) => error.to_string(),
    }
}
