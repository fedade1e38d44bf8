//! Starting a codec process, talking to it and ending it. Whatever it sends is untrusted, since it parses what strangers
//! send.

mod confine;
mod environment;
mod frames;
mod keeper;
mod wire;

use std::collections::VecDeque;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::watch;
use tokio_util::codec::{FramedRead, LengthDelimitedCodec};

pub use confine::{Needs, confine, shed_inheritance};
pub use frames::{Caps, FrameHead, Packer, Unpacker};
pub use keeper::CodecProcess;
pub use wire::{Failure, Parent, pack};

use super::fault::Fault;
use crate::program;
use crate::secret::Scrubber;
use keeper::Kept;

/// How long a process that has closed its socket gets to show how it ended.
const EXIT_PATIENCE: Duration = Duration::from_millis(500);

/// A child's first message.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Duty {
    Transcoding,
    Mixing,
    Stills,
    Reading,
}

/// What a child is started for, and what it is held to.
pub struct Terms {
    pub duty: Duty,
    /// The one task that it works for, if any.
    pub task: Option<String>,
    pub memory_bytes: u64,
    pub max_message_bytes: usize,
    /// Of the secrets that it will be given, for what it prints.
    pub scrubber: Scrubber,
}

#[derive(Clone)]
pub struct Launcher {
    /// What a thread runs in place of a process.
    stand_in: Option<Arc<dyn Fn(UnixStream) + Send + Sync>>,
    running: watch::Sender<Vec<CodecProcess>>,
}

impl Launcher {
    pub fn of_processes() -> Self {
        Self { stand_in: None, running: watch::Sender::default() }
    }

    /// For a program that is not our binary, and so cannot be started as a codec process.
    pub fn of_threads(serve: impl Fn(UnixStream) + Send + Sync + 'static) -> Self {
        Self { stand_in: Some(Arc::new(serve)), ..Self::of_processes() }
    }

    pub fn running(&self) -> watch::Receiver<Vec<CodecProcess>> {
        self.running.subscribe()
    }

    pub async fn start(&self, terms: Terms) -> Result<Child, Fault> {
        // Whatever the error, the task is not to blame.
        self.try_start(terms).await.map_err(|error| Fault::shortage(format!("cannot start a codec process: {error}")))
    }

    async fn try_start(&self, terms: Terms) -> std::io::Result<Child> {
        let duty = terms.duty;
        let framing = LengthDelimitedCodec::builder().max_frame_length(terms.max_message_bytes).new_codec();
        let (socket, process) = match self.stand_in.clone() {
            Some(serve) => {
                let (ours, theirs) = UnixStream::pair()?;
                std::thread::Builder::new().name("codec".to_owned()).spawn(move || serve(theirs))?;
                (ours, None)
            }
            None => {
                let mut command = program::command(program::OWN_BINARY, "codec");
                command.env_clear().envs(environment::for_child());
                let (socket, process) = keeper::start(command, terms, self.running.clone()).await?;
                (socket, Some(process))
            }
        };
        socket.set_nonblocking(true)?;
        let (reader, writer) = tokio::net::UnixStream::from_std(socket)?.into_split();
        let unsent = VecDeque::from([pack(&duty, &[])]);
        Ok(Child { reader: FramedRead::new(reader, framing), writer, unsent, process })
    }
}

/// The parent's end. Dropping it kills the process.
pub struct Child {
    reader: FramedRead<OwnedReadHalf, LengthDelimitedCodec>,
    writer: OwnedWriteHalf,
    unsent: VecDeque<Bytes>,
    process: Option<Kept>,
}

/// Why a child is of no more use.
pub enum Loss {
    /// Its socket has ended.
    Gone,
    /// It is to be killed. The text follows "the codec process".
    Rejected(String),
}

impl Loss {
    pub fn nonsense(what: impl std::fmt::Display) -> Self {
        Self::Rejected(format!("sent {what}"))
    }
}

impl Child {
    /// Queues a message, which goes out during [`Child::exchange`]. The caller bounds how many wait.
    pub fn send(&mut self, head: &impl Serialize, body: &[u8]) {
        self.unsent.push_back(pack(head, body));
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent.iter().map(|message| message.len()).sum()
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// Returns a message, or `None` as the last one that was queued goes out. Safe to cancel.
    pub async fn exchange<T: DeserializeOwned>(&mut self) -> Result<Option<(T, Bytes)>, Loss> {
        loop {
            let next_unsent = self.unsent.front_mut();
            let write = async {
                let message = next_unsent?;
                Some(self.writer.write_buf(message).await.map(|_| message.is_empty()))
            };
            tokio::select! {
                message = self.reader.next() => return match message {
                    Some(Ok(message)) => wire::unpack(message.freeze()).map(Some).ok_or(Loss::nonsense("a bad message")),
                    Some(Err(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                        Err(Loss::nonsense("too large a message"))
                    }
                    Some(Err(_)) | None => Err(Loss::Gone),
                },
                Some(is_whole) = write => {
                    if is_whole.map_err(|_| Loss::Gone)? {
                        self.unsent.pop_front();
                    }
                    if self.unsent.is_empty() {
                        return Ok(None);
                    }
                }
            }
        }
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<(T, Bytes), Loss> {
        loop {
            if let Some(message) = self.exchange().await? {
                return Ok(message);
            }
        }
    }

    /// Raises its memory limit to this, unless it is higher.
    pub fn allow_memory(&self, bytes: u64) {
        self.process.iter().for_each(|process| process.allow_memory(bytes));
    }

    /// Ends it, and says what became of it.
    pub async fn bury(mut self, loss: Loss) -> Fault {
        let end = match (loss, &mut self.process) {
            (Loss::Gone, Some(process)) => tokio::time::timeout(EXIT_PATIENCE, process.end()).await.ok().flatten(),
            (Loss::Gone, None) => None,
            (Loss::Rejected(why), process) => {
                let pid = process.as_ref().map(|process| process.pid);
                tracing::warn!(pid, cause = why, "a codec process is being killed");
                Some(why)
            }
        };
        Fault::crash(format!("the codec process {}", end.as_deref().unwrap_or("closed its socket")))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    async fn fault_after(bytes: Vec<u8>) -> String {
        let launcher = Launcher::of_threads(move |mut socket| {
            socket.write_all(&bytes).unwrap();
            let _ = std::io::copy(&mut socket, &mut std::io::sink());
        });
        let (duty, scrubber) = (Duty::Stills, Scrubber::default());
        let terms = Terms { duty, task: None, memory_bytes: 0, max_message_bytes: 100, scrubber };
        let mut child = launcher.start(terms).await.unwrap();
        let loss = child.receive::<u32>().await.err().unwrap();
        child.bury(loss).await.to_string()
    }

    #[tokio::test]
    async fn a_message_that_is_too_large_or_malformed_is_refused() {
        assert_eq!(fault_after(pack(&1, &[0; 100]).into()).await, "the codec process sent too large a message");
        for bad in [pack(&"text", &[]).into(), vec![0, 0, 0, 1, 9], vec![0, 0, 0, 5, 0, 0, 0, 9, b'1']] {
            assert_eq!(fault_after(bad).await, "the codec process sent a bad message");
        }
    }
}
