//! Bills as files: one row per line, and never an estimate.

mod focus;

use std::borrow::Cow;

use chrono::NaiveDate;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Bill, BillStatus, Line};
use crate::input::named_enum;

named_enum! {
    #[derive(Default)]
    pub enum ExportFormat {
        #[default]
        Csv = "csv",
        Json = "json",
        Focus = "focus",
    }
}

impl ExportFormat {
    pub fn extension(self) -> &'static str {
        match self {
            Self::Csv => "csv",
            Self::Json => "json",
            Self::Focus => "focus.csv",
        }
    }

    pub fn media_type(self) -> &'static str {
        if self == Self::Json { "application/json" } else { "text/csv; charset=utf-8" }
    }
}

const COLUMNS: [&str; 18] = [
    "day",
    "account",
    "status",
    "currency",
    "line_id",
    "kind",
    "corrects_day",
    "charge",
    "task",
    "start",
    "end",
    "dimensions",
    "quantity",
    "unit",
    "unit_price",
    "amount",
    "plan_version",
    "reason",
];

#[derive(Serialize, ToSchema)]
pub struct ExportRow<'a> {
    day: NaiveDate,
    account: &'a str,
    status: BillStatus,
    currency: &'a str,
    #[serde(flatten)]
    line: &'a Line,
}

/// `provider` is the operator's name, which FOCUS asks for.
pub fn export(bills: &[Bill], format: ExportFormat, provider: &str) -> Vec<u8> {
    let lines = bills.iter().flat_map(|bill| bill.lines.iter().map(move |line| (bill, line)));
    match format {
        // Excel reads CSV as UTF-8 only after a byte order mark.
        ExportFormat::Csv => table("\u{feff}", &COLUMNS, lines.map(|(bill, line)| csv_row(bill, line))),
        ExportFormat::Focus => {
            table("", &focus::COLUMNS, lines.filter_map(|(bill, line)| focus::row(bill, line, provider)))
        }
        ExportFormat::Json => {
            let items: Vec<_> = lines
                .map(|(Bill { day, account, status, currency, .. }, line)| ExportRow {
                    day: *day,
                    account,
                    status: *status,
                    currency,
                    line,
                })
                .collect();
            #[derive(Serialize)]
            struct List<'a> {
                items: Vec<ExportRow<'a>>,
                next: (),
            }
            serde_json::to_vec(&List { items, next: () }).expect("rows have only string keys")
        }
    }
}

fn csv_row(bill: &Bill, line: &Line) -> [String; 18] {
    [
        bill.day.to_string(),
        inert(&bill.account),
        bill.status.to_string(),
        bill.currency.clone(),
        line.line_id.clone(),
        line.kind.to_string(),
        or_blank(line.corrects_day),
        inert(&line.charge),
        inert(line.task.as_deref().unwrap_or_default()),
        line.start.to_string(),
        line.end.to_string(),
        inert(&line.dimensions_text()),
        line.quantity.to_string(),
        inert(&line.unit),
        or_blank(line.unit_price),
        or_blank(line.amount),
        inert(&line.plan_version),
        inert(line.reason.as_deref().unwrap_or_default()),
    ]
}

pub(super) fn table<const N: usize>(
    prefix: &str,
    columns: &[&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Vec<u8> {
    let mut writer =
        csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(prefix.as_bytes().to_vec());
    for row in std::iter::once(columns.map(str::to_owned)).chain(rows) {
        writer.write_record(row).expect("rows are of one length and go to memory");
    }
    writer.into_inner().expect("memory needs no flush")
}

pub(super) fn or_blank(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// Keeps a spreadsheet from running users' text as a formula, even one that splits rows at semicolons.
pub(super) fn inert(text: &str) -> String {
    let starts_formula =
        |part: &str| part.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@', '\t', '\r', '＝']);
    let parts =
        text.split(';').map(|part| if starts_formula(part) { Cow::Owned(format!("'{part}")) } else { part.into() });
    parts.collect::<Vec<_>>().join(";")
}
