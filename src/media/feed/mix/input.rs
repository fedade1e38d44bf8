//! One input of a mix, across its openings.

use std::task::{Context as TaskContext, Poll};
use std::time::Duration;

use tokio::time::Instant;

use crate::media::child::Packer;
use crate::media::context::Context;
use crate::media::fault::{Fault, Part};
use crate::media::feed::{Feed, FeedEvent, Wishes};
use crate::media::hub::LastGop;
use crate::media::ingest::Ingest;
use crate::stream::Source;
use crate::stream::status::Position;

pub struct Input {
    pub name: String,
    pub source: Source,
    feed: Option<Feed>,
    /// `None` for a playlist that has played to its end.
    next_try: Option<Instant>,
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
    pub fn new(name: String, source: Source) -> Self {
        let (feed, fault, position, stream, packer, gop) = Default::default();
        let next_try = Some(Instant::now());
        Self { name, source, feed, next_try, fault, is_live: false, position, stream, has_video: false, packer, gop }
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
        if self.feed.is_none() && self.next_try.is_some_and(|due| due <= Instant::now()) {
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
        self.next_try = outcome.is_err().then(|| Instant::now() + Duration::from_millis(pause_ms));
        let fault = outcome.err().unwrap_or_else(|| "it has played to its end".into());
        self.fault = Some(fault.checked_for_shortage().of(Part::Input(self.name.clone())));
        (self.feed, self.is_live, self.gop) = (None, false, LastGop::default());
    }
}
