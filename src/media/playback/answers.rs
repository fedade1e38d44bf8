//! A viewer's requests under `/play/TASK/`, and what each is answered with.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use super::admission::{Admission, Payer, admit};
use super::hls::{Content, Found, Window, playlist};
use super::http::{Connection, Reply, Request};
use super::variant::{State, Variant};
use super::{NO_ROOM, Show, Shows, Ticket, Visit, flv};
use crate::media::fault::Fault;
use crate::stream::{Playback, PlaybackProtocol};

/// The longest wait for a variant's first segment.
const START_PATIENCE: Duration = Duration::from_secs(12);
/// An HLS viewer counts until it has not asked for a playlist in this long, or in three target durations.
const SHORTEST_SESSION_SECONDS: i64 = 10;
const PLAYLIST_TYPE: &str = "application/vnd.apple.mpegurl";
const SEGMENT_CACHE_SECONDS: i64 = 3600;

pub(super) struct Asked<'a> {
    pub request: &'a Request,
    pub ticket: &'a Ticket,
    pub show: &'a Arc<Show>,
    pub admission: Admission<'a>,
    settings: Arc<Playback>,
}

/// Returns the connection, and what has been read of it, if the controller should have it back.
pub async fn converse(shows: &Shows, visit: Visit, has_room: bool) -> Result<Option<(OwnedFd, Vec<u8>)>, Fault> {
    let (ticket, mut is_first) = (&visit.ticket, true);
    let (mut connection, prefix) = (Connection::new(visit.socket, &ticket.read)?, format!("/play/{}/", ticket.task));
    while let Some(mut request) = connection.peek().await? {
        let (show, file) =
            (shows.find(&ticket.task), request.path.strip_prefix(&prefix).unwrap_or_default().to_owned());
        let is_ours = !file.is_empty() && ["GET", "HEAD"].contains(&request.method.as_str());
        // Once a show has closed, only the controller knows where its task is.
        if !std::mem::take(&mut is_first) && (!is_ours || show.as_ref().is_none_or(|show| show.is_closed())) {
            return connection.leave().map(Some);
        }
        connection.accept(&request);
        request.keeps_alive &= has_room;
        let outcome = match &show {
            _ if !has_room => Err(Reply::refusal(503, NO_ROOM)),
            Some(show) => Asked::admit(&request, ticket, show),
            None => Err(not_on_air()),
        };
        let refusal = match outcome {
            Ok(asked) => asked.answer(&file, &mut connection).await?.err(),
            Err(refusal) => Some(refusal),
        };
        if let Some(refusal) = &refusal {
            // Whoever may not watch keeps no viewer's room.
            request.keeps_alive &= refusal.status != 403;
            connection.send(&request, refusal, drop).await?;
        }
        if !request.keeps_alive || (refusal.is_none() && file.ends_with(".flv")) {
            break;
        }
    }
    Ok(None)
}

impl<'a> Asked<'a> {
    pub fn admit(request: &'a Request, ticket: &'a Ticket, show: &'a Arc<Show>) -> Result<Self, Reply> {
        let settings = show.settings();
        let admission = admit(request, &settings, &ticket.key, chrono::Utc::now().timestamp())?;
        if admission.payer == Payer::Monitor && !show.has_free_bytes() {
            return Err(Reply::refusal(429, "too many monitors are watching; the free monitor is for a few people"));
        }
        let protocol = match request.method.as_str() {
            "POST" => PlaybackProtocol::Whep,
            _ if request.path.ends_with(".flv") => PlaybackProtocol::Flv,
            _ => PlaybackProtocol::Hls,
        };
        if !settings.offers(protocol) {
            return Err(Reply::refusal(404, &format!("the task's playback.protocols has no {protocol}")));
        }
        Ok(Self { request, ticket, show, admission, settings })
    }

    /// The inner error is a reply that has not been sent.
    async fn answer(&self, file: &str, connection: &mut Connection) -> Result<Result<(), Reply>, Fault> {
        let words = Vec::from_iter(file.split('.'));
        let variant =
            if file == "live.flv" { self.show.variants().into_iter().next() } else { self.show.variant(words[0]) };
        let reply = match (variant, &words[..]) {
            (_, ["index", "m3u8"]) => self.multivariant().await,
            (Some(variant), [_, "flv"]) => return flv::stream(self, &variant, connection).await,
            (Some(variant), [_, "m3u8"]) => self.media_playlist(&variant).await,
            (Some(variant), [_, run, place @ ..]) if variant.state.borrow().window.run == *run => {
                self.media(&variant, place).await
            }
            _ => Err(no_such_file()),
        };
        match reply {
            Ok(reply) => connection.send(self.request, &reply, |bytes| self.count(bytes)).await.map(Ok),
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    pub fn count(&self, bytes: usize) {
        self.show.count_written(self.admission.payer, bytes);
    }

    async fn multivariant(&self) -> Result<Reply, Reply> {
        let (is_viewer, known) = (self.admission.payer == Payer::Viewer, self.viewer());
        if is_viewer && !self.show.has_room_for(known) {
            return Err(full());
        }
        let (variants, give_up) = (self.show.variants(), tokio::time::Instant::now() + START_PATIENCE);
        let mut lines = Vec::new();
        for variant in &variants {
            // One that is far behind the others has failed, and must not hold every viewer up.
            let is_young = |other: &Arc<Variant>| other.state.borrow().window.is_young();
            if variants.iter().all(is_young) {
                let _ = tokio::time::timeout_at(give_up, until(variant, |state| state.window.is_ready())).await;
            }
            lines.extend(
                playlist::stream_line(&variant.state.borrow().window).map(|line| (variant.name.as_str(), line)),
            );
        }
        if lines.is_empty() {
            return Err(not_on_air());
        }
        let text = playlist::multivariant(&lines)
            .replace(playlist::QUERY, &self.query(is_viewer.then(|| known.unwrap_or_else(new_viewer))));
        Ok(Reply::new(PLAYLIST_TYPE, self.admission.caching(1), Some(vec![text.into()])))
    }

    async fn media_playlist(&self, variant: &Variant) -> Result<Reply, Reply> {
        let target = variant.state.borrow().window.target_seconds.unwrap_or(self.settings.segment_seconds.into());
        if self.admission.payer == Payer::Viewer {
            let Some(id) = self.viewer() else {
                return Err(Reply::redirect(format!("{}.m3u8{}", variant.name, self.query(Some(new_viewer())))));
            };
            if !self.show.keep_session(id, Duration::from_secs(SHORTEST_SESSION_SECONDS.max(3 * target) as u64)) {
                return Err(full());
            }
        }
        let _ = tokio::time::timeout(START_PATIENCE, until(variant, |state| state.window.suits_newcomers())).await;
        if !variant.state.borrow().window.is_ready() {
            return Err(not_on_air());
        }
        let mut cache_seconds = 1;
        if let Some(number) = self.request.option("_HLS_msn").and_then(|number| number.parse().ok()) {
            let index = self.request.option("_HLS_part").and_then(|index| index.parse().ok());
            // A player that comes from an earlier run, or waits through an outage, gets the playlist as it is.
            let reached = wait_for(variant, |window| window.reaches(number, index)).await;
            cache_seconds = if reached.is_some() { 3 * target } else { 0 };
        }
        let text = variant.playlist(self.ticket.is_over).replace(playlist::QUERY, &self.query(None));
        Ok(Reply::new(PLAYLIST_TYPE, self.admission.caching(cache_seconds), Some(vec![text.into()])))
    }

    /// `place` is what follows the variant and the run in a file's name.
    async fn media(&self, variant: &Variant, place: &[&str]) -> Result<Reply, Reply> {
        let number = place.first().and_then(|number| number.parse().ok()).ok_or_else(no_such_file)?;
        let content = match place {
            [_, "mp4"] => variant.state.borrow().window.header(number).map(|bytes| Content::InMemory(vec![bytes])),
            [_, "m4s"] => wait_for(variant, |window| window.segment(number)).await,
            [_, index, "m4s"] => {
                let index = index.parse().map_err(|_| no_such_file())?;
                wait_for(variant, |window| window.part(number, index)).await
            }
            _ => None,
        };
        let body = match content.ok_or_else(no_such_file)? {
            Content::InMemory(parts) => parts,
            Content::OnDisk(place) => {
                let unreadable = |fault: Fault| Reply::refusal(503, &format!("the segment cannot be read: {fault}"));
                vec![place.read().await.map_err(unreadable)?]
            }
        };
        Ok(Reply::new("video/mp4", self.admission.caching(SEGMENT_CACHE_SECONDS), Some(body)))
    }

    /// A player that starts again can give the id that it had, and so keep its place.
    fn viewer(&self) -> Option<u64> {
        u64::from_str_radix(self.request.option("viewer")?, 16).ok()
    }

    /// A token is passed on only if it is good, so that it holds nothing but our own characters.
    fn query(&self, viewer: Option<u64>) -> String {
        let token = self.admission.token.map(|(token, _)| format!("token={token}"));
        let options = Vec::from_iter(token.into_iter().chain(viewer.map(|id| format!("viewer={id:x}"))));
        if options.is_empty() { String::new() } else { format!("?{}", options.join("&")) }
    }
}

/// Also returns once no more is to come.
pub(super) async fn until(variant: &Variant, holds: impl Fn(&State) -> bool) {
    let _ = variant.state.subscribe().wait_for(|state| state.is_closed || holds(state)).await;
}

/// Waits for what is to come soon, for three target durations at most.
async fn wait_for<T>(variant: &Variant, find: impl Fn(&Window) -> Found<T>) -> Option<T> {
    let (found, target) = {
        let window = &variant.state.borrow().window;
        (find(window), window.target_seconds.unwrap_or(1))
    };
    let found = match found {
        Found::Soon => {
            let has_come = until(variant, |state| !matches!(find(&state.window), Found::Soon));
            let _ = tokio::time::timeout(Duration::from_secs(3 * target as u64), has_come).await;
            find(&variant.state.borrow().window)
        }
        settled => settled,
    };
    if let Found::Here(value) = found { Some(value) } else { None }
}

fn new_viewer() -> u64 {
    u64::from_be_bytes(crate::random::bytes())
}

pub(super) fn not_on_air() -> Reply {
    Reply::refusal(503, "the stream is not on air")
}

pub(super) fn full() -> Reply {
    Reply::refusal(429, "the stream has as many viewers as its task allows")
}

fn no_such_file() -> Reply {
    Reply::refusal(404, "the stream has no such file, or no longer has; start from index.m3u8 or live.flv")
}
