//! Keeping a TLS process, and giving it connections.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use rustix::process::{Pid, getpid, getppid};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, timeout};

use crate::net::{Certificate, Decrypt};
use crate::process::tls::Prepare;
use crate::process::{ALIVE_INTERVAL, channel};
use crate::program::{self, OWN_BINARY};

/// Counting checks, not time, keeps a stall of the whole machine from passing for a hang.
const MAX_SILENT_CHECKS: u32 = 10;
const SEND_DEADLINE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

type Unsent = mpsc::UnboundedReceiver<[OwnedFd; 2]>;

pub fn start(certificate: Certificate) -> Decrypt {
    let (connections, unsent) = mpsc::unbounded_channel();
    tokio::spawn(keep(certificate, unsent));
    Arc::new(move |client| {
        let (ours, theirs) = UnixStream::pair()?;
        [&ours, &theirs].into_iter().try_for_each(|end| end.set_nonblocking(true))?;
        let _ = connections.send([client.into_std()?.into(), theirs.into()]);
        TcpStream::from_std(OwnedFd::from(ours).into())
    })
}

async fn keep(certificate: Certificate, mut unsent: Unsent) {
    let prepare = Prepare { certificate, controller: getpid().as_raw_pid(), supervisor: Pid::as_raw(getppid()) };
    loop {
        let mut command = program::command(OWN_BINARY, "tls");
        command.env_clear().envs(std::env::var_os("LD_LIBRARY_PATH").map(|path| ("LD_LIBRARY_PATH", path)));
        match program::spawn(command) {
            Ok((mut child, socket)) => {
                let Err(cause) = feed(socket, &prepare, &mut unsent).await else { return };
                tracing::error!(pid = child.id(), %cause, "the TLS process is replaced");
                tokio::task::spawn_blocking(move || child.kill().and_then(|()| child.wait()));
            }
            Err(cause) => tracing::error!(%cause, "cannot start the TLS process, and will try again"),
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// Returns without an error once no more connections can come.
async fn feed(socket: UnixStream, prepare: &Prepare, unsent: &mut Unsent) -> anyhow::Result<()> {
    let ((sender, mut receiver), mut checks, mut silent_checks) =
        (channel::open(socket)?, tokio::time::interval(ALIVE_INTERVAL), 0);
    checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    timeout(SEND_DEADLINE, sender.send(prepare, &[])).await??;
    loop {
        tokio::select! {
            biased;
            heard = receiver.receive::<()>() => match heard {
                Ok(_) => silent_checks = 0,
                Err(_) => bail!("it has died"),
            },
            _ = checks.tick() => {
                silent_checks += 1;
                ensure!(silent_checks <= MAX_SILENT_CHECKS, "it has hung");
            }
            sockets = unsent.recv() => {
                let Some(sockets) = sockets else { return Ok(()) };
                timeout(SEND_DEADLINE, sender.send(&(), &sockets.each_ref().map(AsFd::as_fd))).await??;
            }
        }
    }
}
