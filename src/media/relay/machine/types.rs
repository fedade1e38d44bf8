//! The words of the relay's machine. Times are milliseconds on any clock that only rises.

use chrono_tz::Tz;

use crate::media::alarms::Verdict;
use crate::media::fault::{Fault, Part};
use crate::media::feed::{Aside, Item, Warning};
use crate::media::relay::{Command, Event};
use crate::stream::status::{Health, Position};
use crate::stream::{Address, Alarms, Kind, Place, Playlist, RecordingFormat, Source, Target, Transcode};

/// One opening of a source. No id of any kind is used twice, so news of something closed is known for what it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FeedId(pub u64);

/// One connection to an output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkId(pub u64);

/// One run of an encoder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RenditionId(pub u64);

/// What an output draws on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Programme,
    Rendition(RenditionId),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Destination {
    Target(Box<Target>),
    Recording { format: RecordingFormat, segment_seconds: u32, timezone: Option<Tz> },
    Playback { variant: String, transcode: Option<Box<Transcode>> },
}

impl Destination {
    pub fn part(&self) -> Part {
        match self {
            Self::Target(target) => Part::Target(target.name.clone()),
            Self::Recording { format, .. } => Part::Recording(*format),
            Self::Playback { variant, .. } => Part::Playback(variant.clone()),
        }
    }

    pub fn target(&self) -> Option<&Target> {
        match self {
            Self::Target(target) => Some(target),
            Self::Recording { .. } | Self::Playback { .. } => None,
        }
    }

    pub fn is_recording(&self) -> bool {
        matches!(self, Self::Recording { .. })
    }

    pub fn transcode(&self) -> Option<&Transcode> {
        match self {
            Self::Target(target) => target.transcode.as_ref(),
            Self::Recording { .. } => None,
            Self::Playback { transcode, .. } => transcode.as_deref(),
        }
    }
}

/// One watch over a feed's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WatchId(pub u64);

#[derive(Debug)]
pub enum Input {
    /// The deadline has come.
    Tick,
    Command(Command),
    Feed(FeedId, FeedNews),
    Link(LinkId, LinkNews),
    Rendition(RenditionId, RenditionNews),
    Snapshot(Result<(), Fault>),
    Watch(WatchId, Verdict),
    /// What guests receive has changed, which only needs a report.
    CallChanged,
}

#[derive(Debug)]
pub enum FeedNews {
    /// It has frames, whether or not it is on air.
    Opened {
        has_video: bool,
    },
    /// Its frames are the programme from here on, with these tracks.
    Airing {
        has_video: bool,
        has_audio: bool,
    },
    Item {
        position: Position,
        address: Address,
        from_disk: bool,
    },
    Skipped {
        item: Item,
        fault: Fault,
        has_played: bool,
    },
    Moved(Place),
    Warning(Warning),
    VideoStopped {
        for_ms: i64,
    },
    Aside(Aside),
    /// Only a playlist ends well.
    Ended(Result<(), Fault>),
}

#[derive(Debug)]
pub enum LinkNews {
    /// Media has gone out.
    Live,
    Ended(Result<(), Fault>),
}

#[derive(Debug)]
pub enum RenditionNews {
    /// Its hub has a frame to start from, or to go on from. Audio alone has no size.
    Began {
        size: (u32, u32),
    },
    /// Its codec process is being replaced, and its outputs wait. It had already stood still for `unnoticed_ms`.
    Interrupted {
        unnoticed_ms: i64,
    },
    /// Whether new watermarks have loaded. If not, it goes on with those that it had.
    Marked(Result<(), Fault>),
    Ended(Result<(), Fault>),
}

/// What the frames have done since the last step, which the machine cannot see for itself.
#[derive(Debug, Default)]
pub struct Readings {
    /// Whether the programme has had any.
    pub had_frames: bool,
    /// A track of the programme that has stopped while another goes on.
    pub stalled: Option<Kind>,
    /// For how long the programme's sound has gone on without the pictures that there were.
    pub without_pictures_ms: Option<i64>,
    /// How far each feed's latest playlist item has played.
    pub played_ms: Vec<(FeedId, i64)>,
    /// The extra audio tracks that the usual sound stands in for.
    pub lacking_audio: Vec<u8>,
    pub links: Vec<LinkReading>,
    /// Those that did not reach every encoder.
    pub dropped_frames: u64,
    /// Of the programme as it is now.
    pub health: Health,
    /// To the formats of the run that is on air.
    pub objections: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub struct LinkReading {
    pub link: LinkId,
    pub bytes: u64,
    pub dropped_frames: u64,
    pub last_delivery_ms: Option<i64>,
}

#[derive(Debug)]
pub enum Effect {
    /// A feed that is off air is held at its first frame if it is a clip, and otherwise kept at its last keyframe.
    OpenFeed {
        feed: FeedId,
        source: Box<Source>,
        position: Option<Position>,
        /// Sound alone counts as a failure.
        needs_video: bool,
    },
    CloseFeed(FeedId),
    /// Put it on air: at its next keyframe if another is airing, and otherwise as soon as it can start.
    Air(FeedId),
    EditPlaylist(FeedId, Box<Playlist>),
    EditMix(FeedId, Box<crate::stream::MixSource>),
    Skip(FeedId),
    /// In place of any other watch.
    Watch(Option<(WatchId, FeedId, Alarms)>),
    /// For renditions' texts.
    SetTitle(String),
    SetTimeout {
        feed: FeedId,
        seconds: u32,
    },
    StartRendition(RenditionId, Transcode),
    SetWatermarks(RenditionId, Transcode),
    StopRendition(RenditionId),
    OpenLink {
        link: LinkId,
        destination: Destination,
        stream: Stream,
        /// The number of the audio track that it takes.
        audio: u8,
    },
    /// Let it deliver all before the next keyframe, and then end.
    EndLinkAtKeyframe(LinkId),
    MoveLink(LinkId, Stream),
    CloseLink(LinkId),
    /// Let every output deliver what it holds, and then end.
    Drain,
    SavePreview,
    Tell(Event),
}

/// What a step has to hand: the time, fresh ids, and a place for its effects.
#[derive(Default)]
pub(super) struct Step {
    pub now_ms: i64,
    pub effects: Vec<Effect>,
    last_id: u64,
}

impl Step {
    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn ask(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub fn tell(&mut self, event: Event) {
        self.ask(Effect::Tell(event));
    }
}
