//! One loop per task, which gives the machine its inputs, carries out its effects and moves the frames.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep};
use tokio_util::task::TaskTracker;

use super::delivery::Delivery;
use super::links::Links;
use super::machine::{Effect, FeedNews, Input, LinkNews, Machine, Readings, RenditionNews, Stream};
use super::pictures::Pictures;
use super::programme::Programme;
use super::renditions::Renditions;
use super::switcher::{Signal, Switcher};
use super::{Command, Event, Setup};
use crate::media::alarms::Watcher;
use crate::media::context::Context;
use crate::media::feed::{Bookmarks, Feed, Takers, Wishes};
use crate::media::frames::Frame;
use crate::media::hub::Hub;
use crate::media::ingest::Ingest;
use crate::media::lazy_poll::LazyPoll;
use crate::media::playback::Shows;
use crate::media::shards::Haste;
use crate::media::unreported::Unreported;
use crate::stream::{Job, Latency};

/// How the relay's own helpers reach its loop.
pub(super) type Inputs = mpsc::UnboundedSender<Input>;

pub struct Driver {
    machine: Machine,
    /// The machine's times count from here.
    started: Instant,
    job: Arc<Job>,
    context: Context,
    ingest: Ingest,
    events: mpsc::UnboundedSender<Event>,
    inputs: mpsc::UnboundedReceiver<Input>,
    sender: Inputs,
    switcher: Switcher,
    /// Whether what is on air has video and audio, as the machine last heard it for this item.
    told_tracks: Option<(bool, bool)>,
    programme: Programme,
    renditions: Renditions,
    links: Links,
    pictures: Pictures,
    delivery: Delivery,
    bookmarks: Bookmarks,
    haste: Option<Haste>,
}

impl Driver {
    /// Outputs run in `outputs`, since they may outlast the relay.
    pub fn new(
        setup: Setup,
        context: Context,
        ingest: Ingest,
        outputs: TaskTracker,
        unreported: Unreported,
        shows: Arc<Shows>,
        events: mpsc::UnboundedSender<Event>,
    ) -> Self {
        let ((sender, inputs), files_dir) = (mpsc::unbounded_channel(), &context.shared.settings.files_dir);
        Self {
            machine: Machine::new(&setup, 0),
            started: Instant::now(),
            switcher: Switcher::default(),
            told_tracks: None,
            programme: Programme::default(),
            renditions: Renditions::new(setup.task.clone(), sender.clone()),
            links: Links::new(
                setup.task.clone(),
                unreported,
                files_dir.join("recordings").join(&setup.task),
                outputs,
                sender.clone(),
                events.clone(),
            ),
            pictures: Pictures::new(
                files_dir.join("snapshots").join(&setup.task),
                context.shared.stills.clone(),
                sender.clone(),
            ),
            bookmarks: Bookmarks::default(),
            haste: None,
            delivery: Delivery::new(
                setup.task,
                shows,
                setup.status.audience,
                context.shared.settings.cache_dir.clone(),
            ),
            sender,
            job: setup.job,
            context,
            ingest,
            events,
            inputs,
        }
    }

    pub async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        self.configure();
        let (lazy, mut timer) = (LazyPoll::new().await, std::pin::pin!(tokio::time::sleep(Duration::ZERO)));
        loop {
            let input = lazy.next(|context| match commands.poll_recv(context) {
                Poll::Ready(command) => Poll::Ready(Input::Command(command.unwrap_or(Command::Stop))),
                Poll::Pending if timer.as_mut().poll(context).is_ready() => Poll::Ready(Input::Tick),
                Poll::Pending => self.inputs.poll_recv(context).map(|input| input.unwrap_or(Input::Tick)),
            });
            let input = tokio::select! {
                biased;
                input = input => input,
                signal = std::future::poll_fn(|context| self.switcher.poll_next(context)) => match self.follow(signal) {
                    Some(input) => input,
                    None => continue,
                },
            };
            let stops = matches!(input, Input::Command(Command::Stop));
            self.step(input, timer.as_mut());
            if stops {
                return;
            }
            lazy.wake();
        }
    }

    fn configure(&mut self) {
        self.delivery.configure(&self.job, &self.ingest, &self.sender);
        self.context.batching.set(self.job.latency == Latency::Normal);
        self.haste = (self.job.latency == Latency::Low).then(Haste::new);
    }

    /// Moves frames, and returns what the machine must hear of.
    fn follow(&mut self, signal: Signal) -> Option<Input> {
        match signal {
            Signal::Frame(frame) => {
                self.forward(frame);
                None
            }
            Signal::Begin { feed, start, is_switch, backlog } => {
                let formats = self.programme.begin(start, is_switch, self.job.silent_audio);
                backlog.into_iter().for_each(|frame| self.forward(frame));
                let (has_video, has_audio) = (formats.video().is_some(), formats.audio().is_some());
                // A very short clip begins again many times a second, and each input costs a report.
                let is_news = self.told_tracks.replace((has_video, has_audio)) != Some((has_video, has_audio));
                (is_switch || is_news).then_some(Input::Feed(feed, FeedNews::Airing { has_video, has_audio }))
            }
            Signal::News(feed, news) => {
                self.told_tracks = None;
                Some(Input::Feed(feed, news))
            }
        }
    }

    fn forward(&mut self, mut frame: Frame) {
        self.programme.place(&mut frame);
        if frame.starts_group()
            && self.machine.is_on_air()
            && let Some(snapshots) = &self.job.snapshots
        {
            self.pictures.offer(&frame, snapshots);
        }
        if self.pictures.owes_preview && frame.starts_group() {
            self.pictures.preview(Some(frame.clone()));
        }
        self.programme.push(frame, self.job.silent_audio);
    }

    fn step(&mut self, mut input: Input, timer: Pin<&mut Sleep>) {
        match &mut input {
            Input::Command(Command::Update(job, access)) => {
                (self.job, self.context.access) = (job.clone(), access.clone());
                self.switcher.feeds().for_each(|feed| feed.set_takers(Takers::of(job)));
                self.configure();
            }
            Input::Feed(_, FeedNews::Ended(Err(fault)))
            | Input::Link(_, LinkNews::Ended(Err(fault)))
            | Input::Rendition(_, RenditionNews::Ended(Err(fault))) => *fault = fault.clone().checked_for_shortage(),
            Input::Tick
            | Input::CallChanged
            | Input::Command(_)
            | Input::Feed(..)
            | Input::Link(..)
            | Input::Rendition(..)
            | Input::Snapshot(_)
            | Input::Watch(..) => {}
        }
        if let Input::Rendition(rendition, RenditionNews::Ended(_)) = &input {
            self.renditions.hub(*rendition).iter().for_each(Hub::close);
        }
        let went_live = if let Input::Link(link, LinkNews::Live) = input { Some(link) } else { None };
        let ms = |instant: Instant| instant.saturating_duration_since(self.started).as_millis() as i64;
        let readings = Readings {
            had_frames: self.programme.take_had_frames(),
            stalled: self.programme.hub.stalled(),
            without_pictures_ms: self.programme.without_pictures_ms(),
            played_ms: self.switcher.played_ms(),
            lacking_audio: self.programme.lacking_audio(),
            links: self.links.read(ms),
            dropped_frames: self.renditions.take_dropped(),
            health: self.programme.health(),
            objections: self.programme.objections(),
            warnings: self.programme.warnings(self.job.silent_audio),
        };
        for effect in self.machine.step(input, readings, ms(Instant::now())) {
            self.carry_out(effect);
        }
        self.programme.set_extra_audio(self.machine.extra_audio());
        went_live.into_iter().for_each(|link| self.links.end_opening(link));
        timer.reset(self.started + Duration::from_millis(self.machine.deadline_ms().max(0) as u64));
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::OpenFeed { feed, source, position, needs_video } => {
                let (is_clip, takers) = (source.is_clip(), Some(Takers::of(&self.job)));
                self.delivery.open_feed(feed, &source);
                let (task, bookmarks) = (Some(self.delivery.task.clone()), self.bookmarks.clone());
                let wishes = Wishes { position, needs_video, takers, is_raw: false, task, bookmarks };
                self.switcher.add(
                    feed,
                    Feed::open(*source, wishes, self.ingest.clone(), self.context.clone()),
                    is_clip,
                );
            }
            Effect::CloseFeed(feed) => {
                self.switcher.remove(feed);
                self.delivery.close_feed(feed);
            }
            Effect::Air(feed) => self.switcher.air(feed),
            Effect::EditPlaylist(feed, list) => {
                if let Some(feed) = self.switcher.feed(feed) {
                    feed.edit_playlist(*list);
                }
            }
            Effect::EditMix(feed, mix) => {
                self.delivery.edit_mix(feed, &mix);
                if let Some(feed) = self.switcher.feed(feed) {
                    feed.edit_mix(*mix);
                }
            }
            Effect::Skip(feed) => self.switcher.feed(feed).into_iter().for_each(Feed::skip),
            Effect::Watch(wanted) => self.switcher.watch(wanted.map(|(id, feed, alarms)| {
                let (inputs, stills) = (self.sender.clone(), self.context.shared.stills.clone());
                (feed, Watcher::start(alarms, stills, move |verdict| _ = inputs.send(Input::Watch(id, verdict))).into())
            })),
            Effect::SetTitle(title) => self.renditions.set_title(title),
            Effect::SetTimeout { feed, seconds } => {
                if let Some(feed) = self.switcher.feed(feed) {
                    feed.set_timeout(seconds);
                }
            }
            Effect::StartRendition(id, settings) => {
                self.renditions.start(id, &settings, &self.programme.hub, &self.context);
            }
            Effect::SetWatermarks(id, settings) => self.renditions.set_watermarks(id, &settings, &self.context),
            Effect::StopRendition(id) => self.renditions.stop(id),
            Effect::OpenLink { link, destination, stream, audio } => {
                self.links.open(
                    link,
                    destination,
                    (self.hub_of(stream), audio),
                    self.delivery.show.clone(),
                    &self.context,
                );
            }
            Effect::MoveLink(link, stream) => self.links.hand_over(link, self.hub_of(stream)),
            Effect::EndLinkAtKeyframe(link) => self.links.end_at_keyframe(link),
            Effect::CloseLink(link) => self.links.close(link),
            Effect::Drain => self.programme.finish(self.job.silent_audio),
            Effect::SavePreview => self.pictures.preview(self.programme.hub.last_keyframe()),
            Effect::Tell(mut event) => {
                if let Event::Report(report) | Event::Stopped(report) = &mut event {
                    self.delivery.complete(report, self.switcher.airing(), &self.ingest);
                }
                // The owner is gone only when it has already sent its last command.
                let _ = self.events.send(event);
            }
        }
    }

    fn hub_of(&self, stream: Stream) -> Hub {
        match stream {
            Stream::Programme => self.programme.hub.clone(),
            Stream::Rendition(id) => self.renditions.hub(id).expect("the machine names only renditions that run"),
        }
    }
}
