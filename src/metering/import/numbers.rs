//! Numbers as spreadsheets write them.

use rust_decimal::Decimal;

pub fn read(written: &str, decimal_comma: bool) -> Result<Decimal, String> {
    let text: String = written.chars().filter(|c| !c.is_whitespace() && !"'’".contains(*c)).collect();
    let unreadable = || "must be a plain number, such as 1500000 or 12.5".to_owned();
    if text.contains(['e', 'E']) && text.replace(',', ".").parse::<f64>().is_ok() {
        return Err("is in scientific notation, which has lost digits; format the column as a plain number".to_owned());
    }
    let Some(last_at) = text.rfind(['.', ',']) else { return Decimal::from_str_exact(&text).map_err(|_| unreadable()) };
    let last = if text[last_at..].starts_with(',') { ',' } else { '.' };
    let other = if last == ',' { '.' } else { ',' };
    let (whole, fraction, grouping) = if text.matches(last).count() > 1 {
        (text.as_str(), "0", last)
    } else {
        (&text[..last_at], &text[last_at + 1..], other)
    };
    let could_be_thousands = fraction.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0');
    if could_be_thousands && (last == ',') != decimal_comma {
        return Err(format!("could be {whole}{fraction} or a fraction; write it without a thousands separator"));
    }
    if whole.split(grouping).skip(1).any(|group| group.len() != 3) {
        return Err(unreadable());
    }
    Decimal::from_str_exact(&format!("{}.{fraction}", whole.replace(grouping, ""))).map_err(|_| unreadable())
}
