//! Encoders that publish to the service. A publisher stays connected whether or not a task is relaying it.

mod door;
mod greetings;
mod stream;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::fault::Fault;
use super::protocols::rtmp::{Publisher, Received};
use super::source::{Reader, read_tags};
use super::work::{guarded, within};
use crate::secret::Secret;
use crate::stream::TrackChoice;
pub(crate) use door::{Arrival, Destination, greet_encoders};
use stream::Stream;

const REPLAY_DEADLINE: Duration = Duration::from_secs(1);
/// A connection that has been silent for this long gives way to a new one with its key.
pub const REPLACEABLE_AFTER: Duration = Duration::from_secs(2);
/// The shortest silence that a task can time out on. A publisher that ends one counts as having come back.
pub(crate) const PAUSE: Duration = Duration::from_secs(1);
const SILENCE_DEADLINE: Duration = Duration::from_secs(300);
/// Far longer than a task takes to hear of a goodbye.
const GOODBYE_KEPT: Duration = Duration::from_secs(3600);

pub(crate) const UNKNOWN_KEY: &str = "no task has this stream key";
pub(crate) const KEY_IN_USE: &str = "another encoder is publishing with this stream key";

#[derive(Clone, Default)]
pub struct Ingest {
    state: Arc<Mutex<State>>,
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    streams: HashMap<Secret, Arc<Mutex<Stream>>>,
    /// The keys whose last publisher ended its show properly, and when.
    goodbyes: HashMap<Secret, Instant>,
    publishers_seen: u64,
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
        let gate = move |key| {
            let ingest = self.clone();
            let here: Destination = Box::new(move |arrival| ingest.take(arrival));
            has_key(key).map(|known| if known { Ok(here) } else { Err(UNKNOWN_KEY) }).boxed()
        };
        greet_encoders(listener, Arc::new(gate), CancellationToken::new()).await;
    }

    /// Answers an encoder that has been admitted, and receives its stream.
    pub(crate) fn take(&self, arrival: Arrival) {
        let (ingest, socket) = (self.clone(), std::net::TcpStream::from(arrival.socket));
        let peer = socket.peer_addr().ok().map(tracing::field::display);
        let serve = async move {
            if let Err(fault) = guarded(ingest.serve(socket, arrival.transcript)).await {
                tracing::info!(cause = %fault, "an encoder's connection ended");
            }
        };
        tokio::spawn(serve.instrument(tracing::error_span!(parent: None, "ingest", peer)));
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

    /// Changes whenever a publisher comes, goes or ends a silence.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub(super) fn read(&self, key: &Secret, choice: TrackChoice) -> Result<Reader, Fault> {
        let stream = self.state.lock().streams.get(key).ok_or("no encoder is publishing")?.clone();
        Ok(read_tags(stream.lock().subscribe(), choice))
    }

    async fn serve(&self, socket: std::net::TcpStream, transcript: Vec<u8>) -> Result<(), Fault> {
        let resume = async move { Publisher::resume(Box::new(TcpStream::from_std(socket)?), &transcript).await };
        let mut publisher = within(REPLAY_DEADLINE, "no publish", resume).await?;
        let registration = match self.register(&publisher.key) {
            Ok(registration) => registration,
            Err(why) => {
                publisher.refuse(why).await;
                return Err(why.into());
            }
        };
        publisher.accept();
        tracing::info!("an encoder is publishing");
        let hang_up = registration.stream.lock().hang_up.clone();
        let hung_up = || Err("another took its place, or its task no longer has this key".into());
        hang_up
            .run_until_cancelled(self.receive(&mut publisher, &registration.stream))
            .await
            .unwrap_or_else(hung_up)?;
        tracing::info!("an encoder ended its show");
        registration.say_goodbye();
        Ok(())
    }

    /// Returns at the encoder's goodbye.
    async fn receive(&self, publisher: &mut Publisher, stream: &Mutex<Stream>) -> Result<(), Fault> {
        while let Received::Tag(tag) = within(SILENCE_DEADLINE, "no media", publisher.receive()).await? {
            let silence = stream.lock().forward(tag);
            if silence >= PAUSE {
                self.changes.send_replace(());
            }
        }
        Ok(())
    }

    pub(crate) fn register(&self, key: &Secret) -> Result<Registration, &'static str> {
        let mut state = self.state.lock();
        if let Some(old) = state.streams.get(key).map(|old| old.lock()) {
            if old.silence() < REPLACEABLE_AFTER {
                return Err(KEY_IN_USE);
            }
            old.hang_up.cancel();
        }
        state.publishers_seen += 1;
        let stream = Arc::new(Mutex::new(Stream::new(state.publishers_seen)));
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
    /// Noted before the stream ends, so that whoever sees the end also sees the goodbye.
    pub fn say_goodbye(self) {
        let mut state = self.ingest.state.lock();
        state.goodbyes.retain(|_, when| when.elapsed() < GOODBYE_KEPT);
        if self.is_current(&state) {
            state.goodbyes.insert(self.key.clone(), Instant::now());
        }
    }

    #[cfg(test)]
    pub fn note_media(&self) {
        self.stream.lock().forward(super::formats::flv::Tag { kind: 0, time_ms: 0, body: Default::default() });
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
