//! One source, be it the main one, a backup or a cue's, across its openings: its feed, its place and what is known of it.

use super::warnings::Warnings;
use crate::media::fault::Fault;
use crate::media::feed::Item;
use crate::media::health::VIDEO_STOPPED;
use crate::media::relay::Notice;
use crate::media::relay::machine::types::{Effect, FeedId, Step};
use crate::stream::status::Position;
use crate::stream::{Address, Place, Source};

/// How often a source that has failed is tried.
const PROBE_INTERVAL_MS: i64 = 1000;
/// The same for a clip or an image, which may be a large download.
const CLIP_PROBE_INTERVAL_MS: i64 = 5000;

pub struct Slot {
    pub source: Source,
    pub feed: Option<FeedId>,
    pub opened_at_ms: Option<i64>,
    /// With the time of the next try. It stays until the source has frames again.
    pub failure: Option<(Fault, i64)>,
    pub from_disk: bool,
    pub position: Option<Position>,
    /// Where the item at `position` began to play, while it does.
    item_offset_seconds: Option<f64>,
    /// The playlist item that has opened last.
    pub item: Option<Item>,
    /// The start of that item, until it goes on air.
    pub untold: Option<Notice>,
    pub warnings: Warnings,
    /// Of a mix: the inputs that have media, and what is wrong with it.
    pub inputs: (Vec<String>, Vec<String>),
    has_had_video: bool,
    /// When its pictures stopped, if it failed for that and has had none since.
    pub lost_video_at_ms: Option<i64>,
}

impl Slot {
    pub fn new(source: Source, position: Option<Position>) -> Self {
        Self {
            position: position.filter(|_| matches!(source, Source::Playlist(_))),
            source,
            feed: None,
            opened_at_ms: None,
            failure: None,
            from_disk: false,
            item_offset_seconds: None,
            item: None,
            untold: None,
            warnings: Warnings::default(),
            inputs: Default::default(),
            has_had_video: false,
            lost_video_at_ms: None,
        }
    }

    pub fn close(&mut self, step: &mut Step) {
        step.effects.extend(self.feed.take().map(Effect::CloseFeed));
        (self.opened_at_ms, self.from_disk, self.item_offset_seconds) = (None, false, None);
        (self.item, self.untold, self.inputs) = (None, None, Default::default());
        self.warnings.close();
    }

    pub fn next_try_ms(&self) -> Option<i64> {
        if self.feed.is_some() { None } else { Some(self.failure.as_ref().map_or(i64::MIN, |(_, due_ms)| *due_ms)) }
    }

    /// A source that has had video may come back as sound alone, unless it failed for that or another can stand in.
    pub fn open_if_due(&mut self, has_stand_in: bool, step: &mut Step) {
        if self.next_try_ms().is_some_and(|due_ms| due_ms <= step.now_ms) {
            let feed = *self.feed.insert(FeedId(step.new_id()));
            let needs_video = self.has_had_video && (has_stand_in || self.lost_video_at_ms.is_some());
            step.ask(Effect::OpenFeed {
                feed,
                source: self.source.clone().into(),
                position: self.position,
                needs_video,
            });
        }
    }

    /// Returns whether the reason is a new one. Probes come every second, so only that is worth telling.
    pub fn fail(&mut self, fault: &Fault, now_ms: i64) -> bool {
        let due_ms = now_ms + if self.source.is_clip() { CLIP_PROBE_INTERVAL_MS } else { PROBE_INTERVAL_MS };
        self.failure.replace((fault.clone(), due_ms)).is_none_or(|(earlier, _)| earlier != *fault)
    }

    pub fn fault(&self) -> Option<&Fault> {
        self.failure.as_ref().map(|(fault, _)| fault)
    }

    pub fn note_opening(&mut self, has_video: bool, now_ms: i64) {
        self.opened_at_ms.get_or_insert(now_ms);
        (self.failure, self.lost_video_at_ms) = (None, None);
        self.has_had_video |= has_video;
    }

    pub fn lose_video(&mut self, at_ms: i64) {
        self.has_had_video = true;
        self.lost_video_at_ms.get_or_insert(at_ms);
    }

    /// Takes up a new description of the source. With `can_stay`, an open feed goes on if it is able to.
    pub fn follow(&mut self, source: Source, can_stay: bool, is_chosen: bool, step: &mut Step) {
        // A clip that waits off air has read ahead, so it is opened anew.
        let can_stay = can_stay && (is_chosen || !source.is_clip() || source == self.source);
        match (&source, &self.source, self.feed) {
            (Source::Mix(mix), Source::Mix(old), Some(feed))
                if can_stay && mix.size().is_some() == old.size().is_some() =>
            {
                if source != self.source {
                    step.ask(Effect::EditMix(feed, mix.clone().into()));
                }
            }
            (new, old, _) if new.mix().is_none() && new.same_connection(old) && can_stay => {}
            (Source::Playlist(list), Source::Playlist(old), Some(feed))
                if can_stay && (&list.picture, list.tracks.extra_audio) == (&old.picture, old.tracks.extra_audio) =>
            {
                step.ask(Effect::EditPlaylist(feed, list.clone().into()));
            }
            (Source::Playlist(list), Source::Playlist(old), _) => {
                self.position = self.position.map(|position| list.place_of(position, old).position());
                self.close(step);
                self.failure = None;
            }
            _ => {
                self.close(step);
                *self = Self::new(source.clone(), None);
            }
        }
        step.effects.extend(self.feed.map(|feed| Effect::SetTimeout { feed, seconds: source.timeout_seconds() }));
        self.source = source;
    }

    pub fn start_item(&mut self, position: Position, address: Address, from_disk: bool) {
        self.warnings.start_item(&address);
        self.untold =
            Some(Notice::ItemStarted { index: position.index, pass: position.pass, url: address.to_string() });
        (self.position, self.item_offset_seconds) = (Some(position), Some(position.offset_seconds));
        (self.from_disk, self.item) = (from_disk, Some(Item { index: position.index, address }));
    }

    pub fn note_played(&mut self, played_ms: i64) {
        if let (Some(position), Some(from_seconds)) = (&mut self.position, self.item_offset_seconds) {
            position.offset_seconds = ((from_seconds * 1000.0).round() + played_ms as f64) / 1000.0;
        }
    }

    /// While an item that has left the list plays out, the position is that of the next.
    pub fn move_to(&mut self, place: Place) {
        match (place, &mut self.position, &mut self.item) {
            (Place::Kept(kept), Some(position), Some(item)) if self.item_offset_seconds.is_some() => {
                (position.index, item.index) = (kept.index, kept.index);
            }
            _ => (self.position, self.item_offset_seconds) = (Some(place.position()), None),
        }
    }

    pub fn warnings(&mut self, now_ms: i64) -> Vec<String> {
        let mut texts = self.warnings.texts(&self.source, now_ms);
        texts.extend(self.inputs.1.iter().cloned());
        texts.extend(self.lost_video_at_ms.map(|_| VIDEO_STOPPED.to_owned()));
        texts
    }
}
