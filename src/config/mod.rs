//! The service's settings. `config/relaymeter.toml` explains each one.

pub(crate) mod data_dir;
mod port_range;
mod webrtc;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Context;
use figment::Figment;
use figment::providers::{Env, Format, Serialized, Toml};
use serde::{Deserialize, Serialize};

use crate::input::{check_id, check_region, named_enum};
use crate::media::Encoders;
use crate::secret::Secret;
use crate::stream::host_matches;
pub use port_range::PortRange;
pub use webrtc::{IceServer, PublicAddress};

const SHORTEST_SECRET: usize = 16;
const MAX_WORKERS: u32 = 256;
/// Settings that are always text, even where a variable holds only digits.
const TEXT_VARIABLES: [&str; 8] =
    ["smtp_url", "smtp_from", "admin_token", "secret_key", "database_url", "node_id", "region", "provider_name"];
/// Variables of the command-line client, which may share the service's environment.
const CLIENT_VARIABLES: [&str; 4] = ["config", "url", "token", "bin"];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub listen: SocketAddr,
    pub ingest_listen: Option<SocketAddr>,
    pub data_dir: PathBuf,
    pub media_dir: Option<PathBuf>,
    pub files_dir: Option<PathBuf>,
    pub files_bucket: Option<String>,
    pub export_dir: Option<PathBuf>,
    pub plans_dir: Option<PathBuf>,
    pub database_url: Option<Secret>,
    pub node_id: Option<String>,
    pub region: String,
    pub capacity: Option<u32>,
    pub workers: Option<u32>,
    pub first_party_hosts: Vec<String>,
    pub provider_name: String,
    pub ca_file: Option<PathBuf>,
    /// From here to `node_url`, each is left out while unset, since a process of an older release refuses what it does not know.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smtp_url: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smtp_from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ingest_tls_listen: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub srt_listen: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub udp_listen: Option<PortRange>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub webrtc_listen: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub webrtc_public_address: Option<PublicAddress>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ice_servers: Vec<IceServer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls_cert: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls_key: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_url: Option<String>,
    pub cache_mib: u32,
    pub admin_token: Option<Secret>,
    pub secret_key: Option<Secret>,
    pub log_format: LogFormat,
    pub log_level: String,
    pub encoders: Encoders,
}

named_enum! {
    pub enum LogFormat {
        Text = "text",
        Json = "json",
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: SocketAddr::from(([127, 0, 0, 1], 8080)),
            ingest_listen: None,
            data_dir: "data".into(),
            media_dir: None,
            files_dir: None,
            files_bucket: None,
            export_dir: None,
            plans_dir: None,
            database_url: None,
            node_id: None,
            region: "default".to_owned(),
            capacity: None,
            workers: None,
            first_party_hosts: Vec::new(),
            provider_name: "relaymeter".to_owned(),
            ca_file: None,
            smtp_url: None,
            smtp_from: None,
            ingest_tls_listen: None,
            srt_listen: None,
            udp_listen: None,
            webrtc_listen: None,
            webrtc_public_address: None,
            ice_servers: Vec::new(),
            tls_cert: None,
            tls_key: None,
            node_url: None,
            cache_mib: 10_240,
            admin_token: None,
            secret_key: None,
            log_format: LogFormat::Text,
            log_level: "info".to_owned(),
            encoders: Encoders::default(),
        }
    }
}

impl Config {
    /// `flags` override `RELAYMETER_*` variables, which override the file.
    pub fn load(file: Option<&Path>, flags: impl Serialize) -> anyhow::Result<Self> {
        let mut layers = Figment::new();
        if let Some(file) = file {
            let bytes = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
            let text = crate::input::sheet::decode(&bytes)
                .map_err(|problem| anyhow::anyhow!("{}: {problem}", file.display()))?;
            // Checked alone first, for the line number.
            toml::from_str::<Self>(&text).map_err(|error| {
                anyhow::anyhow!("{}, {}", file.display(), crate::input::sheet::place_toml_error(&text, &error))
            })?;
            layers = layers.merge(Toml::string(&text));
        }
        let variables = Env::prefixed("RELAYMETER_").ignore(&CLIENT_VARIABLES).split("__");
        for (name, value) in variables.iter().filter(|(_, value)| !value.is_empty()) {
            let value: figment::value::Value = match name.as_str() {
                "first_party_hosts" if !value.starts_with('[') => {
                    value.split(',').map(str::trim).collect::<Vec<_>>().into()
                }
                name if TEXT_VARIABLES.contains(&name) || name.ends_with("_dir") => value.into(),
                _ => value.parse()?,
            };
            layers = layers.merge(Serialized::default(name.as_str(), value));
        }
        let config: Self = layers
            .merge(Serialized::defaults(flags))
            .extract()
            .map_err(|error| anyhow::anyhow!("RELAYMETER_{}: {}", error.path.join("__").to_uppercase(), error.kind))?;
        config.check().map(|()| config)
    }

    fn check(&self) -> anyhow::Result<()> {
        check_region("region", &self.region)?;
        check_id("node_id", &self.node_id())?;
        anyhow::ensure!((1..=MAX_WORKERS).contains(&self.workers()), "workers must be from 1 to {MAX_WORKERS}");
        anyhow::ensure!(self.smtp_url.is_some() == self.smtp_from.is_some(), "smtp_url and smtp_from need each other");
        let is_mailbox = self.smtp_from.iter().all(|from| from.parse::<lettre::message::Mailbox>().is_ok());
        anyhow::ensure!(is_mailbox, "smtp_from must be an address such as relay@example.com");
        let is_smtp = |url: &Secret| ["smtp://", "smtps://"].iter().any(|scheme| url.expose().starts_with(scheme));
        anyhow::ensure!(self.smtp_url.iter().all(is_smtp), "smtp_url must start with smtp:// or smtps://");
        anyhow::ensure!(self.tls_cert.is_some() == self.tls_key.is_some(), "tls_cert and tls_key need each other");
        let has_tls = self.tls_cert.is_some();
        anyhow::ensure!(has_tls || self.ingest_tls_listen.is_none(), "ingest_tls_listen needs tls_cert and tls_key");
        let is_placed = self.webrtc_listen.is_some() || self.webrtc_public_address.is_none();
        anyhow::ensure!(is_placed, "webrtc_public_address needs webrtc_listen");
        self.ice_servers.iter().try_for_each(IceServer::check)?;
        let is_origin = |url: url::Url| ["http", "https"].contains(&url.scheme()) && url.path() == "/";
        let is_origin = self.node_url.iter().all(|url| url.parse().is_ok_and(is_origin));
        anyhow::ensure!(is_origin, "node_url must look like http://10.0.0.5:8080, with no path");
        for (name, secret) in [("admin_token", &self.admin_token), ("secret_key", &self.secret_key)] {
            let long = secret.as_ref().is_none_or(|secret| secret.expose().len() >= SHORTEST_SECRET);
            anyhow::ensure!(long, "{name} must be at least {SHORTEST_SECRET} characters; try `openssl rand -hex 32`");
        }
        Ok(())
    }

    pub fn node_id(&self) -> String {
        self.node_id
            .clone()
            .unwrap_or_else(|| Some(host_name()).filter(|name| check_id("", name).is_ok()).unwrap_or("node".to_owned()))
    }

    /// Where other nodes reach the API, which has come to listen at `address`.
    pub(crate) fn url_for_nodes(&self, address: SocketAddr) -> String {
        self.node_url.clone().unwrap_or_else(|| {
            let scheme = if self.tls_cert.is_some() { "https" } else { "http" };
            match address.ip().is_unspecified() {
                true => format!("{scheme}://{}:{}", host_name(), address.port()),
                false => format!("{scheme}://{address}"),
            }
        })
    }

    pub(crate) fn takes_encoders(&self) -> bool {
        let ports = [self.ingest_listen, self.ingest_tls_listen, self.srt_listen, self.webrtc_listen];
        ports.iter().any(Option::is_some) || self.udp_listen.is_some()
    }

    pub fn capacity(&self) -> u32 {
        // A worker relays on one core.
        self.capacity.unwrap_or_else(|| 200 * cores().min(self.workers()))
    }

    pub fn workers(&self) -> u32 {
        self.workers.unwrap_or_else(|| cores().min(MAX_WORKERS))
    }

    pub fn database_url(&self) -> Secret {
        self.database_url
            .clone()
            .unwrap_or_else(|| Secret::new(format!("sqlite:{}", self.data_dir.join("relaymeter.db").display())))
    }

    pub fn media_dir(&self) -> PathBuf {
        self.dir(&self.media_dir, "media")
    }

    pub fn files_dir(&self) -> PathBuf {
        self.dir(&self.files_dir, "files")
    }

    pub fn export_dir(&self) -> PathBuf {
        self.dir(&self.export_dir, "exports")
    }

    pub fn plans_dir(&self) -> PathBuf {
        self.dir(&self.plans_dir, "plans")
    }

    fn dir(&self, chosen: &Option<PathBuf>, usual: &str) -> PathBuf {
        chosen.clone().unwrap_or_else(|| self.data_dir.join(usual))
    }

    /// `first` for the operator's own hosts, and `third` for all others.
    pub fn party(&self, host: &str) -> &'static str {
        if self.first_party_hosts.iter().any(|ours| host_matches(ours, host)) { "first" } else { "third" }
    }

    pub fn party_of(&self, target: &crate::task::Target) -> &'static str {
        self.party(target.url.parts().map_or("", |url| url.host))
    }
}

fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

fn cores() -> u32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    const EXAMPLE: &str = include_str!("../../config/relaymeter.toml");

    #[test]
    fn the_example_file_has_the_defaults_and_mentions_every_setting() {
        assert_eq!(toml::from_str::<Config>(EXAMPLE).unwrap(), Config::default());
        for name in serde_json::to_value(Config::default()).unwrap().as_object().unwrap().keys() {
            assert!(EXAMPLE.contains(&format!("{name} = ")) || EXAMPLE.contains(&format!("[{name}]")), "{name}");
        }
    }

    #[test]
    fn only_listed_hosts_are_first_party() {
        let config =
            Config { first_party_hosts: vec!["Edge.example".into(), "*.cdn.example".into()], ..Config::default() };
        let parties =
            ["edge.example", "a.cdn.example", "notcdn.example", "a.edge.example"].map(|host| config.party(host));
        assert_eq!(parties, ["first", "first", "third", "third"]);
    }
}
