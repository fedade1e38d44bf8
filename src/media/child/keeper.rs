//! One thread for each codec process, which starts it, logs what it prints, holds it to its memory limit and reaps it.
//!
//! The system kills a child when the thread that started it ends, so none can outlive its keeper.

use std::io::{self, ErrorKind, Read};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};

use super::Terms;
use crate::program;
use crate::secret::Scrubber;

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Of all that one process prints.
const MAX_LOGGED_BYTES: usize = 8 << 10;
/// Codecs start threads by the core, and their stacks count as data although little of each is used.
const STACKS_BYTES_PER_CORE: u64 = 64 << 20;

/// A running process that decodes or encodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CodecProcess {
    pub pid: u32,
    pub tasks: Vec<String>,
}

/// Dropping it kills the process.
pub struct Kept {
    pub pid: u32,
    leash: Arc<Leash>,
    end: oneshot::Receiver<String>,
}

struct Leash {
    /// The process's standard error. Its end wakes the keeper, whichever side caused it.
    printed: UnixStream,
    memory_bytes: AtomicU64,
    is_dismissed: AtomicBool,
}

impl Kept {
    pub fn allow_memory(&self, bytes: u64) {
        self.leash.memory_bytes.fetch_max(bytes, Ordering::Relaxed);
    }

    /// Waits for its end, and describes it.
    pub async fn end(&mut self) -> Option<String> {
        (&mut self.end).await.ok()
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.leash.is_dismissed.store(true, Ordering::Release);
        let _ = self.leash.printed.shutdown(Shutdown::Both);
    }
}

pub async fn start(
    command: Command,
    terms: Terms,
    running: watch::Sender<Vec<CodecProcess>>,
) -> io::Result<(UnixStream, Kept)> {
    let (tell_start, started) = oneshot::channel();
    // A process that tasks share is not the doing of the one that happened to need it first.
    let span = if terms.task.is_some() { tracing::Span::current() } else { tracing::Span::none() };
    std::thread::Builder::new().name("keeper".to_owned()).spawn(move || {
        let _span = span.entered();
        let (mut process, socket, leash) = match spawn(command, terms.memory_bytes) {
            Ok(spawned) => spawned,
            Err(error) => return drop(tell_start.send(Err(error))),
        };
        let (pid, (tell_end, end)) = (process.id(), oneshot::channel());
        running.send_modify(|all| all.push(CodecProcess { pid, tasks: terms.task.into_iter().collect() }));
        let _ = tell_start.send(Ok((socket, Kept { pid, leash: leash.clone(), end })));

        let excess = watch_over(&process, &leash, &terms.scrubber);
        let is_dismissed = leash.is_dismissed.load(Ordering::Acquire);
        let _ = process.kill();
        running.send_modify(|all| all.retain(|one| one.pid != pid));
        let status = process.wait().ok();
        let cause = excess.or(status.map(program::describe_end)).unwrap_or_else(|| "was lost".to_owned());
        if !is_dismissed && !status.is_some_and(|status| status.success()) {
            tracing::warn!(pid, duty = ?terms.duty, cause, "a codec process died");
        }
        let _ = tell_end.send(cause);
    })?;
    started.await.map_err(io::Error::other)?
}

fn spawn(mut command: Command, memory_bytes: u64) -> io::Result<(std::process::Child, UnixStream, Arc<Leash>)> {
    let (printed, theirs) = UnixStream::pair()?;
    printed.set_read_timeout(Some(CHECK_INTERVAL))?;
    command.stdout(Stdio::null()).stderr(OwnedFd::from(theirs));
    let (process, socket) = program::spawn(command)?;
    Ok((process, socket, Arc::new(Leash { printed, memory_bytes: memory_bytes.into(), is_dismissed: false.into() })))
}

/// Returns once the process has ended or must be ended, with the reason if that is its memory.
fn watch_over(process: &std::process::Child, leash: &Leash, scrubber: &Scrubber) -> Option<String> {
    let (mut chunk, mut unlogged, mut room) = ([0; 4096], Vec::new(), MAX_LOGGED_BYTES);
    let mut applied_bytes = None;
    loop {
        let limit_bytes = leash.memory_bytes.load(Ordering::Relaxed);
        if applied_bytes.replace(limit_bytes) != Some(limit_bytes) {
            limit_data(process, limit_bytes);
        }
        if resident_bytes(process.id()).is_some_and(|bytes| bytes > limit_bytes) {
            return Some(format!("went over its memory limit of {} MiB", limit_bytes >> 20));
        }
        let count = match (&leash.printed).read(&mut chunk) {
            Ok(count @ 1..) => count.min(room),
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => continue,
            Ok(0) | Err(_) => return None,
        };
        room -= count;
        unlogged.extend_from_slice(&chunk[..count]);
        // Only whole lines, since half of a secret would not be recognised.
        while let Some(at) = unlogged.iter().position(|byte| *byte == b'\n') {
            let line = scrubber.scrub(String::from_utf8_lossy(unlogged.drain(..=at).as_slice()).trim());
            if !line.is_empty() {
                tracing::warn!(pid = process.id(), line, "a codec process printed");
            }
        }
    }
}

/// The system's own limit stops a burst between two checks. It counts what is mapped, and its refusals look like any
/// other error of a codec, so it is the looser one.
fn limit_data(process: &std::process::Child, limit_bytes: u64) {
    let cores = std::thread::available_parallelism().map_or(1, usize::from) as u64;
    let (wanted, ours) = (2 * limit_bytes + cores * STACKS_BYTES_PER_CORE, getrlimit(Resource::Data));
    let limit = Rlimit { current: Some(wanted.min(ours.current.unwrap_or(u64::MAX))), maximum: ours.maximum };
    let _ = prlimit(Some(Pid::from_child(process)), Resource::Data, limit);
}

fn resident_bytes(pid: u32) -> Option<u64> {
    let pages: u64 = std::fs::read_to_string(format!("/proc/{pid}/statm")).ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::child::Duty;

    #[tokio::test]
    async fn a_process_is_listed_until_it_goes_over_its_memory_limit() {
        let (running, task) = (watch::Sender::default(), Some("show".to_owned()));
        let scrubber = Scrubber::default();
        let terms = Terms { duty: Duty::Transcoding, task, memory_bytes: 1 << 30, max_message_bytes: 0, scrubber };
        let (_socket, mut kept) = start(Command::new("cat"), terms, running.clone()).await.unwrap();
        assert_eq!(*running.borrow(), [CodecProcess { pid: kept.pid, tasks: vec!["show".to_owned()] }]);
        kept.leash.memory_bytes.store(1, Ordering::Relaxed);
        assert_eq!(kept.end().await.unwrap(), "went over its memory limit of 0 MiB");
        assert!(running.borrow().is_empty() && !std::fs::exists(format!("/proc/{}", kept.pid)).unwrap());
    }
}
