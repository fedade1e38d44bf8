//! Choosing between a task's main source and its backup.

use super::types::{Effect, FeedId, FeedNews, Step};
use super::warnings::Warnings;
use crate::media::fault::{Cause, Fault, Part};
use crate::media::feed::Item;
use crate::media::relay::{Event, Notice};
use crate::stream::status::{OnAir, Position};
use crate::stream::{Kind, PlaylistEdits, Source};

/// How often the source that is off air is tried.
const PROBE_INTERVAL_MS: i64 = 1000;
/// The same for a clip or an image, which may be a large download.
const CLIP_PROBE_INTERVAL_MS: i64 = 5000;
/// How long the main source must have flowed before it is taken back.
const STEADY_MS: i64 = 3000;
const MAIN_IS_BACK: &str = "the main source is back";

pub enum SourceEnd {
    /// Every source has failed, and all are closed.
    Failed(Fault),
    Finished,
}

/// Which kinds of track the programme has.
#[derive(Clone, Copy, Default)]
pub struct Tracks {
    video: bool,
    audio: bool,
}

impl Tracks {
    pub fn has(self, kind: Kind) -> bool {
        match kind {
            Kind::Video => self.video,
            Kind::Audio => self.audio,
        }
    }
}

pub struct Sources {
    main: Slot,
    backup: Option<Slot>,
    /// Whose frames are wanted, whether or not it has any yet.
    chosen: OnAir,
    connected: bool,
    /// Whether the chosen source's frames are the programme.
    is_flowing: bool,
    tracks: Tracks,
    /// The feed that was last asked to go on air.
    asked: Option<FeedId>,
    position: Option<Position>,
    /// Where the current item began to play.
    item_offset_seconds: Option<f64>,
    /// The playlist item whose frames are the programme.
    airing_item: Option<Item>,
}

struct Slot {
    source: Source,
    feed: Option<FeedId>,
    opened_at_ms: Option<i64>,
    /// With the time of the next try. It stays until the source has frames again.
    failure: Option<(Fault, i64)>,
    from_disk: bool,
    /// The playlist item that has opened last.
    item: Option<Item>,
    warnings: Warnings,
}

impl Slot {
    fn new(source: Source) -> Self {
        Self {
            source,
            feed: None,
            opened_at_ms: None,
            failure: None,
            from_disk: false,
            item: None,
            warnings: Warnings::default(),
        }
    }

    fn close(&mut self, step: &mut Step) {
        step.effects.extend(self.feed.take().map(Effect::CloseFeed));
        (self.opened_at_ms, self.from_disk, self.item) = (None, false, None);
        self.warnings.close();
    }

    fn next_try_ms(&self) -> Option<i64> {
        if self.feed.is_some() { None } else { Some(self.failure.as_ref().map_or(i64::MIN, |(_, due_ms)| *due_ms)) }
    }

    fn open_if_due(&mut self, position: Option<Position>, step: &mut Step) {
        if self.next_try_ms().is_some_and(|due_ms| due_ms <= step.now_ms) {
            let feed = *self.feed.insert(FeedId(step.new_id()));
            step.ask(Effect::OpenFeed { feed, source: self.source.clone(), position });
        }
    }
}

impl Sources {
    pub fn new(source: Source, position: Option<Position>) -> Self {
        Self {
            backup: source.backup().cloned().map(Slot::new),
            position: if matches!(source, Source::Playlist(_)) { position } else { None },
            main: Slot::new(source),
            chosen: OnAir::Main,
            connected: false,
            is_flowing: false,
            tracks: Tracks::default(),
            asked: None,
            item_offset_seconds: None,
            airing_item: None,
        }
    }

    pub fn connect(&mut self, step: &mut Step) {
        if !self.is_flowing() {
            self.disconnect(step);
            self.connected = true;
        }
    }

    pub fn disconnect(&mut self, step: &mut Step) {
        for slot in [&mut self.main].into_iter().chain(&mut self.backup) {
            slot.close(step);
            slot.failure = None;
        }
        (self.connected, self.is_flowing, self.chosen) = (false, false, OnAir::Main);
        self.item_offset_seconds = None;
    }

    /// Opens the feeds that are due, and asks for the right one to go on air.
    pub fn proceed(&mut self, step: &mut Step) {
        if !self.connected {
            return;
        }
        self.main.open_if_due(self.position, step);
        if let Some(backup) = &mut self.backup {
            backup.open_if_due(None, step);
        }
        let main_is_back = self.main_is_back_at_ms().is_some_and(|due_ms| due_ms <= step.now_ms);
        let wanted = self.slot(if main_is_back { OnAir::Main } else { self.chosen }).feed;
        if std::mem::replace(&mut self.asked, wanted) != wanted {
            step.effects.extend(wanted.map(Effect::Air));
        }
    }

    fn main_is_back_at_ms(&self) -> Option<i64> {
        let opened_at_ms = self.main.opened_at_ms?;
        Some(if self.is_flowing() { opened_at_ms + STEADY_MS } else { opened_at_ms })
    }

    pub fn deadline_ms(&self) -> Option<i64> {
        if !self.connected {
            return None;
        }
        let main_is_back = if self.asked == self.main.feed { None } else { self.main_is_back_at_ms() };
        [&self.main].into_iter().chain(&self.backup).filter_map(Slot::next_try_ms).chain(main_is_back).min()
    }

    pub fn update(&mut self, source: Source, reach_changed: bool, step: &mut Step) {
        if reach_changed || self.backup.as_ref().map(|slot| &slot.source) != source.backup() {
            if let Some(mut old) = std::mem::replace(&mut self.backup, source.backup().cloned().map(Slot::new)) {
                old.close(step);
            }
            if self.chosen == OnAir::Backup {
                let side = if self.backup.is_some() { OnAir::Backup } else { OnAir::Main };
                self.choose(side, "the backup was changed", step);
            }
        }
        match (&source, &self.main.source, self.main.feed) {
            (new, old, _) if new.same_connection(old) && !reach_changed => {}
            (Source::Playlist(list), Source::Playlist(_), Some(feed))
                if list.apply_edits == PlaylistEdits::AfterItem && !reach_changed =>
            {
                step.ask(Effect::EditPlaylist(feed, list.clone()));
            }
            _ => {
                self.main.close(step);
                (self.main.failure, self.position, self.item_offset_seconds) = (None, None, None);
                if self.chosen == OnAir::Main {
                    self.is_flowing = false;
                }
            }
        }
        step.effects.extend(self.main.feed.map(|feed| Effect::SetTimeout { feed, seconds: source.timeout_seconds() }));
        self.main.source = source;
    }

    pub fn read(&mut self, played_ms: Option<i64>) {
        if let (Some(position), Some(from_seconds), Some(played_ms)) =
            (&mut self.position, self.item_offset_seconds, played_ms)
        {
            position.offset_seconds = ((from_seconds * 1000.0).round() + played_ms as f64) / 1000.0;
        }
    }

    pub fn hear(&mut self, feed: FeedId, news: FeedNews, step: &mut Step) -> Option<SourceEnd> {
        let side = match &self.backup {
            _ if self.main.feed == Some(feed) => OnAir::Main,
            Some(backup) if backup.feed == Some(feed) => OnAir::Backup,
            Some(_) | None => return None,
        };
        match news {
            FeedNews::Opened => {
                let slot = self.slot(side);
                slot.opened_at_ms.get_or_insert(step.now_ms);
                slot.failure = None;
            }
            FeedNews::Airing { has_video, has_audio } => {
                if side == OnAir::Main && self.chosen == OnAir::Backup {
                    self.choose(side, MAIN_IS_BACK, step);
                }
                if side == self.chosen {
                    self.is_flowing = true;
                    self.tracks = Tracks { video: has_video, audio: has_audio };
                    self.airing_item = self.slot(side).item.clone();
                }
            }
            FeedNews::Item { position, address, from_disk } => {
                let slot = self.slot(side);
                slot.warnings.start_item(&address);
                (slot.from_disk, slot.item) = (from_disk, Some(Item { index: position.index, address }));
                if side == OnAir::Main {
                    (self.position, self.item_offset_seconds) = (Some(position), Some(position.offset_seconds));
                    step.tell(Event::Notice(Notice::ItemStarted { index: position.index, pass: position.pass }));
                }
            }
            FeedNews::Skipped { item, fault } => {
                self.slot(side).warnings.add_unplayable(&item.address, format!("it is skipped: {fault}"));
                if side == self.chosen {
                    step.tell(Event::Notice(Notice::ItemSkipped { index: item.index, reason: fault.to_string() }));
                }
            }
            FeedNews::Warning(warning) => self.slot(side).warnings.add(warning, step.now_ms),
            FeedNews::Ended(outcome) => return self.end(side, outcome, step),
        }
        None
    }

    fn end(&mut self, side: OnAir, outcome: Result<(), Fault>, step: &mut Step) -> Option<SourceEnd> {
        self.slot(side).close(step);
        if side == self.chosen {
            self.is_flowing = false;
        }
        let fault = match (outcome, side) {
            (Err(fault), _) => fault,
            // A backup clip starts over for as long as it is needed.
            (Ok(()), OnAir::Backup) => return None,
            (Ok(()), OnAir::Main) => {
                self.disconnect(step);
                return Some(SourceEnd::Finished);
            }
        };
        let (part, other) = match side {
            OnAir::Main => (Part::Source, OnAir::Backup),
            OnAir::Backup => (Part::Backup, OnAir::Main),
        };
        let slot = self.slot(side);
        let due_ms = step.now_ms + if slot.source.is_clip() { CLIP_PROBE_INTERVAL_MS } else { PROBE_INTERVAL_MS };
        // Probes come every second, so only a new reason is worth telling.
        if slot.failure.replace((fault.clone(), due_ms)).is_none_or(|(earlier, _)| earlier != fault) {
            step.tell(Event::PartFailed(fault.clone().at(part)));
        }
        if side != self.chosen {
            return None;
        }
        if self.backup.is_some() && self.slot(other).failure.is_none() {
            self.choose(other, &fault.to_string(), step);
            return None;
        }
        let of_main = self.main.failure.take().map_or(fault, |(fault, _)| fault);
        let fault = match self.backup.as_mut().and_then(|slot| slot.failure.take()) {
            Some((of_backup, _)) => {
                let cause = Cause::of_all([&of_main, &of_backup]);
                of_main.and(of_backup.at(Part::Backup)).with_cause(cause)
            }
            None => of_main,
        };
        self.disconnect(step);
        Some(SourceEnd::Failed(fault.at(Part::Source)))
    }

    fn choose(&mut self, side: OnAir, reason: &str, step: &mut Step) {
        self.is_flowing = false;
        if std::mem::replace(&mut self.chosen, side) == side {
            return;
        }
        step.tell(Event::Notice(Notice::SourceSwitched { on_air: side, reason: reason.to_owned() }));
        // Reopened, so that a clip is at its start the next time.
        if let Some(backup) = self.backup.as_mut().filter(|slot| side == OnAir::Main && slot.source.is_clip()) {
            backup.close(step);
        }
    }

    fn slot(&mut self, side: OnAir) -> &mut Slot {
        match (&mut self.backup, side) {
            (Some(backup), OnAir::Backup) => backup,
            (None, _) | (_, OnAir::Main) => &mut self.main,
        }
    }

    pub fn is_flowing(&self) -> bool {
        self.is_flowing
    }

    pub fn tracks(&self) -> Tracks {
        self.tracks
    }

    pub fn on_air(&self) -> Option<OnAir> {
        self.is_flowing().then_some(self.chosen)
    }

    pub fn position(&self) -> Option<Position> {
        self.position
    }

    pub fn plays_from_disk(&self) -> bool {
        match (self.on_air(), &self.backup) {
            (Some(OnAir::Main), _) => self.main.from_disk,
            (Some(OnAir::Backup), Some(backup)) => backup.from_disk,
            (Some(OnAir::Backup), None) | (None, _) => false,
        }
    }

    /// Names the playlist item that is on air, if one is.
    pub fn about_what_airs(&self, text: &str) -> String {
        self.airing_item.as_ref().map_or_else(|| text.to_owned(), |item| format!("{item}: {text}"))
    }

    pub fn warnings(&mut self, now_ms: i64) -> Vec<String> {
        let mut texts = self.main.warnings.texts(&self.main.source, now_ms);
        if let Some(backup) = &mut self.backup {
            let of_backup = backup.warnings.texts(&backup.source, now_ms);
            texts.extend(of_backup.iter().map(|text| format!("{}: {text}", Part::Backup)));
        }
        texts
    }

    pub fn backup_fault(&self) -> Option<&Fault> {
        Some(&self.backup.as_ref()?.failure.as_ref()?.0)
    }
}
