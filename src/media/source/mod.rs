//! A feed turns any source into paced frames on one rising timeline, each run starting with a keyframe.

mod audio;
mod body;
mod cache;
mod demux;
mod hls;
pub(super) mod image;
mod playlist;
mod pump;
mod reader;
mod rtsp;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

pub use reader::Raw;

use super::frame::{Formats, Frame};
use super::timing::{Firsts, Pace};
use super::{Context, Fault, spawn, within};
use crate::stream::status::Position;
use crate::stream::{Playlist, Source};
use pump::Pump;
use reader::Reader;

const QUEUED_EVENTS: usize = 32;
/// Opening includes name lookup, TLS and a protocol's own greeting, so it never gets less than this.
const SHORTEST_OPEN_DEADLINE: Duration = Duration::from_secs(3);

pub enum FeedEvent {
    /// The tracks may be different from here on.
    Begin(Run),
    Frame(Frame),
    /// A playlist item starts with the next run.
    Item {
        position: Position,
        from_disk: bool,
    },
    Skipped {
        index: usize,
        fault: Fault,
    },
    /// Only a playlist ends well.
    End(Result<(), Fault>),
}

#[derive(Clone)]
pub struct Run {
    pub firsts: Firsts,
    /// The source's own audio codec, if it is being converted to AAC.
    pub converted_audio: Option<String>,
}

impl Run {
    pub fn formats(&self) -> Formats {
        let format = |first: &Option<Frame>| first.as_ref().map(|frame| frame.format.clone());
        Formats { video: format(&self.firsts.video), audio: format(&self.firsts.audio) }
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
    pub fn open(source: Source, position: Option<Position>, context: Context) -> Self {
        let (sender, events) = mpsc::channel(QUEUED_EVENTS);
        let (edits, edited) = mpsc::unbounded_channel();
        let timeout_seconds = Arc::new(AtomicU32::new(source.timeout_seconds()));
        let mut pump = Pump::new(sender, timeout_seconds.clone());
        let task = spawn(async move {
            let outcome = match source {
                Source::Playlist(list) => playlist::play(list, position, edited, &context, &mut pump).await,
                source => stream(&source, &context, &mut pump).await,
            };
            pump.send(FeedEvent::End(outcome)).await;
        });
        Self { events, edits, timeout_seconds, _task: task }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> FeedEvent {
        self.events.recv().await.unwrap_or_else(|| FeedEvent::End(Err("the source's reader crashed".into())))
    }

    pub fn set_timeout(&self, seconds: u32) {
        self.timeout_seconds.store(seconds, Ordering::Relaxed);
    }

    /// Takes effect after the current item.
    pub fn edit_playlist(&self, playlist: Playlist) {
        let _ = self.edits.send(playlist);
    }
}

async fn stream(source: &Source, context: &Context, pump: &mut Pump) -> Result<(), Fault> {
    let mut reader =
        within(pump.patience().max(SHORTEST_OPEN_DEADLINE), "no answer", Reader::open(source, context)).await?;
    let pace = if matches!(source, Source::Image(_)) { Pace::RealTime } else { Pace::Live };
    pump.play(&mut reader, pace).await?;
    Err("the stream ended".into())
}
