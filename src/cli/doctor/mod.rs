//! `relaymeter doctor`

mod media;
mod nodes;

use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};

use super::client::{items, text};
use super::settings::{ADDRESS_FILE, Settings, local_url, read_line, stored_secret_key};
use super::table::{print_columns, time};
use crate::config::Config;
use crate::net::{Certificate, Networks, Reach};
use crate::node::clock::repair::diagnose;
use crate::node::plans::Plans;
use crate::node::vault::Vault;
use crate::store::{Store, Use};

const LOW_SPACE_MIB: u64 = 1024;
const MOST_NAMED: usize = 3;

/// Check the settings, plugins, folders, plans, store, media files, clock, processes and ports, changing nothing
#[derive(clap::Args)]
pub struct Doctor {
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

enum Finding {
    Good(String),
    Warning(String),
}

#[derive(Default)]
struct Report(Vec<Value>);

impl Report {
    fn add(&mut self, check: &str, finding: anyhow::Result<Finding>) {
        let (result, detail) = match finding {
            Ok(Finding::Good(detail)) => ("ok", detail),
            Ok(Finding::Warning(detail)) => ("warning", detail),
            Err(error) => ("problem", format!("{error:#}")),
        };
        self.0.push(json!({"check": check, "result": result, "detail": detail}));
    }
}

impl Doctor {
    pub async fn run(self) -> anyhow::Result<()> {
        let mut report = Report::default();
        match self.settings.load() {
            Ok(config) => examine(&config, &mut report).await,
            Err(error) => report.add("settings", Err(error)),
        }
        if self.json {
            writeln!(std::io::stdout(), "{:#}", json!({"items": report.0}))?;
        } else {
            print_columns(&["check", "result", "detail"], &report.0)?;
        }
        let problems = report.0.iter().filter(|row| row["result"] == "problem").count();
        ensure!(problems == 0, "{problems} of the checks found a problem");
        Ok(())
    }
}

async fn examine(config: &Config, report: &mut Report) {
    let networks = Networks::new(config.ca_file.as_deref());
    let running_at = running_service(config, networks.as_ref().ok()).await;
    report.add(
        "settings",
        networks.map(|_| Finding::Good(format!("node {} in region {}", config.node_id(), config.region))),
    );
    if let Some((chain, key)) = config.tls_cert.as_ref().zip(config.tls_key.as_ref()) {
        report.add("certificate", Certificate::read(chain, key).map(|_| Finding::Good("it fits its key".to_owned())));
    }
    match crate::media::missing_elements() {
        Ok(missing) if missing.is_empty() => {
            report.add("plugins", Ok(Finding::Good("every GStreamer element is there".to_owned())))
        }
        Ok(missing) => missing.iter().for_each(|element| {
            let finding = element.only_for.map(|_| Finding::Warning(element.to_string()));
            report.add("plugins", finding.with_context(|| element.to_string()));
        }),
        Err(error) => report.add("plugins", Err(error)),
    }
    for (name, dir) in
        [("data", config.data_dir.clone()), ("files", config.files_dir()), ("exports", config.export_dir())]
    {
        report.add(&format!("{name} folder"), writable(&dir));
    }
    report.add("media folder", readable(&config.media_dir()));
    let catalog = Plans::load(&config.plans_dir()).and_then(|plans| Ok(plans.with(&[])?));
    report.add("plans", catalog.map(|catalog| Finding::Good(format!("{} plans are valid", catalog.plans().count()))));
    match used_store(config).await {
        Ok(Some(store)) => {
            match vault(config, &store).await {
                Ok(vault) => {
                    report.add("store", Ok(Finding::Good("it answers, and the secret key is its own".to_owned())));
                    if let Err(error) = media::examine(config, &store, &vault, report).await {
                        report.add("media files", Err(error));
                    }
                }
                Err(error) => report.add("store", Err(error)),
            }
            if let Some(finding) = hold(&store).await.transpose() {
                report.add("hold", finding);
            }
            report.add("clock", clock(&store).await);
            if let Err(error) = nodes::examine(&store, report).await {
                report.add("nodes", Err(error));
            }
        }
        Ok(None) => report.add("store", Ok(Finding::Good("it is made at the first start".to_owned()))),
        Err(error) => report.add("store", Err(error)),
    }
    match running_at {
        Some((url, warnings)) => {
            report.add("API port", Ok(Finding::Good(format!("the service is ready at {url}"))));
            warnings.into_iter().for_each(|warning| report.add("service", Ok(Finding::Warning(warning))));
        }
        None => {
            report.add("API port", free_port(config.listen));
            for address in config.ingest_listen.into_iter().chain(config.ingest_tls_listen) {
                report.add("ingest port", free_port(address));
            }
            for address in config.srt_listen.into_iter().chain(config.webrtc_listen) {
                report.add("ingest port", free_if(address, std::net::UdpSocket::bind(address)));
            }
        }
    }
}

/// Its address, and what it warns of.
async fn running_service(config: &Config, networks: Option<&Networks>) -> Option<(String, Vec<String>)> {
    let url = read_line(&config.data_dir.join(ADDRESS_FILE)).unwrap_or_else(|| local_url(config.listen));
    let request =
        networks?.within(Reach::Anywhere).request(reqwest::Method::GET, &format!("{url}/readyz").parse().ok()?).ok()?;
    let reply = request.timeout(Duration::from_secs(3)).send().await.ok()?.error_for_status().ok()?;
    let readiness: Value = reply.json().await.ok()?;
    Some((url, items(&readiness["warnings"]).iter().map(text).collect()))
}

fn free_port(address: SocketAddr) -> anyhow::Result<Finding> {
    free_if(address, std::net::TcpListener::bind(address))
}

fn free_if<S>(address: SocketAddr, bound: std::io::Result<S>) -> anyhow::Result<Finding> {
    bound.with_context(|| format!("cannot listen on {address}"))?;
    Ok(Finding::Good(format!("{address} is free")))
}

/// A folder that does not exist yet is judged by the one that it would be made in.
fn writable(dir: &Path) -> anyhow::Result<Finding> {
    let nearest = dir.ancestors().find(|dir| dir.exists()).unwrap_or(Path::new("."));
    tempfile::tempfile_in(nearest).with_context(|| format!("cannot write in {}", nearest.display()))?;
    let space = rustix::fs::statvfs(nearest)?;
    let free_mib = (space.f_bavail * space.f_frsize) >> 20;
    let detail = format!("{}, with {free_mib} MiB free", dir.display());
    Ok(if free_mib < LOW_SPACE_MIB { Finding::Warning(detail) } else { Finding::Good(detail) })
}

fn readable(dir: &Path) -> anyhow::Result<Finding> {
    if !dir.exists() {
        return Ok(Finding::Good(format!("{} is made at the first start", dir.display())));
    }
    std::fs::read_dir(dir).with_context(|| format!("cannot read {}", dir.display()))?;
    Ok(Finding::Good(dir.display().to_string()))
}

/// `None` if no service has started on it.
async fn used_store(config: &Config) -> anyhow::Result<Option<Store>> {
    let url = config.database_url();
    if url.expose().strip_prefix("sqlite:").is_some_and(|path| !Path::new(path.trim_start_matches("//")).exists()) {
        return Ok(None);
    }
    let store = Store::open(url.expose(), Use::Inspect).await?;
    let key_check = store.connect().await?.setting("key_check").await?;
    Ok(key_check.and(Some(store)))
}

/// Fails unless the secret key is the store's own.
async fn vault(config: &Config, store: &Store) -> anyhow::Result<Vault> {
    let key_check = store.connect().await?.setting("key_check").await?.unwrap_or_default();
    let vault = Vault::new(&stored_secret_key(config)?);
    vault.check_key(&key_check).map(|()| vault)
}

async fn hold(store: &Store) -> anyhow::Result<Option<Finding>> {
    let effect = "tasks, webhooks, day close and the upkeep of files wait for `relaymeter hold lift`";
    let since = store.connect().await?.held_since().await?;
    Ok(since.map(|since| Finding::Warning(format!("the store is held since {} UTC; {effect}", time(&json!(since))))))
}

async fn clock(store: &Store) -> anyhow::Result<Finding> {
    if let Some(problem) = diagnose(store).await? {
        bail!(problem);
    }
    if store.connect().await?.doubted_jump_ms().await?.is_some() {
        bail!("a jump of the clock is in doubt; put the clock right, or run `relaymeter clock confirm`");
    }
    Ok(Finding::Good("the store is not ahead of it".to_owned()))
}

fn some_of(names: &[String]) -> String {
    match names.split_at_checked(MOST_NAMED) {
        Some((named, rest)) if !rest.is_empty() => format!("{} and {} more", named.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
