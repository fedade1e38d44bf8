//! What one start or reload fixes: a binary, its setup and the listening sockets.

use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context;

use crate::process::setup::{Port, Setup};
use crate::program::OWN_BINARY;

/// Requests wait here while there is no controller. The system may allow fewer.
const BACKLOG: i32 = 4096;
/// The children of a service that has just been killed keep its ports for a moment.
const BIND_PATIENCE: Duration = Duration::from_secs(1);

pub struct Generation {
    pub number: u32,
    /// Kept open, so that a child can be started again even once the file has been replaced.
    pub binary: File,
    pub setup: Setup,
    /// One for each of the setup's ports.
    pub sockets: Vec<OwnedFd>,
}

impl Generation {
    pub fn first(setup: Setup) -> anyhow::Result<Self> {
        let give_up = Instant::now() + BIND_PATIENCE;
        let patiently = |(port, address)| loop {
            match bind(port, address) {
                Err(_) if Instant::now() < give_up => std::thread::sleep(Duration::from_millis(10)),
                outcome => return outcome,
            }
        };
        let sockets = setup.ports().into_iter().map(patiently).collect::<anyhow::Result<_>>()?;
        Ok(Self {
            number: 0,
            binary: File::open(OWN_BINARY).context("cannot open the program's own file")?,
            setup,
            sockets,
        })
    }

    /// The one that a prepared controller runs. A listener whose address has not changed stays.
    pub fn next(&self, number: u32, controller: u32, setup: Setup) -> anyhow::Result<Self> {
        let socket = |(port, address): (Port, SocketAddr)| match self
            .setup
            .ports()
            .into_iter()
            .zip(&self.sockets)
            .find(|((earlier, _), _)| *earlier == port)
        {
            Some(((_, earlier), socket)) if earlier == address => Ok(socket.try_clone()?),
            Some(((_, earlier), _)) if earlier.port() == address.port() => {
                bind(port, address).context("moving a port to another address takes a restart")
            }
            _ => bind(port, address),
        };
        let sockets = setup.ports().into_iter().map(socket).collect::<anyhow::Result<_>>()?;
        // Not the service's path, which may be a script, or may have changed again.
        let binary = File::open(format!("/proc/{controller}/exe")).context("cannot open the new binary")?;
        Ok(Self { number, binary, setup, sockets })
    }

    pub fn binary_path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.binary.as_raw_fd()).into()
    }

    pub fn listeners(&self) -> Vec<BorrowedFd<'_>> {
        self.sockets.iter().map(AsFd::as_fd).collect()
    }
}

fn bind(port: Port, address: SocketAddr) -> anyhow::Result<OwnedFd> {
    let listen = || {
        if matches!(port, Port::Srt | Port::WebRtc) {
            return crate::media::shared_port::listen(address).map(OwnedFd::from);
        }
        let listener = TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        rustix::net::listen(&listener, BACKLOG)?;
        Ok(listener.into())
    };
    listen().with_context(|| format!("cannot listen on {address}"))
}

/// The path by which the service was started, with its links unresolved, since an upgrade may be a change of one.
pub fn service_path() -> std::io::Result<PathBuf> {
    let name = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let mut places = vec![PathBuf::new()];
    if name.components().count() == 1 {
        places = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect();
    }
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let own = identity(Path::new(OWN_BINARY));
    let found = places.iter().map(|place| place.join(&name)).find(|path| identity(path) == own);
    found.map_or_else(std::env::current_exe, std::path::absolute)
}
