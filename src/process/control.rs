//! The socket on which `relaymeter reload` reaches the supervisor. Connecting asks for a reload.
//!
//! Its name is abstract, so it leaves no file behind and needs no short path. Each side checks who the other is.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;

use anyhow::{Context, bail, ensure};

use super::channel;
use super::messages::Outcome;

fn address(data_dir: &Path) -> std::io::Result<SocketAddr> {
    let dir = data_dir.metadata()?;
    SocketAddr::from_abstract_name(format!("relaymeter/{}/{}", dir.dev(), dir.ino()))
}

pub(super) fn listen(data_dir: &Path) -> std::io::Result<UnixListener> {
    UnixListener::bind_addr(&address(data_dir)?)
}

fn user_of(socket: impl std::os::fd::AsFd) -> Option<u32> {
    rustix::net::sockopt::socket_peercred(socket).ok().map(|peer| peer.uid.as_raw())
}

/// As for a signal: the service's own user, or root.
pub(super) fn may_reload(socket: &UnixStream) -> bool {
    user_of(socket).is_some_and(|user| user == 0 || user == rustix::process::geteuid().as_raw())
}

/// `None` if no service is running on this folder.
pub async fn reload(data_dir: &Path) -> anyhow::Result<Option<Outcome>> {
    let Ok(socket) = address(data_dir).and_then(|address| UnixStream::connect_addr(&address)) else { return Ok(None) };
    let trusted = [0, data_dir.metadata()?.uid(), rustix::process::geteuid().as_raw()];
    ensure!(
        user_of(&socket).is_some_and(|user| trusted.contains(&user)),
        "the service runs as a user who does not own its data folder; send it SIGHUP"
    );
    match channel::open(socket).context("cannot reach the service")?.1.receive().await {
        Ok((outcome, _)) => Ok(Some(outcome)),
        Err(cause) => bail!("the service did not say how the reload went: {cause}"),
    }
}
