//! The supervisor replacing itself with the new binary. It keeps its process id, and so its children.
//!
//! Its descriptors cross the `exec` inside a socket, which becomes the standard input. The first is a file with the rest.

use std::convert::Infallible;
use std::fs::File;
use std::io::Seek;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Context;
use rustix::fs::{MemfdFlags, memfd_create};
use serde::{Deserialize, Serialize};

use super::child::{Child, Facts};
use super::{Generation, Service, Supervisor, block_on};
use crate::process::channel::{self, MAX_DESCRIPTORS};
use crate::process::logging;
use crate::process::setup::Setup;
use crate::program;

/// Its value is the process id, so that it means nothing to any other process that inherits it.
const RESUMING: &str = "RESUMING_RELAYMETER";

/// The next release reads it, so it changes only by gaining fields with defaults.
#[derive(Serialize, Deserialize)]
struct State {
    service: Service,
    generation: u32,
    setup: Setup,
    has_lock: bool,
    has_control: bool,
    children: Vec<Facts>,
}

impl Supervisor {
    pub(super) async fn replace_self(&self) -> std::io::Result<Infallible> {
        let state = State {
            service: self.service.clone(),
            generation: self.current.number,
            setup: self.current.setup.clone(),
            has_lock: self.lock.is_some(),
            has_control: self.control.is_some(),
            children: self.children.iter().map(|child| child.facts.clone()).collect(),
        };
        let mut file = File::from(memfd_create("state", MemfdFlags::CLOEXEC)?);
        std::io::Write::write_all(&mut file, &serde_json::to_vec(&state)?)?;
        file.rewind()?;
        let mut descriptors = vec![file.as_fd(), self.current.binary.as_fd()];
        descriptors.extend(self.current.listeners());
        descriptors
            .extend(self.lock.as_ref().map(AsFd::as_fd).into_iter().chain(self.control.as_ref().map(AsFd::as_fd)));
        descriptors.extend(self.children.iter().map(|child| child.sender.as_fd()));

        let (ours, theirs) = UnixStream::pair()?;
        let (sender, _) = channel::open(ours)?;
        for some in descriptors.chunks(MAX_DESCRIPTORS) {
            sender.send(&(), some).await?;
        }
        // The command line stays as it was, for whoever looks the service up by it.
        let mut arguments = std::env::args_os();
        let mut command = Command::new(self.current.binary_path());
        command.arg0(arguments.next().unwrap_or_default()).args(arguments);
        Err(command.env(RESUMING, std::process::id().to_string()).stdin(OwnedFd::from(theirs)).exec())
    }
}

/// Goes on supervising if this process has just replaced itself. `None` if it has not.
pub fn resume() -> Option<anyhow::Result<()>> {
    (std::env::var(RESUMING) == Ok(std::process::id().to_string())).then(|| block_on(take_over()))
}

async fn take_over() -> anyhow::Result<()> {
    program::set_name("relaymeter");
    let (mut receiver, mut descriptors) = (channel::open(program::standard_input()?)?.1, Vec::new());
    while let Ok(((), some)) = receiver.receive().await {
        descriptors.extend(some);
    }
    let mut descriptors = descriptors.into_iter();
    let mut next = || descriptors.next().context("a descriptor was lost in the reload");
    let state: State = serde_json::from_reader(std::io::BufReader::new(File::from(next()?)))?;
    logging::start(&state.setup.contents()?.config)?;
    let binary = next()?.into();
    let sockets = state.setup.ports().iter().map(|_| next()).collect::<anyhow::Result<_>>()?;
    let lock = state.has_lock.then(&mut next).transpose()?.map(Into::into);
    let control = state.has_control.then(&mut next).transpose()?.map(Into::into);
    let children =
        state.children.into_iter().map(|facts| Ok(Child::of(facts, next()?)?)).collect::<anyhow::Result<_>>()?;
    let current = Generation { number: state.generation, binary, setup: state.setup, sockets };
    Supervisor::new(state.service, lock, control, current, children)?.supervise().await
}
