//! Reading every open feed, and passing on the frames of the one that is on air.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Sleep;

use super::machine::{FeedId, FeedNews};
use crate::media::alarms::Watcher;
use crate::media::feed::{Feed, FeedEvent, Start};
use crate::media::frames::{Frame, Track};
use crate::media::hub::LastGop;
use crate::media::timing::firsts;

/// How long a cut waits for pictures that are shown before one that has already gone out.
const REORDER_PATIENCE: Duration = Duration::from_millis(250);

pub enum Signal {
    /// A run goes on air. `backlog` is its start, where that arrived while it was off air.
    Begin {
        feed: FeedId,
        start: Start,
        is_switch: bool,
        backlog: Vec<Frame>,
    },
    Frame(Frame),
    News(FeedId, FeedNews),
}

#[derive(Default)]
pub struct Switcher {
    feeds: Vec<OpenFeed>,
    wanted: Option<FeedId>,
    airing: Option<FeedId>,
    /// When the last picture of the run on air is shown.
    shown_ms: Option<i64>,
    /// Whether that run has B-frames.
    reorders: bool,
    /// While a cut waits.
    cut_deadline: Option<Pin<Box<Sleep>>>,
    signals: VecDeque<Signal>,
    /// It gets its feed's frames, on air or not.
    watcher: Option<(FeedId, Box<Watcher>)>,
}

struct OpenFeed {
    id: FeedId,
    feed: Feed,
    is_clip: bool,
    /// That of the current run.
    start: Option<Start>,
    /// Whether the run's first frames have gone by.
    is_under_way: bool,
    /// Kept while off air, to go on air with at once.
    gop: LastGop,
    /// The times of the first and the latest frame of the current playlist item.
    item_ms: Option<(i64, i64)>,
}

impl Switcher {
    pub fn add(&mut self, id: FeedId, feed: Feed, is_clip: bool) {
        let gop = LastGop::default();
        // First, so that a busy main source cannot keep its backup from being read.
        self.feeds.insert(0, OpenFeed { id, feed, is_clip, start: None, is_under_way: false, gop, item_ms: None });
    }

    pub fn remove(&mut self, id: FeedId) {
        self.feeds.retain(|open| open.id != id);
        self.signals.retain(|signal| !matches!(signal, Signal::Begin { feed, .. } if *feed == id));
        self.airing.take_if(|airing| *airing == id);
        self.wanted.take_if(|wanted| *wanted == id);
        self.start_if_idle();
    }

    pub fn air(&mut self, id: FeedId) {
        (self.wanted, self.cut_deadline) = (Some(id), None);
        self.start_if_idle();
    }

    pub fn feed(&self, id: FeedId) -> Option<&Feed> {
        self.feeds.iter().find(|open| open.id == id).map(|open| &open.feed)
    }

    pub fn airing(&self) -> Option<FeedId> {
        self.airing
    }

    pub fn feeds(&self) -> impl Iterator<Item = &Feed> {
        self.feeds.iter().map(|open| &open.feed)
    }

    pub fn watch(&mut self, mut watcher: Option<(FeedId, Box<Watcher>)>) {
        if let Some((id, watcher)) = &mut watcher {
            self.feeds
                .iter()
                .filter(|open| open.id == *id)
                .flat_map(|open| &open.start)
                .for_each(|start| watcher.begin(start));
        }
        self.watcher = watcher;
    }

    /// How far each feed's latest playlist item has played.
    pub fn played_ms(&self) -> Vec<(FeedId, i64)> {
        let played =
            |open: &OpenFeed| open.item_ms.map(|(first_ms, latest_ms)| (open.id, (latest_ms - first_ms).max(0)));
        self.feeds.iter().filter_map(played).collect()
    }

    pub fn poll_next(&mut self, context: &mut Context) -> Poll<Signal> {
        loop {
            if let Some(signal) = self.signals.pop_front() {
                return Poll::Ready(signal);
            }
            if self.cut_deadline.as_mut().is_some_and(|deadline| deadline.as_mut().poll(context).is_ready()) {
                self.cut();
                continue;
            }
            let (at, event) = std::task::ready!(self.poll_feeds(context));
            let open = &mut self.feeds[at];
            match (self.watcher.as_mut().filter(|(id, _)| *id == open.id), &event) {
                (Some((_, watcher)), FeedEvent::Frame(frame)) => watcher.offer(frame),
                (Some((_, watcher)), FeedEvent::Begin(start)) => watcher.begin(start),
                _ => {}
            }
            match event {
                FeedEvent::Frame(frame) if self.airing == Some(open.id) => {
                    open.is_under_way = true;
                    open.item_ms = Some((open.item_ms.map_or(frame.dts_ms, |(first_ms, _)| first_ms), frame.dts_ms));
                    if !frame.is_video() || self.passes_picture(&frame) {
                        return Poll::Ready(Signal::Frame(frame));
                    }
                }
                event => self.take(at, event),
            }
        }
    }

    /// A cut that waits comes in place of the first picture that is shown after all the others.
    fn passes_picture(&mut self, picture: &Frame) -> bool {
        let is_last = Some(picture.pts_ms()) > self.shown_ms;
        (self.shown_ms, self.reorders) = (self.shown_ms.max(Some(picture.pts_ms())), self.reorders || !is_last);
        !(is_last && self.cut_deadline.is_some() && self.cut())
    }

    /// Makes the cut that has waited, if it still can.
    fn cut(&mut self) -> bool {
        self.cut_deadline = None;
        let at = self.feeds.iter().position(|open| Some(open.id) == self.wanted && self.wanted != self.airing);
        at.is_some_and(|at| self.switch_now(at, None))
    }

    /// A clip that is off air is read only until it has opened, so it waits at its first frame.
    fn poll_feeds(&mut self, context: &mut Context) -> Poll<(usize, FeedEvent)> {
        for (at, open) in self.feeds.iter_mut().enumerate() {
            let is_held = open.is_clip && open.start.is_some() && self.airing != Some(open.id);
            let polled = if is_held { open.feed.poll_aside(context) } else { open.feed.poll_next(context) };
            if let Poll::Ready(event) = polled {
                return Poll::Ready((at, event));
            }
        }
        Poll::Pending
    }

    fn take(&mut self, at: usize, event: FeedEvent) {
        let open = &mut self.feeds[at];
        let id = open.id;
        match event {
            FeedEvent::Begin(start) => {
                if open.start.replace(start.clone()).is_none() {
                    let has_video = start.firsts.has(Track::VIDEO);
                    self.signals.push_back(Signal::News(id, FeedNews::Opened { has_video }));
                }
                (open.gop, open.is_under_way) = (LastGop::default(), false);
                if self.airing == Some(id) {
                    (self.shown_ms, self.reorders) = (None, false);
                    self.signals.push_back(Signal::Begin { feed: id, start, is_switch: false, backlog: Vec::new() });
                } else if self.wanted == Some(id) {
                    self.switch_to(at, None);
                }
            }
            FeedEvent::Frame(frame) => {
                open.gop.push(&frame);
                open.is_under_way = true;
                let has_video = open.start.as_ref().is_some_and(|start| start.firsts.has(Track::VIDEO));
                if self.wanted == Some(id) && (frame.starts_group() || !has_video) {
                    self.switch_to(at, Some(frame));
                }
            }
            FeedEvent::Item { position, address, from_disk } => {
                open.item_ms = None;
                self.signals.push_back(Signal::News(id, FeedNews::Item { position, address, from_disk }));
            }
            FeedEvent::Skipped { item, fault, has_played } => {
                self.signals.push_back(Signal::News(id, FeedNews::Skipped { item, fault, has_played }));
            }
            FeedEvent::Warning(warning) => self.signals.push_back(Signal::News(id, FeedNews::Warning(warning))),
            FeedEvent::Moved(place) => self.signals.push_back(Signal::News(id, FeedNews::Moved(place))),
            FeedEvent::VideoStopped { for_ms } => {
                self.signals.push_back(Signal::News(id, FeedNews::VideoStopped { for_ms }));
            }
            FeedEvent::Aside(aside) => self.signals.push_back(Signal::News(id, FeedNews::Aside(aside))),
            FeedEvent::End(outcome) => self.signals.push_back(Signal::News(id, FeedNews::Ended(outcome))),
        }
    }

    /// With nothing on air, the wanted feed does not wait for its next keyframe. Nor does a clip, which is held.
    fn start_if_idle(&mut self) {
        if self.airing != self.wanted
            && let Some(at) = self.feeds.iter().position(|open| Some(open.id) == self.wanted)
            && (self.airing.is_none() || self.feeds[at].is_clip)
        {
            self.switch_to(at, None);
        }
    }

    /// A cut between a picture and the B-frames that lead up to it would leave that one alone, after a hole.
    fn switch_to(&mut self, at: usize, newest: Option<Frame>) {
        let has_video = self.feeds[at].start.as_ref().is_some_and(|start| start.firsts.has(Track::VIDEO));
        if self.airing.is_some() && self.reorders && has_video {
            self.cut_deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(REORDER_PATIENCE)));
        } else {
            self.switch_now(at, newest);
        }
    }

    /// Starts from the run's top, its last keyframe or else `newest`. With none of them, it must wait.
    fn switch_now(&mut self, at: usize, newest: Option<Frame>) -> bool {
        let open = &mut self.feeds[at];
        let mut backlog: Vec<Frame> = std::mem::take(&mut open.gop).frames().iter().cloned().collect();
        if backlog.is_empty() {
            backlog.extend(newest);
        }
        let Some(mut start) = open.start.clone() else { return false };
        match backlog.first() {
            Some(first) => {
                let seen = firsts(&backlog);
                for expected in start.firsts.values_mut() {
                    expected.dts_ms = first.dts_ms;
                }
                for (track, frame) in seen.iter() {
                    start.firsts.set(track, frame.clone());
                }
            }
            None if open.is_under_way => return false,
            None => {}
        }
        (self.airing, self.shown_ms, self.reorders, self.cut_deadline) = (Some(open.id), None, false, None);
        self.signals.push_back(Signal::Begin { feed: open.id, start, is_switch: true, backlog });
        true
    }
}
