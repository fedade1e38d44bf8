//! Tables for people.

use std::io::Write;

use comfy_table::{Table, presets};
use serde_json::Value;

use super::client::{items, text};
use crate::billing::Bill;
use crate::time::Timestamp;

/// Makes control characters in users' text visible, so that they cannot drive a terminal.
pub fn visible(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// In UTC, to the second.
pub fn time(value: &Value) -> String {
    let time = value.as_str().and_then(|text| text.parse::<Timestamp>().ok());
    time.map_or_else(|| text(value), |time| time.utc().format("%Y-%m-%d %H:%M:%S").to_string())
}

pub fn print_table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> std::io::Result<()> {
    print_aligned([header.map(str::to_uppercase)].into_iter().chain(rows).map(Vec::from).collect())
}

/// Some fields of each object. No objects give no table.
pub fn print_columns(fields: &[&str], objects: &[Value]) -> std::io::Result<()> {
    if objects.is_empty() {
        return Ok(());
    }
    let cell = |object: &Value, field: &str| {
        let is_time = field.ends_with("_at") || ["start", "end"].contains(&field);
        if is_time { time(&object[field]) } else { text(&object[field]) }
    };
    let header = fields.iter().map(|field| field.to_uppercase().replace('_', " ")).collect();
    let rows = objects.iter().map(|object| fields.iter().map(|field| cell(object, field)).collect());
    print_aligned([header].into_iter().chain(rows).collect())
}

/// One name and value a line. Empty values are left out.
pub fn print_fields<'a>(fields: impl IntoIterator<Item = (&'a str, String)>) -> std::io::Result<()> {
    let given = fields.into_iter().filter(|(_, value)| !value.is_empty());
    print_aligned(given.map(|(name, value)| vec![name.replace('_', " "), value]).collect())
}

fn print_aligned(rows: Vec<Vec<String>>) -> std::io::Result<()> {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows.iter().map(|row| row.iter().map(|cell| visible(cell))));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    let mut out = std::io::stdout().lock();
    table.lines().try_for_each(|line| writeln!(out, "{}", line.trim_end()))
}

/// A statement or an estimate, by charge.
pub fn print_summary(title: &str, summary: &Value) -> std::io::Result<()> {
    writeln!(std::io::stdout(), "{title}  total {} {}", text(&summary["total"]), text(&summary["currency"]))?;
    if summary["complete"] == false {
        eprintln!("warning: the plan has no price for some of the usage");
    }
    print_columns(&["charge", "kind", "quantity", "unit", "amount"], items(&summary["charges"]))?;
    if !items(&summary["estimates"]).is_empty() {
        writeln!(std::io::stdout(), "\nEstimates of monthly charges, outside the total")?;
    }
    print_columns(&["charge", "quantity", "unit", "amount"], items(&summary["estimates"]))
}

pub fn print_bill(bill: &Bill) -> std::io::Result<()> {
    writeln!(
        std::io::stdout(),
        "{}  {}  {}  total {} {}",
        bill.day,
        bill.account,
        bill.status,
        bill.total,
        bill.currency
    )?;
    let noted = bill
        .lines
        .iter()
        .map(|line| (line, line.corrects_day.map(|day| format!("corrects {day}")).or(line.reason.clone())));
    let rows = noted
        .chain(bill.estimates.iter().map(|line| (line, Some("estimate, outside the total".to_owned()))))
        .map(|(line, note)| {
            let money =
                |value: Option<rust_decimal::Decimal>| value.map_or("unpriced".to_owned(), |value| value.to_string());
            let note =
                note.or((line.span() != bill.span()).then(|| format!("from {}", line.start))).unwrap_or_default();
            [
                line.title(),
                line.task.clone().unwrap_or_default(),
                format!("{} {}", line.quantity, line.unit),
                money(line.unit_price),
                money(line.amount),
                note,
            ]
        });
    print_table(["charge", "task", "quantity", "price", "amount", "note"], rows)
}
