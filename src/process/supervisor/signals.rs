//! The supervisor's signals. They stay blocked and are read from a descriptor, so one that comes while the process
//! replaces itself is neither lost nor fatal.

use std::io;
use std::os::fd::AsFd;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tokio::net::unix::pipe;

pub struct Signals {
    source: SignalFd,
    /// The same descriptor, for the runtime to watch.
    readiness: pipe::Receiver,
}

fn all() -> SigSet {
    crate::program::control_signals() | Signal::SIGCHLD
}

impl Signals {
    /// Before any thread is started.
    pub fn hold() -> io::Result<()> {
        Ok(all().thread_block()?)
    }

    pub fn open() -> io::Result<Self> {
        let source = SignalFd::with_flags(&all(), SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        let readiness = pipe::Receiver::from_owned_fd_unchecked(source.as_fd().try_clone_to_owned()?)?;
        Ok(Self { source, readiness })
    }

    /// Safe to cancel.
    pub async fn next(&self) -> io::Result<Signal> {
        loop {
            self.readiness.readable().await?;
            match self.readiness.try_io(|| self.source.read_signal()?.ok_or(io::ErrorKind::WouldBlock.into())) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                read => return Ok(Signal::try_from(read?.ssi_signo as i32)?),
            }
        }
    }
}
