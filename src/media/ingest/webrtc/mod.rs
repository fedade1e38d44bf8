//! Encoders that publish over WHIP, and guests, who also take part in a call.

mod guest;
mod tags;

use str0m::Event;
use tracing::Instrument;

use super::{Ingest, KEY_IN_USE, REPLACEABLE_AFTER, Registration, SILENCE_DEADLINE};
use crate::media::fault::Fault;
use crate::media::webrtc::{Answer, Codec, Connection, Offer, Peers, Receiver, Refusal, Role, Sample};
use crate::media::work::guarded;
use crate::secret::Secret;
use crate::stream::status::IngestProtocol;
use tags::Tagger;

impl Ingest {
    /// The session runs on the caller's runtime.
    pub(crate) fn answer(&self, offer: &Offer, key: Secret, role: Role, peers: &Peers) -> Answer {
        if self.publishing_since(&key, REPLACEABLE_AFTER).is_some() {
            let in_use = if role == Role::Guest { "this link is in use in another window" } else { KEY_IN_USE };
            return Err(Refusal::new(409, in_use));
        }
        let ((connection, answer), ingest) = (Connection::accept(offer, role, peers)?, self.clone());
        // Each takes memory until its time is up, so a key has only its latest.
        let (session, earlier) =
            (offer.session.clone(), self.state.lock().offers.insert(key.clone(), offer.session.clone()));
        earlier.inspect(|earlier| peers.end(earlier));
        let serve = async move {
            if let Err(fault) = guarded(receive(&ingest, connection, (&key, &session), role)).await {
                tracing::info!(cause = %fault, "an encoder's connection ended");
            }
        };
        tokio::spawn(serve.instrument(tracing::error_span!(parent: None, "ingest", session = offer.session)));
        Ok(answer)
    }
}

async fn receive(
    ingest: &Ingest,
    mut connection: Connection,
    (key, session): (&Secret, &str),
    role: Role,
) -> Result<(), Fault> {
    let connected = guarded(connection.connect()).await;
    ingest.state.lock().offers.retain(|_, offered| offered != session);
    // Only now is it a publisher, or one that a firewall keeps out would start its task and be billed.
    if !connected? {
        return Ok(());
    }
    let (registration, receiver) = (ingest.register_over(IngestProtocol::WebRtc, key)?, Receiver::new(&connection));
    registration.stream.lock().web_video = receiver.has_video().then_some(connection.video_codec);
    let mut publisher = Publisher { registration: &registration, connection, receiver, tagger: Tagger::default() };
    let forward = async {
        if role == Role::Guest {
            return guest::take_part(&mut publisher, ingest.calls.join(key)).await;
        }
        while let Some(event) = publisher.connection.next().await? {
            publisher.take(event)?;
        }
        Ok(())
    };
    registration.receive(forward).await
}

struct Publisher<'a> {
    registration: &'a Registration,
    connection: Connection,
    receiver: Receiver,
    tagger: Tagger,
}

impl Publisher<'_> {
    /// Returns the sample that it has passed on to the key's tasks.
    fn take(&mut self, event: Event) -> Result<Option<Sample>, Fault> {
        let Event::MediaData(media) = event else {
            self.registration.describe(self.connection.link);
            return if self.registration.silence() < SILENCE_DEADLINE {
                Ok(None)
            } else {
                Err("it sent no media".into())
            };
        };
        let sample = self.receiver.take(media, &mut self.connection);
        sample.iter().for_each(|sample| self.tagger.write(sample, |tag| self.registration.forward(tag)));
        Ok(sample)
    }
}

impl Ingest {
    pub(in crate::media) fn sends_vp8(&self, key: &Secret) -> bool {
        self.state.lock().streams.get(key).is_some_and(|stream| stream.lock().web_video == Some(Codec::Vp8))
    }

    /// For a publisher over WebRTC: whether it has video, and when it last sent anything.
    pub(in crate::media) fn web_publisher(&self, key: &Secret) -> Option<(bool, std::time::Instant)> {
        let state = self.state.lock();
        let stream = state.streams.get(key)?.lock();
        (stream.link.protocol == IngestProtocol::WebRtc)
            .then(|| (stream.web_video.is_some(), stream.last_tag.into_std()))
    }
}
