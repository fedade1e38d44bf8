//! The real relay machine, with a driver that has a [`World`] in place of sockets and codecs.

use std::sync::Arc;

use super::STEP_MS;
use super::world::{Peer, World};
use crate::media::alarms::Verdict;
use crate::media::fault::{Fault, Part};
use crate::media::relay::machine::{
    Effect, FeedId, FeedNews, Input, LinkId, LinkNews, LinkReading, Machine, Readings, RenditionId, RenditionNews,
    Stream, WatchId,
};
use crate::media::relay::{Command, Event, Setup};
use crate::stream::{AlarmKind, Job, Kind, Source};

pub const HANDSHAKE_BYTES: u64 = 3000;
const STEP_BYTES: u64 = 100_000;
/// What the real protocols give a connection to be set up, and to take more.
const PEER_DEADLINE_MS: i64 = 10_000;

pub struct SimulatedRelay {
    machine: Machine,
    job: Arc<Job>,
    node: usize,
    feeds: Vec<Feed>,
    wanted: Option<FeedId>,
    airing: Option<FeedId>,
    /// With whether each has begun.
    encoders: Vec<(RenditionId, bool)>,
    links: Vec<Link>,
    had_frames: bool,
    is_draining: bool,
    watch: Option<WatchId>,
    /// Frames that the encoders will be found to have dropped.
    pub dropped_frames: u64,
    pub links_opened: u32,
    pub is_hung: bool,
    /// Streams that give nothing, though the programme flows.
    stuck: Vec<Stream>,
    pub stalled: Option<Kind>,
    pub events: Vec<Event>,
}

#[derive(Clone)]
struct Feed {
    id: FeedId,
    url: String,
    is_main: bool,
    /// The encoder that an ingest feed is tied to.
    encoder: Option<u64>,
    is_open: bool,
    last_frame_ms: i64,
}

#[derive(Clone)]
struct Link {
    id: LinkId,
    part: Part,
    stream: Stream,
    has_greeted: bool,
    waiting_ms: i64,
    last_delivery_ms: Option<i64>,
    unread_bytes: u64,
    is_ending: bool,
}

impl SimulatedRelay {
    pub fn new(setup: &Setup, node: usize, now_ms: i64) -> Self {
        Self {
            machine: Machine::new(setup, now_ms),
            job: setup.job.clone(),
            node,
            feeds: Vec::new(),
            wanted: None,
            airing: None,
            encoders: Vec::new(),
            links: Vec::new(),
            had_frames: false,
            is_draining: false,
            watch: None,
            dropped_frames: 0,
            links_opened: 0,
            is_hung: false,
            stuck: Vec::new(),
            stalled: None,
            events: Vec::new(),
        }
    }

    pub fn command(&mut self, command: Command, world: &World, now_ms: i64) {
        if let Command::Update(job, _) = &command {
            self.job = job.clone();
        }
        if !self.is_hung {
            self.step(Input::Command(command), world, now_ms);
        }
    }

    /// The outputs that media reached in the step that ended at `now_ms`.
    pub fn delivering(&self, now_ms: i64) -> impl Iterator<Item = &Part> {
        self.links.iter().filter(move |link| link.last_delivery_ms == Some(now_ms)).map(|link| &link.part)
    }

    /// The encoders that run now give nothing from here on.
    pub fn jam_encoders(&mut self) {
        self.stuck = self.encoders.iter().map(|(id, _)| Stream::Rendition(*id)).collect();
    }

    /// Tells the machine this of each encoder.
    pub fn tell_of_encoders(&mut self, news: impl Fn() -> RenditionNews, world: &World, now_ms: i64) {
        for (id, _) in self.encoders.clone() {
            self.step(Input::Rendition(id, news()), world, now_ms);
        }
    }

    pub fn raise(&mut self, raised: &[AlarmKind], world: &World, now_ms: i64) {
        let watch = self.watch.expect("a feed is watched");
        self.step(Input::Watch(watch, Verdict { raised: raised.to_vec(), ..Verdict::default() }), world, now_ms);
    }

    /// Lets the step that ends at `now_ms` happen.
    pub fn pass_time(&mut self, world: &mut World, now_ms: i64) {
        self.count_connected_time(world);
        if self.is_hung {
            return;
        }
        for feed in self.feeds.clone() {
            self.run_feed(feed, world, now_ms);
        }
        let has_frames =
            |id| self.feeds.iter().any(|feed| Some(feed.id) == id && feed.is_open && feed.last_frame_ms == now_ms);
        if let Some(feed) = self.wanted
            && self.airing != self.wanted
            && has_frames(self.wanted)
        {
            self.airing = Some(feed);
            self.step(Input::Feed(feed, FeedNews::Airing { has_video: true, has_audio: true }), world, now_ms);
        }
        let flows = self.feeds.iter().any(|feed| Some(feed.id) == self.airing && feed.last_frame_ms == now_ms);
        self.had_frames |= flows;
        let fed_encoders = if flows { self.encoders.len() } else { 0 };
        for at in (0..fed_encoders).rev() {
            let Some((id, has_begun)) = self.encoders.get_mut(at) else { continue };
            let news = match (world.transcoding_works, std::mem::replace(has_begun, world.transcoding_works)) {
                (true, true) => continue,
                (true, false) => RenditionNews::Began { size: (640, 360) },
                (false, _) => RenditionNews::Ended(Err("the encoder failed".into())),
            };
            let id = *id;
            self.encoders.retain(|(known, has_begun)| *known != id || *has_begun);
            self.step(Input::Rendition(id, news), world, now_ms);
        }
        for id in self.links.iter().map(|link| link.id).collect::<Vec<_>>() {
            self.run_link(id, flows, world, now_ms);
        }
        if self.machine.deadline_ms() <= now_ms {
            self.step(Input::Tick, world, now_ms);
        }
        assert!(self.machine.deadline_ms() > now_ms, "the relay would spin");
    }

    fn count_connected_time(&self, world: &mut World) {
        let live = || self.links.iter().filter(|link| link.last_delivery_ms.is_some());
        let is_taken = |(id, _): &&(RenditionId, bool)| live().any(|link| link.stream == Stream::Rendition(*id));
        world.observer.transcoding_ms += STEP_MS * self.encoders.iter().filter(is_taken).count() as i64;
        world.observer.recording_ms +=
            STEP_MS * live().filter(|link| matches!(link.part, Part::Recording(_))).count() as i64;
    }

    fn run_feed(&mut self, feed: Feed, world: &mut World, now_ms: i64) {
        let Some(at) = self.feeds.iter().position(|open| open.id == feed.id) else { return };
        let is_ingest = feed.is_main && matches!(self.job.source, Source::Ingest(_));
        let has_encoder = feed.encoder.is_some() && feed.encoder == world.encoder.publisher();
        let peer = match (feed.is_main, is_ingest) {
            (true, true) if !has_encoder => Peer::Down,
            (true, _) => world.source,
            (false, _) => world.others.get(&feed.url).copied().unwrap_or(world.backup),
        };
        let timeout_ms = i64::from(self.job.source.timeout_seconds()) * 1000;
        let news = match peer {
            _ if !feed.is_open && !is_ingest && world.short_nodes.contains(&self.node) => {
                if self.job.source.backup().is_none() {
                    world.observer.free_from(now_ms);
                }
                FeedNews::Ended(Err(Fault::shortage("no descriptors")))
            }
            Peer::Down | Peer::Fickle { .. } => FeedNews::Ended(Err(Fault::outage("it is down"))),
            Peer::Silent if now_ms - feed.last_frame_ms >= timeout_ms => {
                FeedNews::Ended(Err(Fault::outage("no media")))
            }
            Peer::Silent => return,
            Peer::Up if feed.is_open && world.playlist_is_over && matches!(self.job.source, Source::Playlist(_)) => {
                FeedNews::Ended(Ok(()))
            }
            Peer::Up => {
                self.feeds[at].last_frame_ms = now_ms;
                if std::mem::replace(&mut self.feeds[at].is_open, true) {
                    return;
                }
                FeedNews::Opened { has_video: true }
            }
        };
        self.step(Input::Feed(feed.id, news), world, now_ms);
    }

    fn run_link(&mut self, id: LinkId, flows: bool, world: &mut World, now_ms: i64) {
        let is_only_output =
            self.job.targets.iter().filter(|target| target.enabled).count() == 1 && self.job.recording.is_none();
        let Some(link) = self.links.iter_mut().find(|link| link.id == id) else { return };
        let (peer, is_target) = (world.output(&link.part), matches!(link.part, Part::Target(_)));
        let is_short = !link.has_greeted && world.short_nodes.contains(&self.node);
        if !is_short && peer != Peer::Down && !std::mem::replace(&mut link.has_greeted, true) && is_target {
            link.unread_bytes += HANDSHAKE_BYTES;
            world.observer.handshake(HANDSHAKE_BYTES, now_ms);
        }
        let flows = flows && !self.stuck.contains(&link.stream);
        link.waiting_ms += if flows || link.last_delivery_ms.is_none() { STEP_MS } else { 0 };
        let news = match peer {
            _ if is_short => {
                // While the source gives nothing, the node's shortage costs no time on air.
                if is_only_output && flows {
                    world.observer.free_from(now_ms);
                }
                LinkNews::Ended(Err(Fault::shortage("no descriptors")))
            }
            Peer::Down => LinkNews::Ended(Err("it refused".into())),
            Peer::Silent if link.waiting_ms >= PEER_DEADLINE_MS => LinkNews::Ended(Err(Fault::outage("no answer"))),
            Peer::Fickle { .. } if link.last_delivery_ms.is_some() => LinkNews::Ended(Err("it hung up".into())),
            Peer::Fickle { greeting_ms } if link.waiting_ms < greeting_ms => return,
            Peer::Up | Peer::Fickle { .. } if self.is_draining || link.is_ending => LinkNews::Ended(Ok(())),
            Peer::Up | Peer::Fickle { .. } if flows => {
                (link.waiting_ms, link.unread_bytes) = (0, link.unread_bytes + STEP_BYTES);
                world.observer.billable_bytes += if is_target { STEP_BYTES } else { 0 };
                world.observer.delivered(now_ms);
                if link.last_delivery_ms.replace(now_ms).is_some() {
                    return;
                }
                LinkNews::Live
            }
            Peer::Up | Peer::Silent | Peer::Fickle { .. } => return,
        };
        self.step(Input::Link(id, news), world, now_ms);
    }

    fn step(&mut self, input: Input, world: &World, now_ms: i64) {
        let read = |link: &mut Link| LinkReading {
            link: link.id,
            bytes: std::mem::take(&mut link.unread_bytes),
            dropped_frames: 0,
            last_delivery_ms: link.last_delivery_ms,
        };
        let readings = Readings {
            had_frames: std::mem::take(&mut self.had_frames),
            stalled: self.stalled,
            links: self.links.iter_mut().map(read).collect(),
            dropped_frames: std::mem::take(&mut self.dropped_frames),
            ..Readings::default()
        };
        for effect in self.machine.step(input, readings, now_ms) {
            self.carry_out(effect, world, now_ms);
        }
    }

    fn carry_out(&mut self, effect: Effect, world: &World, now_ms: i64) {
        match effect {
            Effect::OpenFeed { feed: id, source, .. } => {
                let encoder = if world.encoder_node == self.node { world.encoder.publisher() } else { None };
                let url_of = |source: &Source| {
                    source.alone().addresses().first().map_or(String::new(), |(_, url)| url.to_string())
                };
                let (url, is_main) = (url_of(&source), url_of(&source) == url_of(&self.job.source));
                assert!(
                    self.feeds.iter().all(|feed| (feed.is_main, &feed.url) != (is_main, &url)),
                    "a source is open twice"
                );
                self.feeds.push(Feed { id, url, is_main, encoder, is_open: false, last_frame_ms: now_ms });
            }
            Effect::CloseFeed(id) => {
                self.feeds.retain(|feed| feed.id != id);
                self.airing.take_if(|airing| *airing == id);
            }
            Effect::Air(id) => self.wanted = Some(id),
            Effect::StartRendition(id, _) => self.encoders.push((id, false)),
            Effect::StopRendition(id) => self.encoders.retain(|(known, _)| *known != id),
            Effect::OpenLink { link: id, destination, stream, .. } => {
                let part = destination.part();
                assert!(self.links.iter().all(|link| link.part != part), "{part} is connected twice");
                self.check_runs(stream);
                let link = Link {
                    id,
                    part,
                    stream,
                    has_greeted: false,
                    waiting_ms: 0,
                    last_delivery_ms: None,
                    unread_bytes: 0,
                    is_ending: false,
                };
                self.links.push(link);
                self.links_opened += 1;
            }
            Effect::MoveLink(id, stream) => {
                self.check_runs(stream);
                self.links.iter_mut().filter(|link| link.id == id).for_each(|link| link.stream = stream);
            }
            Effect::CloseLink(id) => self.links.retain(|link| link.id != id),
            Effect::EndLinkAtKeyframe(id) => {
                self.links.iter_mut().filter(|link| link.id == id).for_each(|link| link.is_ending = true)
            }
            Effect::Watch(watch) => self.watch = watch.map(|(id, ..)| id),
            Effect::Drain => self.is_draining = true,
            Effect::Tell(event) => self.events.push(event),
            Effect::Skip(_)
            | Effect::SetTitle(_)
            | Effect::EditPlaylist(..)
            | Effect::EditMix(..)
            | Effect::SetTimeout { .. }
            | Effect::SetWatermarks(..)
            | Effect::SavePreview => {}
        }
    }

    fn check_runs(&self, stream: Stream) {
        if let Stream::Rendition(id) = stream {
            assert!(self.encoders.contains(&(id, true)), "an output was given an encoder that does not run");
        }
    }
}
