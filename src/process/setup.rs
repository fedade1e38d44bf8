//! Settings, plans and certificates, read once for each start or reload.
//!
//! A process that replaces a dead one gets this copy, so a file that has been spoiled meanwhile cannot keep it down.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::config::Config;
use crate::config::data_dir::{SECRET_KEY_FILE, stored_secret_key, write_private};
use crate::media::context::Signer;
use crate::media::{self, Engine, Ingest};
use crate::net::{Certificate, Networks};
use crate::node::plans::{Files, Plans};
use crate::secret::reveal;

/// How `serve` was called.
#[derive(Clone, Serialize, Deserialize)]
pub struct Invocation {
    pub config_file: Option<PathBuf>,
    /// The settings that were given as flags.
    pub flags: Value,
    /// The first controller begins a hold.
    pub hold: bool,
}

impl Invocation {
    pub fn config(&self) -> anyhow::Result<Config> {
        Config::load(self.config_file.as_deref(), &self.flags)
    }
}

/// The supervisor passes the two values on unread, since they may be a newer release's.
#[derive(Clone, Serialize, Deserialize)]
pub struct Setup {
    listen: SocketAddr,
    ingest_listen: Option<SocketAddr>,
    ingest_tls_listen: Option<SocketAddr>,
    srt_listen: Option<SocketAddr>,
    webrtc_listen: Option<SocketAddr>,
    pub workers: u32,
    for_controller: Value,
    /// Without the service's secrets.
    pub for_workers: Value,
}

/// A socket that the supervisor holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Port {
    Api,
    Rtmp,
    Rtmps,
    Srt,
    WebRtc,
}

#[derive(Serialize, Deserialize)]
pub struct Contents {
    pub config: Config,
    pub plans: Files,
    /// Those of `ca_file`.
    authorities: Vec<Vec<u8>>,
    /// Workers do not get it.
    pub(crate) certificate: Option<Certificate>,
}

impl Setup {
    /// Makes the secret key if there is none yet.
    pub fn first(config: Config) -> anyhow::Result<Self> {
        let path = config.data_dir.join(SECRET_KEY_FILE);
        if config.secret_key.is_none() && !path.exists() {
            write_private(&path, &hex::encode(crate::random::bytes::<32>()))?;
        }
        Self::read(config)
    }

    /// For a reload, which cannot change what the running processes share.
    pub fn after(earlier: &Self, config: Config) -> anyhow::Result<Self> {
        let setting = |name: &str| earlier.for_controller["config"][name].clone();
        let earlier = Config {
            data_dir: serde_json::from_value(setting("data_dir"))?,
            database_url: serde_json::from_value(setting("database_url"))?,
            node_id: serde_json::from_value(setting("node_id"))?,
            ..Config::default()
        };
        let kept = [
            ("data_dir", earlier.data_dir == config.data_dir),
            ("database_url", earlier.database_url() == config.database_url()),
            ("node_id", config.node_id.is_none() || earlier.node_id == config.node_id),
        ];
        for (name, is_kept) in kept {
            ensure!(is_kept, "{name} has changed, which takes a restart");
        }
        Self::read(Config { node_id: earlier.node_id, ..config })
    }

    fn read(config: Config) -> anyhow::Result<Self> {
        let secret_key = stored_secret_key(&config)
            .with_context(|| format!("cannot read a key from {}", config.data_dir.join(SECRET_KEY_FILE).display()))?;
        // The host's name may change while the service runs.
        let config = Config { secret_key: Some(secret_key), node_id: Some(config.node_id()), ..config };
        let (plans, authorities) =
            (Plans::read_folder(&config.plans_dir())?, Networks::read_authorities(config.ca_file.as_deref())?);
        let files = config.tls_cert.as_ref().zip(config.tls_key.as_ref());
        let certificate = files.map(|(chain, key)| Certificate::read(chain, key)).transpose()?;
        let for_workers = Contents {
            config: Config {
                secret_key: None,
                admin_token: None,
                database_url: None,
                smtp_url: None,
                ice_servers: Vec::new(),
                ..config.clone()
            },
            plans: Vec::new(),
            authorities: authorities.clone(),
            certificate: None,
        };
        Ok(Self {
            listen: config.listen,
            ingest_listen: config.ingest_listen,
            ingest_tls_listen: config.ingest_tls_listen,
            srt_listen: config.srt_listen,
            webrtc_listen: config.webrtc_listen,
            workers: config.workers(),
            for_workers: reveal(&for_workers),
            for_controller: reveal(&Contents { config, plans, authorities, certificate }),
        })
    }

    /// In the order in which their sockets are passed on, even between releases.
    pub fn ports(&self) -> Vec<(Port, SocketAddr)> {
        let all = [
            (Port::Api, Some(self.listen)),
            (Port::Rtmp, self.ingest_listen),
            (Port::Rtmps, self.ingest_tls_listen),
            (Port::Srt, self.srt_listen),
            (Port::WebRtc, self.webrtc_listen),
        ];
        all.into_iter().filter_map(|(port, address)| Some((port, address?))).collect()
    }

    pub fn contents(&self) -> anyhow::Result<Contents> {
        Contents::of(&self.for_controller)
    }
}

impl Contents {
    pub fn of(value: &Value) -> anyhow::Result<Self> {
        Self::deserialize(value).ok().context("the settings were read by another release")
    }

    pub fn networks(&self) -> anyhow::Result<Networks> {
        Networks::trusting(&self.authorities)
    }

    /// Must be called on a tokio runtime.
    pub fn engine(&self, networks: Networks, ingest: Ingest, signer: Option<Signer>) -> anyhow::Result<Engine> {
        let config = &self.config;
        let (cache_dir, cache_bytes) = (config.data_dir.join("cache"), u64::from(config.cache_mib) << 20);
        let settings = media::Settings {
            files_dir: config.files_dir(),
            cache_dir,
            cache_bytes,
            encoders: config.encoders.clone(),
        };
        Ok(Engine::for_process(settings, networks, ingest, config.workers(), signer)?.trusting(&self.authorities))
    }
}
