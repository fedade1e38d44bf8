//! A spreadsheet with one task a row.

use chrono_tz::Tz;
use serde_json::{Value, json};

use super::{Entry, Place, check_count};
use crate::cli::values::{count_or_word, read_length, read_yes_no};
use crate::input::sheet::Table;
use crate::input::{Checked, Invalid, require};
use crate::metering::import::DateReader;
use crate::task::merge_patch;

const SOURCES: [&str; 4] = ["source", "playlist", "image", "ingest_key"];
const OTHERS: [&str; 20] = [
    "id",
    "name",
    "account",
    "region",
    "backup",
    "plays",
    "local",
    "target",
    "key",
    "start",
    "end",
    "duration",
    "record",
    "playback",
    "snapshots",
    "attempts",
    "retry_interval",
    "eager",
    "keep_trying",
    "notes",
];
const PREFIXES: [&str; 3] = ["target.", "key.", "label."];
/// Columns, each with the field that it fills.
const FIELDS: [(&str, &str); 14] = [
    ("source", "source.url"),
    ("image", "source.url"),
    ("playlist", "source.items"),
    ("ingest_key", "source.key"),
    ("backup", "source.backup"),
    ("plays", "source.plays"),
    ("local", "source.local"),
    ("start", "start_at"),
    ("end", "end_at"),
    ("record", "recording"),
    ("playback", "playback"),
    ("snapshots", "snapshots"),
    ("attempts", "retry.attempts"),
    ("retry_interval", "retry.interval_seconds"),
];

pub fn read(text: &str, zone: Option<Tz>) -> Result<Vec<Entry>, String> {
    let table = Table::open(text, &["id"])?;
    let known = |name: &&String| {
        name.is_empty()
            || SOURCES.iter().chain(&OTHERS).any(|known| known == name)
            || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
    };
    if let Some(unknown) = table.columns().iter().find(|name| !known(name)) {
        let names = [&SOURCES[..], &OTHERS].concat().join(", ");
        return Err(format!("the column {unknown:?} is not known; use {names}, target.NAME, key.NAME or label.NAME"));
    }
    let mut filled = Vec::new();
    for row in table.rows() {
        filled.push(row?);
        check_count(filled.len())?;
    }
    let rows: Vec<_> = filled.iter().map(|(line, cells)| (line, Cells::of(cells))).collect();
    let times = rows.iter().flat_map(|(_, cells)| [cells.get("start"), cells.get("end")]).flatten();
    let dates = DateReader::for_file(times, zone);
    Ok(rows
        .iter()
        .map(|(number, cells)| Entry {
            place: Place { name: format!("row {number}"), columns: cells.columns() },
            fields: cells.task(&dates),
        })
        .collect())
}

/// The cells of a row that are not empty, each with its column.
struct Cells<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Cells<'a> {
    fn of(cells: &'a [(&'a str, String)]) -> Self {
        Self(cells.iter().map(|(column, cell)| (*column, cell.as_str())).collect())
    }

    fn get(&self, name: &str) -> Option<&'a str> {
        self.0.iter().find(|(column, _)| *column == name).map(|(_, cell)| *cell)
    }

    fn parsed<T>(&self, name: &str, read: impl Fn(&str) -> Result<T, String>) -> Checked<Option<T>> {
        self.get(name).map(read).transpose().map_err(|problem| Invalid::new(name, problem))
    }

    /// Each field of the task, with the column that it came from.
    fn columns(&self) -> Vec<(String, String)> {
        let filled = FIELDS.iter().filter(|(column, _)| self.get(column).is_some());
        let targets = self.0.iter().filter_map(|(column, _)| column.strip_prefix("target")).enumerate();
        let of_targets = targets.flat_map(|(at, suffix)| {
            [
                (format!("targets[{at}].key"), format!("key{suffix}")),
                (format!("targets[{at}]"), format!("target{suffix}")),
            ]
        });
        filled.map(|(column, field)| ((*field).to_owned(), (*column).to_owned())).chain(of_targets).collect()
    }

    fn task(&self, dates: &DateReader) -> Checked<Value> {
        let (start, end) =
            (self.parsed("start", |text| dates.read(text))?, self.parsed("end", |text| dates.read(text))?);
        let length = self.parsed("duration", read_length)?;
        require(length.is_none() || (start.is_some() && end.is_none()), "duration", "needs a start, and no end")?;
        let end = end.or(start.zip(length).map(|(start, length)| start + length.as_millis() as i64));
        let labels = self.0.iter().filter_map(|(column, cell)| Some((column.strip_prefix("label.")?, *cell)));
        let number = |name| self.get(name).map(count_or_word);
        let retries =
            ["attempts", "retry_interval", "eager", "keep_trying"].into_iter().find_map(|name| self.get(name));
        let (eager, keep_trying) = (self.parsed("eager", read_yes_no)?, self.parsed("keep_trying", read_yes_no)?);
        let mut task = json!({});
        // As a patch, which drops the nulls.
        merge_patch(
            &mut task,
            &json!({
                "id": self.get("id"), "name": self.get("name"), "account": self.get("account"), "region": self.get("region"),
                "source": self.source()?, "targets": self.targets()?, "start_at": start, "end_at": end,
                "retry": retries.map(|_| json!({
                    "attempts": number("attempts"), "interval_seconds": number("retry_interval"),
                    "eager": eager, "keep_trying": keep_trying,
                })),
                "recording": self.get("record").and_then(recording),
                "playback": self.get("playback").and_then(playback),
                "snapshots": number("snapshots").map(|seconds| json!({"interval_seconds": seconds})),
                "labels": labels.collect::<Value>(),
            }),
        );
        Ok(task)
    }

    fn source(&self) -> Checked<Value> {
        let given: Vec<_> = self.0.iter().filter(|(column, _)| SOURCES.contains(column)).collect();
        let mut source = match given[..] {
            [("source", url)] => json!({"kind": "live", "url": url}),
            [("image", url)] => json!({"kind": "image", "url": url}),
            [("ingest_key", key)] => json!({"kind": "ingest", "key": key}),
            [(_, items)] => json!({"kind": "playlist", "items": split(items, &['|', '\n'])}),
            _ => return Err(Invalid::new("source", format!("fill exactly one of {}", SOURCES.join(", ")))),
        };
        source["backup"] = json!(self.get("backup").map(|url| json!({"kind": "live", "url": url})));
        source["plays"] = json!(self.get("plays").map(count_or_word));
        // A "no" that was filled down a whole column must not trouble the rows that are no playlists.
        source["local"] = json!(self.parsed("local", read_yes_no)?.filter(|local| *local));
        Ok(source)
    }

    fn targets(&self) -> Checked<Vec<Value>> {
        let suffix_of =
            |column: &'a str, word| column.strip_prefix(word).filter(|rest| rest.is_empty() || rest.starts_with('.'));
        let mut targets = Vec::new();
        for (column, cell) in &self.0 {
            if let Some(suffix) = suffix_of(column, "key") {
                require(
                    self.get(&format!("target{suffix}")).is_some(),
                    column,
                    format!("has no target{suffix} beside it"),
                )?;
                let is_rounded = cell.contains("E+") && cell.replace(',', ".").parse::<f64>().is_ok();
                require(
                    !is_rounded,
                    column,
                    "was rounded by the spreadsheet; format the column as text and enter it again",
                )?;
            } else if let Some(suffix) = suffix_of(column, "target") {
                let (field, value) =
                    cell.strip_prefix("destination:").map_or(("url", &cell[..]), |id| ("destination", id.trim()));
                targets.push(json!({"name": suffix.trim_start_matches('.'), field: value, "key": self.get(&format!("key{suffix}"))}));
            }
        }
        Ok(targets)
    }
}

fn recording(cell: &str) -> Option<Value> {
    match read_yes_no(cell) {
        Ok(wanted) => wanted.then(|| json!({})),
        Err(_) => Some(json!({"formats": split(&cell.to_lowercase(), &['|', ',', ';', ' ', '\n'])})),
    }
}

fn playback(cell: &str) -> Option<Value> {
    match read_yes_no(cell) {
        Ok(wanted) => wanted.then(|| json!({})),
        Err(_) => Some(json!({"access": cell.to_lowercase()})),
    }
}

fn split<'a>(list: &'a str, separators: &[char]) -> Vec<&'a str> {
    list.split(separators).map(str::trim).filter(|item| !item.is_empty()).collect()
}
