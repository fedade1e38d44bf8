//! Files of tasks: TOML, JSON or a spreadsheet's CSV.

mod rows;

use std::path::Path;

use chrono_tz::Tz;
use encoding_rs::{Encoding, UTF_8};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::failure::Exit;
use super::rate::read_input;
use crate::input::json::{describe_error, each_item, is_list};
use crate::input::text::{decode_as, decode_unicode};
use crate::input::workbook::{is_workbook, sheet_as_csv};
use crate::input::{Checked, Invalid, check_id};
use crate::metering::import::DateReader;
use crate::task::{TaskSpec, merge_patch};

const MAX_TASKS: usize = 10_000;
const MAX_FILE_MIB: u64 = 32;
const MAX_PROBLEMS: usize = 20;

/// A task as a file has it, not yet checked.
pub struct Entry {
    pub place: Place,
    pub fields: Checked<Value>,
}

pub struct Place {
    /// Such as `row 7`.
    pub name: String,
    /// The sheet's column for each field that it names otherwise.
    columns: Vec<(String, String)>,
}

impl Place {
    /// Says what is wrong here, in the file's own terms.
    pub fn problem(&self, mut invalid: Invalid) -> String {
        if let Some((_, column)) = self.columns.iter().find(|(field, _)| invalid.field.starts_with(field)) {
            invalid.field.clone_from(column);
        }
        format!("{}, {invalid}", self.name)
    }
}

/// A task that has passed every check that needs no service.
pub struct Request {
    pub id: Option<String>,
    pub account: Option<String>,
    pub spec: TaskSpec,
}

impl Request {
    pub fn read(mut fields: Value) -> Checked<Self> {
        let mut take = |name: &str| match fields.as_object_mut().and_then(|fields| fields.shift_remove(name)) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(id)) => check_id(name, &id).map(|()| Some(id)),
            Some(_) => Err(Invalid::new(name, "must be text in quotes")),
        };
        Ok(Self { id: take("id")?, account: take("account")?, spec: TaskSpec::read(fields)? })
    }

    pub fn body(&self) -> Value {
        let mut body = crate::secret::reveal(&self.spec);
        merge_patch(&mut body, &json!({"id": self.id, "account": self.account}));
        body
    }
}

/// The format is told by the content, so that standard input works too.
pub fn read(path: &Path, zone: Option<Tz>, declared: Option<&'static Encoding>) -> anyhow::Result<Vec<Entry>> {
    let refuse = |problem: String| Exit::BadInput.because(format!("{}: {problem}", path.display()));
    let bytes = read_input(path, MAX_FILE_MIB)?;
    let text = if is_workbook(&bytes) {
        sheet_as_csv(&bytes, &["id"]).map_err(refuse)?
    } else {
        let (text, encoding) = decode_as(&bytes, declared).map_err(refuse)?;
        if declared.is_none() && encoding.output_encoding() != UTF_8 {
            eprintln!("warning: the file was read as {}; if names look wrong, give --encoding", encoding.name());
        }
        text.replace("\r\n", "\n").replace('\r', "\n")
    };
    let extension = path.extension().and_then(|extension| extension.to_str()).unwrap_or_default().to_lowercase();
    let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#')).unwrap_or_default();
    let is_table_header =
        first.strip_prefix('[').is_some_and(|rest| rest.trim_start_matches('[').starts_with(char::is_alphabetic));
    let is_assignment = first.split_once('=').is_some_and(|(key, _)| key != "sep" && check_id("", key.trim()).is_ok());
    let entries = if extension == "toml" || is_table_header || is_assignment {
        from_toml(&text).and_then(|document| entries_of(document, zone))
    } else if extension == "json" || first.starts_with(['{', '[']) {
        decode_unicode(&bytes).and_then(|text| from_json(&text)).and_then(|document| entries_of(document, zone))
    } else {
        rows::read(&text, zone)
    };
    match entries.map_err(refuse)? {
        entries if entries.is_empty() => Err(refuse("the file has no task".to_owned())),
        entries => Ok(entries),
    }
}

/// One error that lists the first of the problems.
pub fn refusal(path: &Path, problems: &[String]) -> anyhow::Error {
    let more = problems.len().saturating_sub(MAX_PROBLEMS);
    let listed: String = problems.iter().take(MAX_PROBLEMS).map(|problem| format!("\n  {problem}")).collect();
    let rest = if more > 0 { format!("\n  and {more} more") } else { String::new() };
    Exit::BadInput.because(format!("{} was not used:{listed}{rest}", path.display()))
}

fn check_count(tasks: usize) -> Result<(), String> {
    if tasks > MAX_TASKS { Err(format!("a file holds at most {MAX_TASKS} tasks")) } else { Ok(()) }
}

/// Counts the tasks before it builds any.
fn from_json(text: &str) -> Result<Value, String> {
    #[derive(Deserialize)]
    struct File<'a> {
        #[serde(borrow)]
        tasks: &'a RawValue,
    }
    let malformed = |error: serde_json::Error| format!("not JSON: {}", describe_error(text, &error));
    let document: &RawValue = serde_json::from_str(text).map_err(malformed)?;
    let tasks = match serde_json::from_str(text) {
        Ok(File { tasks }) if !is_list(document) => tasks,
        _ => document,
    };
    let mut count = 0;
    each_item(tasks, |_| {
        count += 1;
        check_count(count)
    })?;
    serde_json::from_str(text).map_err(malformed)
}

fn from_toml(text: &str) -> Result<Value, String> {
    fn plain(value: toml::Value) -> Value {
        match value {
            toml::Value::Datetime(time) => time.to_string().into(),
            toml::Value::Array(items) => items.into_iter().map(plain).collect(),
            toml::Value::Table(fields) => fields.into_iter().map(|(name, value)| (name, plain(value))).collect(),
            other => json!(other),
        }
    }
    text.parse()
        .map(|table| plain(toml::Value::Table(table)))
        .map_err(|error| crate::input::sheet::place_toml_error(text, &error))
}

/// A list of tasks, an object with `tasks` and `defaults`, or one task.
fn entries_of(mut document: Value, zone: Option<Tz>) -> Result<Vec<Entry>, String> {
    let (defaults, tasks) = match &mut document {
        Value::Object(fields) if fields.contains_key("tasks") || fields.contains_key("defaults") => {
            let parts = (fields.shift_remove("defaults"), fields.shift_remove("tasks").unwrap_or(json!([])));
            if let Some(other) = fields.keys().next() {
                return Err(format!("{other} is not known beside defaults and tasks; move it into one of them"));
            }
            parts
        }
        Value::Object(fields) if fields.is_empty() => (None, json!([])),
        Value::Object(_) => (None, json!([document])),
        _ => (None, document),
    };
    let Value::Array(tasks) = tasks else { return Err("tasks must be a list; in TOML, write [[tasks]]".to_owned()) };
    let defaults = Some(defaults.unwrap_or(json!({}))).filter(Value::is_object).ok_or("defaults must be an object")?;
    check_count(tasks.len())?;
    if (defaults.to_string().len() * tasks.len()) as u64 > MAX_FILE_MIB << 20 {
        return Err(format!("with the defaults in each task, the file is over {MAX_FILE_MIB} MiB; split it"));
    }
    let dates = DateReader::for_file([].into_iter(), zone);
    let complete = |task: Value| {
        let mut fields = defaults.clone();
        // Fields of the default's kind of source would be unknown to another kind.
        if task["source"]["kind"].is_string() && task["source"]["kind"] != fields["source"]["kind"] {
            merge_patch(&mut fields, &json!({"source": null}));
        }
        merge_patch(&mut fields, &task);
        for name in ["start_at", "end_at"] {
            if let Some(Value::String(time)) = fields.get_mut(name) {
                *time = dates.read(time.trim()).map_err(|problem| Invalid::new(name, problem))?.to_string();
            }
        }
        Ok(fields)
    };
    Ok((1..)
        .zip(tasks)
        .map(|(number, task)| Entry {
            place: Place { name: format!("task {number}"), columns: Vec::new() },
            fields: complete(task),
        })
        .collect())
}
