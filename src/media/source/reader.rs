//! Every protocol and container behind one call that gives the next frame as the source stamped it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::READ_DEADLINE;
use crate::media::fault::Fault;
use crate::media::frames::{Raw, Track};
use crate::media::timing::Pace;
use crate::media::work::{guarded, spawn, within};

/// Past this, skipping starts at the next keyframe rather than the last.
const MAX_BYTES_AHEAD: usize = 64 << 20;
const QUEUED_FRAMES: usize = 64;

pub struct Reader {
    frames: BoxStream<'static, Result<Raw, Fault>>,
    /// Read ahead by [`Reader::skip_to`].
    ahead: VecDeque<Raw>,
    pub origin: Origin,
    /// Some protocols are silent for long by nature.
    pub min_timeout: Duration,
    /// Only for a stream that arrives in bursts, and so is played in real time. True while a backlog has built up.
    pub is_behind: Option<Arc<AtomicBool>>,
}

/// For work that gives a reader its frames.
pub struct RawSender(mpsc::Sender<Result<Raw, Fault>>);

impl RawSender {
    pub async fn send(&self, raw: Raw) {
        // Nobody listens only in the moment before the work is aborted.
        let _ = self.0.send(Ok(raw)).await;
    }
}

/// Where the first frame lies within the whole stream.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Start,
    /// A seek has skipped the start, and frames bear their times within the whole file.
    AsStamped,
    /// This much of a stream of known length was passed over.
    Skipped {
        ms: i64,
    },
    LiveEdge,
}

impl Reader {
    pub fn new(frames: impl Stream<Item = Result<Raw, Fault>> + Send + 'static) -> Self {
        Self {
            frames: frames.fuse().boxed(),
            ahead: VecDeque::new(),
            origin: Origin::Start,
            min_timeout: Duration::ZERO,
            is_behind: None,
        }
    }

    /// The work runs as a task of its own, for as long as the reader is kept.
    pub fn of_work<W: Future<Output = Result<(), Fault>> + Send + 'static>(work: impl FnOnce(RawSender) -> W) -> Self {
        let (raws, mut received) = mpsc::channel(QUEUED_FRAMES);
        let work = work(RawSender(raws.clone()));
        let task = spawn(async move {
            if let Err(fault) = guarded(work).await {
                let _ = raws.send(Err(fault)).await;
            }
        });
        Self::new(futures_util::stream::poll_fn(move |context| {
            let _kept = &task;
            received.poll_recv(context)
        }))
    }

    /// The same stream after a further step.
    pub fn through<S: Stream<Item = Result<Raw, Fault>> + Send + 'static>(self, step: impl FnOnce(Self) -> S) -> Self {
        let (origin, min_timeout, is_behind) = (self.origin, self.min_timeout, self.is_behind.clone());
        Self { origin, min_timeout, is_behind, ..Self::new(step(self)) }
    }

    /// `None` at the end. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        match self.ahead.pop_front() {
            Some(raw) => Ok(Some(raw)),
            None => self.frames.try_next().await,
        }
    }

    pub fn own_pace(&self) -> Option<Pace> {
        let is_behind = self.is_behind.as_ref()?.load(Ordering::Relaxed);
        Some(if is_behind { Pace::CatchUp } else { Pace::RealTime })
    }

    /// Reads up to the last keyframe at or before `offset_ms`, and returns the offset at which playing will start.
    /// A live stream is joined where it is.
    pub async fn skip_to(&mut self, offset_ms: i64, has_length: bool) -> Result<i64, Fault> {
        let offset_ms = if self.origin == Origin::LiveEdge { 0 } else { offset_ms };
        let mut speed = SkipSpeed::new(has_length || matches!(self.origin, Origin::Skipped { .. }));
        let (mut origin_ms, mut start_ms, mut has_video, mut bytes_ahead) = (None, 0, false, 0);
        while let Some(raw) = within(READ_DEADLINE, "no media", self.frames.try_next()).await? {
            let Raw::Frame(frame) = &raw else {
                has_video |= matches!(raw, Raw::Announce(Track::VIDEO));
                self.ahead.push_back(raw);
                continue;
            };
            let origin_ms = *origin_ms.get_or_insert(match self.origin {
                Origin::Start | Origin::LiveEdge => frame.pts_ms(),
                Origin::AsStamped => 0,
                Origin::Skipped { ms } => frame.pts_ms() - ms,
            });
            let at_ms = frame.pts_ms() - origin_ms;
            let can_start = frame.starts_group() || !has_video || bytes_ahead > MAX_BYTES_AHEAD;
            if can_start && at_ms <= offset_ms && offset_ms > 0 {
                self.ahead.retain(|raw| matches!(raw, Raw::Announce(_) | Raw::Warning(_)));
                (start_ms, bytes_ahead) = (at_ms, 0);
            }
            bytes_ahead += size_of::<Raw>() + frame.data.len();
            self.ahead.push_back(raw);
            if at_ms >= offset_ms || offset_ms == 0 || speed.is_too_slow(at_ms) {
                return Ok(start_ms.max(0));
            }
        }
        if origin_ms.is_some() { Ok(start_ms) } else { Err("it has no audio or video".into()) }
    }
}

/// Tells a file that is being skipped through from a stream that comes no faster than it plays.
struct SkipSpeed {
    window: Duration,
    since: Option<(Instant, i64)>,
}

impl SkipSpeed {
    fn new(has_length: bool) -> Self {
        Self { window: Duration::from_secs(if has_length { 30 } else { 2 }), since: None }
    }

    fn is_too_slow(&mut self, at_ms: i64) -> bool {
        self.since.get_or_insert((Instant::now(), at_ms));
        let judged = self.since.take_if(|(then, _)| then.elapsed() >= self.window);
        judged.is_some_and(|(then, from_ms)| at_ms - from_ms < then.elapsed().as_millis() as i64 * 3 / 2)
    }
}
