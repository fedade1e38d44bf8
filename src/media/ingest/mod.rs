//! Encoders that publish to the service. A publisher stays connected whether or not a task is relaying it.

mod door;
mod gate;
mod greetings;
mod rtmp;
pub(crate) mod srt;
mod stream;
pub(crate) mod udp;
mod webrtc;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use tracing::field::Empty;

use super::call::Calls;
use super::fault::Fault;
use super::formats::flv::Tag;
use super::source::{Reader, read_container, read_tags};
use super::work::guarded;
use crate::secret::Secret;
use crate::stream::TrackChoice;
use crate::stream::status::{IngestLink, IngestProtocol};
pub(crate) use door::greet_encoders;
pub(crate) use gate::{Arrival, Datagrams, Destination, Gate, KEY_IN_USE, Proof, UNKNOWN_KEY, no_passphrase};
use stream::Stream;

/// A connection that has been silent for this long gives way to a new one with its key.
pub const REPLACEABLE_AFTER: Duration = Duration::from_secs(2);
/// The shortest silence that a task can time out on. A publisher that ends one counts as having come back.
pub(crate) const PAUSE: Duration = Duration::from_secs(1);
const SILENCE_DEADLINE: Duration = Duration::from_secs(300);
/// Far longer than a task takes to hear of a goodbye.
const GOODBYE_KEPT: Duration = Duration::from_secs(3600);

#[derive(Clone, Default)]
pub struct Ingest {
    state: Arc<Mutex<State>>,
    changes: watch::Sender<()>,
    pub(super) calls: Calls,
}

#[derive(Default)]
struct State {
    streams: HashMap<Secret, Arc<Mutex<Stream>>>,
    /// The keys whose last publisher ended its show properly, and when.
    goodbyes: HashMap<Secret, Instant>,
    publishers_seen: u64,
    /// The WebRTC session that each key has been offered, until that connects.
    offers: HashMap<Secret, String>,
}

/// Whether a key has a publisher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Presence {
    /// The number tells one publisher from the next.
    Sending(u64),
    /// There is none, or it dropped or has gone silent.
    #[default]
    Absent,
    /// The last one ended its show properly.
    Left,
}

impl Presence {
    pub fn publisher(self) -> Option<u64> {
        if let Self::Sending(number) = self { Some(number) } else { None }
    }
}

impl Ingest {
    /// `has_key` says whether some task has a key.
    pub async fn listen(
        self,
        listener: TcpListener,
        has_key: Arc<dyn Fn(Secret) -> BoxFuture<'static, bool> + Send + Sync>,
    ) {
        let gate = move |key, _: Proof| {
            let ingest = self.clone();
            let here: Destination = Box::new(move |arrival| ingest.take(arrival));
            has_key(key).map(|known| if known { Ok((here, None)) } else { Err(UNKNOWN_KEY) }).boxed()
        };
        greet_encoders(listener, None, Arc::new(gate), CancellationToken::new()).await;
    }

    /// Answers an encoder that has been admitted, and receives its stream.
    pub(crate) fn take(&self, arrival: Arrival) {
        let (ingest, span) = (self.clone(), tracing::error_span!(parent: None, "ingest", peer = Empty));
        let receive = async move {
            match arrival {
                Arrival::Rtmp { socket, transcript } => rtmp::receive(&ingest, socket, transcript).await,
                Arrival::Datagrams(socket, Datagrams::Srt { handshake, passphrase }) => {
                    srt::receive(&ingest, socket, &handshake, passphrase).await
                }
                Arrival::Datagrams(socket, Datagrams::Udp { key, sender }) => {
                    udp::receive(&ingest, socket, &key, sender).await
                }
            }
        };
        let serve = async move {
            if let Err(fault) = guarded(receive).await {
                tracing::info!(cause = %fault, "an encoder's connection ended");
            }
        };
        tokio::spawn(serve.instrument(span));
    }

    /// Tells one publisher of this key from the next. One that has been silent for `patience` counts as none.
    pub fn publishing_since(&self, key: &Secret, patience: Duration) -> Option<Instant> {
        let state = self.state.lock();
        let stream = state.streams.get(key)?.lock();
        (stream.silence() < patience).then_some(stream.began)
    }

    /// A publisher that has been silent for `patience` counts as absent.
    pub(crate) fn presence(&self, key: &Secret, patience: Duration) -> Presence {
        let state = self.state.lock();
        match state.streams.get(key).map(|stream| stream.lock()) {
            Some(stream) if stream.silence() < patience => Presence::Sending(stream.number),
            None if state.goodbyes.contains_key(key) => Presence::Left,
            Some(_) | None => Presence::Absent,
        }
    }

    /// Those of the publishers that are sending.
    pub fn keys(&self) -> Vec<Secret> {
        let state = self.state.lock();
        let sending = state.streams.iter().filter(|(_, stream)| stream.lock().silence() < PAUSE);
        sending.map(|(key, _)| key.clone()).collect()
    }

    /// The key of each connected publisher, and how long it has been silent.
    pub(crate) fn silences(&self) -> Vec<(Secret, Duration)> {
        self.state.lock().streams.iter().map(|(key, stream)| (key.clone(), stream.lock().silence())).collect()
    }

    /// Hangs up on this key's publisher, if there is one.
    pub(crate) fn disconnect(&self, key: &Secret) {
        if let Some(stream) = self.state.lock().streams.get(key) {
            stream.lock().hang_up.cancel();
        }
    }

    pub(crate) fn close_udp(&self, key: &Secret) {
        let state = self.state.lock();
        let stream = state.streams.get(key).map(|stream| stream.lock());
        stream
            .iter()
            .filter(|stream| stream.link.protocol == IngestProtocol::Udp)
            .for_each(|stream| stream.hang_up.cancel());
    }

    /// How this key's connection is doing, and the bytes that tasks have had of it since the last call.
    pub(super) fn take_reading(&self, key: &Secret) -> Option<(IngestLink, u64)> {
        let state = self.state.lock();
        let mut stream = state.streams.get(key)?.lock();
        Some((stream.link, std::mem::take(&mut stream.unreported_bytes)))
    }

    /// Changes whenever a publisher comes, goes or ends a silence.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub(super) async fn read(&self, key: &Secret, choice: TrackChoice) -> Result<Reader, Fault> {
        let (protocol, subscription) = {
            let state = self.state.lock();
            let mut stream = state.streams.get(key).ok_or("no encoder is publishing")?.lock();
            (stream.link.protocol, stream.subscribe())
        };
        match protocol {
            IngestProtocol::Rtmp | IngestProtocol::WebRtc => Ok(read_tags(subscription, choice)),
            IngestProtocol::Srt | IngestProtocol::Udp => read_container(subscription.into_body(), 0, choice).await,
        }
    }

    #[cfg(test)]
    pub(crate) fn register(&self, key: &Secret) -> Result<Registration, &'static str> {
        self.register_over(IngestProtocol::Rtmp, key)
    }

    fn register_over(&self, protocol: IngestProtocol, key: &Secret) -> Result<Registration, &'static str> {
        let mut state = self.state.lock();
        if let Some(old) = state.streams.get(key).map(|old| old.lock()) {
            if old.silence() < REPLACEABLE_AFTER {
                return Err(KEY_IN_USE);
            }
            old.hang_up.cancel();
        }
        state.publishers_seen += 1;
        let stream = Arc::new(Mutex::new(Stream::new(state.publishers_seen, protocol)));
        state.streams.insert(key.clone(), stream.clone());
        state.goodbyes.remove(key);
        self.changes.send_replace(());
        Ok(Registration { ingest: self.clone(), key: key.clone(), stream })
    }
}

/// A publisher's hold on its key. Dropping it is a lost connection.
pub(crate) struct Registration {
    ingest: Ingest,
    key: Secret,
    stream: Arc<Mutex<Stream>>,
}

impl Registration {
    /// `work` forwards the stream, and returns without an error at the encoder's goodbye.
    async fn receive(&self, work: impl Future<Output = Result<(), Fault>>) -> Result<(), Fault> {
        let (protocol, hang_up) = {
            let stream = self.stream.lock();
            (stream.link.protocol, stream.hang_up.clone())
        };
        tracing::info!(%protocol, "an encoder is publishing");
        let hung_up = || Err("another took its place, or its task no longer has this key".into());
        hang_up.run_until_cancelled(work).await.unwrap_or_else(hung_up)?;
        tracing::info!("an encoder ended its show");
        self.note_goodbye();
        Ok(())
    }

    fn describe(&self, link: IngestLink) {
        self.stream.lock().link = link;
    }

    fn forward(&self, tag: Tag) {
        let silence = self.stream.lock().forward(tag);
        if silence >= PAUSE {
            self.ingest.changes.send_replace(());
        }
    }

    /// For a piece of a transport stream, which may be empty.
    fn forward_bytes(&self, body: Bytes) {
        if !body.is_empty() {
            self.forward(Tag { kind: 0, time_ms: 0, body });
        }
    }

    fn silence(&self) -> Duration {
        self.stream.lock().silence()
    }

    #[cfg(test)]
    pub fn say_goodbye(self) {
        self.note_goodbye();
    }

    /// Noted before the stream ends, so that whoever sees the end also sees the goodbye.
    fn note_goodbye(&self) {
        let mut state = self.ingest.state.lock();
        state.goodbyes.retain(|_, when| when.elapsed() < GOODBYE_KEPT);
        if self.is_current(&state) {
            state.goodbyes.insert(self.key.clone(), Instant::now());
        }
    }

    #[cfg(test)]
    pub fn note_media(&self) {
        self.stream.lock().forward(Tag { kind: 0, time_ms: 0, body: Default::default() });
    }

    fn is_current(&self, state: &State) -> bool {
        state.streams.get(&self.key).is_some_and(|kept| Arc::ptr_eq(kept, &self.stream))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut state = self.ingest.state.lock();
        if self.is_current(&state) {
            state.streams.remove(&self.key);
        }
        self.ingest.changes.send_replace(());
    }
}

fn log_peer(peer: SocketAddr) {
    tracing::Span::current().record("peer", tracing::field::display(peer));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_goodbye_is_told_from_a_lost_connection_until_the_next_publisher() {
        let (ingest, key) = (Ingest::default(), Secret::new("key"));
        let presence = || ingest.presence(&key, SILENCE_DEADLINE);
        ingest.register(&key).unwrap().say_goodbye();
        assert_eq!(presence(), Presence::Left);
        let second = ingest.register(&key).unwrap();
        assert_eq!(presence(), Presence::Sending(2));
        drop(second);
        assert_eq!(presence(), Presence::Absent);
    }
}
