//! Encoders that publish to the service. A publisher stays connected whether or not a task is relaying it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::flv::{SCRIPT, Tag};
use super::rtmp::server::Publisher;
use super::{Fault, within};
use crate::secret::Secret;

const APP: &str = "live";
const GREETING_DEADLINE: Duration = Duration::from_secs(5);
const MAX_GREETING: usize = 256;
/// A connection that has been silent for this long gives way to a new one with its key.
pub const REPLACEABLE_AFTER: Duration = Duration::from_secs(2);
/// The shortest silence that a task can time out on. A publisher that ends one counts as having come back.
const PAUSE: Duration = Duration::from_secs(1);
const SILENCE_DEADLINE: Duration = Duration::from_secs(300);
/// A task that starts this soon after its publisher gets the stream from its first keyframe.
const OPENING: Duration = Duration::from_secs(2);
const MAX_OPENING_BYTES: usize = 16 << 20;
const BACKLOG_TAGS: usize = 4096;
const BACKLOG_BYTES: usize = 64 << 20;

/// Says whether some task has this key.
type Gate = dyn Fn(Secret) -> BoxFuture<'static, bool> + Send + Sync;

#[derive(Clone, Default)]
pub struct Ingest {
    streams: Arc<Mutex<HashMap<Secret, Arc<Mutex<Stream>>>>>,
    changes: watch::Sender<()>,
}

struct Stream {
    began: Instant,
    last_tag: Instant,
    /// The newest header and metadata of each kind.
    headers: HashMap<u8, Tag>,
    opening: Vec<Tag>,
    received_bytes: usize,
    listeners: Vec<Listener>,
    replaced: CancellationToken,
}

struct Listener {
    tags: mpsc::Sender<(Tag, OwnedSemaphorePermit)>,
    free_bytes: Arc<Semaphore>,
}

impl Listener {
    /// Returns false if it is gone, or too far behind.
    fn offer(&self, tag: &Tag) -> bool {
        let room = self.free_bytes.clone().try_acquire_many_owned(tag.body.len() as u32);
        room.is_ok_and(|room| self.tags.try_send((tag.clone(), room)).is_ok())
    }
}

pub(super) struct Subscription(mpsc::Receiver<(Tag, OwnedSemaphorePermit)>);

impl Subscription {
    pub async fn next(&mut self) -> Option<Tag> {
        self.0.recv().await.map(|(tag, _)| tag)
    }
}

impl Ingest {
    pub async fn listen(self, listener: TcpListener, gate: Arc<Gate>) {
        let greeting = Arc::new(Semaphore::new(MAX_GREETING));
        while let Ok(permit) = greeting.clone().acquire_owned().await {
            let Ok((socket, peer)) = listener.accept().await else {
                // Usually the process is out of file descriptors, which takes a moment to mend.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (ingest, gate) = (self.clone(), gate.clone());
            tokio::spawn(async move {
                if let Err(fault) = ingest.serve(socket, &*gate, permit).await {
                    tracing::info!(%peer, "ingest: {fault}");
                }
            });
        }
    }

    /// Tells one publisher of this key from the next. One that has been silent for `patience` counts as none.
    pub fn publishing_since(&self, key: &Secret, patience: Duration) -> Option<Instant> {
        self.streams.lock().get(key)?.lock().sending_since(patience)
    }

    /// Those of the publishers that are sending.
    pub fn keys(&self) -> Vec<Secret> {
        let streams = self.streams.lock();
        let sending = streams.iter().filter(|(_, stream)| stream.lock().sending_since(PAUSE).is_some());
        sending.map(|(key, _)| key.clone()).collect()
    }

    /// Those of all connected publishers, sending or not.
    pub(crate) fn connected_keys(&self) -> Vec<Secret> {
        self.streams.lock().keys().cloned().collect()
    }

    /// Hangs up on this key's publisher, if there is one.
    pub(crate) fn disconnect(&self, key: &Secret) {
        if let Some(stream) = self.streams.lock().get(key) {
            stream.lock().replaced.cancel();
        }
    }

    /// Changes whenever a publisher comes, goes or ends a silence.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub(super) fn subscribe(&self, key: &Secret) -> Option<Subscription> {
        let stream = self.streams.lock().get(key)?.clone();
        let mut stream = stream.lock();
        let (tags, received) = mpsc::channel(BACKLOG_TAGS);
        let listener = Listener { tags, free_bytes: Arc::new(Semaphore::new(BACKLOG_BYTES)) };
        for tag in stream.headers.values().chain(&stream.opening) {
            listener.offer(tag);
        }
        stream.listeners.push(listener);
        Some(Subscription(received))
    }

    async fn serve(&self, socket: TcpStream, gate: &Gate, greeting: impl Send) -> Result<(), Fault> {
        socket.set_nodelay(true)?;
        let mut publisher = within(GREETING_DEADLINE, "no publish", Publisher::greet(Box::new(socket))).await?;
        let key = publisher.key.clone();
        let known = publisher.app == APP && gate(key.clone()).await;
        let stream = match if known { self.register(&key) } else { Err("no task has this stream key") } {
            Ok(stream) => stream,
            Err(why) => {
                publisher.refuse(why).await;
                return Err(why.into());
            }
        };
        drop(greeting);
        publisher.accept();
        let replaced = stream.lock().replaced.clone();
        let receive = async {
            while let Some(tag) = within(SILENCE_DEADLINE, "no media", publisher.next_tag()).await? {
                let silence = stream.lock().forward(tag);
                if silence >= PAUSE {
                    self.changes.send_replace(());
                }
            }
            Ok(())
        };
        let outcome = replaced.run_until_cancelled(receive).await.unwrap_or(Ok(()));
        self.streams.lock().retain(|_, kept| !Arc::ptr_eq(kept, &stream));
        self.changes.send_replace(());
        outcome
    }

    fn register(&self, key: &Secret) -> Result<Arc<Mutex<Stream>>, &'static str> {
        let mut streams = self.streams.lock();
        if let Some(old) = streams.get(key).map(|old| old.lock()) {
            if old.last_tag.elapsed() < REPLACEABLE_AFTER {
                return Err("another encoder is publishing with this stream key");
            }
            old.replaced.cancel();
        }
        let now = Instant::now();
        let stream = Arc::new(Mutex::new(Stream {
            began: now,
            last_tag: now,
            headers: HashMap::new(),
            opening: Vec::new(),
            received_bytes: 0,
            listeners: Vec::new(),
            replaced: CancellationToken::new(),
        }));
        streams.insert(key.clone(), stream.clone());
        self.changes.send_replace(());
        Ok(stream)
    }
}

impl Stream {
    fn sending_since(&self, patience: Duration) -> Option<Instant> {
        (self.last_tag.elapsed() < patience).then_some(self.began)
    }

    /// Returns the time since the tag before.
    fn forward(&mut self, tag: Tag) -> Duration {
        let earlier = std::mem::replace(&mut self.last_tag, Instant::now());
        self.received_bytes = self.received_bytes.saturating_add(tag.body.len());
        let is_opening = self.last_tag - self.began < OPENING && self.received_bytes < MAX_OPENING_BYTES;
        if tag.is_header() || tag.kind == SCRIPT {
            self.headers.insert(tag.kind, tag.clone());
        } else if is_opening && self.opening.len() < BACKLOG_TAGS {
            self.opening.push(tag.clone());
        } else if !is_opening {
            self.opening = Vec::new();
        }
        // A listener that cannot keep up is cut off, and comes back at a keyframe.
        self.listeners.retain(|listener| listener.offer(&tag));
        self.last_tag - earlier
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::flv::VIDEO;

    #[tokio::test]
    async fn a_listener_is_cut_off_by_the_bytes_that_it_has_not_read() {
        let (ingest, key) = (Ingest::default(), Secret::new("key"));
        let (stream, mut subscription) = (ingest.register(&key).unwrap(), ingest.subscribe(&key).unwrap());
        let tag = Tag { kind: VIDEO, time_ms: 0, body: vec![0x27; BACKLOG_BYTES / 2].into() };
        for _ in 0..5 {
            stream.lock().forward(tag.clone());
            assert!(subscription.next().await.is_some());
        }
        (0..3).for_each(|_| _ = stream.lock().forward(tag.clone()));
        assert!(stream.lock().listeners.is_empty());
    }
}
