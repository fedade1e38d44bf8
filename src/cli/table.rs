//! Tables for people.

use std::io::Write;

use crate::billing::Bill;

/// Prints rows in aligned columns. Control characters in users' text are made visible, so they cannot drive a terminal.
pub fn print_table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> std::io::Result<()> {
    let visible = |cell: String| cell.replace(char::is_control, "\u{fffd}");
    let rows: Vec<_> =
        [header.map(str::to_uppercase)].into_iter().chain(rows.into_iter().map(|row| row.map(visible))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let mut out = std::io::stdout().lock();
    for row in rows {
        let line: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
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
