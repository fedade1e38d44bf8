//! Viewers over WebRTC. Each gets frames as they come, from the next keyframe on.

mod samples;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::MissedTickBehavior;

pub use samples::{Fitness, Samples};

use super::admission::Payer;
use super::answers::{Asked, full, not_on_air};
use super::http::{Reply, Request};
use super::show::Seat;
use super::variant::Variant;
use super::{NO_ROOM, Show, Shows, Ticket};
use crate::media::fault::Fault;
use crate::media::webrtc::{Answer, Connection, Offer, Peers, Refusal, Role, Sender};
use crate::media::work::guarded;

/// A token may expire, and the task's settings change, while a viewer is watching.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

struct Viewer {
    request: Request,
    ticket: Ticket,
    show: Arc<Show>,
    variant: Arc<Variant>,
    payer: Payer,
    _places: (Option<Seat>, OwnedSemaphorePermit),
}

impl Shows {
    /// The ticket has the head of the viewer's request.
    pub fn answer(&self, offer: &Offer, ticket: Ticket, peers: &Peers) -> Answer {
        let no_room = |_| Refusal::new(503, NO_ROOM);
        let viewer = self.admit(ticket).map_err(Reply::into_refusal)?;
        let [of_all, of_show] =
            [&self.connecting, &viewer.show.connecting].map(|room| room.clone().try_acquire_owned());
        let connecting = [of_all.map_err(no_room)?, of_show.map_err(no_room)?];
        let (connection, answer) = Connection::accept(offer, Role::Viewer, peers)?;
        self.runtime().map_err(|cause| Refusal::new(503, cause))?.spawn(async move {
            if let Err(cause) = guarded(viewer.watch(connection, connecting)).await {
                tracing::debug!(%cause, "a viewer's connection ended");
            }
        });
        Ok(answer)
    }

    fn admit(&self, ticket: Ticket) -> Result<Viewer, Reply> {
        let request = Request::parse(&ticket.read).ok().flatten();
        let request = request.ok_or_else(|| Reply::refusal(431, "the request has too many headers"))?;
        let show = self.find(&ticket.task).ok_or_else(not_on_air)?;
        let payer = Asked::admit(&request, &ticket, &show)?.admission.payer;
        let variant =
            show.variant_for_webrtc().map_err(|why| why.map_or_else(not_on_air, |why| Reply::refusal(409, why)))?;
        let seat = if payer == Payer::Viewer { Some(show.seat().ok_or_else(full)?) } else { None };
        let room = self.connections.clone().try_acquire_owned().map_err(|_| Reply::refusal(503, NO_ROOM))?;
        Ok(Viewer { request, ticket, show, variant, payer, _places: (seat, room) })
    }
}

impl Viewer {
    async fn watch(self, mut connection: Connection, connecting: [OwnedSemaphorePermit; 2]) -> Result<(), Fault> {
        if !connection.connect().await? {
            return Ok(());
        }
        drop(connecting);
        let (source, mut sender) = (Samples::of(&self.variant), Sender::all(&connection).pop().ok_or("no track")?);
        let (mut samples, mut checks) = (source.subscribe(), tokio::time::interval(CHECK_INTERVAL));
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // Nothing says that a viewer has gone, so bytes count only once it has been heard from after them.
        let (mut unconfirmed, mut heard) = (0, connection.last_heard);
        loop {
            tokio::select! {
                biased;
                event = connection.next() => if event?.is_none() {
                    self.show.count_sent_over_webrtc(self.payer, unconfirmed);
                    return Ok(());
                },
                _ = checks.tick() => {
                    if !self.variant.suits_webrtc() || Asked::admit(&self.request, &self.ticket, &self.show).is_err() {
                        return Ok(());
                    }
                }
                sample = samples.recv() => match sample {
                    Ok(sample) => {
                        if std::mem::replace(&mut heard, connection.last_heard) != heard {
                            self.show.count_sent_over_webrtc(self.payer, std::mem::take(&mut unconfirmed));
                        }
                        unconfirmed += if sender.send(&sample, &mut connection)? { sample.data.len() } else { 0 };
                    }
                    Err(RecvError::Lagged(_)) => sender.start_over(),
                    Err(RecvError::Closed) => return Ok(()),
                },
            }
        }
    }
}
