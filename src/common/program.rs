//! Starting this program again in another role. A child's standard input is a socket to its parent.

use std::ffi::CString;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitStatus};

use nix::sys::signal::{SigSet, Signal};

/// The binary that this process runs, even once an upgrade has replaced the file.
pub const OWN_BINARY: &str = "/proc/self/exe";

/// `relaymeter internal ROLE`
pub fn command(binary: impl AsRef<Path>, role: &str) -> Command {
    let mut command = Command::new(binary.as_ref());
    command.arg0("relaymeter").args(["internal", role]);
    command
}

/// Unless it is a lasting one, the child is killed when the calling thread ends, so that must be one that lasts.
pub fn spawn(mut command: Command) -> std::io::Result<(Child, UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    Ok((command.stdin(OwnedFd::from(theirs)).spawn()?, ours))
}

/// A child's first call, before it starts any thread. Returns the socket to its parent.
pub fn become_child(role: &str) -> std::io::Result<UnixStream> {
    // A parent that died before this is noticed by the end of the socket.
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    become_lasting_child(role)
}

/// As [`become_child`], for one that goes on once its parent has gone.
pub fn become_lasting_child(role: &str) -> std::io::Result<UnixStream> {
    // A terminal or a service manager may signal the whole family, and only `serve` knows the order in which to stop.
    control_signals().thread_set_mask()?;
    set_name(&format!("relaymeter-{role}"));
    standard_input()
}

pub fn standard_input() -> std::io::Result<UnixStream> {
    Ok(std::io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// Those that stop or reload the service.
pub fn control_signals() -> SigSet {
    SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM])
}

/// What `top` shows, which would otherwise be `exe`. The system keeps 15 bytes of it.
pub fn set_name(name: &str) {
    let _ = nix::sys::prctl::set_name(&CString::new(name).unwrap_or_default());
}

/// Such as "was killed by SIGSEGV".
pub fn describe_end(status: ExitStatus) -> String {
    match (status.code(), status.signal().and_then(|number| Signal::try_from(number).ok())) {
        (Some(code), _) => format!("exited with code {code}"),
        (None, Some(signal)) => format!("was killed by {signal}"),
        (None, None) => "was killed".to_owned(),
    }
}
