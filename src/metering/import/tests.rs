use super::*;

const PLAIN: &str = "id,account,task,meter,start,end,quantity,party\n\
    a,acme,café,task_time,2026-01-15T10:00:00Z,2026-01-15T11:00:00Z,,\n\
    b,acme,café,relay_bytes,2026-01-15T10:00:00Z,,1234567.5,third\n";

fn read(bytes: &[u8]) -> Result<Vec<UsageRecord>, String> {
    let defaults = Defaults { account: None, timezone: Some(chrono_tz::Europe::Berlin) };
    let records = read_usage(bytes, defaults).map_err(|error| error.to_string())?;
    Ok(records.into_iter().map(|(_, record)| record).collect())
}

#[test]
fn files_saved_in_other_ways_give_the_same_records() {
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let starting = |time: &str| PLAIN.replace("2026-01-15T10:00:00Z", time).into_bytes();
    let json = r#"[{"id": "a", "account": "acme", "task": "café", "meter": "task_time", "quantity": null,
        "start": "2026-01-15T10:00:00Z", "end": "2026-01-15T11:00:00Z"}, {"id": "b", "account": "acme", "task": "café",
        "meter": "relay_bytes", "start": 1768471200, "quantity": 1234567.5, "dimensions": {"party": "third"}}]"#;
    for (name, bytes) in [
        ("BOM and CRLF", format!("\u{feff}{}", PLAIN.replace('\n', "\r\n")).into_bytes()),
        ("UTF-16 with tabs", utf16(format!("\u{feff}{}", PLAIN.replace(',', "\t")))),
        ("Windows-1252", encoding_rs::WINDOWS_1252.encode(PLAIN).0.into_owned()),
        (
            "decimal commas",
            format!("sep=;\n{}", PLAIN.replace(',', ";").replace("1234567.5", "1.234.567,50")).into_bytes(),
        ),
        ("thousands", PLAIN.replace("1234567.5", "\"1,234,567.5\"").into_bytes()),
        ("title and blanks", format!("January usage\n\n{}", PLAIN.replace('\n', ",\n,,,\n")).into_bytes()),
        ("header case", PLAIN.replace("id,account", " ID , Account").replace("third", "Third").into_bytes()),
        ("repeated", format!("{PLAIN}{PLAIN}").into_bytes()),
        ("decomposed accents", PLAIN.replace('é', "e\u{301}").into_bytes()),
        ("local time", starting("2026-01-15 11:00")),
        ("month first", starting("1/15/2026 11:00:00 AM")),
        ("day first", starting("15/01/2026 18:00 +0800")),
        ("dots", starting("15.01.2026 11:00:00")),
        ("month name", starting("15 Jan 2026 10:00 UTC")),
        ("JSON", json.into()),
    ] {
        assert_eq!(read(&bytes), Ok(read(PLAIN.as_bytes()).unwrap()), "{name}");
    }
}

#[test]
fn what_is_wrong_or_ambiguous_is_refused_with_its_place() {
    for (old, new, expected) in [
        ("1234567.5", "\"1,234\"", "row 3, column quantity: could be 1234 or a fraction"),
        ("1234567.5", "1.8E+12", "row 3, column quantity: is in scientific notation"),
        ("1234567.5", "-5", "row 3, column quantity: must not be negative"),
        ("third", "", "row 3, column party: is required for relay_bytes"),
        ("third", "third,extra", "row 3, column 9: this value has no header"),
        ("\nb,acme,café,relay_bytes", "\n\n\nb,acme,café,bytes", "row 5, column meter: must be one of task_time"),
        ("2026-01-15T11:00:00Z", "02/03/2026 10:00", "row 2, column end: could have the day or the month first"),
        ("2026-01-15T11:00:00Z", "2026-10-25 02:30", "row 2, column end: happens twice in Europe/Berlin"),
        ("2026-01-15T11:00:00Z", "2026-01-14T11:00:00Z", "row 2, column end: is before the start"),
        ("\nb,", "\na,", "row 3, column id: row 2 has the same id with other content"),
        ("meter,", "metre,", "no header row names the column meter"),
    ] {
        let error = read(PLAIN.replace(old, new).as_bytes()).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
    assert_eq!(read(b"[\n{\"id\": 1},\n]").unwrap_err(), "malformed JSON: trailing comma at line 3 column 1");
    let zoneless = read_usage(PLAIN.replace('Z', "").as_bytes(), Defaults::default()).unwrap_err();
    assert!(zoneless.to_string().starts_with("row 2, column start: has no UTC offset"), "{zoneless}");
}

#[test]
fn names_that_look_alike_are_warned_of() {
    let warnings =
        |old, new| lookalikes(&read_usage(PLAIN.replacen(old, new, 1).as_bytes(), Defaults::default()).unwrap());
    assert_eq!(warnings("acme", "ACME"), [r#"the accounts "ACME" and "acme" look alike, but are billed apart"#]);
    for task in ["Café", "café.", "ca fé", "ｃａｆé"] {
        assert!(matches!(&warnings("café", task)[..], [warning] if warning.starts_with("the tasks")), "{task}");
    }
    assert!(warnings("café", "café-2").is_empty());
}
