//! `relaymeter rate`

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use chrono_tz::Tz;
use encoding_rs::Encoding;

use super::client::Remote;
use super::failure::Exit;
use super::known_plans::find_plan;
use super::table::print_bill;
use crate::billing::calendar::read_zone;
use crate::billing::export::{ExportFormat, export};
use crate::billing::rating::rate_all;
use crate::input::text::read_encoding;
use crate::metering::import::{Defaults, Limits, Reading, read_usage_within};
use crate::metering::{Usage, UsageRecord};
use crate::store::accounts::DEFAULT_ACCOUNT;
use crate::time::Span;

const MAX_USAGE_MIB: u64 = 2048;

/// Rate a usage file; only an uploaded plan needs the service
#[derive(clap::Args)]
pub struct Rate {
    /// A plan's name, or a plan file
    #[arg(long, value_name = "NAME|FILE")]
    plan: String,
    /// The zone of the days, and of times that have no offset [default: the plan's, and such times are refused]
    #[arg(long, value_name = "ZONE", value_parser = read_zone)]
    timezone: Option<Tz>,
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// Of a CSV file, such as gbk [default: Unicode, or else what it looks like]
    #[arg(long, value_name = "NAME", value_parser = read_encoding)]
    encoding: Option<&'static Encoding>,
    /// CSV, .xlsx or JSON; - reads standard input
    usage_file: PathBuf,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Json,
    Csv,
    Focus,
}

impl Rate {
    pub async fn run(self) -> anyhow::Result<()> {
        let config = self.remote.settings.load()?;
        let plan = find_plan(&self.plan, &self.remote).await?;
        let defaults = Defaults { account: Some(DEFAULT_ACCOUNT), timezone: self.timezone };
        let read =
            read_usage_within(&read_input(&self.usage_file, MAX_USAGE_MIB)?, self.encoding, defaults, Limits::NONE);
        let Reading { records, warnings, .. } = read.with_context(|| self.usage_file.display().to_string())?;
        let mut by_account: BTreeMap<&str, Vec<&UsageRecord>> = BTreeMap::new();
        records.iter().for_each(|(_, record)| by_account.entry(&record.account).or_default().push(record));
        let timezone = self.timezone.unwrap_or(plan.timezone);
        let rate_account = |(account, records)| {
            let mut usage = Usage::default();
            usage.add_all(records, Span::ALWAYS);
            rate_all(account, &plan, timezone, &usage)
        };
        let bills: Vec<_> = by_account.into_iter().flat_map(rate_account).collect();
        let unpriced = bills.iter().flat_map(|bill| bill.warnings.clone());
        let warnings: BTreeSet<String> = warnings.into_iter().chain(unpriced).collect();
        warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));

        let mut out = std::io::stdout();
        match if self.remote.json { Format::Json } else { self.format } {
            Format::Table if bills.is_empty() => {
                writeln!(out, "Nothing to bill: the file has {} records, and none has a charge.", records.len())?
            }
            Format::Table => bills.iter().try_for_each(|bill| print_bill(bill).and_then(|()| writeln!(out)))?,
            Format::Json => writeln!(out, "{:#}", serde_json::json!({"bills": bills}))?,
            Format::Csv => out.write_all(&export(&bills, ExportFormat::Csv, ""))?,
            Format::Focus => out.write_all(&export(&bills, ExportFormat::Focus, &config.provider_name))?,
        }
        Ok(())
    }
}

/// A file, or standard input for `-`.
pub fn read_input(path: &Path, max_mib: u64) -> anyhow::Result<Vec<u8>> {
    let refuse = |problem: String| Exit::BadInput.because(format!("cannot read {}: {problem}", path.display()));
    let input: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path).map_err(|error| refuse(error.to_string()))?)
    };
    let mut bytes = Vec::new();
    input.take((max_mib << 20) + 1).read_to_end(&mut bytes).map_err(|error| refuse(error.to_string()))?;
    if bytes.len() as u64 > max_mib << 20 {
        return Err(refuse(format!("it is over {max_mib} MiB; split it")));
    }
    Ok(bytes)
}
