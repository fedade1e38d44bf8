//! Choosing among a task's cues, its main source and its backups.

mod allowance;
mod cues;
mod slot;
mod telling;
mod warnings;

use super::types::{Effect, FeedId, FeedNews, Step};
use crate::media::fault::{Cause, Fault, Part};
use crate::media::feed::{Aside, Item, Warning, skipped_because};
use crate::media::relay::{Event, Notice, Setup};
use crate::stream::status::OnAir;
use crate::stream::{CueTurn, ExtraAudio, Job, Kind, Plays, Source, seed_of};
use allowance::Allowance;
use cues::Cues;
use slot::Slot;

/// How long a stream that has failed must have flowed before it is taken back.
const STEADY_MS: i64 = 3000;

pub enum SourceEnd {
    /// Every source has failed, and all are closed.
    Failed(Fault),
    Finished,
}

/// Which kinds of track the programme has.
#[derive(Clone, Copy, Default)]
pub struct Kinds {
    video: bool,
    audio: bool,
}

impl Kinds {
    pub fn has(self, kind: Kind) -> bool {
        match kind {
            Kind::Video => self.video,
            Kind::Audio => self.audio,
        }
    }
}

#[derive(Clone, PartialEq)]
enum Side {
    Cue(String),
    /// The main source is level 0.
    Own(usize),
}

const MAIN: Side = Side::Own(0);

impl Side {
    fn on_air(&self) -> OnAir {
        match self {
            Self::Cue(_) => OnAir::Cue,
            Self::Own(0) => OnAir::Main,
            Self::Own(_) => OnAir::Backup,
        }
    }

    fn part(&self) -> Part {
        match self {
            Self::Cue(id) => Part::Cue(id.clone()),
            Self::Own(level) => Part::of_level(*level),
        }
    }
}

/// What the task adds to each of its sources.
#[derive(Clone, Copy)]
struct Fitting {
    seed: u64,
    extra_audio: ExtraAudio,
}

impl Fitting {
    fn apply(self, source: &Source) -> Source {
        let mut source = source.alone();
        source.tracks_mut().into_iter().for_each(|tracks| tracks.extra_audio = self.extra_audio);
        if let Source::Playlist(list) = &mut source {
            list.seed = self.seed;
        }
        for input in source.inputs_mut() {
            if let Source::Playlist(list) = input {
                list.seed = self.seed;
            }
        }
        source
    }

    /// A backup's playlist repeats for as long as it is needed.
    fn levels(self, source: &Source) -> Vec<Source> {
        let mut levels = Vec::from_iter(source.levels().map(|source| self.apply(source)));
        for backup in &mut levels[1..] {
            if let Source::Playlist(list) = backup {
                list.plays = Plays::Forever;
            }
        }
        levels
    }
}

pub struct Sources {
    /// By level.
    own: Vec<Slot>,
    cues: Cues,
    allowance: Allowance,
    fitting: Fitting,
    /// Whose frames are wanted, whether or not it has any yet.
    chosen: Side,
    connected: bool,
    /// Whether the chosen source's frames are the programme.
    is_flowing: bool,
    /// The main playlist has run out behind a cue.
    is_over: bool,
    /// A feed of the main source that has an alarm.
    shunned: Option<FeedId>,
    kinds: Kinds,
    /// The feed that was last asked to go on air.
    asked: Option<FeedId>,
    /// The playlist item whose frames are the programme.
    airing_item: Option<Item>,
    title: String,
    /// Since when the programme has had sound and none of the pictures that it had.
    sound_alone_since_ms: Option<i64>,
}

impl Sources {
    pub fn new(Setup { task, job, status, .. }: &Setup) -> Self {
        let mut fitting = Fitting { seed: seed_of(task), extra_audio: ExtraAudio::default() };
        fitting.extra_audio.follow(&job.targets);
        let mut allowance = Allowance::default();
        allowance.set_limits(&job.source);
        allowance.aired_ms = status.backup_aired_ms;
        // The stored position is that of the first playlist among them.
        let mut position = status.position;
        let slot = |source: Source| {
            let position = source.playlist().and_then(|_| position.take());
            Slot::new(source, position)
        };
        Self {
            own: fitting.levels(&job.source).into_iter().map(slot).collect(),
            cues: Cues::after(status.cues.clone()),
            allowance,
            fitting,
            chosen: MAIN,
            connected: false,
            is_flowing: false,
            is_over: false,
            shunned: None,
            kinds: Kinds::default(),
            asked: None,
            airing_item: None,
            title: String::new(),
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
        self.cues.drop_leavers(step);
        for slot in self.own.iter_mut().chain(self.cues.list.iter_mut().map(|cue| &mut cue.slot)) {
            slot.close(step);
            slot.failure = None;
        }
        (self.connected, self.is_flowing, self.is_over, self.chosen) = (false, false, false, MAIN);
    }

    /// Opens the feeds that are due, and asks for the right one to go on air.
    pub fn proceed(&mut self, shunned: Option<FeedId>, step: &mut Step) -> Option<SourceEnd> {
        if !self.connected {
            return None;
        }
        self.shunned = shunned.filter(|feed| self.own[0].feed == Some(*feed));
        if let Some(reason) = self.why_chosen_must_go(step.now_ms)
            && let Some(end) = self.fall_back(&reason, step)
        {
            return Some(end);
        }
        let has_backup = self.own.len() > 1;
        for level in 0..self.own.len() {
            match self.may_open(level) {
                true => self.own[level].open_if_due(has_backup, step),
                false => self.own[level].close(step),
            }
        }
        self.cues.list.iter_mut().filter(|cue| cue.is_wanted()).for_each(|cue| cue.slot.open_if_due(true, step));
        let is_ready = |side: &Side| self.ready_at_ms(side).is_some_and(|at_ms| at_ms <= step.now_ms);
        let wanted = self.betters().find(is_ready).unwrap_or(self.chosen.clone());
        let wanted = self.slot(&wanted).and_then(|slot| slot.feed);
        if std::mem::replace(&mut self.asked, wanted) != wanted {
            step.effects.extend(wanted.map(Effect::Air));
        }
        None
    }

    fn may_open(&self, level: usize) -> bool {
        !self.is_over && !self.allowance.is_spent(level)
    }

    /// For one that cannot wait until another source has a keyframe.
    fn why_chosen_must_go(&self, now_ms: i64) -> Option<String> {
        match &self.chosen {
            Side::Own(level) if *level >= self.own.len() => Some("the backup was changed".to_owned()),
            Side::Own(level) => {
                self.allowance.is_spent(*level).then(|| Allowance::refusal().at(self.chosen.part()).to_string())
            }
            Side::Cue(id) => {
                let has_heir = || self.sides().any(|side| self.ready_at_ms(&side).is_some());
                let lingers = |at_ms| now_ms < at_ms && self.is_flowing && has_heir();
                let stays =
                    self.cues.find(id).is_some_and(|cue| cue.may_air() || cue.leaves_at_ms.is_some_and(lingers));
                (!stays).then(|| format!("cue {id} has ended"))
            }
        }
    }

    /// Those that may air, the best first.
    fn sides(&self) -> impl Iterator<Item = Side> {
        let cues = self.cues.list.iter().filter(|cue| cue.may_air()).map(|cue| Side::Cue(cue.turn.id.clone()));
        cues.chain((0..self.own.len()).filter(|level| self.may_open(*level)).map(Side::Own))
    }

    fn is_shunned(&self, side: &Side) -> bool {
        *side == MAIN && self.shunned.is_some()
    }

    /// Those that take the air from the chosen one as soon as they are ready.
    fn betters(&self) -> impl Iterator<Item = Side> {
        self.sides().filter(|side| !self.is_shunned(side)).take_while(|side| *side != self.chosen)
    }

    fn ready_at_ms(&self, side: &Side) -> Option<i64> {
        let slot = self.slot(side)?;
        let may_flicker = match side {
            Side::Cue(id) => matches!(slot.source, Source::Live(_)) && self.cues.find(id)?.has_dropped,
            Side::Own(_) => !slot.source.is_clip(),
        };
        Some(slot.opened_at_ms? + if may_flicker && self.is_flowing { STEADY_MS } else { 0 })
    }

    pub fn deadline_ms(&self) -> Option<i64> {
        if !self.connected {
            return None;
        }
        let own = self.own.iter().zip(0..).filter(|(_, level)| self.may_open(*level)).map(|(slot, _)| slot);
        let cues = self.cues.list.iter().filter(|cue| cue.is_wanted()).map(|cue| &cue.slot);
        let is_unasked =
            |side: &Side| self.slot(side).is_none_or(|slot| slot.feed.is_none() || slot.feed != self.asked);
        let takeovers = self.betters().take_while(is_unasked).filter_map(|side| self.ready_at_ms(&side));
        let leavings = self.cues.list.iter().filter_map(|cue| cue.leaves_at_ms);
        let limit = self.airing_level().and_then(|level| self.allowance.ends_at_ms(level));
        own.chain(cues).filter_map(Slot::next_try_ms).chain(takeovers).chain(leavings).chain(limit).min()
    }

    pub fn update(&mut self, job: &Job, reach_changed: bool, step: &mut Step) {
        let had_feed = self.chosen_feed();
        self.fitting.extra_audio.follow(&job.targets);
        self.allowance.set_limits(&job.source);
        let levels = self.fitting.levels(&job.source);
        self.is_over &= levels[0] == self.own[0].source;
        self.own.drain(levels.len().min(self.own.len())..).for_each(|mut slot| slot.close(step));
        for (level, source) in levels.into_iter().enumerate() {
            match self.own.get_mut(level) {
                Some(slot) => slot.follow(source, !reach_changed, self.chosen == Side::Own(level), step),
                None => self.own.push(Slot::new(source, None)),
            }
        }
        for cue in &mut self.cues.list {
            let is_chosen = self.chosen == Side::Cue(cue.turn.id.clone());
            cue.slot.follow(self.fitting.apply(&cue.turn.source), !reach_changed, is_chosen, step);
        }
        self.is_flowing &= self.chosen_feed() == had_feed;
    }

    pub fn set_cues(&mut self, turns: Vec<CueTurn>, step: &mut Step) {
        let (had_feed, fitting) = (self.chosen_feed(), self.fitting);
        let airing = if let Side::Cue(id) = &self.chosen { Some(id.as_str()) } else { None };
        self.cues.set(turns, airing, |source| fitting.apply(source), step);
        self.is_flowing &= self.chosen_feed() == had_feed;
    }

    pub fn skip(&self, step: &mut Step) {
        step.effects.extend(self.chosen_feed().filter(|_| self.is_flowing).map(Effect::Skip));
    }

    pub fn read(&mut self, played_ms: Vec<(FeedId, i64)>, without_pictures_ms: Option<i64>, now_ms: i64) {
        // A main source that airs with an alarm, for want of a backup, has not come back.
        self.allowance.count(self.airing_level().filter(|level| !self.is_shunned(&Side::Own(*level))), now_ms);
        for (feed, played_ms) in played_ms {
            if let Some(slot) = self.side_of(feed).and_then(|side| self.slot_mut(&side)) {
                slot.note_played(played_ms);
            }
        }
        self.sound_alone_since_ms = without_pictures_ms.map(|ms| now_ms - ms);
    }

    pub fn hear(&mut self, feed: FeedId, news: FeedNews, step: &mut Step) -> Option<SourceEnd> {
        let side = self.side_of(feed)?;
        let is_chosen = side == self.chosen;
        let slot = self.slot_mut(&side)?;
        match news {
            FeedNews::Opened { has_video } => slot.note_opening(has_video, step.now_ms),
            FeedNews::Airing { has_video, has_audio } => {
                self.air(side, Kinds { video: has_video, audio: has_audio }, step)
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
            FeedNews::Aside(Aside::Outdated) if !is_chosen => slot.close(step),
            FeedNews::Aside(Aside::Outdated) => {}
            FeedNews::Aside(Aside::Inputs { live, warnings }) => slot.inputs = (live, warnings),
            FeedNews::Ended(outcome) => return self.end(side, outcome, step),
        }
        None
    }

    fn air(&mut self, side: Side, kinds: Kinds, step: &mut Step) {
        let reason = match (&self.chosen, &side) {
            (_, Side::Cue(id)) => format!("cue {id} has taken over"),
            (Side::Cue(id), Side::Own(_)) => format!("cue {id} has ended"),
            (Side::Own(old), Side::Own(new)) if old < new => "the main source has an alarm".to_owned(),
            (Side::Own(_), Side::Own(0)) => "the main source is back".to_owned(),
            (Side::Own(_), Side::Own(_)) => "the backup is back".to_owned(),
        };
        self.choose(side.clone(), &reason, step);
        let name =
            if let Side::Cue(id) = &side { self.cues.find(id).and_then(|cue| cue.turn.name.clone()) } else { None };
        let Some(slot) = self.slot_mut(&side) else { return };
        step.effects.extend(slot.untold.take().map(|notice| Effect::Tell(Event::Notice(notice))));
        // An encoder makes pictures for an item that has none, since the next item may have them.
        let kinds = Kinds { video: kinds.video || slot.item.is_some(), ..kinds };
        let title = slot.source.playlist().zip(slot.item.as_ref()).map(|(list, item)| list.title(item.index));
        (self.airing_item, self.is_flowing, self.kinds) = (slot.item.clone(), true, kinds);
        let title = title.or(name).unwrap_or_default();
        if std::mem::replace(&mut self.title, title.clone()) != title {
            step.ask(Effect::SetTitle(title));
        }
    }

    fn end(&mut self, side: Side, outcome: Result<(), Fault>, step: &mut Step) -> Option<SourceEnd> {
        let is_chosen = side == self.chosen;
        let slot = self.slot_mut(&side)?;
        slot.close(step);
        if let Err(fault) = &outcome
            && slot.fail(fault, step.now_ms)
            && (side == MAIN || slot.source.ingest_key().is_none())
        {
            step.tell(Event::PartFailed(fault.clone().at(side.part())));
        }
        if let Some(cue) = self.cues.list.iter_mut().find(|cue| side == Side::Cue(cue.turn.id.clone())) {
            cue.is_finished = outcome.is_ok();
            cue.has_dropped |= is_chosen;
        }
        self.is_flowing &= !is_chosen;
        self.is_over |= side == MAIN && outcome.is_ok();
        match (outcome, &side) {
            (Err(fault), Side::Own(_)) if is_chosen => self.fall_back(&fault.to_string(), step),
            (Err(fault), Side::Cue(_)) if is_chosen => self.fall_back(&fault.at(side.part()).to_string(), step),
            (Ok(()), Side::Cue(id)) if is_chosen => self.fall_back(&format!("cue {id} has finished"), step),
            (Ok(()), Side::Own(0)) if !matches!(self.chosen, Side::Cue(_)) => self.fall_back("", step),
            _ => None,
        }
    }

    /// Chooses the best source that has not failed. One that is only a chance is the last resort.
    fn fall_back(&mut self, reason: &str, step: &mut Step) -> Option<SourceEnd> {
        let unfailed = || self.sides().filter(|side| self.slot(side).is_some_and(|slot| slot.failure.is_none()));
        let is_sure = |side: &Side| match side {
            Side::Own(_) => !self.is_shunned(side),
            Side::Cue(_) => self.ready_at_ms(side).is_some(),
        };
        let next = unfailed().find(is_sure).or_else(|| unfailed().find(|_| !self.is_over));
        if let Some(next) = next {
            self.choose(next, reason, step);
            return None;
        }
        let end = if self.is_over { SourceEnd::Finished } else { SourceEnd::Failed(self.total_failure()) };
        self.disconnect(step);
        Some(end)
    }

    fn total_failure(&self) -> Fault {
        let fault_of = |(slot, level): (&Slot, usize)| match self.allowance.is_spent(level) {
            true => Some(Allowance::refusal().at(Part::of_level(level))),
            false => Some(slot.fault()?.clone().at(Part::of_level(level))),
        };
        let faults = Vec::from_iter(self.own.iter().zip(0..).filter_map(fault_of));
        let cause = Cause::of_all(&faults);
        faults
            .into_iter()
            .reduce(Fault::and)
            .map_or_else(|| Fault::crash("no source is left"), |all| all.with_cause(cause))
    }

    fn choose(&mut self, side: Side, reason: &str, step: &mut Step) {
        self.is_flowing = false;
        let old = std::mem::replace(&mut self.chosen, side.clone());
        if old == side {
            return;
        }
        step.tell(Event::Notice(Notice::SourceSwitched { on_air: side.on_air(), reason: reason.to_owned() }));
        self.cues.drop_leavers(step);
        // Reopened, so that it waits at a keyframe.
        if let Some(slot) = self.slot_mut(&old).filter(|slot| slot.source.is_clip()) {
            slot.close(step);
        }
    }

    fn side_of(&self, feed: FeedId) -> Option<Side> {
        let cue =
            || self.cues.list.iter().find(|cue| cue.slot.feed == Some(feed)).map(|cue| Side::Cue(cue.turn.id.clone()));
        self.own.iter().position(|slot| slot.feed == Some(feed)).map(Side::Own).or_else(cue)
    }

    fn slot(&self, side: &Side) -> Option<&Slot> {
        match side {
            Side::Own(level) => self.own.get(*level),
            Side::Cue(id) => self.cues.find(id).map(|cue| &cue.slot),
        }
    }

    fn slot_mut(&mut self, side: &Side) -> Option<&mut Slot> {
        match side {
            Side::Own(level) => self.own.get_mut(*level),
            Side::Cue(id) => self.cues.list.iter_mut().find(|cue| cue.turn.id == *id).map(|cue| &mut cue.slot),
        }
    }

    fn chosen_feed(&self) -> Option<FeedId> {
        self.slot(&self.chosen)?.feed
    }

    fn airing_level(&self) -> Option<usize> {
        if let (Side::Own(level), true) = (&self.chosen, self.is_flowing) { Some(*level) } else { None }
    }
}
