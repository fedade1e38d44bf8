//! One relay's playback: its settings, its variants, who is watching, and the bytes that it has moved.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::admission::Payer;
use super::variant::Variant;
use crate::stream::status::Audience;
use crate::stream::{Playback, PlaybackProtocol};

/// Monitors together get this many times the bytes of the variants free, so that nobody feeds an audience that way.
const FREE_COPIES: i64 = 4;
const MAX_FREE_BYTES: i64 = 128 << 20;

pub struct Show {
    state: Mutex<State>,
    is_closed: AtomicBool,
    /// For [`super::hls::Window`].
    breaks: Arc<AtomicU64>,
    archive_dir: PathBuf,
    /// Its share of the WHEP viewers that have not reached the port yet.
    pub(super) connecting: Arc<tokio::sync::Semaphore>,
}

struct State {
    settings: Arc<Playback>,
    variants: Vec<Arc<Variant>>,
    /// Until when each HLS viewer counts, by the id in its playlists' addresses.
    sessions: HashMap<u64, Instant>,
    streams: usize,
    audience: Audience,
    unreported: Delivered,
    free_bytes: i64,
}

/// The bytes that a task with playback is metered for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Delivered {
    pub to_viewers: u64,
    pub to_webrtc_viewers: u64,
    pub to_cdns: u64,
    pub from_encoders: u64,
    pub from_webrtc_encoders: u64,
    pub into_packager: u64,
    pub packaged: u64,
}

/// An FLV or WHEP viewer's place among the viewers.
pub struct Seat(Arc<Show>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.state.lock().streams -= 1;
    }
}

impl Show {
    /// The counts go on from `audience`.
    pub fn new(settings: &Playback, audience: Audience, archive_dir: PathBuf) -> Arc<Self> {
        let (variants, sessions, streams, unreported) = Default::default();
        let (settings, free_bytes) = (Arc::new(settings.clone()), MAX_FREE_BYTES / 4);
        let state = Mutex::new(State { settings, variants, sessions, streams, audience, unreported, free_bytes });
        let show = Self {
            state,
            is_closed: false.into(),
            breaks: Arc::default(),
            connecting: Arc::new(tokio::sync::Semaphore::new(super::MAX_CONNECTING_TO_ONE)),
            archive_dir,
        };
        show.configure(&show.settings());
        Arc::new(show)
    }

    /// Variants that keep their names keep their windows and their viewers.
    pub fn configure(&self, settings: &Playback) {
        let state = &mut *self.state.lock();
        let mut old = std::mem::take(&mut state.variants);
        for (name, _) in settings.variants() {
            let kept = old.extract_if(.., |variant| variant.name == name).next();
            let fresh = || Variant::new(name.clone(), self.breaks.clone(), self.archive_dir.clone());
            state.variants.push(kept.unwrap_or_else(fresh));
        }
        old.iter().for_each(|variant| variant.close());
        state.settings = Arc::new(settings.clone());
    }

    pub fn settings(&self) -> Arc<Playback> {
        self.state.lock().settings.clone()
    }

    pub fn variants(&self) -> Vec<Arc<Variant>> {
        self.state.lock().variants.clone()
    }

    pub fn variant(&self, name: &str) -> Option<Arc<Variant>> {
        self.state.lock().variants.iter().find(|variant| variant.name == name).cloned()
    }

    /// The first that suits. If none does, the error says why, unless one has yet to begin.
    pub(super) fn variant_for_webrtc(&self) -> Result<Arc<Variant>, Option<&'static str>> {
        let variants = self.variants();
        let objections = variants.iter().map(|variant| variant.fitness.lock().objection());
        let objection = objections.reduce(|first, other| other.and(first)).flatten();
        variants.into_iter().find(|variant| variant.suits_webrtc()).ok_or(objection)
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> + use<> {
        let objection =
            self.variant_for_webrtc().err().flatten().filter(|_| self.settings().offers(PlaybackProtocol::Whep));
        let objection = objection.map(|why| format!("nobody can watch over WHEP: {why}"));
        self.variants().iter().find_map(|variant| variant.warning()).into_iter().chain(objection)
    }

    pub(super) fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        self.variants().iter().for_each(|variant| variant.close());
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Relaxed)
    }

    /// The bytes since the last call, and the audience now.
    pub fn report(&self) -> (Delivered, Audience) {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        state.sessions.retain(|_, until| *until > now);
        let bytes = std::mem::take(&mut state.unreported);
        let viewers = state.viewers() as u32;
        state.audience = Audience {
            viewers,
            peak_viewers: state.audience.peak_viewers.max(viewers),
            viewer_bytes: state.audience.viewer_bytes + bytes.to_viewers + bytes.to_webrtc_viewers,
            cdn_bytes: state.audience.cdn_bytes + bytes.to_cdns,
        };
        (bytes, state.audience)
    }

    pub(super) fn has_room_for(&self, id: Option<u64>) -> bool {
        let state = self.state.lock();
        !state.is_full() || id.is_some_and(|id| state.sessions.contains_key(&id))
    }

    /// Counts an HLS viewer for this long from now. False if it is new and there is no room.
    pub(super) fn keep_session(&self, id: u64, length: Duration) -> bool {
        let mut state = self.state.lock();
        let has_room = state.sessions.contains_key(&id) || !state.is_full();
        if has_room {
            state.sessions.insert(id, Instant::now() + length);
        }
        has_room
    }

    pub(super) fn seat(self: &Arc<Self>) -> Option<Seat> {
        let mut state = self.state.lock();
        (!state.is_full()).then(|| {
            state.streams += 1;
            Seat(self.clone())
        })
    }

    pub(super) fn has_free_bytes(&self) -> bool {
        self.state.lock().free_bytes > 0
    }

    pub(super) fn count_written(&self, payer: Payer, bytes: usize) {
        let mut state = self.state.lock();
        match payer {
            Payer::Viewer => state.unreported.to_viewers += bytes as u64,
            Payer::Cdn => state.unreported.to_cdns += bytes as u64,
            Payer::Monitor => state.free_bytes -= bytes as i64,
        }
    }

    pub(super) fn count_sent_over_webrtc(&self, payer: Payer, bytes: usize) {
        match payer {
            Payer::Viewer => self.state.lock().unreported.to_webrtc_viewers += bytes as u64,
            Payer::Cdn | Payer::Monitor => self.count_written(payer, bytes),
        }
    }

    /// Of a variant: the media that it has had, and how much of that has been packaged into how much.
    pub(super) fn count_made(&self, media: usize, into_packager: usize, packaged: usize) {
        let mut state = self.state.lock();
        state.free_bytes = (state.free_bytes + FREE_COPIES * media as i64).min(MAX_FREE_BYTES);
        state.unreported.into_packager += into_packager as u64;
        state.unreported.packaged += packaged as u64;
    }
}

impl State {
    fn viewers(&self) -> usize {
        self.sessions.len() + self.streams
    }

    fn is_full(&self) -> bool {
        self.viewers() >= self.settings.viewer_limit()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn show(settings: serde_json::Value) -> Arc<Show> {
        Show::new(&serde_json::from_value(settings).unwrap(), Audience::default(), PathBuf::new())
    }

    #[tokio::test]
    async fn a_viewer_who_has_left_makes_room_and_one_who_stays_keeps_it() {
        let (show, minute) = (show(serde_json::json!({"max_viewers": 2})), Duration::from_secs(60));
        let seat = show.seat().unwrap();
        assert!(show.keep_session(1, minute) && !show.keep_session(2, minute) && show.seat().is_none());
        assert!(show.keep_session(1, Duration::ZERO));
        assert_eq!(show.report().1.viewers, 1);
        drop(seat);
        assert!(show.keep_session(2, minute) && show.keep_session(3, minute));
        assert_eq!(show.report().1.peak_viewers, 2);
    }

    #[test]
    fn monitors_get_only_a_few_copies_of_the_stream_free() {
        let show = show(serde_json::json!({}));
        show.count_written(Payer::Monitor, MAX_FREE_BYTES as usize / 4);
        assert!(!show.has_free_bytes());
        show.count_made(1000, 0, 0);
        show.count_written(Payer::Monitor, 3999);
        assert!(show.has_free_bytes());
        assert_eq!(show.report().0, Delivered::default());
    }
}
