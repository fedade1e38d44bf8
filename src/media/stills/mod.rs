//! Single pictures: a keyframe into a JPEG or a glance, and an image into a clip. An engine's tasks share a few codec processes
//! for these, which end when they are idle.
//!
//! Each process has one request at a time, so a picture that kills it costs no other task its own.

mod work;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub use work::{CLIP_FRAME_RATE, GLANCE_BYTES, ImageInfo, serve};

use super::child::{Child, Duty, Failure, FrameHead, Launcher, Loss, Packer, Terms, Unpacker};
use super::fault::Fault;
use super::frames::Frame;
use crate::secret::Scrubber;

const IDLE_LIFE: Duration = Duration::from_secs(20);
const DEADLINE: Duration = Duration::from_secs(20);
/// The largest image takes 400 MB once it is decoded, and is copied once.
const MEMORY_BYTES: u64 = 1536 << 20;
const MAX_ANSWER_BYTES: usize = 64 << 20;

/// The body is the keyframe or the image.
#[derive(Serialize, Deserialize)]
enum Request {
    /// With the most that its width may be.
    Jpeg(FrameHead, u32),
    Glance(FrameHead),
    Clip(ImageInfo),
}

/// The answer to a request is some frames, and then its outcome.
#[derive(Serialize, Deserialize)]
enum Reply {
    Frame(FrameHead),
    Done(Result<(), Failure>),
}

#[derive(Clone)]
pub struct Stills(Arc<Pool>);

struct Pool {
    launcher: Launcher,
    turns: Semaphore,
    /// With the time at which each is to end. The one that worked last is at the end.
    idle: Mutex<Vec<(Child, Instant)>>,
}

impl Stills {
    pub fn new(launcher: Launcher, max_processes: usize) -> Self {
        Self(Arc::new(Pool { launcher, turns: Semaphore::new(max_processes), idle: Mutex::default() }))
    }

    pub async fn jpeg(&self, keyframe: &Frame, max_width: u32) -> Result<Bytes, Fault> {
        self.picture(&Request::Jpeg(Packer::default().head(keyframe), max_width), keyframe).await
    }

    /// The brightness of [`GLANCE_BYTES`] points all over the picture.
    pub async fn glance(&self, keyframe: &Frame) -> Result<Bytes, Fault> {
        let planes = self.picture(&Request::Glance(Packer::default().head(keyframe)), keyframe).await?;
        (planes.len() >= GLANCE_BYTES).then(|| planes.slice(..GLANCE_BYTES)).ok_or("the picture is too small".into())
    }

    async fn picture(&self, request: &Request, keyframe: &Frame) -> Result<Bytes, Fault> {
        Ok(self.ask(request, &keyframe.data).await?.pop().ok_or("the keyframe cannot be decoded by itself")?.data)
    }

    /// H.264 that starts with a keyframe.
    pub async fn clip(&self, info: ImageInfo, image: &[u8]) -> Result<Vec<Frame>, Fault> {
        let frames = self.ask(&Request::Clip(info), image).await?;
        let is_whole =
            frames.first().is_some_and(Frame::starts_group) && frames.iter().all(|frame| frame.format.is_parsed());
        if is_whole { Ok(frames) } else { Err("the image could not be encoded".into()) }
    }

    async fn ask(&self, request: &Request, body: &[u8]) -> Result<Vec<Frame>, Fault> {
        let _turn = self.0.turns.acquire().await.map_err(Fault::crash)?;
        let mut idle = self.0.idle.lock().pop().map(|(child, _)| child);
        loop {
            let was_idle = idle.is_some();
            let mut child = match idle.take() {
                Some(child) => child,
                None => self.0.launcher.start(terms()).await?,
            };
            child.send(request, body);
            let late = Err(Loss::Rejected(format!("gave no picture within {} s", DEADLINE.as_secs())));
            match tokio::time::timeout(DEADLINE, answer(&mut child)).await.unwrap_or(late) {
                Ok(outcome) => {
                    self.keep(child);
                    return outcome;
                }
                // It may have died before it was asked.
                Err(Loss::Gone) if was_idle => _ = child.bury(Loss::Gone).await,
                Err(loss) => return Err(child.bury(loss).await),
            }
        }
    }

    fn keep(&self, child: Child) {
        let (pool, until) = (Arc::downgrade(&self.0), Instant::now() + IDLE_LIFE);
        self.0.idle.lock().push((child, until));
        tokio::spawn(async move {
            tokio::time::sleep_until(until).await;
            if let Some(pool) = pool.upgrade() {
                pool.idle.lock().retain(|(_, end)| *end > until);
            }
        });
    }
}

fn terms() -> Terms {
    Terms {
        duty: Duty::Stills,
        task: None,
        memory_bytes: MEMORY_BYTES,
        max_message_bytes: MAX_ANSWER_BYTES,
        scrubber: Scrubber::default(),
    }
}

async fn answer(child: &mut Child) -> Result<Result<Vec<Frame>, Fault>, Loss> {
    let (mut unpacker, mut frames, mut bytes) = (Unpacker::default(), Vec::new(), 0);
    while frames.len() <= work::CLIP_FRAMES as usize && bytes <= MAX_ANSWER_BYTES {
        match child.receive().await? {
            (Reply::Frame(head), data) => {
                bytes += data.len();
                frames.push(unpacker.frame(head, data)?);
            }
            (Reply::Done(outcome), _) => return Ok(outcome.map(|()| frames).map_err(Fault::from)),
        }
    }
    Err(Loss::nonsense("too large an answer"))
}
