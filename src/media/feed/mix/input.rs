//! One input of a mix, across its openings.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context as TaskContext, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::media::child::Packer;
use crate::media::context::Context;
use crate::media::fault::{Fault, Part};
use crate::media::feed::{Feed, FeedEvent, Wishes};
use crate::media::hub::LastGop;
use crate::media::ingest::Ingest;
use crate::stream::status::Position;
use crate::stream::{MixInput, Source};

/// Until an input's last frame has left the mix.
const PLAY_OUT: Duration = Duration::from_secs(1);

/// How far the playlists among a mix's inputs have come, by name. It outlasts the mix, or each retry would play and
/// bill them anew.
#[derive(Clone, Default)]
pub struct Bookmarks(Arc<Mutex<HashMap<String, Bookmark>>>);

impl Bookmarks {
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

struct Bookmark {
    source: Source,
    position: Option<Position>,
    has_finished: bool,
}

pub struct Input {
    pub name: String,
    pub source: Source,
    feed: Option<Feed>,
    bookmarks: Bookmarks,
    next_try: Instant,
    /// For a playlist that has played to its end.
    finished_at: Option<Instant>,
    /// It stays until the input has frames again.
    pub fault: Option<Fault>,
    pub is_live: bool,
    pub position: Option<Position>,
    /// Its number in the codec process, and whether that gets its pictures.
    pub stream: (u64, bool),
    pub has_video: bool,
    pub packer: Packer,
    /// For a codec process to start from at once.
    pub gop: LastGop,
}

impl Input {
    pub fn new(MixInput { name, source, .. }: &MixInput, bookmarks: &Bookmarks) -> Self {
        let (feed, fault, position, finished_at, stream, packer, gop) = Default::default();
        let (name, source, bookmarks, next_try) = (name.clone(), source.clone(), bookmarks.clone(), Instant::now());
        let mark = bookmarks.0.lock().remove(&name).filter(|mark| mark.source == source);
        let mut input = Self {
            name,
            source,
            bookmarks,
            feed,
            next_try,
            finished_at,
            fault,
            is_live: false,
            position,
            stream,
            has_video: false,
            packer,
            gop,
        };
        match mark {
            Some(mark) if mark.has_finished => input.end(Ok(())),
            Some(mark) => input.position = mark.position,
            None => {}
        }
        input
    }

    pub fn has_finished(&self) -> bool {
        self.finished_at.is_some()
    }

    pub fn has_played_out(&self) -> bool {
        self.finished_at.is_some_and(|at| at.elapsed() >= PLAY_OUT)
    }

    /// False unless it can go on as this source.
    pub fn follow(&mut self, source: &Source) -> bool {
        match (source, &self.source, &self.feed) {
            (new, old, _) if new.same_connection(old) => {}
            (Source::Playlist(list), Source::Playlist(old), Some(feed)) if list.picture == old.picture => {
                feed.edit_playlist(list.clone());
            }
            _ => return false,
        }
        self.feed.iter().for_each(|feed| feed.set_timeout(source.timeout_seconds()));
        self.source = source.clone();
        true
    }

    pub fn open_if_due(&mut self, ingest: &Ingest, context: &Context) {
        if self.feed.is_none() && !self.has_finished() && self.next_try <= Instant::now() {
            let wishes = Wishes { position: self.position, ..Wishes::default() };
            self.feed = Some(Feed::open(self.source.clone(), wishes, ingest.clone(), context.clone()));
        }
    }

    pub fn poll_next(&mut self, context: &mut TaskContext) -> Poll<FeedEvent> {
        self.feed.as_mut().map_or(Poll::Pending, |feed| feed.poll_next(context))
    }

    pub fn end(&mut self, outcome: Result<(), Fault>) {
        // Looking for an encoder costs nothing, and a clip may be a large download.
        let pause_ms = match &self.source {
            Source::Ingest(_) => 0,
            clip if clip.is_clip() => 5000,
            _ => 1000,
        };
        self.next_try = Instant::now() + Duration::from_millis(pause_ms);
        self.finished_at = outcome.is_ok().then(Instant::now);
        let fault = outcome.err().unwrap_or_else(|| "it has played to its end".into());
        self.fault = Some(fault.checked_for_shortage().of(Part::Input(self.name.clone())));
        (self.feed, self.is_live, self.gop) = (None, false, LastGop::default());
    }
}

impl Drop for Input {
    fn drop(&mut self) {
        if self.position.is_some() || self.has_finished() {
            let mark =
                Bookmark { source: self.source.clone(), position: self.position, has_finished: self.has_finished() };
            self.bookmarks.0.lock().insert(self.name.clone(), mark);
        }
    }
}
