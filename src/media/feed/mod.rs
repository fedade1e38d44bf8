//! A feed turns any source into paced frames on one rising timeline, each run starting with a keyframe.

mod cache;
mod checks;
mod cover;
mod damage;
mod item;
mod lookahead;
mod mix;
mod out_point;
mod playlist;
mod pump;
mod takers;
mod video_watch;
mod vp8;
mod whole;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::task::AbortOnDropHandle;

pub use checks::{Depth, check_item};
pub use mix::Bookmarks;
pub use takers::Takers;
pub use whole::{Reading, WholeFile};

use super::context::Context;
use super::fault::{CRASHED, Fault};
use super::frames::{Formats, Frame};
use super::ingest::Ingest;
use super::protocols;
use super::source::StillClip;
use super::timing::Firsts;
use super::work::{guarded, spawn, within};
use crate::stream::status::Position;
use crate::stream::{Address, MixSource, Place, Playlist, Source};
use cover::Cover;
use pump::{Pump, Terms};

const QUEUED_EVENTS: usize = 32;
/// Opening includes name lookup, TLS and a protocol's own greeting, so it never gets less than this.
const SHORTEST_OPEN_DEADLINE: Duration = Duration::from_secs(3);

pub enum FeedEvent {
    /// The tracks may be different from here on.
    Begin(Start),
    Frame(Frame),
    /// A playlist item starts with the next run.
    Item {
        position: Position,
        address: Address,
        from_disk: bool,
    },
    Skipped {
        item: Item,
        fault: Fault,
        /// Whether it is only the rest of the item that is skipped.
        has_played: bool,
    },
    /// An edit has moved or removed the latest item.
    Moved(Place),
    /// The feed is about to fail, since it has had only sound for this long.
    VideoStopped {
        for_ms: i64,
    },
    Aside(Aside),
    /// In a playlist, it is about the latest item.
    Warning(Warning),
    /// Only a playlist ends well.
    End(Result<(), Fault>),
}

/// News of a playlist or a mix that need not wait its turn among the frames.
#[derive(Debug)]
pub enum Aside {
    /// With the warning about the item, if it has one now.
    Checked { address: Address, flaw: Option<String> },
    /// The file that is waiting to go on air has changed.
    Outdated,
    /// The names of those that have media, and what is wrong with the mix now.
    Inputs { live: Vec<String>, warnings: Vec<String> },
}

type Asides = mpsc::UnboundedSender<Aside>;

/// The warning about an item that cannot be played.
pub fn skipped_because(fault: &Fault) -> String {
    format!("it is skipped until it is mended or taken off the list: {fault}")
}

#[derive(Clone, Debug, PartialEq)]
pub struct Warning {
    pub text: String,
    /// Whether it holds for as long as its source is open, or tells of something that happened once.
    pub is_lasting: bool,
}

/// A playlist item, as messages name it.
#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    pub index: usize,
    pub address: Address,
}

impl std::fmt::Display for Item {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "item {} ({})", self.index, self.address)
    }
}

/// How a run of frames starts.
#[derive(Clone)]
pub struct Start {
    pub firsts: Firsts,
    /// The source's own audio codec, if it is being converted to AAC.
    pub converted_audio: Option<String>,
    /// Its video is a still picture on purpose.
    pub is_still: bool,
}

impl Start {
    pub fn formats(&self) -> Formats {
        self.firsts.iter().map(|(track, first)| (track, first.format.clone())).collect()
    }
}

/// How a task wants its source played. A probe leaves it at its default.
#[derive(Default)]
pub struct Wishes {
    /// Where a playlist goes on from.
    pub position: Option<Position>,
    /// A live source that now has only sound counts as failed.
    pub needs_video: bool,
    /// With these, a playlist skips what they cannot take, and checks all its items as it starts.
    pub takers: Option<Takers>,
    /// For work on a file: frames come as fast as they are taken, and sound stays in its own codec.
    pub is_raw: bool,
    /// Whose codec processes those of a mix or of a publisher's VP8 are. With none, VP8 stays as it is.
    pub task: Option<String>,
    pub bookmarks: Bookmarks,
}

/// Dropping it closes the source.
pub struct Feed {
    events: mpsc::Receiver<FeedEvent>,
    asides: mpsc::UnboundedReceiver<Aside>,
    edits: Option<watch::Sender<Playlist>>,
    mix_edits: Option<watch::Sender<MixSource>>,
    terms: Arc<Terms>,
    has_begun: bool,
    /// Dropped at the first read after the first run has begun.
    hold: Option<oneshot::Sender<()>>,
    _task: AbortOnDropHandle<()>,
}

impl Feed {
    pub fn open(source: Source, wishes: Wishes, ingest: Ingest, context: Context) -> Self {
        let ((sender, events), (aside_sender, asides)) = (mpsc::channel(QUEUED_EVENTS), mpsc::unbounded_channel());
        let Wishes { position, needs_video, takers, is_raw, task, bookmarks } = wishes;
        let checks_all = takers.is_some();
        let terms = Arc::new(Terms {
            timeout_seconds: source.timeout_seconds().into(),
            takers: takers.unwrap_or_default().into(),
            skip: Default::default(),
        });
        let edits = if let Source::Playlist(list) = &source { Some(watch::Sender::new(list.clone())) } else { None };
        let (edited, mut pump) = (edits.as_ref().map(watch::Sender::subscribe), Pump::new(sender, terms.clone()));
        (pump.cover, pump.is_raw) =
            (source.picture().map(|picture| Cover::new(picture.clone(), context.clone())), is_raw);
        pump.batching = context.batching.clone();
        let (hold, release) = oneshot::channel();
        pump.release = source.is_clip().then_some(release);
        let mix_edits = source.mix().cloned().map(watch::Sender::new);
        let mix_edited = mix_edits.as_ref().map(watch::Sender::subscribe);
        let task = spawn(async move {
            let play = async {
                match (source, edited, mix_edited) {
                    (_, _, Some(edits)) => {
                        Box::pin(mix::play(
                            mix::Parts { task, edits, bookmarks, asides: aside_sender, ingest, context },
                            &mut pump,
                        ))
                        .await
                    }
                    (Source::Playlist(list), Some(edits), _) => {
                        let start = (list, position);
                        Box::pin(playlist::play(edits, start, checks_all, aside_sender, &context, &mut pump)).await
                    }
                    (source, ..) => play_stream(source, (needs_video, task), &ingest, &context, &mut pump).await,
                }
            };
            let outcome = guarded(play).await;
            pump.send(FeedEvent::End(outcome)).await;
        });
        Self { events, asides, edits, mix_edits, terms, has_begun: false, hold: Some(hold), _task: task }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> FeedEvent {
        std::future::poll_fn(|context| self.poll_next(context)).await
    }

    pub fn poll_next(&mut self, context: &mut std::task::Context) -> Poll<FeedEvent> {
        if let Poll::Ready(aside) = self.poll_aside(context) {
            return Poll::Ready(aside);
        }
        self.hold.take_if(|_| self.has_begun);
        let event = std::task::ready!(self.events.poll_recv(context));
        self.has_begun |= matches!(event, Some(FeedEvent::Begin(_)));
        Poll::Ready(event.unwrap_or_else(|| FeedEvent::End(Err(Fault::crash(CRASHED)))))
    }

    /// For a feed whose frames are not wanted yet.
    pub fn poll_aside(&mut self, context: &mut std::task::Context) -> Poll<FeedEvent> {
        if (self.edits.is_some() || self.mix_edits.is_some())
            && let Poll::Ready(Some(aside)) = self.asides.poll_recv(context)
        {
            return Poll::Ready(FeedEvent::Aside(aside));
        }
        Poll::Pending
    }

    pub fn set_timeout(&self, seconds: u32) {
        self.terms.timeout_seconds.store(seconds, Ordering::Relaxed);
    }

    /// Counts from the next item on.
    pub fn set_takers(&self, takers: Takers) {
        *self.terms.takers.lock() = takers;
    }

    /// Cuts a playlist's item off.
    pub fn skip(&self) {
        self.terms.skip.notify_one();
    }

    pub fn edit_mix(&self, mix: MixSource) {
        if let Some(edits) = &self.mix_edits {
            edits.send_replace(mix);
        }
    }

    pub fn edit_playlist(&self, playlist: Playlist) {
        if let Some(edits) = &self.edits {
            edits.send_replace(playlist);
        }
    }
}

async fn play_stream(
    source: Source,
    (needs_video, task): (bool, Option<String>),
    ingest: &Ingest,
    context: &Context,
    pump: &mut Pump,
) -> Result<(), Fault> {
    let deadline = pump.patience().max(SHORTEST_OPEN_DEADLINE);
    match source {
        Source::Live(live) => {
            pump.play_live(within(deadline, "no answer", protocols::read(&live, context)).await?, needs_video).await?;
        }
        Source::Ingest(source) => {
            let mut reader = within(deadline, "no media", Box::pin(ingest.read(&source.key, source.tracks))).await?;
            if let Some(task) = task.filter(|_| ingest.sends_vp8(&source.key)) {
                reader = vp8::as_h264(reader, task, context.clone());
            }
            pump.play_live(reader, needs_video).await?;
        }
        Source::Image(image) => {
            let clip = within(deadline, "no answer", Box::pin(StillClip::encode(&image.url, context))).await?;
            pump.play_still(clip.endless()).await?;
        }
        Source::Playlist(_) | Source::Mix(_) => unreachable!("each has a player of its own"),
    }
    Err("the stream ended".into())
}
