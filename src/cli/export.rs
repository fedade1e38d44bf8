//! `relaymeter export`

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Context;
use bytes::Bytes;
use chrono::NaiveDate;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Remote, items, without_nulls};
use super::failure::Exit;
use super::progress::progress;
use super::values::Day;
use crate::billing::calendar::days;
use crate::billing::export::ExportFormat;

/// Well within what the service gives at once.
const DAYS_A_REQUEST: usize = 31;

/// Export bills, one row per line
#[derive(clap::Args)]
pub struct Export {
    /// A day such as 2027-01-06, today or yesterday
    #[arg(default_value = "yesterday")]
    day: Day,
    /// The last day of a range
    #[arg(long, value_name = "DAY")]
    to: Option<Day>,
    /// [default: every account that the token may see]
    #[arg(long)]
    account: Option<String>,
    /// csv, json or focus [default: by the output's name, or csv]
    #[arg(long)]
    format: Option<ExportFormat>,
    /// Fail while any of the bills is open
    #[arg(long = "final")]
    only_final: bool,
    /// A file, which is written whole or not at all [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    remote: Remote,
}

impl Export {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = self.remote.connect()?;
        let account = if self.account.is_some() { client.account(self.account.as_deref()).await? } else { Value::Null };
        let range: Vec<NaiveDate> = days(self.day.of(&account), self.to.unwrap_or(self.day).of(&account)).collect();
        if range.is_empty() {
            return Err(Exit::BadInput.because("--to must not be before the first day"));
        }
        let name = self.output.as_ref().map(|path| path.to_string_lossy().to_lowercase()).unwrap_or_default();
        if [".xlsx", ".xls", ".ods", ".pdf"].iter().any(|extension| name.ends_with(extension)) {
            return Err(Exit::BadInput.because("--output must be a .csv or .json file; spreadsheets open the CSV"));
        }
        let by_name = ExportFormat::ALL.iter().rfind(|format| name.ends_with(&format!(".{}", format.extension())));
        let format = self.format.or(client.json.then_some(ExportFormat::Json)).or(by_name.copied()).unwrap_or_default();

        let (mut parts, bar) = (Vec::new(), progress("Month", range.len().div_ceil(DAYS_A_REQUEST)));
        for part in range.chunks(DAYS_A_REQUEST) {
            let options = without_nulls(
                json!({"to": part.last(), "format": format, "account": self.account, "final": self.only_final}),
            );
            parts.push(
                client.bytes(client.request(Method::GET, &["exports", &part[0].to_string()])?.query(&options)).await?,
            );
            bar.inc(1);
        }
        drop(bar);
        let file = join(&parts, format)?;
        match &self.output {
            Some(path) => save(path, &file).with_context(|| format!("cannot write {}", path.display())),
            None => Ok(std::io::stdout().write_all(&file)?),
        }
    }
}

fn join(parts: &[Bytes], format: ExportFormat) -> anyhow::Result<Vec<u8>> {
    if format == ExportFormat::Json {
        let pages = parts.iter().map(|part| serde_json::from_slice(part)).collect::<Result<Vec<Value>, _>>()?;
        let rows: Vec<_> = pages.iter().flat_map(|page| items(&page["items"])).collect();
        return Ok(format!("{:#}\n", json!({"items": rows})).into_bytes());
    }
    let after_header = |part: &Bytes| part.iter().position(|byte| *byte == b'\n').map_or(part.len(), |end| end + 1);
    Ok(parts
        .iter()
        .enumerate()
        .flat_map(|(at, part)| part.slice(if at == 0 { 0 } else { after_header(part) }..))
        .collect())
}

fn save(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    // A device or a pipe cannot be replaced.
    if path.exists() && !path.is_file() { std::fs::write(path, bytes) } else { crate::disk::write_whole(path, bytes) }
}
