//! Choosing between a task's main source and its backup.

use super::slot::Slot;
use super::types::{Effect, FeedId, FeedNews, Step};
use crate::media::fault::{Cause, Fault, Part};
use crate::media::feed::{Aside, Item, Warning, skipped_because};
use crate::media::relay::{Event, Notice};
use crate::stream::status::{OnAir, Position};
use crate::stream::{Kind, Playlist, Plays, Source};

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
    /// The playlist item whose frames are the programme.
    airing_item: Option<Item>,
    /// Since when the programme has had sound and none of the pictures that it had.
    sound_alone_since_ms: Option<i64>,
}

/// A playlist repeats for as long as it is needed.
fn backup_of(source: &Source) -> Option<Source> {
    Some(match source.backup()?.clone() {
        Source::Playlist(list) => Source::Playlist(Playlist { plays: Plays::Forever, ..list }),
        other => other,
    })
}

impl Sources {
    /// `position` is in whichever of the two is a playlist.
    pub fn new(source: Source, position: Option<Position>) -> Self {
        Self {
            backup: backup_of(&source).map(|backup| Slot::new(backup, position)),
            main: Slot::new(source, position),
            chosen: OnAir::Main,
            connected: false,
            is_flowing: false,
            tracks: Tracks::default(),
            asked: None,
            airing_item: None,
            sound_alone_since_ms: None,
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
    }

    /// Opens the feeds that are due, and asks for the right one to go on air.
    pub fn proceed(&mut self, step: &mut Step) {
        if !self.connected {
            return;
        }
        self.main.open_if_due(self.backup.is_some(), step);
        if let Some(backup) = &mut self.backup {
            backup.open_if_due(true, step);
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
        let had_feed = self.slot(self.chosen).feed;
        match (backup_of(&source), &mut self.backup) {
            (Some(new), Some(slot)) => {
                // One that waits off air has read ahead, so it is opened anew.
                let is_waiting = self.chosen != OnAir::Backup && new.is_clip() && new != slot.source;
                slot.update(new, !reach_changed && !is_waiting, step);
            }
            (new, slot) => {
                slot.iter_mut().for_each(|old| old.close(step));
                *slot = new.map(|new| Slot::new(new, None));
            }
        }
        self.main.update(source, !reach_changed, step);
        if self.chosen == OnAir::Backup && self.backup.is_none() {
            self.choose(OnAir::Main, "the backup was changed", step);
        } else if self.slot(self.chosen).feed != had_feed {
            self.is_flowing = false;
        }
    }

    pub fn read(&mut self, played_ms: Option<(FeedId, i64)>, without_pictures_ms: Option<i64>, now_ms: i64) {
        if let Some((feed, played_ms)) = played_ms
            && let Some(side) = self.side_of(feed)
        {
            self.slot(side).note_played(played_ms);
        }
        self.sound_alone_since_ms = without_pictures_ms.map(|ms| now_ms - ms);
    }

    fn side_of(&self, feed: FeedId) -> Option<OnAir> {
        match &self.backup {
            _ if self.main.feed == Some(feed) => Some(OnAir::Main),
            Some(backup) if backup.feed == Some(feed) => Some(OnAir::Backup),
            Some(_) | None => None,
        }
    }

    pub fn hear(&mut self, feed: FeedId, news: FeedNews, step: &mut Step) -> Option<SourceEnd> {
        let side = self.side_of(feed)?;
        let is_chosen = side == self.chosen;
        let slot = self.slot(side);
        match news {
            FeedNews::Opened { has_video } => slot.note_opening(has_video, step.now_ms),
            FeedNews::Airing { has_video, has_audio } => {
                self.air(side, Tracks { video: has_video, audio: has_audio }, step)
            }
            FeedNews::Item { position, address, from_disk } => slot.start_item(position, address, from_disk),
            FeedNews::Skipped { item, fault, has_played } => {
                if has_played {
                    let text = format!("the rest of it is skipped, so mend it or its server: {fault}");
                    slot.warnings.add(Warning { text, is_lasting: true }, step.now_ms);
                } else {
                    slot.warnings.add_unplayable(&item.address, skipped_because(&fault));
                }
                if is_chosen {
                    step.tell(Event::Notice(Notice::ItemSkipped { index: item.index, reason: fault.to_string() }));
                }
            }
            FeedNews::Moved(place) => slot.move_to(place),
            FeedNews::Warning(warning) => slot.warnings.add(warning, step.now_ms),
            FeedNews::VideoStopped { for_ms } => slot.lose_video(step.now_ms - for_ms),
            FeedNews::Aside(Aside::Checked { address, flaw }) => slot.warnings.note_check(&address, flaw),
            FeedNews::Aside(Aside::Outdated) if side == OnAir::Backup && !is_chosen => slot.close(step),
            FeedNews::Aside(Aside::Outdated) => {}
            FeedNews::Ended(outcome) => return self.end(side, outcome, step),
        }
        None
    }

    fn air(&mut self, side: OnAir, tracks: Tracks, step: &mut Step) {
        if side == OnAir::Main && self.chosen == OnAir::Backup {
            self.choose(side, MAIN_IS_BACK, step);
        }
        if side != self.chosen {
            return;
        }
        let slot = self.slot(side);
        step.effects.extend(slot.untold.take().map(|notice| Effect::Tell(Event::Notice(notice))));
        // An encoder makes pictures for an item that has none, since the next item may have them.
        let tracks = Tracks { video: tracks.video || slot.item.is_some(), ..tracks };
        (self.airing_item, self.is_flowing, self.tracks) = (slot.item.clone(), true, tracks);
    }

    fn end(&mut self, side: OnAir, outcome: Result<(), Fault>, step: &mut Step) -> Option<SourceEnd> {
        self.slot(side).close(step);
        if side == self.chosen {
            self.is_flowing = false;
        }
        let fault = match (outcome, side) {
            (Err(fault), _) => fault,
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
        // Reopened, so that it waits at a keyframe.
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
        self.main.position.or(self.backup.as_ref().and_then(|backup| backup.position))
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

    /// Since when a live source has given none of the pictures that it should.
    pub fn no_pictures_since_ms(&self) -> Option<i64> {
        let slot = self.backup.as_ref().filter(|_| self.chosen == OnAir::Backup).unwrap_or(&self.main);
        let sound_alone_since_ms = self.sound_alone_since_ms.filter(|_| !slot.source.is_clip());
        if self.is_flowing { sound_alone_since_ms } else { slot.lost_video_at_ms.or(self.main.lost_video_at_ms) }
    }

    pub fn warnings(&mut self, now_ms: i64) -> Vec<String> {
        let mut texts = self.main.warnings(now_ms);
        if let Some(backup) = &mut self.backup {
            texts.extend(backup.failure.iter().map(|(fault, _)| format!("the backup is not ready: {fault}")));
            texts.extend(backup.warnings(now_ms).iter().map(|text| format!("{}: {text}", Part::Backup)));
        }
        texts
    }
}
