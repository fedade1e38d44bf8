//! One publisher's tags, on their way to the tasks that read them. A transport stream's pieces go as tags of no kind.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::media::fault::Fault;
use crate::media::formats::flv::Tag;
use crate::media::source::{Body, Tags};
use crate::media::webrtc::Codec;
use crate::media::work::spawn;
use crate::stream::status::{IngestLink, IngestProtocol};

/// A task that starts this soon after its publisher gets the stream from its first keyframe.
const OPENING: Duration = Duration::from_secs(2);
const MAX_OPENING_BYTES: usize = 16 << 20;
const MAX_FURTHER_HEADER_BYTES: usize = 16 << 10;
const BACKLOG_TAGS: usize = 4096;
const BACKLOG_BYTES: usize = 64 << 20;

pub struct Stream {
    pub number: u64,
    pub began: Instant,
    pub hang_up: CancellationToken,
    pub link: IngestLink,
    /// Only what a task was there to read.
    pub unreported_bytes: u64,
    /// For a publisher over WebRTC that has video.
    pub web_video: Option<Codec>,
    pub last_tag: Instant,
    /// The newest metadata, and the newest header of each track.
    headers: BTreeMap<(u8, u8), Tag>,
    opening: Vec<Tag>,
    received_bytes: usize,
    listeners: Vec<Listener>,
}

struct Listener {
    tags: mpsc::Sender<(Tag, OwnedSemaphorePermit)>,
    free_bytes: Arc<Semaphore>,
}

pub struct Subscription(mpsc::Receiver<(Tag, OwnedSemaphorePermit)>);

impl Stream {
    pub fn new(number: u64, protocol: IngestProtocol) -> Self {
        let now = Instant::now();
        Self {
            number,
            began: now,
            hang_up: CancellationToken::new(),
            link: protocol.into(),
            unreported_bytes: 0,
            web_video: None,
            last_tag: now,
            headers: BTreeMap::new(),
            opening: Vec::new(),
            received_bytes: 0,
            listeners: Vec::new(),
        }
    }

    pub fn silence(&self) -> Duration {
        self.last_tag.elapsed()
    }

    pub fn subscribe(&mut self) -> Subscription {
        let (tags, received) = mpsc::channel(BACKLOG_TAGS);
        let listener = Listener { tags, free_bytes: Arc::new(Semaphore::new(BACKLOG_BYTES)) };
        for tag in self.headers.values().chain(&self.opening) {
            listener.offer(tag);
        }
        self.listeners.push(listener);
        Subscription(received)
    }

    /// Returns the time since the tag before.
    pub fn forward(&mut self, tag: Tag) -> Duration {
        let earlier = std::mem::replace(&mut self.last_tag, Instant::now());
        self.received_bytes = self.received_bytes.saturating_add(tag.body.len());
        let is_opening = self.last_tag - self.began < OPENING && self.received_bytes < MAX_OPENING_BYTES;
        if let Some(key) = tag.lasting_key() {
            // Another track's is kept only if it is of a likely size, since there may be hundreds.
            if key.1 == 0 || tag.body.len() <= MAX_FURTHER_HEADER_BYTES {
                self.headers.insert(key, Tag { body: tag.body.to_vec().into(), ..tag });
            }
        } else if is_opening && self.opening.len() < BACKLOG_TAGS {
            self.opening.push(tag.clone());
        } else if !is_opening {
            self.opening = Vec::new();
        }
        // A listener that cannot keep up is cut off, and comes back at a keyframe.
        self.listeners.retain(|listener| listener.offer(&tag));
        self.unreported_bytes += if self.listeners.is_empty() { 0 } else { tag.body.len() as u64 };
        self.last_tag - earlier
    }
}

impl Listener {
    /// Returns false if it is gone, or too far behind.
    fn offer(&self, tag: &Tag) -> bool {
        let room = self.free_bytes.clone().try_acquire_many_owned(tag.body.len() as u32);
        room.is_ok_and(|room| self.tags.try_send((tag.clone(), room)).is_ok())
    }
}

impl Subscription {
    pub fn into_body(mut self) -> Body {
        let (chunks, received) = mpsc::channel(1);
        let pass_on = async move {
            while let Some((tag, _room)) = self.0.recv().await
                && chunks.send(Ok(tag.body)).await.is_ok()
            {}
        };
        Body::of_channel(received, spawn(pass_on))
    }
}

impl Tags for Subscription {
    async fn next_tag(&mut self) -> Result<Option<Tag>, Fault> {
        Ok(self.0.recv().await.map(|(tag, _)| tag))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::formats::flv::VIDEO;

    #[tokio::test]
    async fn a_listener_is_cut_off_by_the_bytes_that_it_has_not_read() {
        let mut stream = Stream::new(1, IngestProtocol::Rtmp);
        let mut subscription = stream.subscribe();
        let tag = Tag { kind: VIDEO, time_ms: 0, body: vec![0x27; BACKLOG_BYTES / 2].into() };
        for _ in 0..5 {
            stream.forward(tag.clone());
            assert!(subscription.next_tag().await.unwrap().is_some());
        }
        (0..3).for_each(|_| _ = stream.forward(tag.clone()));
        assert!(stream.listeners.is_empty());
    }
}
