//! `relaymeter rate`

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use chrono_tz::Tz;

use super::failure::Exit;
use super::settings::Settings;
use super::table::print_bill;
use crate::billing::calendar::read_zone;
use crate::billing::export::{ExportFormat, export};
use crate::billing::plan::Plan;
use crate::billing::rating::rate_all;
use crate::config::Config;
use crate::metering::Usage;
use crate::metering::import::{Defaults, lookalikes, read_usage};
use crate::node::plans::{Plans, read_plan_file};
use crate::store::accounts::DEFAULT_ACCOUNT;

const MAX_USAGE_MIB: u64 = 2048;

/// Rate a usage file, with no server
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
    /// CSV or JSON; - reads standard input
    usage_file: PathBuf,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Json,
    Csv,
    Focus,
}

impl Rate {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.settings.load()?;
        let plan = find_plan(&self.plan, &config)?;
        let defaults = Defaults { account: Some(DEFAULT_ACCOUNT), timezone: self.timezone };
        let records = read_usage(&read_input(&self.usage_file, MAX_USAGE_MIB)?, defaults)
            .with_context(|| self.usage_file.display().to_string())?;
        let mut by_account: BTreeMap<&str, Usage> = BTreeMap::new();
        records.iter().for_each(|(_, record)| by_account.entry(&record.account).or_default().add(record));
        let timezone = self.timezone.unwrap_or(plan.timezone);
        let bills: Vec<_> =
            by_account.iter().flat_map(|(account, usage)| rate_all(account, &plan, timezone, usage)).collect();
        let unpriced = bills.iter().flat_map(|bill| bill.warnings.clone());
        let warnings: BTreeSet<String> = lookalikes(&records).into_iter().chain(unpriced).collect();
        warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));

        let mut out = std::io::stdout();
        match self.format {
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

/// A plan that is shipped or in the plans folder, or a file, which may build on the plans beside it.
pub fn find_plan(name_or_file: &str, config: &Config) -> anyhow::Result<Arc<Plan>> {
    let path = Path::new(name_or_file);
    if !name_or_file.contains('/') && !name_or_file.ends_with(".toml") {
        let (dir, elsewhere) = (config.plans_dir(), "give any other, such as an uploaded one, as a file");
        return Plans::load(&dir)?.with(&[])?.get(name_or_file).cloned().map_err(|invalid| {
            Exit::BadInput.because(format!("{invalid}. Those are shipped or in {}; {elsewhere}", dir.display()))
        });
    }
    let (stem, text) = read_plan_file(path)?;
    let name = if crate::input::check_id("", &stem).is_ok() { stem } else { "custom".to_owned() };
    let own = [(name.clone(), text)];
    let with_neighbours = || {
        Plans::load(path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new(".")))
            .ok()?
            .with(&own)
            .ok()
    };
    let catalog = crate::billing::plan::Catalog::with(own.clone()).or_else(|error| with_neighbours().ok_or(error))?;
    Ok(catalog.get(&name)?.clone())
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
