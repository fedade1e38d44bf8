//! The files in the data folder by which the service and the commands on its machine find each other.

use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::Context;

use super::Config;
use crate::secret::Secret;

pub const SECRET_KEY_FILE: &str = "secret-key";
pub const ADMIN_TOKEN_FILE: &str = "admin-token";
/// Where a running service leaves its URL, for the command line on the same machine.
pub const ADDRESS_FILE: &str = "address";

/// The key that the service has been using. None is made.
pub fn stored_secret_key(config: &Config) -> anyhow::Result<Secret> {
    let key = config.secret_key.clone().or_else(|| read_line(&config.data_dir.join(SECRET_KEY_FILE)).map(Secret::new));
    key.context("the store's secret key is missing; set RELAYMETER_SECRET_KEY")
}

pub fn create_private_dir(dir: &Path) -> anyhow::Result<()> {
    std::fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(dir)
        .with_context(|| format!("cannot create {}", dir.display()))
}

/// Writes a file that only its owner can read.
pub fn write_private(path: &Path, text: &str) -> anyhow::Result<()> {
    let write = || {
        let mut file = std::fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        writeln!(file, "{text}").and_then(|()| file.sync_all())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub fn read_line(path: &Path) -> Option<String> {
    std::fs::read_to_string(path).ok().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty())
}

pub fn local_url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    format!("http://{address}")
}
