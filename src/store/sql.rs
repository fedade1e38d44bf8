//! The thin layer that lets one query run on either database. Every value is a whole number or text.

use std::borrow::Cow;

use anyhow::anyhow;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::Row as _;

use crate::error::Result;
use crate::time::Timestamp;

/// Query text is always ours. What users say goes in the arguments.
macro_rules! sql {
    ($text:expr $(, $argument:expr)* $(,)?) => {
        $crate::store::sql::Sql { text: $text.into(), arguments: $crate::store::sql::cells![$($argument),*] }
    };
}
macro_rules! cells {
    ($($value:expr),*) => { vec![$($crate::store::sql::ToCell::to_cell(&$value)),*] };
}
pub(super) use {cells, sql};

/// The numbers of rows that one statement may have. They are few, so that each form stays prepared.
const ROW_COUNTS: [usize; 4] = [64, 16, 4, 1];

pub(super) struct Sql {
    pub text: Cow<'static, str>,
    pub arguments: Vec<Cell>,
}

impl Sql {
    /// Statements that take all the rows between them, with `?` standing for a `VALUES` list.
    pub fn over_rows(text: &str, rows: Vec<Vec<Cell>>) -> Vec<Self> {
        let (mut rows, mut statements) = (rows.into_iter(), Vec::new());
        while let Some(count) = ROW_COUNTS.into_iter().find(|count| *count <= rows.len()) {
            let (mut arguments, mut tuples) = (Vec::new(), Vec::new());
            for row in rows.by_ref().take(count) {
                let places: Vec<_> = (1..=row.len()).map(|at| format!("${}", arguments.len() + at)).collect();
                tuples.push(format!("({})", places.join(", ")));
                arguments.extend(row);
            }
            statements.push(Self { text: text.replace('?', &tuples.join(", ")).into(), arguments });
        }
        statements
    }

    /// Appends text in which `?` stands for the value.
    pub fn push(&mut self, text: &'static str, value: impl ToCell) {
        self.arguments.push(value.to_cell());
        self.text.to_mut().push_str(&text.replace('?', &format!("${}", self.arguments.len())));
    }

    pub fn push_some(&mut self, text: &'static str, value: Option<impl ToCell>) {
        value.into_iter().for_each(|value| self.push(text, value));
    }
}

#[derive(Clone)]
pub(super) enum Cell {
    Integer(Option<i64>),
    Text(Option<String>),
}

pub(super) enum Row {
    Sqlite(sqlx::sqlite::SqliteRow),
    Postgres(sqlx::postgres::PgRow),
}

pub(super) trait Column:
    sqlx::ColumnIndex<sqlx::sqlite::SqliteRow> + sqlx::ColumnIndex<sqlx::postgres::PgRow> + Copy
{
}
impl Column for usize {}
impl Column for &str {}

impl Row {
    pub fn get<T: FromCell>(&self, column: impl Column) -> Result<T> {
        let cell = match (self, T::IS_TEXT) {
            (Self::Sqlite(row), true) => row.try_get(column).map(Cell::Text),
            (Self::Sqlite(row), false) => row.try_get(column).map(Cell::Integer),
            (Self::Postgres(row), true) => row.try_get(column).map(Cell::Text),
            (Self::Postgres(row), false) => row.try_get(column).map(Cell::Integer),
        };
        // Not an `Error::Store`, which means that the store is away and that trying again may help.
        let unreadable = || anyhow!("the store has an unreadable value in column {column:?}").into();
        cell.ok().and_then(T::from_cell).ok_or_else(unreadable)
    }

    /// For messages about a row that cannot be read.
    pub fn id(&self) -> String {
        self.get("id").or_else(|_| self.get::<i64>("id").map(|id| id.to_string())).unwrap_or_default()
    }

    /// As [`Row::json`], but passes over fields that a newer release has added.
    pub fn tolerant_json<T: DeserializeOwned>(&self, column: impl Column) -> Result<T> {
        self.json(column)
            .or_else(|error| super::tolerant::without_unknown_fields(self.json(column)?).map_err(|_| error))
    }

    pub fn json<T: DeserializeOwned>(&self, column: impl Column) -> Result<T> {
        let text = self.get::<String>(column)?;
        serde_json::from_str(&text)
            .map_err(|error| anyhow!("the store has unreadable JSON in column {column:?}: {error}").into())
    }
}

pub(super) fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("stored values have only string keys")
}

pub(super) trait ToCell {
    const NULL: Cell;
    fn to_cell(&self) -> Cell;
}

pub(super) trait FromCell: Sized {
    const IS_TEXT: bool;
    fn from_cell(cell: Cell) -> Option<Self>;
}

impl<T: ToCell + ?Sized> ToCell for &T {
    const NULL: Cell = T::NULL;

    fn to_cell(&self) -> Cell {
        T::to_cell(self)
    }
}

impl<T: ToCell> ToCell for Option<T> {
    const NULL: Cell = T::NULL;

    fn to_cell(&self) -> Cell {
        self.as_ref().map_or(T::NULL, T::to_cell)
    }
}

impl<T: FromCell> FromCell for Option<T> {
    const IS_TEXT: bool = T::IS_TEXT;

    fn from_cell(cell: Cell) -> Option<Self> {
        if matches!(cell, Cell::Integer(None) | Cell::Text(None)) { Some(None) } else { T::from_cell(cell).map(Some) }
    }
}

impl ToCell for str {
    const NULL: Cell = Cell::Text(None);

    /// PostgreSQL cannot take a NUL. Stored text never has one, so a lookup with one only has to find nothing.
    fn to_cell(&self) -> Cell {
        Cell::Text(Some(self.replace('\0', "\u{fffd}")))
    }
}

macro_rules! stored_as {
    ($variant:ident, $is_text:literal: $($kind:ty => $write:expr, $read:expr;)+) => {$(
        impl ToCell for $kind {
            const NULL: Cell = Cell::$variant(None);

            fn to_cell(&self) -> Cell {
                ($write)(self)
            }
        }

        impl FromCell for $kind {
            const IS_TEXT: bool = $is_text;

            fn from_cell(cell: Cell) -> Option<Self> {
                if let Cell::$variant(Some(value)) = cell { ($read)(value) } else { None }
            }
        }
    )+};
    (parsed: $($kind:ty),+) => {
        stored_as!(Text, true: $($kind => |value: &$kind| value.to_string().to_cell(), |text: String| text.parse().ok();)+);
    };
}

stored_as!(Integer, false:
    i64 => |value: &i64| Cell::Integer(Some(*value)), Some;
    u32 => |value: &u32| i64::from(*value).to_cell(), |value: i64| value.try_into().ok();
    bool => |value: &bool| i64::from(*value).to_cell(), |value: i64| Some(value != 0);
    Timestamp => |value: &Timestamp| value.ms().to_cell(), |ms: i64| Some(Timestamp::from_ms(ms));
);
stored_as!(Text, true: String => |text: &String| text.as_str().to_cell(), Some;);
stored_as!(parsed: chrono::NaiveDate, rust_decimal::Decimal, crate::task::lifecycle::State, crate::metering::Meter, super::access::Role);
