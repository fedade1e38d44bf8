//! A feed turns any source into paced frames on one rising timeline, each run starting with a keyframe.

mod cache;
mod playlist;
mod pump;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::Poll;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::context::Context;
use super::fault::{CRASHED, Fault};
use super::frames::{Formats, Frame, Raw};
use super::ingest::Ingest;
use super::protocols;
use super::source::{Reader, StillClip};
use super::timing::{Firsts, Pace};
use super::work::{guarded, spawn, within};
use crate::stream::status::Position;
use crate::stream::{Address, Playlist, Source};
use pump::Pump;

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
    },
    /// In a playlist, it is about the latest item.
    Warning(Warning),
    /// Only a playlist ends well.
    End(Result<(), Fault>),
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
}

impl Start {
    pub fn formats(&self) -> Formats {
        self.firsts.iter().map(|(track, first)| (track, first.format.clone())).collect()
    }
}

/// Dropping it closes the source.
pub struct Feed {
    events: mpsc::Receiver<FeedEvent>,
    edits: mpsc::UnboundedSender<Playlist>,
    timeout_seconds: Arc<AtomicU32>,
    _task: AbortOnDropHandle<()>,
}

impl Feed {
    /// `position` is where a playlist goes on from.
    pub fn open(source: Source, position: Option<Position>, ingest: Ingest, context: Context) -> Self {
        let (sender, events) = mpsc::channel(QUEUED_EVENTS);
        let (edits, edited) = mpsc::unbounded_channel();
        let timeout_seconds = Arc::new(AtomicU32::new(source.timeout_seconds()));
        let mut pump = Pump::new(sender, timeout_seconds.clone());
        let task = spawn(async move {
            let outcome = guarded(play(source, position, edited, &ingest, &context, &mut pump)).await;
            pump.send(FeedEvent::End(outcome)).await;
        });
        Self { events, edits, timeout_seconds, _task: task }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> FeedEvent {
        std::future::poll_fn(|context| self.poll_next(context)).await
    }

    pub fn poll_next(&mut self, context: &mut std::task::Context) -> Poll<FeedEvent> {
        self.events.poll_recv(context).map(|event| event.unwrap_or_else(|| FeedEvent::End(Err(Fault::crash(CRASHED)))))
    }

    pub fn set_timeout(&self, seconds: u32) {
        self.timeout_seconds.store(seconds, Ordering::Relaxed);
    }

    /// Takes effect after the current item.
    pub fn edit_playlist(&self, playlist: Playlist) {
        let _ = self.edits.send(playlist);
    }
}

async fn play(
    source: Source,
    position: Option<Position>,
    edits: mpsc::UnboundedReceiver<Playlist>,
    ingest: &Ingest,
    context: &Context,
    pump: &mut Pump,
) -> Result<(), Fault> {
    let deadline = pump.patience().max(SHORTEST_OPEN_DEADLINE);
    let (mut reader, pace) = match source {
        Source::Playlist(list) => return Box::pin(playlist::play(list, position, edits, context, pump)).await,
        Source::Live(live) => (within(deadline, "no answer", protocols::read(&live, context)).await?, Pace::Live),
        Source::Ingest(source) => (ingest.read(&source.key)?, Pace::Live),
        Source::Image(image) => {
            let mut clip = within(deadline, "no answer", Box::pin(StillClip::encode(&image.url, context))).await?;
            (Reader::new(futures_util::stream::repeat_with(move || Ok(Raw::Frame(clip.next_frame())))), Pace::RealTime)
        }
    };
    pump.play(&mut reader, pace).await?;
    Err("the stream ended".into())
}
