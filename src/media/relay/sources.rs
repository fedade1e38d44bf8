//! Choosing between a task's main source and its backup.

use std::collections::VecDeque;
use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;

use crate::media::fanout::LastGop;
use crate::media::frame::{Frame, Track};
use crate::media::source::{Feed, FeedEvent, Run};
use crate::media::timing::firsts;
use crate::media::{Access, Context, Fault};
use crate::stream::status::{OnAir, Position};
use crate::stream::{PlaylistEdits, Source};

/// How often the source that is off air is tried.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The same for a clip or an image, which may be a large download.
const CLIP_PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// How long the main source must have flowed before it is taken back.
const STEADY: Duration = Duration::from_secs(3);

pub enum Signal {
    /// `backlog` is the start of the run, where it arrived before the run went on air.
    Begin {
        run: Run,
        spliced: bool,
        backlog: Vec<Frame>,
    },
    Frame(Frame),
    Notice(&'static str, serde_json::Value),
    /// Every source has failed, and all are closed.
    Down(Fault),
    Finished,
}

pub struct Sources {
    context: Context,
    main: Slot,
    backup: Option<Slot>,
    /// Whose frames are wanted, whether or not it has any yet.
    chosen: OnAir,
    connected: bool,
    flowing: bool,
    signals: VecDeque<Signal>,
    place: Option<Position>,
    /// The time of the current item's first frame, and its offset in the item.
    item_start: Option<(Option<i64>, f64)>,
}

struct Slot {
    source: Source,
    feed: Option<Feed>,
    /// The current run, and since when the feed has flowed.
    run: Option<(Run, Instant)>,
    /// Kept while the slot is off air, to go on air with at once.
    gop: LastGop,
    failure: Option<(Fault, Instant)>,
    from_disk: bool,
}

impl Slot {
    fn new(source: Source) -> Self {
        Self { source, feed: None, run: None, gop: LastGop::default(), failure: None, from_disk: false }
    }

    fn close(&mut self) {
        (self.feed, self.run, self.gop, self.from_disk) = (None, None, LastGop::default(), false);
    }

    fn is_clip(&self) -> bool {
        matches!(self.source, Source::Playlist(_) | Source::Image(_))
    }

    /// A clip that is off air is read only until it has opened, so it waits at its first frame.
    async fn next(slot: Option<&mut Self>, chosen: bool) -> FeedEvent {
        match slot.filter(|slot| chosen || !slot.is_clip() || slot.run.is_none()).and_then(|slot| slot.feed.as_mut()) {
            Some(feed) => feed.next().await,
            None => std::future::pending().await,
        }
    }
}

impl Sources {
    pub fn new(source: Source, place: Option<Position>, context: Context) -> Self {
        Self {
            context,
            backup: source.backup().cloned().map(Slot::new),
            place: place.filter(|_| matches!(source, Source::Playlist(_))),
            main: Slot::new(source),
            chosen: OnAir::Main,
            connected: false,
            flowing: false,
            signals: VecDeque::new(),
            item_start: None,
        }
    }

    pub fn connect(&mut self) {
        if !self.flowing {
            self.disconnect();
            self.connected = true;
            self.tend();
        }
    }

    pub fn disconnect(&mut self) {
        for slot in [&mut self.main].into_iter().chain(&mut self.backup) {
            slot.close();
            slot.failure = None;
        }
        (self.connected, self.flowing, self.chosen) = (false, false, OnAir::Main);
    }

    /// Opens the feeds that are due.
    pub fn tend(&mut self) {
        for (slot, place) in
            [(&mut self.main, self.place)].into_iter().chain(self.backup.as_mut().map(|slot| (slot, None)))
        {
            let interval = if slot.is_clip() { CLIP_PROBE_INTERVAL } else { PROBE_INTERVAL };
            let due = slot.failure.as_ref().is_none_or(|(_, when)| when.elapsed() >= interval);
            if self.connected && slot.feed.is_none() && due {
                slot.feed = Some(Feed::open(slot.source.clone(), place, self.context.clone()));
            }
        }
    }

    pub fn update(&mut self, source: Source, access: Access) {
        let reach_changed = std::mem::replace(&mut self.context.access, access).reach != self.context.access.reach;
        if reach_changed || self.backup.as_ref().map(|slot| &slot.source) != source.backup() {
            self.backup = source.backup().cloned().map(Slot::new);
            if self.chosen == OnAir::Backup {
                self.choose(if self.backup.is_some() { OnAir::Backup } else { OnAir::Main }, "the backup was changed");
            }
        }
        match (&source, &self.main.source, &self.main.feed) {
            (new, old, _) if new.same_connection(old) && !reach_changed => {}
            (Source::Playlist(list), Source::Playlist(_), Some(feed))
                if list.apply_edits == PlaylistEdits::AfterItem && !reach_changed =>
            {
                feed.edit_playlist(list.clone());
            }
            _ => {
                (self.main, self.place) = (Slot::new(source.clone()), None);
                self.flowing &= self.chosen == OnAir::Backup;
            }
        }
        self.main.feed.iter().for_each(|feed| feed.set_timeout(source.timeout_seconds()));
        self.main.source = source;
    }

    pub fn is_flowing(&self) -> bool {
        // A run counts only once the relay has been told of it.
        self.flowing && !self.signals.iter().any(|signal| matches!(signal, Signal::Begin { .. }))
    }

    pub fn on_air(&self) -> Option<OnAir> {
        self.flowing.then_some(self.chosen)
    }

    pub fn position(&self) -> Option<Position> {
        self.place
    }

    pub fn plays_from_disk(&self) -> bool {
        self.flowing && self.backup.as_ref().filter(|_| self.chosen == OnAir::Backup).unwrap_or(&self.main).from_disk
    }

    pub fn backup_fault(&self) -> Option<&Fault> {
        Some(&self.backup.as_ref()?.failure.as_ref()?.0)
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Signal {
        loop {
            if let Some(signal) = self.signals.pop_front() {
                return signal;
            }
            let (side, event) = tokio::select! {
                biased;
                event = Slot::next(self.backup.as_mut(), self.chosen == OnAir::Backup) => (OnAir::Backup, event),
                event = Slot::next(Some(&mut self.main), true) => (OnAir::Main, event),
            };
            match event {
                FeedEvent::Frame(frame) if side == self.chosen && self.flowing => {
                    self.advance_place(side, &frame);
                    return Signal::Frame(frame);
                }
                event => self.take(side, event),
            }
        }
    }

    fn slot(&mut self, side: OnAir) -> &mut Slot {
        self.backup.as_mut().filter(|_| side == OnAir::Backup).unwrap_or(&mut self.main)
    }

    fn take(&mut self, side: OnAir, event: FeedEvent) {
        let chosen = side == self.chosen;
        match event {
            FeedEvent::Begin(run) => {
                let slot = self.slot(side);
                let since = slot.run.take().map_or_else(Instant::now, |(_, since)| since);
                (slot.run, slot.failure, slot.gop) = (Some((run.clone(), since)), None, LastGop::default());
                if chosen {
                    self.signals.push_back(Signal::Begin { run, spliced: !self.flowing, backlog: Vec::new() });
                    self.flowing = true;
                } else if !self.flowing && side == OnAir::Main {
                    self.choose(side, "the main source is back");
                }
            }
            FeedEvent::Frame(frame) => {
                let slot = self.slot(side);
                slot.gop.push(&frame);
                let can_start = frame.keyframe || slot.run.as_ref().is_some_and(|(run, _)| run.firsts.video.is_none());
                let steady = slot.run.as_ref().is_some_and(|(_, since)| since.elapsed() >= STEADY);
                if can_start && (chosen || (side == OnAir::Main && (steady || !self.flowing))) {
                    self.choose(side, "the main source is back");
                    self.go_on_air(Some(frame));
                }
            }
            FeedEvent::Item { position, from_disk } => {
                self.slot(side).from_disk = from_disk;
                if side == OnAir::Main {
                    (self.place, self.item_start) = (Some(position), Some((None, position.offset_seconds)));
                    self.signals.push_back(Signal::Notice(
                        "playlist.item_started",
                        json!({"index": position.index, "pass": position.pass}),
                    ));
                }
            }
            FeedEvent::Skipped { .. } if !chosen => {}
            FeedEvent::Skipped { index, fault } => {
                self.signals.push_back(Signal::Notice(
                    "playlist.item_skipped",
                    json!({"index": index, "reason": fault.reason}),
                ));
            }
            FeedEvent::End(outcome) => self.end(side, outcome),
        }
    }

    fn end(&mut self, side: OnAir, outcome: Result<(), Fault>) {
        self.slot(side).close();
        self.flowing &= side != self.chosen;
        let fault = match outcome {
            Err(fault) => fault,
            // A backup clip starts over for as long as it is needed.
            Ok(()) if side == OnAir::Backup => return self.tend(),
            Ok(()) => {
                self.disconnect();
                return self.signals.push_back(Signal::Finished);
            }
        };
        self.slot(side).failure = Some((fault.clone(), Instant::now()));
        if side != self.chosen {
            return;
        }
        let other = if side == OnAir::Main { OnAir::Backup } else { OnAir::Main };
        if self.backup.is_some() && self.slot(other).failure.is_none() {
            self.choose(other, &fault.reason);
            return self.go_on_air(None);
        }
        let mut fault = self.main.failure.take().map_or(fault, |(fault, _)| fault);
        if let Some((of_backup, _)) = self.backup.as_mut().and_then(|slot| slot.failure.take()) {
            fault = Fault {
                fatal: fault.fatal && of_backup.fatal,
                ..Fault::new(format!("{fault}; the backup: {of_backup}"))
            };
        }
        self.disconnect();
        self.signals.push_back(Signal::Down(fault));
    }

    fn choose(&mut self, side: OnAir, reason: &str) {
        self.flowing = false;
        if std::mem::replace(&mut self.chosen, side) == side {
            return;
        }
        self.signals.push_back(Signal::Notice("source.switched", json!({"on_air": side, "reason": reason})));
        // Reopened, so that a clip is at its start the next time.
        if let Some(backup) = self.backup.as_mut().filter(|slot| side == OnAir::Main && slot.is_clip()) {
            backup.close();
        }
    }

    /// Starts from the chosen slot's last keyframe, if it has one, or else from `newest`. A clip starts from its top.
    fn go_on_air(&mut self, newest: Option<Frame>) {
        let slot = self.slot(self.chosen);
        let mut backlog: Vec<Frame> = std::mem::take(&mut slot.gop).frames().iter().cloned().collect();
        backlog.extend(newest.filter(|_| backlog.is_empty()));
        let Some((run, _)) = slot.run.as_ref().filter(|_| slot.is_clip() || !backlog.is_empty()) else { return };
        let mut run = run.clone();
        if let Some(start) = backlog.first() {
            let seen = firsts(&backlog);
            for track in Track::BOTH {
                let expected = run.firsts[track].take().map(|first| Frame { dts_ms: start.dts_ms, ..first });
                run.firsts[track] = seen[track].clone().or(expected);
            }
        }
        self.flowing = true;
        self.signals.push_back(Signal::Begin { run, spliced: true, backlog });
    }

    fn advance_place(&mut self, side: OnAir, frame: &Frame) {
        if let (OnAir::Main, Some(place), Some((first_ms, offset_seconds))) =
            (side, &mut self.place, &mut self.item_start)
        {
            let played_ms = (frame.dts_ms - *first_ms.get_or_insert(frame.dts_ms)).max(0);
            place.offset_seconds = ((*offset_seconds * 1000.0).round() + played_ms as f64) / 1000.0;
        }
    }
}
