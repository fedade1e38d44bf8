//! Reading files as released.

#![allow(deprecated)]

use crate::input::sheet::Table;

#[deprecated(note = "it holds every cell of a file at once; read usage with `metering::import::read_usage`")]
pub struct Sheet {
    /// In lower case, with `_` for spaces. A column with no name has an empty one and no values.
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
    /// Spreadsheets use semicolons exactly where the comma is the decimal mark.
    pub decimal_comma: bool,
}

#[deprecated(note = "only `Sheet` has rows of this kind")]
pub struct Row {
    /// The line on which the row starts, counted from 1.
    pub number: u64,
    /// Trimmed, and one for each column.
    pub cells: Vec<String>,
}

impl Sheet {
    /// The header is the first row that names every column in `required`. Blank rows are skipped.
    pub fn read(text: &str, required: &[&str]) -> Result<Self, String> {
        let table = Table::open(text, required)?;
        let mut rows = Vec::new();
        for row in table.rows() {
            let (number, filled) = row?;
            let mut filled = filled.into_iter().peekable();
            let cell = |column: &String| filled.next_if(|(name, _)| name == column).unwrap_or_default().1;
            rows.push(Row { number, cells: table.columns().iter().map(cell).collect() });
        }
        Ok(Self { columns: table.columns().to_vec(), rows, decimal_comma: table.has_decimal_comma() })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sheet_has_a_cell_for_each_column() {
        let sheet = crate::sheet::Sheet::read("Title\nID;;Last Name;c\n\n1;; b \n", &["id"]).unwrap();
        assert_eq!(sheet.columns, ["id", "", "last_name", "c"]);
        assert_eq!(
            (sheet.rows[0].number, sheet.rows[0].cells.join("|"), sheet.decimal_comma),
            (4, "1||b|".into(), true)
        );
    }
}
