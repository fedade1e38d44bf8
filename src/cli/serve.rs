//! `relaymeter serve`

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Serialize;

use super::settings::Settings;
use crate::config::{LogFormat, PortRange, PublicAddress};
use crate::process::setup::Invocation;
use crate::process::supervisor;

/// Run the service
#[derive(clap::Args, Serialize)]
pub struct Serve {
    #[command(flatten)]
    #[serde(flatten)]
    settings: Settings,
    /// Where the API and console listen [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    listen: Option<SocketAddr>,
    /// Where encoders publish over RTMP [default: off]
    #[arg(long, value_name = "ADDR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    ingest_listen: Option<SocketAddr>,
    /// Where encoders publish over RTMPS [default: off]
    #[arg(long, value_name = "ADDR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    ingest_tls_listen: Option<SocketAddr>,
    /// Where encoders publish over SRT [default: off]
    #[arg(long, value_name = "ADDR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    srt_listen: Option<SocketAddr>,
    /// The ports that tasks may take MPEG-TS on, such as 0.0.0.0:5000-5099 [default: off]
    #[arg(long, value_name = "ADDR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    udp_listen: Option<PortRange>,
    /// The UDP port for the media of WHIP, WHEP and guests [default: off]
    #[arg(long, value_name = "ADDR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    webrtc_listen: Option<SocketAddr>,
    /// Where peers reach that port from outside [default: the machine's own addresses]
    #[arg(long, value_name = "IP[:PORT]")]
    #[serde(skip_serializing_if = "Option::is_none")]
    webrtc_public_address: Option<PublicAddress>,
    /// A certificate chain as PEM; the API, console and playback then speak HTTPS
    #[arg(long, value_name = "FILE")]
    #[serde(skip_serializing_if = "Option::is_none")]
    tls_cert: Option<PathBuf>,
    /// Its private key as PEM
    #[arg(long, value_name = "FILE")]
    #[serde(skip_serializing_if = "Option::is_none")]
    tls_key: Option<PathBuf>,
    /// The files that tasks may play [default: media in the data folder]
    #[arg(long, value_name = "DIR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    media_dir: Option<PathBuf>,
    /// Unique in a cluster [default: the host name]
    #[arg(long, value_name = "NAME")]
    #[serde(skip_serializing_if = "Option::is_none")]
    node_id: Option<String>,
    /// Where this node is, for placement and prices [default: default]
    #[arg(long, value_name = "NAME")]
    #[serde(skip_serializing_if = "Option::is_none")]
    region: Option<String>,
    /// How many processes relay [default: one for each core]
    #[arg(long, value_name = "N")]
    #[serde(skip_serializing_if = "Option::is_none")]
    workers: Option<u32>,
    /// Start a restored copy with every task held, until `relaymeter hold lift`
    #[arg(long)]
    #[serde(skip)]
    hold: bool,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    #[serde(skip_serializing_if = "Option::is_none")]
    log_format: Option<LogFormat>,
    /// error, warn, info, debug or trace [default: info]
    #[arg(long, value_name = "LEVEL")]
    #[serde(skip_serializing_if = "Option::is_none")]
    log_level: Option<String>,
}

impl Serve {
    pub fn run(self) -> anyhow::Result<()> {
        supervisor::run(Invocation {
            flags: serde_json::to_value(&self)?,
            config_file: self.settings.config,
            hold: self.hold,
        })
    }
}
